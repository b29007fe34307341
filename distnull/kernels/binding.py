"""Turns a declaration of ``native.py`` into a call that checks its arguments and releases the GIL.

C trusts every pointer. So an array of another dtype, layout or alignment than was declared is a ``TypeError``
here. It is never converted, because a kernel's output would go to the copy.
"""

from __future__ import annotations

import ctypes
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, update_wrapper
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar, cast, get_args

import numpy as np
from numpy.typing import DTypeLike

from distnull.kernels import library

P = ParamSpec("P")
R = TypeVar("R")

CACHE_LINE = 64
LANES = 8  # the width of the panels of elimination.c
_PLAIN_TYPES: dict[object, type] = {
    int: ctypes.c_int64,
    float: ctypes.c_double,
    bytes: ctypes.c_char_p,
    bytes | None: ctypes.c_char_p,
}
_SCALAR_NAMES: dict[np.dtype, str] = {np.dtype(np.float64): "real", np.dtype(np.complex128): "complex128"}
_PANEL_NAMES: dict[tuple[np.dtype, int], str] = {
    (np.dtype(np.float32), 16): "f32x16",
    (np.dtype(np.float64), 8): "f64x8",
    (np.dtype(np.float64), 1): "f64x1",
}


class Variant(NamedTuple):
    """Which compiled copy of a kernel a call takes."""

    suffix: str = ""
    dtype: np.dtype | None = None
    width: int | None = None


@dataclass(frozen=True)
class Pointer:
    """What the array behind a pointer must be."""

    dtype: type | None = None  # None for that of the variant
    writes: bool = False
    optional: bool = False
    fortran: bool = False
    panel: bool = False  # as wide as the variant; and aligned, unless that is one column

    def address_function(self, where: str, variant: Variant) -> Callable[[Any], int | None]:
        dtype = np.dtype(self.dtype or variant.dtype)
        row = (variant.width,) if self.panel else None
        alignment = CACHE_LINE if self.panel and variant.width != 1 else dtype.alignment
        is_contiguous = operator.attrgetter("f_contiguous" if self.fortran else "c_contiguous")
        writes, optional = self.writes, self.optional

        def address(array: Any) -> int | None:
            if not isinstance(array, np.ndarray):
                if array is None and optional:
                    return None
                raise TypeError(f"{where} must be an array, not {type(array).__name__}")
            flags, start = array.flags, array.ctypes.data
            if array.dtype != dtype:
                raise TypeError(f"{where} must be {dtype}, not {array.dtype}")
            if not is_contiguous(flags):
                order = "Fortran" if self.fortran else "C"
                raise TypeError(
                    f"{where} must be contiguous in {order} order, not of strides {array.strides}"
                )
            if row and array.shape[1:] != row:
                raise TypeError(f"{where} must be a panel of width {row[0]}, not of shape {array.shape}")
            if start % alignment and array.size:
                raise TypeError(f"{where} must be aligned to {alignment} bytes")
            if writes and not flags.writeable:
                raise TypeError(f"{where} must be writeable")
            return start

        return address


class Struct:
    """Base of a dataclass that declares a C struct. Its field ``values`` sets its dtype."""

    values: np.ndarray

    def __post_init__(self) -> None:
        layout, converters = _struct_layout(cast(type, type(self)), self.dtype)
        self._struct = layout(*(convert(getattr(self, name)) for name, convert in converters.items()))

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @classmethod
    def address_function(cls, where: str, variant: Variant) -> Callable[[Any], int]:
        def address(struct: Any) -> int:
            if not isinstance(struct, cls) or struct.dtype != variant.dtype:
                raise TypeError(f"{where} must be a {cls.__name__} of {variant.dtype}")
            return ctypes.addressof(struct._struct)

        return address


def readable(array: np.ndarray, dtype: DTypeLike | None = None, order: Literal["C", "F"] = "C") -> np.ndarray:
    """An input as a kernel reads it: copied only if need be. A user's memory map may even be unaligned."""
    array = np.asarray(array, dtype, order)
    return array if array.flags.aligned else array.copy(order)


def for_panel(panel: np.ndarray) -> Variant:
    return _panel_variant(panel.dtype, panel.shape[1:], library.instruction_set())


def for_scalar(holder: np.ndarray | Struct) -> Variant:
    if holder.dtype not in _SCALAR_NAMES:
        raise TypeError(f"the kernels take float64 or complex128 entries, not {holder.dtype}")
    return Variant(f"_{_SCALAR_NAMES[holder.dtype]}", holder.dtype)


def for_scalar_and_instructions(holder: np.ndarray | Struct) -> Variant:
    instructions = "portable" if holder.dtype.kind == "c" else library.instruction_set()
    return Variant(f"{for_scalar(holder).suffix}_{instructions}", holder.dtype, LANES)


def kernel(
    choose: Callable[[Any], Variant] | None = None, by: str = ""
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Bind a declaration to the C function of its name, in the variant that suits the argument ``by``."""

    def bind(declaration: Callable[P, R]) -> Callable[P, R]:
        name, parameters = declaration.__name__, dict(declaration.__annotations__)
        returns = parameters.pop("return")
        count, chooser, only = len(parameters), [*parameters].index(by) if choose else 0, Variant()

        @cache
        def compiled(variant: Variant) -> tuple[Callable[..., Any], list[Callable[[Any], Any]]]:
            try:
                function = library.library()[name + variant.suffix]
            except AttributeError:
                raise TypeError(f"there is no kernel {name}{variant.suffix}") from None
            function.argtypes = [_c_type(kind) for kind in parameters.values()]
            function.restype = returns and ctypes.c_int
            return function, [_converter(kind, f"{name}: {key}", variant) for key, kind in parameters.items()]

        def call(*arguments: Any) -> Any:
            if len(arguments) != count:
                raise TypeError(f"{name} takes {count} arguments, not {len(arguments)}")
            function, converters = compiled(choose(arguments[chooser]) if choose else only)
            return function(*[convert(value) for convert, value in zip(converters, arguments, strict=True)])

        return cast(Callable[P, R], update_wrapper(call, declaration))

    return bind


@cache
def _panel_variant(dtype: np.dtype, row: tuple[int, ...], instructions: str) -> Variant:
    if len(row) != 1 or (dtype, row[0]) not in _PANEL_NAMES:
        raise TypeError(f"an array of {dtype} with rows of shape {row} is no panel")
    return Variant(f"_{_PANEL_NAMES[dtype, row[0]]}_{instructions}", dtype, row[0])


@cache
def _struct_layout(struct: type, dtype: np.dtype) -> tuple[type, dict[str, Callable[[Any], Any]]]:
    name, fields, variant = struct.__name__, struct.__annotations__.items(), Variant(dtype=dtype)
    layout = type(name, (ctypes.Structure,), {"_fields_": [(key, _c_type(kind)) for key, kind in fields]})
    return layout, {key: _converter(kind, f"{name}: {key}", variant) for key, kind in fields}


def _c_type(kind: object) -> type:
    return _PLAIN_TYPES.get(kind, ctypes.c_void_p)


def _converter(kind: Any, where: str, variant: Variant) -> Callable[[Any], Any]:
    if kind is int:
        return operator.index
    if kind is float:
        return ctypes.c_double
    if kind not in _PLAIN_TYPES:
        return (get_args(kind) or [kind])[-1].address_function(where, variant)

    def text(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{where} must be bytes, not {type(value).__name__}")
        return value

    return text
