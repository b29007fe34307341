"""Reads a basis from a file of any format, and says what was rounded. Every function is collective."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distnull.errors import InputError
from distnull.io.input import decimals
from distnull.io.input.contents import Dense, Entries, Request, Tile, not_finite
from distnull.io.input.source import Source
from distnull.io.messages import StrPath, naming
from distnull.io.read import contents_of, counted_matrix, entries_of
from distnull.io.text.dialect import Dialect
from distnull.io.tiles import spans
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator
from distnull.problem.precision import ROUNDING, SUBNORMAL_SPACING, Precision, may_be_rounded_integers

Allocate = Callable[[int, bool], np.ndarray]
_IN_BASIS = "in the basis: "


class BasisRows(NamedTuple):
    rows: RowBlock
    precision: Precision
    is_sparse: bool  # as the user holds it
    warnings: Sequence[str] = ()


def basis_warnings_among(notes: Sequence[str]) -> list[str]:
    """The notes on guesses that were made in reading a basis. Not collective."""
    return [note for note in notes if note.startswith(_IN_BASIS)]


def load_basis_rows(
    path: StrPath, comm: Communicator, offsets: np.ndarray, or_dense: bool = False
) -> BasisRows | None:
    """With its rows laid out by ``offsets``. None if the file holds it densely, unless ``or_dense``."""
    with naming(path):
        contents, text = contents_of(path, comm, Request(for_basis=True))
        is_sparse = not comm.any(isinstance(contents, Dense) or contents.is_dense)
        if not (is_sparse or or_dense):
            return None
        return BasisRows(*_rows(contents, text, comm, offsets), is_sparse, _warnings(contents, comm))


def load_basis(
    path: StrPath, comm: Communicator, offsets: np.ndarray, allocate: Allocate
) -> tuple[Precision, list[str]]:
    """Fill what ``allocate(columns, is_complex)`` returns with this rank's rows. The list has warnings."""
    start, stop = map(int, offsets[comm.rank : comm.rank + 2])
    counted, is_rounded = None, False
    with naming(path):
        contents, text = contents_of(path, comm, Request(for_basis=True))
        basis = contents
        if isinstance(basis, Entries) or basis.symmetry != "general":
            rows, counted = _rows(basis, text, comm, offsets)
            basis = _as_dense(rows)
        _check_length(basis.shape[0], offsets)
    local = allocate(basis.shape[1], basis.is_complex)
    with naming(path), comm.together():
        for row, column, tile in basis.tiles(start, stop):
            with np.errstate(all="ignore"):
                place = local[row - start : row - start + tile.shape[0], column : column + tile.shape[1]]
                place[...] = tile
            if not np.isfinite(place).all():
                down, across = np.argwhere(~np.isfinite(place))[0]
                raise not_finite(row + down, column + across, place[down, across])
            is_rounded = is_rounded or _may_be_rounded(tile, place)
    warnings = _warnings(contents, comm)
    if counted is not None:
        return counted, warnings
    is_rounded = comm.any(is_rounded)
    if text is not None:
        # The first column nearly always tells, and spares a copy of the whole.
        is_rounded = any(decimals.were_rounded(part, text, comm) for part in (local[:, :1], local))
    underflow = SUBNORMAL_SPACING * max(basis.shape) if is_rounded or text is not None else 0.0
    return Precision(relative=ROUNDING * is_rounded, absolute=underflow), warnings


def _warnings(contents: Entries | Dense, comm: Communicator) -> list[str]:
    """Without the flags that they name, which apply to the matrix alone."""
    texts = (text for own in comm.allgather(contents.warnings) for text in own)
    return list(dict.fromkeys(_IN_BASIS + re.sub(r"; (pass )?--[^;]*$", "", text) for text in texts))


def _rows(
    basis: Entries | Dense, text: Source | None, comm: Communicator, offsets: np.ndarray
) -> tuple[RowBlock, Precision]:
    rows, precision = counted_matrix(entries_of(basis, comm), comm, text, Dialect())
    _check_length(rows.shape[0], offsets)
    return rows.redistributed(offsets), precision


def _may_be_rounded(tile: np.ndarray, doubles: np.ndarray) -> bool:
    if tile.dtype.char in "gG":
        return bool(np.any(doubles != tile))
    # A reader makes MATLAB's complex integers into complex doubles.
    return tile.dtype.kind in "iuc" and may_be_rounded_integers(doubles)


def _check_length(rows: int, offsets: np.ndarray) -> None:
    if rows != offsets[-1]:
        raise InputError(f"the basis has {rows} rows, and the matrix needs vectors of length {offsets[-1]}")


def _as_dense(matrix: RowBlock) -> Dense:
    def tiles(start: int, stop: int) -> Iterator[Tile]:
        for low, high in spans(start, stop, matrix.shape[1]):
            yield low, 0, matrix.local[low - start : high - start].toarray()

    return Dense(matrix.shape, matrix.local.dtype.kind == "c", tiles)
