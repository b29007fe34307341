"""What a format's reader is asked, what it hands back, and the checks that all formats share.

A reader is ``read(source, request)``. It runs on every rank and makes no collective call.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError

LARGEST_DIMENSION = 2**31 - 1
# No solve gets by on fewer than eight numbers for each row and column.
BYTES_PER_DIMENSION = 64
BYTES_PER_ENTRY = 8
# Dense data is read and written in tiles of this many entries.
TILE_ENTRIES = 2**20

Shape = tuple[int, int]
# The row and the column of a block's first entry, and the block.
Tile = tuple[int, int, np.ndarray]


@dataclass(frozen=True)
class Request:
    format: str | None = None
    variable: str | None = None
    laplacian: bool = False
    for_basis: bool = False
    rank: int = 0
    ranks: int = 1

    def check_size(self, rows: int, columns: int, entries: int = 0) -> Shape:
        """Refuse an impossible size. Call this before allocating anything."""
        rows, columns, entries = int(rows), int(columns), int(entries)
        size = f"the size {rows:.15g} x {columns:.15g}"
        if max(abs(rows), abs(columns)) > LARGEST_DIMENSION:
            raise InputError(f"{size} exceeds the limit of {LARGEST_DIMENSION} rows or columns")
        size += f" with {entries:.15g} entries" if entries else ""
        if min(rows, columns, entries) < 0:
            raise InputError(f"{size} is negative")
        need = (BYTES_PER_DIMENSION * (rows + columns) + BYTES_PER_ENTRY * entries) // self.ranks
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if need > memory:
            raise InputError(
                f"{size} needs over {need >> 30:.6g} GiB a rank; the machine has {memory >> 30} GiB"
            )
        return rows, columns


@dataclass
class Entries:
    """The entries that this rank read, counted from 0. The other fields are taken from rank 0."""

    shape: Shape
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    # With a symmetry other than "general", each entry also stands for its mirror image.
    symmetry: str = "general"
    # How many entries all ranks together must have found, where no one rank can tell.
    declared: int | None = None
    vertex_ids: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def none(cls) -> Entries:
        return cls((0, 0), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))

    @property
    def is_one_triangle(self) -> bool:
        """Whether this may be half of a symmetric matrix."""
        one_sided = np.any(self.rows < self.columns) != np.any(self.rows > self.columns)
        return one_sided and self.shape[0] == self.shape[1] and self.symmetry == "general"


@dataclass
class Dense:
    """A dense array that is still on disk. ``tiles(start, stop)`` reads those rows, a little at a time."""

    shape: Shape
    is_complex: bool
    tiles: Callable[[int, int], Iterator[Tile]]
    symmetry: str = "general"
    notes: list[str] = field(default_factory=list)

    def entries(self, start: int, stop: int) -> Entries:
        empty = Entries.none()
        parts = [(empty.rows, empty.columns, np.empty(0, complex if self.is_complex else float))]
        for row, column, tile in self.tiles(start, stop):
            rows, columns = np.nonzero(tile)
            parts.append((rows + row, columns + column, tile[rows, columns]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return Entries(self.shape, rows, columns, values, self.symmetry, notes=self.notes)


def spans(start: int, stop: int, width: int = 1) -> Iterator[tuple[int, int]]:
    """Cut a run of lines, each ``width`` entries long, into tiles."""
    step = max(1, TILE_ENTRIES // max(1, width))
    for low in range(start, stop, step):
        yield low, min(low + step, stop)


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype, request: Request) -> Shape:
    """The shape of a dense array as a matrix. Only a basis may be a single vector."""
    if dtype.kind not in "biufc":
        raise InputError(f"the array holds {'Python objects' if dtype.hasobject else dtype}, not numbers")
    if len(shape) == 1 and request.for_basis:
        shape = (shape[0], 1)
    if len(shape) != 2:
        raise InputError(f"the array is {len(shape)}-dimensional, not a matrix")
    return request.check_size(*shape, entries=int(shape[0]) * int(shape[1]))


def from_array(array: Any, request: Request) -> Entries:
    """The entries of a NumPy array, or of a SciPy sparse one whose indices nobody has checked."""
    if not sp.issparse(array):
        shape = matrix_shape(array.shape, array.dtype, request)
        return Dense(shape, False, lambda *_: iter([(0, 0, array.reshape(shape))])).entries(0, shape[0])
    if len(array.shape) != 2:
        raise InputError(f"the array is {len(array.shape)}-dimensional, not a matrix")
    shape = request.check_size(*array.shape)
    # SciPy trusts the pointers, and would write out of bounds with a bad one.
    if array.format == "csc":
        return from_columns(shape, array.indptr, array.indices, array.data)
    if array.format == "csr":
        flipped = from_columns(shape[::-1], array.indptr, array.indices, array.data)
        return Entries(shape, flipped.columns, flipped.rows, flipped.values)
    if array.format == "bsr":
        check_pointers(array.indptr, len(array.indices))
        array.check_format(full_check=True)
    listed = array.tocoo()
    return Entries(shape, listed.row, listed.col, listed.data)


def from_columns(shape: Shape, pointers: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Entries:
    """The entries of compressed columns, counted from 0."""
    if len(pointers) != shape[1] + 1 or len(rows) != len(values):
        raise InputError("the sparse matrix's pointers, indices and values differ in length")
    check_pointers(pointers, len(rows))
    columns = np.repeat(np.arange(shape[1], dtype=np.int32), np.diff(pointers))
    return Entries(shape, rows[: len(columns)], columns, values[: len(columns)])


def check_pointers(pointers: np.ndarray, count: int) -> None:
    if pointers[0] != 0 or pointers[-1] > count or np.any(pointers[1:] < pointers[:-1]):
        raise InputError(
            f"the sparse matrix's pointers do not rise from its first entry to its last ({count})"
        )


def first_true(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def count_mismatch(found: int, declared: int) -> InputError:
    verdict = "is cut short" if found < declared else "has too many entries"
    return InputError(f"the file {verdict}: the header declares {declared} entries, and {found} follow")


def not_finite(row: int, column: int, value: Any) -> InputError:
    return InputError(
        f"the entry in row {row + 1}, column {column + 1} is {value}; NaN and infinity are refused"
    )
