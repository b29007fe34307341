"""Estimates the smallest nonzero singular value from above, with a method's rough solver. Collective."""

from __future__ import annotations

import math

import numpy as np

from distnull.certify.candidate import SlowMode
from distnull.linalg import blocks
from distnull.linalg.matrix import Matrix

# After a step that lowers the estimate by less than this factor, the next would gain little.
_SETTLED = 2
# A step takes a third as long as the solve. On a larger matrix, the start vector must do.
_MOST_ENTRIES = 5e6


def estimate_gap_by_inverse_iteration(matrix: Matrix, basis: np.ndarray, mode: SlowMode) -> float | None:
    vector, value = mode.start.copy(order="F"), math.inf
    steps = mode.most_steps if (matrix.nnz or 0) <= _MOST_ENTRIES else 0
    for step in range(steps + 1 if basis.shape[1] < matrix.shape[1] else 0):
        if step:
            vector = np.asfortranarray(mode.inverse(vector))
        for _ in range(2):
            blocks.project_out(matrix.comm, basis, vector)
        length = blocks.column_norms(matrix.comm, vector)[0]
        if not 0 < length < math.inf:
            break
        vector /= length
        before, value = value, min(value, float(matrix.image_norms(vector)[0]))
        if before < _SETTLED * value:
            break
    return value if value < math.inf else None
