"""Bounds a singular value from below by weighted diagonal dominance, with nothing left to chance.

Let B be the square part of A in some rows and columns, and C be |B| with the entries off the diagonal
negated. If z ≥ 0 and Cz > 0, then ‖B⁻¹‖∞ ≤ max z / min Cz: look at the row of Bx where |x|/z is largest. A y
with Cᵀy > 0 bounds ‖B⁻¹‖₁ likewise, and ‖B⁻¹‖₂² is at most their product. Every x that is zero outside B's
columns has ‖Ax‖ ≥ ‖Bx‖, so A has as many singular values of at least σ_min(B) as B has columns.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Dominance
from distnull.certify.certifier import Certifier
from distnull.certify.products import UNIT_ROUNDOFF, summation_error

# More than all that a sum of products can lose to underflow.
_UNDERFLOW = 1e-290
_LARGEST_WEIGHT = 1e100


def measure(certifier: Certifier, dominance: Dominance | None) -> tuple[int, float]:
    """A count N, and a lower bound on all singular values but the N smallest. Collective.

    Rank 0 brings ``dominance``, and takes the whole matrix.
    """
    problem, is_root = certifier.problem, certifier.comm.rank == 0
    if not problem.is_stored:
        return 0, 0.0
    whole = problem.stored.rows.fetch(0, problem.matrix.shape[0] if is_root else 0)

    def bound() -> tuple[int, float]:
        if not is_root or dominance is None:
            return 0, 0.0
        return whole.shape[1] - len(dominance.columns), least_singular_value(whole, dominance)

    return certifier.comm.broadcast(certifier.monitor.wait_for(bound))


def least_singular_value(matrix: sp.csr_array, dominance: Dominance) -> float:
    """Of B, from below. It is 0 if the weights prove nothing. The entries must be below 1 in size."""
    rows, columns, right, left = dominance
    m, n = matrix.shape
    if (len(left), len(right), len(rows)) != (m, n, len(columns)):
        return 0.0
    if not len(rows):
        return math.inf
    if not (_are_distinct(rows, m) and _are_distinct(columns, n)):
        return 0.0
    sizes = sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    diagonal = np.ravel(sizes[rows, columns])
    by_rows = _margin(sizes, np.diff(matrix.indptr), diagonal, rows, columns, right)
    by_columns = _margin(sizes.T, np.bincount(matrix.indices, minlength=n), diagonal, columns, rows, left)
    return math.sqrt(by_rows) * math.sqrt(by_columns) * (1 - summation_error(8))


def _margin(
    sizes: sp.csr_array,
    lengths: np.ndarray,
    diagonal: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> float:
    """min Cz / max z, from below but for the rounding of that quotient. Cz is 2 diag(|B|) z - |B| z."""
    z = np.zeros(len(weights))
    z[columns] = weights[columns]
    if not (z.min() >= 0 and 0 < z.max() < _LARGEST_WEIGHT):
        return 0.0
    # No term of a sum is negative, so its error is relative. The allowance covers the other operations too.
    sums = (sizes @ z)[rows] * (1 + 2 * UNIT_ROUNDOFF * (lengths[rows] + 8))
    least = float(np.min(2 * diagonal * z[columns] - sums)) - _UNDERFLOW
    return least / z.max() if least > _UNDERFLOW * z.max() else 0.0


def _are_distinct(indices: np.ndarray, count: int) -> bool:
    in_range = indices.dtype.kind == "i" and indices.min() >= 0 and indices.max() < count
    return bool(in_range and np.bincount(indices).max() == 1)
