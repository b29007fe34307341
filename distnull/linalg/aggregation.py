"""Smoothed-aggregation multigrid for a semi-definite matrix, in one process.

PyAMG finds the aggregates. The kernels run the cycle, since they take a whole panel at once.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.kernels.csr import Csr, CsrView, narrowed

_COARSEST = 300
# Of a connection that counts, against the diagonal. It is halved on each level, as the rows get longer.
_STRENGTH = 0.02
# An eigenvalue or a diagonal entry below this share of its scale is null, as far as float32 can tell.
_NULL = 1e-6
# Forming a coarse matrix may take this many products for each entry of the first.
_MOST_WORK = 60
# At the peak of building, as measured on matrices that fill up.
_BYTES_PER_PRODUCT = 32
_UNKNOWNS_PER_NODE = (3, 2)
_SAMPLED_ROWS = 6000


class _Level:
    def __init__(self, matrix: sp.csr_array, prolongation: sp.csr_array) -> None:
        self.triangle = Csr.triangular(sp.csr_array(sp.triu(matrix, format="csr")), single=True)
        self.above = CsrView(sp.csr_array(sp.triu(matrix, 1, format="csr")), single=True)
        self.prolongation = CsrView(prolongation, single=True)
        self.entries = matrix.nnz + prolongation.nnz


class VCycle:
    """Symmetric and definite, with a Gauss-Seidel sweep on either side. The diagonal must be positive.

    ``constant`` is the vector of ones in the matrix's scaling. Coarse matrices fill up only as far as
    ``room``, in bytes, allows.
    """

    def __init__(self, matrix: sp.csr_array, constant: np.ndarray, room: int) -> None:
        count = _unknowns_per_node(matrix)
        smooth = constant[:, None] * (np.arange(len(constant))[:, None] % count == np.arange(count))
        self._levels: list[_Level] = []
        most_work = min(_MOST_WORK * matrix.nnz, room // _BYTES_PER_PRODUCT)
        while matrix.shape[0] > _COARSEST:
            tentative, smooth = _aggregate(matrix, smooth, _STRENGTH / 2 ** len(self._levels))
            prolongation, coarse = _smoothed(matrix, tentative, most_work)
            # A whole component may have become one unknown, which is null.
            kept = coarse.diagonal() > _NULL * (prolongation.power(2).T @ matrix.diagonal())
            kept &= 1.2 * kept.sum() < matrix.shape[0]
            self._levels.append(_Level(matrix, prolongation[:, kept]))
            matrix, smooth = coarse[kept][:, kept], smooth[kept]
        self._inverse = _inverse(matrix.toarray())
        self.flops = 4 * sum(level.entries for level in self._levels) + 2 * self._inverse.size

    def __call__(self, panel: np.ndarray, depth: int = 0) -> None:
        """In place. Thread-safe."""
        if depth == len(self._levels):
            panel[...] = self._inverse @ panel
            return
        level, x, work = self._levels[depth], panels.copy(panel), panels.like(panel)
        coarse = panels.like(panel, level.prolongation.shape[1])
        level.triangle.solve_lower(x)
        # After a forward sweep, only the part above the diagonal leaves a residual.
        level.above.forward(x, work)
        level.prolongation.backward(work, coarse)
        self(coarse, depth + 1)
        level.prolongation.forward(coarse, work)
        panels.combine(-1, work, 1, x)
        level.above.backward(x, work)
        panels.combine(-1, work, 1, panel)
        level.triangle.solve_upper(panel)


def _unknowns_per_node(matrix: sp.csr_array) -> int:
    """As in elasticity, or in a complex matrix's real form: neighbouring rows then meet the same nodes."""
    sample = matrix[:_SAMPLED_ROWS]

    def agreement(count: int) -> float:
        if matrix.shape[0] % count:
            return 0
        met_by_rows, met_by_nodes = (sample.tobsr((rows, count)).indices.size for rows in (1, count))
        return met_by_rows / (count * met_by_nodes)

    best = max(_UNKNOWNS_PER_NODE, key=agreement)
    return best if agreement(best) >= 0.9 else 1


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Definite, but it does not magnify the round-off that lies in the null space."""
    if not matrix.size:
        return matrix
    values, vectors = la.eigh(matrix)
    return vectors / np.where(values > _NULL * values[-1], values, values[-1]) @ vectors.T


def _aggregate(matrix: sp.csr_array, smooth: np.ndarray, strength: float) -> tuple[sp.csr_array, np.ndarray]:
    """A prolongation that is local and spans the ``smooth`` vectors, and those on the coarse level."""
    from pyamg import smoothed_aggregation_solver

    # From any other format, PyAMG converts to the class of CSR that its release works with.
    levels = smoothed_aggregation_solver(
        narrowed(matrix).tocoo(),
        smooth,
        strength=("symmetric", {"theta": strength}),
        smooth=None,
        max_levels=2,
    ).levels
    if len(levels) < 2:
        return sp.csr_array((matrix.shape[0], 0)), smooth[:0]
    return sp.csr_array(levels[0].P), levels[1].B


def _smoothed(
    matrix: sp.csr_array, tentative: sp.csr_array, most_work: int
) -> tuple[sp.csr_array, sp.csr_array]:
    """After a step of Jacobi's method, with its coarse matrix. The step is left out if that would fill up."""
    tentative_image = matrix @ tentative
    weighted = tentative_image.copy()
    weighted.data *= np.repeat(4 / 3 / (abs(matrix) @ np.ones(matrix.shape[0])), np.diff(weighted.indptr))
    smoothed = tentative - weighted
    lengths = np.diff(smoothed.indptr).astype(float)
    if lengths[matrix.indices].sum() <= most_work:
        image = matrix @ smoothed
        if lengths @ np.diff(image.indptr) <= most_work:
            return smoothed, smoothed.T.tocsr() @ image
    return tentative, tentative.T.tocsr() @ tentative_image
