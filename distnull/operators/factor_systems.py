"""The symmetric systems whose factorization gives a rational filter for A."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.ordering import dense_length
from distnull.linalg.rows import RowBlock
from distnull.operators.operator import Coordinates


class Form(Enum):
    SHIFTED = "A + δI"
    COLUMNS = "AᵀA + δ²I"
    ROWS = "AAᵀ + δ²I"
    AUGMENTED = "[[δI, A], [Aᵀ, -δI]]"

    @property
    def is_normal(self) -> bool:
        return self in (Form.COLUMNS, Form.ROWS)


class System(NamedTuple):
    form: Form
    matrix: SparseMatrix  # A, as ``coordinates`` hold and scale it
    coordinates: Coordinates
    rows: RowBlock
    shift: (
        float | np.ndarray
    )  # what was added to the diagonal: one number, or one for each of this rank's rows
    dense_rows: sp.csr_array  # of A, or of Aᵀ, that were left out of the normal equations


def gram(rows: RowBlock, offsets: np.ndarray) -> RowBlock:
    """BᵀB for the matrix B of ``rows``, with its rows owned by ``offsets``. Collective."""
    part = rows.local.T.tocsr() @ rows.local
    if rows.comm.size == 1:
        return RowBlock(part, offsets, rows.comm)
    part = part.tocoo()
    return RowBlock.assemble(rows.comm, part.shape, part.row, part.col, part.data).redistributed(offsets)


def sampled_pattern(rows: RowBlock, form: Form, step: float, without_dense_rows: bool) -> sp.csr_array:
    """On rank 0, the pattern of the system for a random one in ``step`` of its unknowns. Collective."""
    comm, size = rows.comm, rows.shape[form is not Form.ROWS]
    chosen = np.flatnonzero(np.random.default_rng(0).random(size) * step < 1)
    own = chosen[(chosen >= rows.start) & (chosen < rows.start + rows.local.shape[0])] - rows.start
    part = rows.local if form is Form.COLUMNS else rows.local[own]
    part = part if form is Form.ROWS else part[:, chosen]
    whole = RowBlock(part, comm.offsets(part.shape[0]), comm)
    part = abs(sp.csr_array(whole.fetch(0, 0 if comm.rank else whole.shape[0])))
    if comm.rank or form is Form.SHIFTED:
        return part if comm.rank else part + part.T
    part = part if form is Form.COLUMNS else part.T.tocsr()
    if without_dense_rows:
        part = part[np.flatnonzero(np.diff(part.indptr) <= dense_length(size) / step)]
    return part.T.tocsr() @ part


def without_long_rows(rows: RowBlock, longest: float) -> tuple[RowBlock, sp.csr_array]:
    """The matrix of the other rows, and this rank's long ones. Collective."""
    long = np.diff(rows.local.indptr) > longest
    if not rows.comm.any(long.any()):
        return rows, rows.local[:0]
    return RowBlock(rows.local[~long], rows.comm.offsets(int(np.sum(~long))), rows.comm), rows.local[long]


def augmented(matrix: RowBlock, columns: np.ndarray, shift: float) -> RowBlock:
    """Numbered so that each rank's unknowns of both kinds lie together. Collective."""
    rows, rank = matrix.offsets, matrix.comm.rank

    def of_row(index: np.ndarray) -> np.ndarray:
        return index + columns[rank]

    def of_column(index: np.ndarray) -> np.ndarray:
        return index + rows[np.searchsorted(columns, index, side="right")]

    entries = matrix.local.tocoo()
    i, j = of_row(entries.row.astype(np.int64) + rows[rank]), of_column(entries.col.astype(np.int64))
    top, bottom = of_row(np.arange(*rows[rank : rank + 2])), of_column(np.arange(*columns[rank : rank + 2]))
    values = np.concatenate(
        [entries.data, entries.data, np.full(len(top), shift), np.full(len(bottom), -shift)]
    )
    indices = np.concatenate([i, j, top, bottom]), np.concatenate([j, i, top, bottom])
    size = sum(matrix.shape)
    return RowBlock.assemble(matrix.comm, (size, size), *indices, values).redistributed(rows + columns)
