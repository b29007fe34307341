"""Python's side of cholesky.c."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.kernels.csr import index_arrays
from distnull.kernels.library import call

_DONE, _NO_ROOM, _BAD_PIVOT = range(3)


def incomplete_cholesky(matrix: Any, tolerance: float, compensation: float) -> sp.csr_matrix:
    """Upper triangular U with UᵀU near ``matrix``, whose diagonal must be positive.

    ``compensation`` is the share of the diagonal that is added to it. It doubles until no pivot fails.
    """
    upper = sp.triu(matrix, format="csr")
    n, room = upper.shape[0], 4 * upper.nnz
    while True:
        starts, indices, values = np.empty(n + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        scratch = np.zeros(n), np.full(4 * n, -1, np.int32), np.empty(n, np.int64)
        source = n, *index_arrays(upper), upper.data, tolerance, compensation
        status = call("incomplete_cholesky", *source, room, starts, indices, values, *scratch)
        if status == _DONE:
            return sp.csr_matrix((values[: starts[n]].copy(), indices[: starts[n]].copy(), starts), (n, n))
        if status == _NO_ROOM:
            room *= 2
        else:
            compensation *= 2


def column_counts(pattern: Any, most: int) -> np.ndarray | None:
    """Entries in each column of the Cholesky factor of a symmetric CSR pattern; None past ``most`` in all."""
    n = pattern.shape[0]
    counts = np.ones(n, np.int64)
    status = call("count_fill", n, *index_arrays(pattern), int(most), counts, np.full(2 * n, -1, np.int32))
    return counts if status == _DONE else None
