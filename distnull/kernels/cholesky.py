"""Python's side of cholesky.c and supernodes.c."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.kernels import native, panels
from distnull.kernels.csr import Csr, from_arrays, index_arrays, kernel_arrays

_DONE, _NO_ROOM, _BAD_PIVOT = range(3)


def incomplete_cholesky(matrix: sp.csr_array, tolerance: float, compensation: float) -> sp.csr_array:
    """Upper triangular U with UᵀU near ``matrix``, whose diagonal must be positive.

    ``compensation`` is the share of the diagonal that is added to it. It doubles until no pivot fails.
    """
    upper = sp.triu(matrix, format="csr")
    n, room = upper.shape[0], 4 * upper.nnz
    while True:
        starts, indices, values = np.empty(n + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        scratch = np.zeros(n), np.full(4 * n, -1, np.int32), np.empty(n, np.int64)
        source = n, *kernel_arrays(upper), tolerance, compensation
        status = native.incomplete_cholesky(*source, room, starts, indices, values, *scratch)
        if status == _DONE:
            return from_arrays(values[: starts[n]].copy(), indices[: starts[n]].copy(), starts, (n, n))
        if status == _NO_ROOM:
            room *= 2
        else:
            compensation *= 2


def column_counts(pattern: sp.csr_array, order: np.ndarray) -> np.ndarray:
    """Entries in each column of the Cholesky factor of ``pattern[order][:, order]``, a symmetric CSR."""
    n = pattern.shape[0]
    order, place, counts = order.astype(np.int32), np.empty(n, np.int32), np.zeros(n, np.int64)
    place[order] = np.arange(n)
    native.count_fill(n, *index_arrays(pattern), order, place, counts, np.empty(5 * n, np.int32))
    return counts


class Simplicial:
    """A Cholesky factor L = Uᵀ, from U as CSR, which it overwrites."""

    def __init__(self, upper: sp.csr_array) -> None:
        self.diagonal = upper.diagonal()
        kernel = Csr.triangular(upper)
        self.solve_lower, self.solve_upper = kernel.solve_lower, kernel.solve_upper


class Supernodes:
    """A Cholesky factor L = Uᵀ as dense column-major blocks.

    Block k holds the columns from ``columns[k]``. Its row numbers start at ``rows[row_starts[k]]``, with its
    own columns first, and its entries at ``values[value_starts[k]]``. ``owner`` keeps that memory alive.
    """

    def __init__(
        self,
        columns: np.ndarray,
        row_starts: np.ndarray,
        value_starts: np.ndarray,
        rows: np.ndarray,
        values: np.ndarray,
        owner: object = None,
    ) -> None:
        self._arrays = len(columns) - 1, columns, row_starts, value_starts, rows, values
        self._owner = owner
        heights, block = np.diff(row_starts), np.repeat(np.arange(len(columns) - 1), np.diff(columns))
        self._tallest = int(heights.max(initial=0))
        inside = np.arange(len(block)) - columns[block]
        self.diagonal = values[value_starts[block] + inside * (heights[block] + 1)]

    def solve_lower(self, x: np.ndarray) -> None:
        panels.require_rows(len(self.diagonal), x)
        native.supernodes_lower(*self._arrays, x, panels.like(x, self._tallest))

    def solve_upper(self, x: np.ndarray) -> None:
        panels.require_rows(len(self.diagonal), x)
        native.supernodes_upper(*self._arrays, x, panels.like(x, self._tallest))
