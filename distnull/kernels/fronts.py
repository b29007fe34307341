"""Python's side of fronts.c."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels import native
from distnull.kernels.csr import index_arrays


class Fronts(NamedTuple):
    """Children come before their parents. The sizes are those of a factorization that postpones nothing."""

    of_column: np.ndarray
    parents: np.ndarray  # -1 for the last
    rows: np.ndarray
    own: np.ndarray  # columns that it eliminates
    border: np.ndarray  # columns that it passes on
    costs: np.ndarray


def merged_fronts(matrix: sp.csr_array, pattern: sp.csr_array, order: np.ndarray, overhead: float) -> Fronts:
    """``pattern`` is that of AᵀA, for an A with no empty row. Each front costs ``overhead`` flops extra."""
    n = len(order)
    place, counts, scratch = np.empty(n, np.int32), np.zeros(n, np.int64), np.empty(5 * n, np.int32)
    place[order] = np.arange(n)
    native.count_fill(n, *index_arrays(pattern), order.astype(np.int32), place, counts, scratch)
    # The count leaves the elimination tree there. Its roots are chained, so that small trees share a front.
    parent, border = scratch[:n], counts - 1
    roots = np.flatnonzero(parent < 0)
    parent[roots[:-1]] = roots[1:]
    rows = np.bincount(np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]), minlength=n)
    own, top, costs = np.ones(n, np.int64), np.empty(n, np.int32), np.empty(n)
    native.merge_fronts(n, parent, border, overhead, rows, own, top, costs, np.full(2 * n, -1, np.int32))
    tops, number = np.unique(top, return_inverse=True)
    parents = np.append(number[parent[tops[:-1]]], -1)
    return Fronts(number[place], parents, rows[tops], own[tops], border[tops], costs[tops])
