"""What a format's reader is asked, what it hands back, and the checks that all formats share.

A reader is ``read(source, request)``. It runs on every rank and makes no collective call, since it may
fail on one rank alone. A reader that needs the other ranks returns a ``Collective`` for the rest of its work.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distnull.errors import InputError
from distnull.io.text.dialect import Dialect
from distnull.parallel.comm import Communicator

LARGEST_DIMENSION = 2**31 - 1
# No solve gets by on fewer than eight numbers for each row and column.
BYTES_PER_DIMENSION = 64
BYTES_PER_ENTRY = 8

Shape = tuple[int, int]
# The row and the column of a block's first entry, and the block.
Tile = tuple[int, int, np.ndarray]


@dataclass(frozen=True)
class Request:
    format: str | None = None
    variable: str | None = None
    laplacian: bool = False
    for_basis: bool = False
    for_vectors: bool = False  # to solve for or to project; they are read like a basis, but keep their names
    rank: int = 0
    ranks: int = 1
    dialect: Dialect = Dialect()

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
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None
    notes: list[str] = field(default_factory=list)
    # Notes on guesses that change the matrix. Each names the flag that settles it.
    warnings: list[str] = field(default_factory=list)
    # Whether the file lists every zero as well.
    is_dense: bool = False
    # Whether a binary file's values may have been rounded on their way here.
    were_rounded: bool = False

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
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None
    warnings: list[str] = field(default_factory=list)

    def entries(self, start: int, stop: int) -> Entries:
        """The values keep the type that the file gives them."""
        empty = Entries.none()
        parts = [(empty.rows, empty.columns, np.empty(0, np.complex64 if self.is_complex else bool))]
        for row, column, tile in self.tiles(start, stop):
            rows, columns = np.nonzero(tile)
            parts.append((rows + row, columns + column, tile[rows, columns]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        entries = Entries(self.shape, rows, columns, values, self.symmetry, notes=self.notes, is_dense=True)
        return replace(
            entries, row_names=self.row_names, column_names=self.column_names, warnings=self.warnings
        )


Collective = Callable[[Communicator], Entries | Dense]


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype, request: Request) -> Shape:
    """The shape of a dense array as a matrix. Only a basis may be a single vector."""
    if dtype.kind not in "biufc":
        raise InputError(f"the array holds {'Python objects' if dtype.hasobject else dtype}, not numbers")
    if len(shape) == 1 and request.for_basis:
        shape = (shape[0], 1)
    if len(shape) != 2:
        raise InputError(f"the array is {len(shape)}-dimensional, not a matrix")
    return request.check_size(*shape, entries=int(shape[0]) * int(shape[1]))


def first_true(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def count_mismatch(found: int, declared: int) -> InputError:
    verdict = "is cut short" if found < declared else "has too many entries"
    return InputError(f"the file {verdict}: the header declares {declared} entries, and {found} follow")


def not_finite(row: int, column: int, value: Any) -> InputError:
    return InputError(
        f"the entry in row {row + 1}, column {column + 1} is {value}; NaN and infinity are refused"
    )
