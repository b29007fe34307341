"""What the pattern alone says of a sparse QR factorization: its fronts, work and memory. One process."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels.fronts import Fronts, merged_fronts

# What Python spends on a front, in the factorization and the solves, in dense flops.
FRONT_COST = 1.2e7
# A long row has this many entries at least, and this many times those of the median row.
_LEAST_LONG = 32
_TIMES_MEDIAN = 8
# Long rows are set aside while their dense matrix has at most this many rows, or values.
_FEW_LONG_ROWS = 128
_MOST_LONG_VALUES = 2e8


class Plan(NamedTuple):
    """A front prefers pivots with early ``turns``, which go breadth first.

    Neighbours then become pivots together, so a later column can depend on a few that lie near it.
    """

    fronts: Fronts
    turns: np.ndarray


class Sizes(NamedTuple):
    cost: float  # in dense flops
    values: float  # stored at once
    basis_entries: float  # if the columns that the pattern forces to be free fill their subtrees


def long_rows(lengths: np.ndarray, columns: int) -> np.ndarray:
    """Marks the rows that would fill R, if they are few enough to be left to one dense front."""
    long = lengths > max(_LEAST_LONG, _TIMES_MEDIAN * np.median(lengths))
    most = int(max(_FEW_LONG_ROWS, min(_MOST_LONG_VALUES / columns, columns / _TIMES_MEDIAN)))
    return long if long.sum() <= most else lengths > np.partition(lengths, -most - 1)[-most - 1]


def normal_pattern(matrix: sp.csr_array) -> sp.csr_array:
    ones = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    return sp.csr_array(ones.T.tocsr() @ ones + sp.identity(matrix.shape[1], bool, "csr"))


def plan_for(matrix: sp.csr_array, pattern: sp.csr_array, order: np.ndarray) -> Plan:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    levels = reverse_cuthill_mckee(pattern, symmetric_mode=True)[::-1]
    return Plan(merged_fronts(matrix, pattern, order, FRONT_COST), np.argsort(levels))


def one_front(shape: tuple[int, int]) -> Plan:
    rows, columns = (np.array([size]) for size in shape)
    cost = FRONT_COST + 10.0 * rows * columns * min(shape)
    fronts = Fronts(np.zeros(shape[1], np.int64), np.array([-1]), rows, columns, np.zeros(1, np.int64), cost)
    return Plan(fronts, np.arange(shape[1]))


def sizes_of(fronts: Fronts) -> Sizes:
    below = fronts.own.tolist()
    for front, parent in enumerate(fronts.parents[:-1].tolist()):
        below[parent] += below[front]
    values = fronts.rows * (fronts.own + fronts.border + 0.0)
    free = np.maximum(0.0, fronts.own - fronts.rows)
    return Sizes(float(fronts.costs.sum()), float(values.sum() + 3 * values.max()), float(free @ below))
