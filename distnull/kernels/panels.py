"""Panels and the vector operations on them.

A panel is C-ordered and aligned, and has 16 float32 columns, 8 float64 columns or one float64 column.
A block is a Fortran-ordered float64 array of any width.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from distnull.kernels import native
from distnull.kernels.binding import CACHE_LINE, readable

DOUBLE_WIDTH = 8
SINGLE_WIDTH = 16


def empty(rows: int, width: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(rows, width)


def like(panel: np.ndarray, rows: int | None = None) -> np.ndarray:
    return empty(len(panel) if rows is None else rows, panel.shape[1], panel.dtype)


def zeros_like(panel: np.ndarray, rows: int | None = None) -> np.ndarray:
    result = like(panel, rows)
    result.fill(0)
    return result


def copy(panel: np.ndarray) -> np.ndarray:
    result = like(panel)
    result[...] = panel
    return result


def require_rows(count: int, *arrays: np.ndarray | None) -> None:
    """A kernel would run past the end of a shorter array."""
    for array in arrays:
        if array is not None and len(array) != count:
            raise ValueError(f"a kernel needs {count} rows, but got an array of shape {array.shape}")


def spans(columns: int, width: int, padded: bool = True) -> list[slice]:
    """Cut a block into runs of ``width``. What is left over goes singly where padding would be waste."""
    whole = columns - columns % width
    runs = [slice(start, start + width) for start in range(0, whole, width)]
    if padded and columns - whole > 2:
        return [*runs, slice(whole, columns)]
    return runs + [slice(column, column + 1) for column in range(whole, columns)]


def pack(block: np.ndarray, scale: np.ndarray | None = None, dtype: DTypeLike = np.float64) -> np.ndarray:
    """The columns of ``block``, with each row times its ``scale``, as a panel padded with zeros."""
    rows, count = block.shape
    width = SINGLE_WIDTH if dtype == np.float32 else DOUBLE_WIDTH if count > 1 else 1
    panel = empty(rows, width, dtype)
    _require_room(panel, count)
    require_rows(rows, scale)
    native.pack(rows, count, readable(block, np.float64, "F"), scale, panel)
    return panel


def unpack(panel: np.ndarray, block: np.ndarray, scale: np.ndarray | None = None) -> None:
    _require_room(panel, block.shape[1])
    require_rows(len(panel), block, scale)
    native.unpack(len(block), block.shape[1], panel, scale, block)


def narrowed(halves: list[np.ndarray]) -> np.ndarray:
    """One or two float64 panels, side by side in a float32 one."""
    panel = empty(len(halves[0]), SINGLE_WIDTH, np.float32)
    if sum(half.shape[1] for half in halves) < SINGLE_WIDTH:
        panel.fill(0)
    for index, half in enumerate(halves):
        native.set_half(*_place(half, index, panel), half, panel)
    return panel


def subtract_from(halves: list[np.ndarray], panel: np.ndarray) -> None:
    """Each float64 panel loses the columns that ``narrowed`` gives it, or all of a panel like itself."""
    for index, half in enumerate(halves):
        native.subtract_half(*_place(half, index, panel), panel, half)


def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    require_rows(len(x), y)
    result = like(x, 1)
    native.dots(len(x), x, y, result)
    return result[0]


def combine(a: ArrayLike, x: np.ndarray, b: ArrayLike, y: np.ndarray) -> None:
    """y = a x + b y, where a and b are numbers or hold one for each column."""
    require_rows(len(x), y)
    factors = like(x, 2)
    factors[0], factors[1] = a, b
    native.combine(len(x), factors, x, y)


def chebyshev_step(
    weight: float,
    step: float,
    current: np.ndarray,
    target: np.ndarray,
    image: np.ndarray,
    previous: np.ndarray,
) -> None:
    """previous = weight (current + step (target - image)) + (1 - weight) previous"""
    require_rows(len(current), target, image, previous)
    native.chebyshev_step(len(current), weight, step, current, target, image, previous)


def add_rows(where: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y[where] += x, where an int32 index may repeat."""
    require_rows(len(x), where)
    native.add_rows(len(x), where, x, y)


def _place(half: np.ndarray, index: int, panel: np.ndarray) -> tuple[int, int, int]:
    """The rows, the columns and the first column that a half has in ``panel``."""
    require_rows(len(panel), half)
    _require_room(panel, index * DOUBLE_WIDTH + half.shape[1])
    return len(half), half.shape[1], index * DOUBLE_WIDTH


def _require_room(panel: np.ndarray, columns: int) -> None:
    if columns > panel.shape[1]:
        raise ValueError(f"a panel of width {panel.shape[1]} cannot hold {columns} columns")
