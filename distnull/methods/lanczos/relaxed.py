"""The Lanczos factorization for vectors that will be refined, and so need be no better than ε.

Most of the dense work of Lanczos keeps new blocks orthogonal to the locked vectors X. But an overlap δ with X
changes the Ritz values by only δ²‖B‖, so it may grow to a share of √(ε/‖B‖). A few random combinations of X
measure it, and X is projected out only when they show the need. The window Z is short, and is projected out
at every step.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from distnull.linalg import blocks, qr
from distnull.linalg.basis import Basis
from distnull.linalg.random import RandomBlocks
from distnull.methods.lanczos.krylov import BREAKDOWN, NEAR_BREAKDOWN, Krylov, RitzPairs

_PROBES = 8
# Of √(ε/‖B‖).
_OVERLAP_SHARE = 0.1
# A restart is the cheapest time to project, since the window is shortest. So it comes first.
_RESTART_SHARE = 0.4
# Of ε.
_NEGLIGIBLE_COUPLING = 1e-3
# X is only nearly orthonormal, so a projection that shortens a vector below this leaves too much behind.
_LITTLE_REMOVED = 0.9
_MOST_PASSES = 4
_DEPENDENT = 1e-3


def overlap_limit(epsilon: float, norm: float) -> float:
    return _OVERLAP_SHARE * math.sqrt(epsilon / norm)


class RelaxedKrylov(Krylov):
    """It works in the precision of the basis."""

    def __init__(
        self,
        basis: Basis,
        apply: Callable[[np.ndarray, np.ndarray], None],
        norm: float,
        block_size: int,
        random: RandomBlocks,
        epsilon: float,
    ) -> None:
        super().__init__(basis, apply, norm, block_size, random, full_reorthogonalization=True)
        self._limit = overlap_limit(epsilon, norm)
        self._probes, self._probed = np.zeros((basis.rows, _PROBES), basis.dtype, order="F"), 0

    def converged(self, pairs: RitzPairs, small: np.ndarray, epsilon: float) -> tuple[RitzPairs, np.ndarray]:
        """Lock the combinations of the small Ritz vectors that two products with B do not couple to Q.

        Those are all but two blocks. An overlap starts from the coupling that locking drops, and here later
        blocks feel that only in the third order of ε. The rest stay, as the Ritz vectors of their own span.
        """
        count = len(small)
        if not count:
            return pairs, small
        with self._comm.profile.phase("eigenproblem"):
            values, vectors = pairs.values.copy(), pairs.vectors.copy(order="F")
            first = self._couplings_of(vectors[:, :count]) / epsilon
            both = np.vstack([first, first * (values[:count] / epsilon - 0.5)])
            squares, rotation = qr.eigenpairs(blocks.times(both.T, both))
            free = max(int(np.sum(squares <= _NEGLIGIBLE_COUPLING**2)), count - len(both))
            waiting = rotation[:, free:]
            _, diagonalizing = qr.eigenpairs(blocks.times(waiting.T * values[:count], waiting))
            rotation[:, free:] = blocks.times(waiting, diagonalizing)
            values[:count] = np.einsum("i,ij,ij->j", values[:count], rotation, rotation)
            vectors[:, :count] = blocks.times(vectors[:, :count], rotation)
            residuals = np.linalg.norm(self._couplings_of(vectors), axis=0)
            *rotated, locked = self._comm.agreed(values, vectors, residuals, small[:free])
        return RitzPairs(*rotated), locked

    def _next_block(self, at: int, diagonal: np.ndarray) -> np.ndarray:
        basis, d = self._basis, self.block_size
        w = basis.columns(at + d, at + 2 * d)
        blocks.project_out(self._comm, basis.columns(basis.count, at + d), w)
        factor = qr.orthonormalize(self._comm, w, BREAKDOWN * self._norm)
        fragile = factor.rank < d or factor.smallest < NEAR_BREAKDOWN * self._norm
        return self._repair(at, factor) if fragile or self._overlaps(w, self._limit) else factor.r

    def _repair(self, at: int, factor: qr.Factor) -> np.ndarray:
        """Project all earlier vectors out of the block behind Q, and fill it up if it loses rank."""
        d, start, coupling = self.block_size, at + self.block_size, factor.r
        for _ in range(_MOST_PASSES if factor.rank else 0):
            w = self._basis.columns(start, start + len(coupling))
            again = qr.orthonormalize(self._comm, w, _DEPENDENT, self._basis.columns(0, start))
            coupling = blocks.times(again.r, coupling)
            if not again.rank or again.smallest > _LITTLE_REMOVED:
                break
        self._fill_randomly(start + len(coupling), start + d)
        return np.vstack([coupling, np.zeros((d - len(coupling), d))])

    def _reorthogonalize_restart(self, start: int, at: int) -> None:
        window = self._basis.columns(self._basis.count, at + self.block_size)
        if self._overlaps(window, _RESTART_SHARE * self._limit):
            blocks.project_out(self._comm, self._basis.columns(0, start), window)

    def _overlaps(self, block: np.ndarray, limit: float) -> bool:
        """Whether ‖Xᵀblock‖ seems to be above ``limit``."""
        count = self._basis.count
        if not count:
            return False
        if self._probed < count:
            # Each vector's weights follow from its place, so a resumed run has the same probes.
            weights = np.random.default_rng(0).standard_normal((count, _PROBES))[self._probed :]
            blocks.subtract(self._comm, self._probes, self._basis.columns(self._probed, count), weights)
            self._probed = count
        overlap = qr.norm_estimate(blocks.inner(self._comm, self._probes, block))
        return self._comm.any(overlap > limit * math.sqrt(_PROBES))
