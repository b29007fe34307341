"""Lanczos as a witness: it shows how little its start vectors can hold of eigenvectors outside its range.

The recurrence B V = V T + β v eᵀ + F holds whether or not V stays orthogonal. Multiply it by a unit u with
Bu = λu, and by y = (T - λ)⁻¹e₁. What remains is |uᵀv₁| ≤ β|yₖ| + Σ‖fⱼ‖|yⱼ|, and every |yⱼ| falls as λ moves
away from the Ritz values. See van Dorsselaer, Hochstenbach and van der Vorst, SIAM J. Matrix Anal. Appl. 22
(2001), for the bound without round-off.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from distnull.certify.products import CheckedProducts, Product
from distnull.linalg import blocks
from distnull.problem.monitor import Monitor
from distnull.problem.problem import EPS


class Recurrence:
    """Independent runs from the columns of ``start``. ``step`` is collective.

    ``multiply`` applies the symmetric B. ``constrain`` changes each new block in place, in ways that u does
    not see, and returns bounds on the error that this makes.
    """

    def __init__(
        self,
        monitor: Monitor,
        multiply: Callable[[np.ndarray], Product],
        start: np.ndarray,
        constrain: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._monitor, self._comm, self._multiply, self._constrain = (
            monitor,
            monitor.comm,
            multiply,
            constrain,
        )
        self.vectors = start.copy(order="F")
        self._start_errors = constrain(self.vectors) if constrain else 0.0
        self._lengths = self._normalize(self.vectors)
        self._previous = np.zeros_like(self.vectors)
        self._alphas: list[np.ndarray] = []
        self._betas: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []

    @property
    def steps(self) -> int:
        return len(self._alphas)

    def step(self) -> None:
        self._monitor.spend(self.vectors.shape[1])
        image, errors = self._multiply(self.vectors)
        before = self._betas[-1] if self._betas else np.zeros_like(self._lengths)
        image -= before * self._previous
        alpha = self._comm.sum(np.einsum("ij,ij->j", self.vectors, image))
        image -= alpha * self.vectors
        if self._constrain:
            errors = errors + self._constrain(image)
        beta = self._normalize(image)
        if self._alphas:
            # A run that has ended goes on with zero vectors, for which any α is right.
            alpha = np.where(before > 0, alpha, self._alphas[-1])
        self._alphas.append(alpha)
        self._betas.append(beta)
        self._errors.append(errors + 4 * EPS * (np.abs(alpha) + beta + before))
        self._previous, self.vectors = self.vectors, image

    def ritz_values(self, run: int, steps: int | None = None) -> np.ndarray:
        return self._comm.broadcast(self._eigenpairs(run, steps or self.steps, vectors=False))

    def top_ritz_vector(self, run: int, steps: int) -> np.ndarray:
        """As it was after that many steps, in the coordinates of the run's own vectors."""
        return self._comm.broadcast(self._eigenpairs(run, steps, vectors=True)[:, -1])

    def residuals(self, shift: float) -> np.ndarray:
        """What each run leaves of its unit start vector, seen as conjugate gradients on B - shift."""
        last = self._resolvent(shift, 1)[-1]
        return np.multiply(self._betas[-1], last, out=last, where=np.isfinite(last))

    def overlap_bound(self, shift: float, above: bool, only_errors: bool = False) -> float:
        """A bound on ‖startᵀu‖ for any eigenvalue from ``shift`` up or, without ``above``, down.

        ``only_errors`` gives the part that is due to round-off, which more steps can only raise.
        """
        y = self._resolvent(shift, -1 if above else 1)
        if not np.isfinite(y).all():
            return np.inf
        overlaps = np.sum(np.array(self._errors) * y, axis=0) + (
            0 if only_errors else self._betas[-1] * y[-1]
        )
        # Vectors have length 1 only to round-off, which the last factor covers many times over.
        return 1.001 * float(np.linalg.norm(self._lengths * (overlaps + EPS) + self._start_errors))

    def _resolvent(self, shift: float, sign: int) -> np.ndarray:
        """|y| for each run, or infinity if sign·(T - shift) is not positive definite."""
        betas, pivots = np.array(self._betas), sign * (np.array(self._alphas) - shift)
        with np.errstate(all="ignore"):
            for j in reversed(range(self.steps - 1)):
                pivots[j] -= betas[j] ** 2 / pivots[j + 1]
            y = np.cumprod(np.vstack([np.ones_like(betas[0]), betas[:-1]]) / pivots, axis=0)
        return np.where(np.all(pivots > 0, axis=0), y, np.inf)

    def _eigenpairs(self, run: int, steps: int, vectors: bool) -> np.ndarray:
        diagonal, beside = np.array(self._alphas)[:steps, run], np.array(self._betas)[: steps - 1, run]
        if not len(beside):
            return np.ones((1, 1)) if vectors else diagonal
        if vectors:
            return la.eigh_tridiagonal(diagonal, beside, lapack_driver="stev")[1]
        return la.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")

    def _normalize(self, block: np.ndarray) -> np.ndarray:
        lengths = blocks.column_norms(self._comm, block)
        block /= np.where(lengths > 0, lengths, 1)
        return lengths


def normal_product(products: CheckedProducts, norm_bound: float) -> Callable[[np.ndarray], Product]:
    """The ``multiply`` for B = AᵀA."""

    def multiply(block: np.ndarray) -> Product:
        image = products.times(block)
        result = products.transposed_times(image.block)
        return Product(result.block, result.errors + norm_bound * image.errors)

    return multiply
