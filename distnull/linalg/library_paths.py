"""Where a shared library may lie. The set-up asks too, before NumPy is installed."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

# Those of SuiteSparse 4 to 7.
CHOLMOD_VERSIONS = (5, 4, 3)
_HOMEBREW_PREFIXES = ("/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew")


def candidates(stem: str, majors: Sequence[int]) -> list[str]:
    """Names for the system's loader, then the files in Python's, conda's and Homebrew's folders."""
    pattern = "lib{}.{}.dylib" if sys.platform == "darwin" else "lib{}.so.{}"
    names = [pattern.format(stem, major) for major in majors]
    named = (os.environ.get(variable) for variable in ("CONDA_PREFIX", "HOMEBREW_PREFIX"))
    prefixes = dict.fromkeys(filter(None, (sys.prefix, sys.base_prefix, *named, *_HOMEBREW_PREFIXES)))
    paths = (os.path.join(prefix, "lib", name) for prefix in prefixes for name in names)
    return names + [path for path in paths if os.path.exists(path)]


def is_absent(name: str, error: Exception) -> bool:
    """Whether the loader found no file of that name, and not one that it could not load."""
    endings = (": cannot open shared object file: No such", ": No such file", "' (no such file)")
    return not os.path.exists(name) and any(name + ending in str(error) for ending in endings)
