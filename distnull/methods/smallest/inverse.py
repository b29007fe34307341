"""The inverse of AᵀA outside the span of the basis, from a factorization or the SVD. All is collective."""

from __future__ import annotations

import math

import numpy as np

from distnull.certify.candidate import DualSolver
from distnull.linalg import blocks, qr
from distnull.linalg.basis import Basis
from distnull.linalg.matrix import Matrix

_MOST_REFINEMENTS = 12


class RestrictedInverse:
    """``solver`` must not have scaled A, since that changes every singular vector but the null ones."""

    def __init__(self, matrix: Matrix, basis: Basis, solver: DualSolver) -> None:
        self._matrix, self._comm, self._basis, self._solver = matrix, matrix.comm, basis, solver
        self.power = solver.power

    def apply(self, block: np.ndarray) -> np.ndarray:
        """Its eigenvectors are A's right singular vectors, and its eigenvalues σ to minus ``power``."""
        # The shift of a semi-definite matrix moves no eigenvector, so it need not be refined away.
        return self._step(block)[0] if self.power == 1 else self.solve(block, 1e-9)[0]

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        """z outside the span, and w ≈ Az with Aᵀw ≈ block there. Refining w apart spares it κ² eps."""
        comm, matrix = self._comm, self._matrix
        sizes = np.maximum(blocks.column_norms(comm, block), 1e-140)
        solution, dual = self._normal_step(block)
        error = math.inf
        for _ in range(_MOST_REFINEMENTS):
            rest, mismatch = block - matrix.transposed_times(dual), dual - matrix.times(solution)
            rest = self._outside(rest)
            before, error = (
                error,
                float(
                    np.max(
                        blocks.column_norms(comm, rest) / sizes
                        + blocks.column_norms(comm, mismatch)
                        / np.maximum(blocks.column_norms(comm, dual), 1e-140)
                    )
                ),
            )
            if not math.isfinite(error):
                raise qr.NotFinite
            if not reduction < error < 0.7 * before:
                break
            step, dual_step = self._normal_step(rest + self._outside(matrix.transposed_times(mismatch)))
            solution += step
            dual += dual_step - mismatch
        return solution, dual

    def _normal_step(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution, dual = self._step(block)
        return (self._step(solution)[0], solution) if self.power == 1 else (solution, dual)

    def _step(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution, dual = self._solver.solve(block, 0.0)
        sizes = blocks.column_norms(self._comm, solution)
        solution = self._outside(solution)
        # The part along a null vector may be so much longer than the rest that one pass leaves some of it.
        if np.any(blocks.column_norms(self._comm, solution) < 0.1 * sizes):
            solution = self._outside(solution)
        return solution, dual

    def _outside(self, block: np.ndarray) -> np.ndarray:
        block = np.asfortranarray(block)
        blocks.project_out(self._comm, self._basis.vectors, block)
        return block
