"""Loads the compiled kernels and picks the instruction set."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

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


def call(name: str, *arguments: Any) -> int:
    """Call a C function, without the GIL. Arrays go as pointers, ints as int64_t, floats as double."""
    return getattr(library(), name)(*[_CONVERT.get(type(value), _as_is)(value) for value in arguments])


def call_for(panel: np.ndarray, name: str, *arguments: Any) -> None:
    """Call the variant of a kernel that suits ``panel``."""
    call(f"{name}_f{8 * panel.itemsize}x{panel.shape[1]}_{instruction_set()}", *arguments)


def _as_is(value: Any) -> Any:
    return value


_CONVERT: dict[type, Callable[[Any], Any]] = {
    np.ndarray: lambda array: ctypes.c_void_p(array.ctypes.data),
    int: ctypes.c_int64,
    float: ctypes.c_double,
}
