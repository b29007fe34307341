import sys

from distnull.cli.main import main

sys.exit(main())
