"""The systems that could be factored for a matrix, and what a factor of known size would cost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distnull.linalg import cholmod, ordering
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.ordering import Fill
from distnull.operators.factor_systems import Form
from distnull.operators.operator import SPARSE_FLOP
from distnull.parallel.comm import Communicator

_MOST_DENSE_ROWS = 128
# For each entry of the factor, or each flop: CHOLMOD and MUMPS, then SuperLU.
_FACTOR_BYTES = 12, 56
_FLOP_COST = 1, 12
_ENTRY_COST = 800
_PIVOTING_GROWTH = 4
# MUMPS on this many ranks is as fast as one copy by CHOLMOD, and only above that many flops.
RANKS_FOR_MUMPS = 6
_FLOPS_FOR_MUMPS = 2e11


class Shape(NamedTuple):
    """Of a system. ``work`` is that of forming it, which bounds its entries."""

    form: Form
    size: int
    work: float
    sets_dense_rows_aside: bool = False

    @property
    def name(self) -> str:
        return f"a factor of {self.form.value}" + " without dense rows" * self.sets_dense_rows_aside


def shapes(matrix: SparseMatrix) -> list[Shape]:
    """For a matrix that is not semi-definite: the cheapest first and the most robust last. Collective."""
    comm, local, (m, n) = matrix.comm, matrix.rows.local, matrix.shape
    row_lengths = np.diff(local.indptr)
    column_lengths = comm.sum(np.bincount(local.indices, minlength=n))
    own_columns = slice(*matrix.column_offsets[comm.rank : comm.rank + 2])
    whole, thinned = [], []
    for form, lengths, size in (Form.COLUMNS, row_lengths, n), (Form.ROWS, column_lengths[own_columns], m):
        long = lengths > ordering.dense_length(size)
        work, dense_work = (comm.sum(float(np.sum(lengths[part] ** 2.0))) for part in (~long, long))
        whole.append(Shape(form, size, work + dense_work))
        if comm.sum(int(long.sum())) <= _MOST_DENSE_ROWS:
            thinned.append(Shape(form, size, work, sets_dense_rows_aside=True))
    plain = min(whole, key=lambda one: one.work)
    lighter = sorted((one for one in thinned if 3 * one.work < plain.work), key=lambda one: one.work)
    return [*lighter[:1], plain, Shape(Form.AUGMENTED, m + n, 2 * matrix.nnz)]


class FactorCosts:
    """In the ``Meter``'s dense flops, and in bytes. Making one is collective."""

    def __init__(self, comm: Communicator, form: Form) -> None:
        self._ranks, self._growth = comm.size, _PIVOTING_GROWTH if form is Form.AUGMENTED else 1
        self.uses_superlu = form is Form.AUGMENTED or comm.any(not cholmod.is_available())

    def arithmetic(self, fill: Fill, by_mumps: bool = False) -> float:
        return self._growth * _FLOP_COST[self.uses_superlu and not by_mumps] * fill.flops

    def assembly(self, fill: Fill) -> float:
        return self._growth * _ENTRY_COST * fill.entries

    def step(self, fill: Fill, nonzeros: int) -> float:
        """Of the rational filter, for one vector."""
        return SPARSE_FLOP * (2 * self._growth * fill.entries + 4 * nonzeros)

    def bytes(self, fill: Fill, by_mumps: bool = False) -> float:
        own = (
            self._growth * _FACTOR_BYTES[self.uses_superlu and not by_mumps] * fill.entries
            + 4 * fill.tallest**2
        )
        # MUMPS also keeps a stack of fronts, and does not divide all evenly.
        return 2 * own / self._ranks if by_mumps else own

    def mumps_is_faster(self, fill: Fill) -> bool:
        slowness = _FLOP_COST[self.uses_superlu]
        return self._ranks * slowness >= RANKS_FOR_MUMPS and slowness * fill.flops >= _FLOPS_FOR_MUMPS
