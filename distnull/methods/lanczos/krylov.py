"""The block Lanczos factorization B Z = Z T + Q F, as a state that expands and shrinks.

Its vectors live behind the locked ones in the basis: [locked | Z | Q | room for the next block].
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distnull.linalg import blocks, qr
from distnull.linalg.basis import Basis
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.methods.lanczos.orthogonality import OrthogonalityBound
from distnull.problem.problem import EPS

SEMI_ORTHOGONAL = math.sqrt(EPS)
# Relative to ‖B‖: a new direction shorter than the first is round-off, and below the second it needs care.
BREAKDOWN = 1e-13
NEAR_BREAKDOWN = 1e-3


class RitzPairs(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # in the coordinates of Z
    residuals: np.ndarray


class Restart(NamedTuple):
    """The small part of the factorization right after a thick restart."""

    values: np.ndarray  # the diagonal of T
    coupling: np.ndarray  # of Q to Z
    defect: float  # of the relation, for the W recurrence


class Krylov:
    """Every method is collective. ``apply(x, out)`` sets out = B x."""

    def __init__(
        self,
        basis: Basis,
        apply: Callable[[np.ndarray, np.ndarray], None],
        norm: float,
        block_size: int,
        random: RandomBlocks,
        full_reorthogonalization: bool,
    ) -> None:
        self._basis, self._comm, self._apply, self._random = basis, basis.comm, apply, random
        self._norm, self._full, self._dimension = norm, full_reorthogonalization, int(basis.offsets[-1])
        self.block_size = block_size
        self.size = 0
        self.spans_everything = False
        self.bound = OrthogonalityBound(EPS * math.sqrt(self._dimension * block_size), norm)
        self._t = np.zeros((0, 0))
        self._coupling = np.zeros((block_size, 0))  # of Q to the last columns of Z
        self._just_restarted = True
        self._started = False
        # Expanding leaves that restart's Z and Q in place, so a checkpoint can hold them at any step.
        self.last_restart: Restart | None = None

    def reserve(self, size: int) -> None:
        """Make room for Z to grow to ``size`` columns."""
        self._basis.reserve(min(self._basis.count + size + self.block_size, self._dimension))
        old, self._t = self._t, np.zeros((min(size + self.block_size, self._dimension),) * 2, order="F")
        self._t[: self.size, : self.size] = old[: self.size, : self.size]

    def expand(self) -> None:
        """Move Q into Z and compute the next Q."""
        d, at = self.block_size, self._basis.count + self.size
        if at + 2 * d > self._dimension:
            self._span_everything()
            return
        if not self._started:
            self._fill_randomly(at, at + d)
            self._started = True
        q, w = self._basis.columns(at, at + d), self._basis.columns(at + d, at + 2 * d)
        coupled = self._coupling.shape[1]
        self._apply(q, w)
        with self._comm.profile.phase("orthogonalization"):
            blocks.subtract(self._comm, w, self._basis.columns(at - coupled, at), self._coupling.T)
            diagonal = blocks.project_out(self._comm, q, w)
            coupling = self._next_block(at, (diagonal + diagonal.T) / 2)
        new = slice(self.size, self.size + d)
        self._t[new, new], self._t[new, self.size - coupled : self.size] = diagonal, self._coupling
        self._coupling, self.size, self._just_restarted = coupling, self.size + d, False

    def ritz_pairs(self) -> RitzPairs:
        with self._comm.profile.phase("eigenproblem"):
            values, vectors = qr.eigenpairs(self._t[: self.size, : self.size])
            residuals = np.linalg.norm(self._couplings_of(vectors), axis=0)
            return RitzPairs(*self._comm.agreed(values, vectors, residuals))

    def converged(self, pairs: RitzPairs, small: np.ndarray, epsilon: float) -> tuple[RitzPairs, np.ndarray]:
        """The pairs to restart with, and which of the ``small`` ones to lock."""
        return pairs, small[pairs.residuals[small] <= epsilon / 4]

    def shrink(self, pairs: RitzPairs, locked: np.ndarray, kept: np.ndarray) -> None:
        """Thick restart. The Ritz vectors ``locked`` leave the factorization; those in ``kept`` become Z."""
        basis, d = self._basis, self.block_size
        start, end = basis.count, basis.count + self.size
        with self._comm.profile.phase("restart"):
            blocks.rotate(
                self._comm, basis.columns(start, end), pairs.vectors[:, np.concatenate([locked, kept])]
            )
            basis.count += len(locked)
            self.size = len(kept)
            if self.spans_everything:
                return
            at = basis.count + self.size
            basis.columns(at, at + d)[...] = basis.columns(end, end + d)
            self._reorthogonalize_restart(start, at)
            coupling = self._couplings_of(pairs.vectors[:, kept])
        self._restart_from(Restart(pairs.values[kept], coupling, self.bound.defect))

    def resume(self, restart: Restart, vectors: np.ndarray) -> None:
        """Take up a restart of an earlier run on the same B. ``vectors`` are its Z and Q."""
        start, stop = self._basis.count, self._basis.count + vectors.shape[1]
        self._basis.reserve(stop)
        self._basis.columns(start, stop)[...] = vectors
        self._restart_from(restart)

    def _reorthogonalize_restart(self, start: int, at: int) -> None:
        """The restart's Ritz vectors begin at column ``start``, and Q at column ``at``."""
        q = self._basis.columns(at, at + self.block_size)
        blocks.project_out(self._comm, self._basis.columns(start, at), q)

    def _restart_from(self, restart: Restart) -> None:
        self.last_restart, self.size, self.bound.defect = restart, len(restart.values), restart.defect
        self._t, self._coupling = np.diag(restart.values), restart.coupling
        self._started = self._just_restarted = True
        self.bound.restart(self._norm / 2, _norm(self._coupling))

    def _couplings_of(self, vectors: np.ndarray) -> np.ndarray:
        return blocks.times(self._coupling, vectors[len(vectors) - self._coupling.shape[1] :])

    def _next_block(self, at: int, diagonal: np.ndarray) -> np.ndarray:
        """Orthonormalize the block behind Q, which starts at column ``at``, and return its Γ."""
        basis, comm, d = self._basis, self._comm, self.block_size
        w, earlier = basis.columns(at + d, at + 2 * d), basis.columns(0, at + d)
        everything = self._full or self._just_restarted
        if everything:
            blocks.project_out(comm, earlier, w)
        else:
            # Locking drops a coupling of about ε, far above what partial reorthogonalization may leave.
            blocks.project_out(comm, basis.columns(at - d, at + d), w)
            if basis.count:
                blocks.project_out(comm, basis.vectors, w)
        factor = qr.orthonormalize(comm, w, BREAKDOWN * self._norm)
        fragile = factor.rank < d or factor.smallest < NEAR_BREAKDOWN * self._norm
        drifted = not self._full and self._advance_bound(diagonal, factor, everything)
        if not (fragile or drifted):
            return factor.r
        start = 0 if fragile else basis.count
        removed = qr.norm_estimate(
            blocks.project_out(comm, basis.columns(start, at), basis.columns(at, at + 2 * d))
        )
        self.bound.reset(min(removed, SEMI_ORTHOGONAL))
        return self._repair(at, factor) if fragile else factor.r

    def _advance_bound(self, diagonal: np.ndarray, factor: qr.Factor, reorthogonalized: bool) -> bool:
        centred = diagonal - self._norm / 2 * np.eye(len(diagonal))
        # The singular values of Γ are estimates, which the factor 2 turns into bounds.
        worst = self.bound.advance(_norm(centred), factor.largest, min(factor.smallest, self._norm) / 2)
        return self._comm.any(worst > SEMI_ORTHOGONAL and not reorthogonalized)

    def _repair(self, at: int, factor: qr.Factor) -> np.ndarray:
        """After a breakdown: orthonormalize again, and go on with random vectors where directions ran out."""
        d, start = self.block_size, at + self.block_size
        coupling, rank = np.zeros((d, d)), 0
        if factor.rank:
            w = self._basis.columns(start, start + factor.rank)
            again = qr.orthonormalize(self._comm, w, 0.1, self._basis.columns(0, start))
            rank = again.rank
            coupling[:rank] = blocks.times(again.r, factor.r)
        self._fill_randomly(start + rank, start + d)
        return coupling

    def _fill_randomly(self, start: int, stop: int) -> None:
        while start < stop:
            block = self._basis.columns(start, stop)
            block[...] = self._random.gaussian(Purpose.START, stop - start)
            start += qr.orthonormalize(self._comm, block, 1e-6, self._basis.columns(0, start)).rank

    def _span_everything(self) -> None:
        """There is no room for another block, so complete Z to the whole space and project B directly."""
        start, self.last_restart = self._basis.count, None
        self._basis.reserve(self._dimension)
        self._fill_randomly(start + self.size, self._dimension)
        z = self._basis.columns(start, self._dimension)
        image = np.empty_like(z)
        self._apply(z, image)
        self._t = blocks.inner(self._comm, z, image)
        self.size, self.spans_everything, self._coupling = z.shape[1], True, np.zeros((1, 0))


def _norm(small: np.ndarray) -> float:
    return min(float(np.linalg.norm(small)), 1.5 * qr.norm_estimate(small))
