"""Both halves of the proof for a graph Laplacian, from a spanning forest and with nothing left to chance.

At least N: the indicators of the N trees are orthogonal, and A maps them to nearly zero.

At most N: let x vanish at the N roots. If no entry of A outside the diagonal is positive, then
xᵀAx = Σ wᵢⱼ(xᵢ - xⱼ)² + Σ sᵢxᵢ², where w = -(A + Aᵀ)/2 and s is the mean of A's row and column sums. Keep
each vertex's edges to those of less depth, whose weights add up to dᵢ. Their terms are at least (Tx)ᵢ²/dᵢ,
where (Tx)ᵢ = Σ wᵢⱼ(xᵢ - xⱼ). T is triangular with a nonnegative inverse, so the eigenvalues of TᵀD⁻¹T are at
least 1/max(p), with p = T⁻¹DT⁻ᵀ1. Hence ‖Ax‖/‖x‖ ≥ 1/max(p) + min(s) on a space of dimension n - N.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import SparseBasis
from distnull.certify.certifier import Certifier
from distnull.certify.products import summation_error
from distnull.kernels.graph import flow_potentials, forest_of, forest_sums
from distnull.linalg.matrix import SparseMatrix
from distnull.parallel.comm import Communicator
from distnull.problem.problem import EPS


class ForestBounds(NamedTuple):
    residual: float  # on ‖AV‖₂ for the normalized indicators V, from above
    gap: float  # on the next singular value, from below


# The square of a smaller number can vanish.
_UNDERFLOW = 1e-150
_NO_BOUNDS = ForestBounds(math.inf, 0.0), np.zeros(0, np.int32)


def measure(certifier: Certifier, parents: np.ndarray) -> tuple[ForestBounds, np.ndarray]:
    """The bounds, and on rank 0, which takes the whole matrix for this, each vertex's root. Collective."""
    if not isinstance(certifier.problem.matrix, SparseMatrix) or certifier.problem.is_complex:
        return _NO_BOUNDS
    is_root = certifier.comm.rank == 0
    whole = certifier.problem.matrix.rows.fetch(0, certifier.problem.matrix.shape[0] if is_root else 0)
    bounds, roots = certifier.monitor.wait_for(
        lambda: forest_bounds(whole, parents) if is_root else _NO_BOUNDS
    )
    return certifier.comm.broadcast(bounds), roots


def forest_bounds(matrix: sp.csr_array, parents: np.ndarray) -> tuple[ForestBounds, np.ndarray]:
    """They prove nothing unless A or -A has those signs, and ``parents`` is a forest."""
    n = matrix.shape[0]
    forest = forest_of(parents) if matrix.shape == (len(parents),) * 2 else None
    sums = forest and forest_sums(matrix, 1 if matrix.diagonal().max() > 0 else -1, forest.roots)
    if not (forest and sums):
        return _NO_BOUNDS
    roots, highest = forest.roots, float(flow_potentials(matrix, forest.depths).max())
    # Nothing is subtracted on the way to a potential, and no term passes through more operations than this.
    slack, totals = 1 + summation_error(8 * (matrix.nnz + n) + 16), sums.entries.astype(float)
    errors = sums.sizes
    errors *= float(np.finfo(np.longdouble).eps) * np.array([np.diff(matrix.indptr).max(), n])
    errors += 2 * EPS * np.abs(totals)
    deficit = max(0.0, float((errors - totals).mean(axis=1).max()))
    gap = math.inf if highest == 0 else 1 / (slack * highest) - slack * deficit if highest < math.inf else 0.0

    # A is a block-diagonal matrix, whose images of the indicators are orthogonal, plus the entries between.
    images = np.abs(totals[:, 0]) + errors[:, 0] + sums.between_trees[:, 0]
    squares = np.bincount(roots, images**2) / np.maximum(np.bincount(roots), 1)
    residual = slack * (math.sqrt(squares.max()) + math.prod(np.sqrt(sums.between_trees.max(axis=0))))
    return ForestBounds(float(residual) + _UNDERFLOW, float(gap)), roots


def indicators(comm: Communicator, offsets: np.ndarray, roots: np.ndarray) -> SparseBasis:
    """From each vertex's root, which rank 0 brings. Collective."""
    free = comm.broadcast(np.flatnonzero(roots == np.arange(len(roots))))
    ends = offsets if comm.rank == 0 else 0 * offsets
    own = np.searchsorted(free, comm.route(roots.astype(np.int64), ends[:-1], ends[1:]))
    local = sp.csr_array((np.ones(len(own)), own, np.arange(len(own) + 1)), (len(own), len(free)))
    return SparseBasis(local.tocsc(), free)
