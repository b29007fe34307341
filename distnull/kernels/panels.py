"""Panels and the vector operations on them.

A panel is C-ordered and aligned, and has 16 float32 columns, 8 float64 columns or one float64 column.
A block is a Fortran-ordered float64 array of any width.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from distnull.kernels.library import call_for

CACHE_LINE = 64
DOUBLE_WIDTH = 8
SINGLE_WIDTH = 16


def empty(rows: int, width: int, dtype: Any = np.float64) -> np.ndarray:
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


def spans(columns: int, width: int, padded: bool = True) -> list[slice]:
    """Cut a block into runs of ``width``. What is left over goes singly where padding would be waste."""
    whole = columns - columns % width
    runs = [slice(start, start + width) for start in range(0, whole, width)]
    if padded and columns - whole > 2:
        return [*runs, slice(whole, columns)]
    return runs + [slice(column, column + 1) for column in range(whole, columns)]


def pack(block: np.ndarray, scale: np.ndarray | None = None, dtype: Any = np.float64) -> np.ndarray:
    """The columns of ``block``, with each row times its ``scale``, as a panel padded with zeros."""
    rows, count = block.shape
    width = SINGLE_WIDTH if dtype == np.float32 else DOUBLE_WIDTH if count > 1 else 1
    panel = empty(rows, width, dtype)
    call_for(panel, "pack", rows, count, np.asfortranarray(block, np.float64), scale, panel)
    return panel


def unpack(panel: np.ndarray, block: np.ndarray, scale: np.ndarray | None = None) -> None:
    assert block.flags.f_contiguous and len(block) == len(panel)
    call_for(panel, "unpack", *block.shape, panel, scale, block)


def narrowed(halves: list[np.ndarray]) -> np.ndarray:
    """One or two float64 panels, side by side in a float32 one."""
    panel = empty(len(halves[0]), SINGLE_WIDTH, np.float32)
    if sum(half.shape[1] for half in halves) < SINGLE_WIDTH:
        panel.fill(0)
    for index, half in enumerate(halves):
        call_for(panel, "set_half", *half.shape, index * DOUBLE_WIDTH, half, panel)
    return panel


def subtract_from(halves: list[np.ndarray], panel: np.ndarray) -> None:
    """Each float64 panel loses the columns that ``narrowed`` gives it, or all of a panel like itself."""
    for index, half in enumerate(halves):
        call_for(panel, "subtract_half", *half.shape, index * DOUBLE_WIDTH, panel, half)


def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    result = like(x, 1)
    call_for(x, "dots", len(x), x, y, result)
    return result[0]


def combine(a: Any, x: np.ndarray, b: Any, y: np.ndarray) -> None:
    """y = a x + b y, where a and b are numbers or hold one for each column."""
    factors = like(x, 2)
    factors[0], factors[1] = a, b
    call_for(x, "combine", len(x), factors, x, y)


def chebyshev_step(
    weight: float,
    step: float,
    current: np.ndarray,
    target: np.ndarray,
    image: np.ndarray,
    previous: np.ndarray,
) -> None:
    """previous = weight (current + step (target - image)) + (1 - weight) previous"""
    arguments = len(current), float(weight), float(step), current, target, image, previous
    call_for(current, "chebyshev_step", *arguments)


def add_rows(where: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y[where] += x, where an int32 index may repeat."""
    call_for(x, "add_rows", len(x), where, x, y)
