"""Loads the compiled kernels and picks the instruction set."""

from __future__ import annotations

import ctypes
import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

from distnull.errors import DistnullError, InputError

_FOLDER = Path(__file__).parent
_INSTRUCTION_SETS = ("portable", "avx2", "avx512")


@cache
def library() -> ctypes.CDLL:
    path = _compiled_in(_FOLDER) or _installed_from_the_same_source()
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        raise DistnullError(f"the kernels do not load ({error}); install distnull again") from None


def _compiled_in(folder: Path) -> str | None:
    spec = PathFinder.find_spec("_compiled", [str(folder)])
    return spec.origin if spec else None


def _installed_from_the_same_source() -> str:
    """In a clone, Python imports the clone's package, though `pip install .` put the kernels elsewhere."""
    cause = "the kernels are not built"
    for folder in (Path(entry, "distnull", "kernels") for entry in sys.path):
        if path := _compiled_in(folder):
            if _source(folder) == _source(_FOLDER):
                return path
            cause = "the installed kernels were built from another source"
    raise DistnullError(f"{cause}; run `pip install .` in {_FOLDER.parent.parent}")


def _source(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob("*.[ch]")}


def supported_instruction_sets() -> tuple[str, ...]:
    return _INSTRUCTION_SETS[: library().instruction_level() + 1]


@cache
def instruction_set() -> str:
    """The best one that this CPU runs, or the one that ``DISTNULL_KERNEL`` names."""
    supported = supported_instruction_sets()
    name = os.environ.get("DISTNULL_KERNEL") or supported[-1]
    if name not in supported:
        raise InputError(f"DISTNULL_KERNEL is {name!r}, but this CPU runs only {', '.join(supported)}")
    return name
