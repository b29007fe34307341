"""Loads the compiled kernels and picks the instruction set."""

from __future__ import annotations

import ctypes
import os
from functools import cache
from importlib.util import find_spec

from distnull.errors import DistnullError, InputError

_INSTRUCTION_SETS = ("portable", "avx2", "avx512")


@cache
def library() -> ctypes.CDLL:
    spec = find_spec("distnull.kernels._compiled")
    if spec is None or spec.origin is None:
        raise DistnullError("the kernels are not built; run `pip install .` in the distnull folder")
    return ctypes.CDLL(spec.origin)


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
