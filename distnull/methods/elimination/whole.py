"""Clears the fractions from a sparse basis of a whole matrix, by exchanging free columns. Collective.

The denominators divide the determinant of the pivots, which is a whole number. Making a row of Z free in
place of a column multiplies it by their common entry, so an entry below 1 brings it closer to 1.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import SparseBasis
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Whole numbers that went through a division come back this close to themselves.
_DISTANCE = 1e-9
_LEAST_PIVOT = 1e-4
_MOST_EXCHANGES = 64
# Each exchange rewrites all the entries.
_MOST_WORK = 1e7


def snapped_values(values: np.ndarray) -> np.ndarray:
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= _DISTANCE, nearest, values)


def snapped(local: sp.csc_array) -> sp.csc_array:
    """With the entries that are whole but for round-off set to it. Not collective."""
    values = snapped_values(local.data)
    result = sp.csc_array((values, local.indices.copy(), local.indptr.copy()), local.shape)
    result.eliminate_zeros()
    return result


def without_fractions(problem: Problem, search: Search, basis: SparseBasis) -> SparseBasis | None:
    """None if ``basis`` is whole already, or if the exchanges did not make it so."""
    comm, local, free = problem.comm, basis.local, basis.free_columns.copy()
    first = int(problem.matrix.column_offsets[comm.rank]) // problem.parts
    for step in range(int(min(_MOST_EXCHANGES, _MOST_WORK / (1 + comm.sum(local.nnz)))) + 1):
        if not comm.any(np.any(local.data != np.rint(local.data))):
            order = np.argsort(free)
            return SparseBasis(sp.csc_array(local[:, order]), free[order]) if step else None
        search.monitor.pause()
        size, row, column = min(comm.allgather(_least_entry(local, first)))
        if size >= 1 - _DISTANCE:
            break
        own = local[[row - first]] if 0 <= row - first < local.shape[0] else None
        pivot_row = next(part for part in comm.allgather(own) if part is not None)
        unit_row = sp.csc_array(([1.0], ([0], [column])), pivot_row.shape)
        local = snapped(
            sp.csc_array(local - local[:, [column]] @ ((pivot_row - unit_row) / pivot_row[0, column]))
        )
        free[column] = row
    return None


def _least_entry(local: sp.csc_array, first: int) -> tuple[float, int, int]:
    """Its size, row and column. Ties go to the first row and column, as they would on other ranks."""
    entries = local.tocoo()
    sizes = np.where(np.abs(entries.data) < _LEAST_PIVOT, np.inf, np.abs(entries.data))
    if not len(sizes):
        return np.inf, 0, 0
    tied = np.flatnonzero(sizes == sizes.min())
    best = tied[np.argmin(entries.row[tied])]
    return float(sizes[best]), first + int(entries.row[best]), int(entries.col[best])
