"""Runs tests on kernels that are built with the address and undefined-behaviour sanitizers.

    python scripts/sanitize.py [PYTEST ARGS...]

The default is tests/kernels. The first finding ends the run with its report. It works on a copy of the
sources in build/sanitized, so the usual build stays as it is. It needs Linux and GCC, which CC may name.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPY = ROOT / "build" / "sanitized"
KERNELS = COPY / "distnull" / "kernels"
COMPILER = shlex.split(os.environ.get("CC", "gcc"))
FLAGS = [
    "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all",
    "-O1", "-g1", "-fno-omit-frame-pointer", "-std=gnu11", "-fPIC", "-pthread",
]  # fmt: skip


def copy_sources() -> None:
    shutil.rmtree(COPY, ignore_errors=True)
    for folder in "distnull", "tests", "scripts":
        shutil.copytree(ROOT / folder, COPY / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", COPY)


def build() -> None:
    def compiled(source: Path) -> Path:
        subprocess.run([*COMPILER, *FLAGS, "-c", source, "-o", source.with_suffix(".o")], check=True)
        return source.with_suffix(".o")

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(compiled, KERNELS.glob("*.c")))
    library = KERNELS / f"_compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
    subprocess.run([*COMPILER, *FLAGS, "-shared", *objects, "-o", library, "-lm"], check=True)


def runtime(name: str) -> str:
    path = subprocess.check_output([*COMPILER, f"-print-file-name={name}"], text=True).strip()
    if not os.path.isabs(path):
        sys.exit(f"sanitize.py: {shlex.join(COMPILER)} has no {name}; set CC to a GCC that has it")
    return path


def main(arguments: list[str]) -> int:
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__)
        return 0
    environment = {
        **os.environ,
        # Python is not built with the sanitizer, which must come first, and must find C++'s `throw` at once.
        "LD_PRELOAD": f"{runtime('libasan.so')} {runtime('libstdc++.so')}",
        # Python does not free everything at exit, and some tests expect an allocation to fail.
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1",
        "PYTHONPATH": str(COPY),
    }
    copy_sources()
    build()
    # By default pytest would capture a report, and lose it when the sanitizer ends the process.
    command = [sys.executable, "-m", "pytest", "--capture=sys", *(arguments or ["tests/kernels"])]
    return subprocess.run(command, cwd=COPY, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
