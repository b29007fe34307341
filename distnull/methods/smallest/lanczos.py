"""The smallest singular pairs by block Lanczos with thick restarts, on AᵀA, on A, or on an inverse.

One run finds at most a block's worth of copies of a repeated value. So while the certificate is not
content, another run starts from a fresh and wider block, with all that was found locked.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from distnull.certify.smallest import RELATIVE_ERROR, SmallestCandidate
from distnull.kernels import panels
from distnull.linalg import blocks
from distnull.linalg.random import Purpose
from distnull.methods.lanczos.krylov import Krylov, RitzPairs
from distnull.methods.smallest.inverse import RestrictedInverse
from distnull.methods.smallest.pairs import Pairs
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.operator import plain_operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_WIDEST_BLOCK = 64
_MOST_STEPS = 20_000
_MOST_INVERSE_STEPS = 400
# A cluster that is wider than the Krylov space stalls a run, so the space doubles after these many restarts.
_RESTARTS_BEFORE_DOUBLING = (30, 60, 90)
# Ritz values of an inverse that are smaller than this share of the largest wait for the next run.
_RESOLUTION = 1e-5
# A relative residual that suffices for a vector which is only there to widen the gap.
_LOOSEST = 1e-3


class Lanczos:
    """Every method is collective."""

    def __init__(self, problem: Problem, search: Search, pairs: Pairs) -> None:
        self._problem, self._search, self._pairs = problem, search, pairs
        # Some pairs beyond those asked for widen the gap in which the certificate works.
        extra = problem.parts * max(3, pairs.wanted // (5 * problem.parts))
        self.count = min(pairs.wanted + extra, problem.matrix.shape[1] - pairs.null_count)
        self.block_size = min(panels.DOUBLE_WIDTH * max(1, self.count // 64), _WIDEST_BLOCK)
        self.last_value = problem.norm  # the last of those asked for, from above
        self._inverse: RestrictedInverse | None = None
        self._power = 2
        self._care = 1.0  # a factor on every tolerance

    def propose(self, inverse: RestrictedInverse | None, power: int) -> Iterator[SmallestCandidate]:
        """On A to that ``power``, or on its inverse. It goes on from the pairs that another route left."""
        pairs, self._inverse, self._power = self._pairs, inverse, power
        pairs.keep(self.count)
        for self._care in 1.0, 1e-3:
            while True:
                if len(pairs.values) == self.count:
                    yield pairs.candidate(pairs.values[-1], inverse)
                if not self._extend():
                    break
            pairs.keep(0)

    def _extend(self) -> bool:
        """One run. Returns whether it found anything that belongs among the smallest."""
        pairs, basis = self._pairs, self._search.basis
        self._search.monitor.phase = "lanczos"
        before, start = pairs.values, basis.count
        if start == self._problem.matrix.shape[1]:
            return False
        self._run()
        if self._inverse:
            self._polish(start)
        self.block_size = min(2 * self.block_size, _WIDEST_BLOCK, _whole_panels(self.count))
        pairs.settle()
        pairs.keep(self.count)
        if len(pairs.values) != len(before):
            return len(pairs.values) > len(before)
        doubt = RELATIVE_ERROR * before + 10 * self._problem.product_roundoff * self._problem.norm
        return bool(np.any(pairs.values < before - doubt) and np.all(pairs.values < before + doubt))

    def _run(self) -> None:
        """Lock the Ritz vectors that are among the smallest, or else the lowest one."""
        search, room = self._search, self._problem.matrix.shape[1] - self._search.basis.count
        block_size, norm = max(1, min(self.block_size, room // 4)), self._norm()
        size = block_size * (math.ceil(2 * self.count / block_size) + (10 if self._inverse else 8))
        krylov = Krylov(search.basis, self._apply, norm, block_size, search.random, True)
        krylov.reserve(size)
        first_restart = search.monitor.restarts
        for _ in range(_MOST_INVERSE_STEPS if self._inverse else _MOST_STEPS):
            krylov.expand()
            is_full = krylov.size + block_size > size
            # A solve is dear enough to look at the Ritz values after each, unless they are many.
            is_due = self._inverse and self.count < krylov.size and krylov.size**2 < 10 * room
            if not (is_full or is_due or krylov.spans_everything):
                continue
            ritz, indices = krylov.ritz_pairs(), np.arange(krylov.size)
            tolerances = self._tolerances(ritz, block_size, norm)
            if np.all(ritz.residuals[: len(tolerances)] <= tolerances):
                krylov.shrink(ritz, indices[: len(tolerances)], indices[:0])
                return
            if is_full:
                free_blocks = (size - self.count) // (2 * block_size) + 1
                krylov.shrink(ritz, indices[:0], indices[: size - free_blocks * block_size])
                search.monitor.restarts += 1
                if search.monitor.restarts - first_restart in _RESTARTS_BEFORE_DOUBLING:
                    held = search.basis.count + krylov.size
                    need = search.memory.for_basis(search.basis.count + 2 * size + block_size, held)
                    size *= 2 if need.total <= search.memory.limit else 1
                krylov.reserve(size)
        raise Unusable("Lanczos did not converge")

    def _tolerances(self, ritz: RitzPairs, block_size: int, norm: float) -> np.ndarray:
        """For the residuals of the leading Ritz pairs: those that this run is to find."""
        problem, values = self._problem, self._singular_values(ritz.values, norm)
        merged = np.sort(np.concatenate([self._pairs.values, values]))[: self.count]
        count = max(1, min(int(np.sum(values <= merged[-1])), self.count))
        self.last_value = last = float(merged[: self._pairs.wanted][-1])
        if self._inverse:
            count = max(1, int(np.sum(ritz.values[:count] <= _RESOLUTION * ritz.values[0])))
        values, gap = values[:count], min(merged[-1] / last - 1, 1)
        # A block's worth of equal values may have more copies, which close the gap and displace the rest.
        is_end = values[block_size - 1 :] <= (1 + RELATIVE_ERROR) * values[: max(0, count - block_size + 1)]
        if is_end.any():
            count = block_size + int(np.argmax(is_end))
            values, gap = values[:count], 0.0
        # The certificate needs the squared residuals, each over its distance from the last value, to add up
        # to less than the gap.
        distances = np.maximum(values / last - 1, RELATIVE_ERROR)
        relative = np.sqrt(0.1 * max(gap, RELATIVE_ERROR) * distances / self.count)
        relative = self._care * np.minimum(relative, _LOOSEST)
        if self._inverse:
            return relative * np.abs(ritz.values[:count])
        # That is for AᵀA, whose residual is up to ‖A‖ times that of A.
        scale = values * last / problem.norm ** (2 - self._power)
        return np.maximum(relative * scale, 4 * problem.product_roundoff * norm)

    def _singular_values(self, eigenvalues: np.ndarray, norm: float) -> np.ndarray:
        if self._inverse:
            return np.maximum(-eigenvalues, 1e-30 * norm) ** (-1 / self._power)
        if self._power == 1 and eigenvalues[0] < -self._problem.gap_threshold:
            raise Indefinite
        return np.maximum(eigenvalues, self._problem.product_roundoff * norm) ** (1 / self._power)

    def _apply(self, block: np.ndarray, out: np.ndarray) -> None:
        if self._inverse:
            np.negative(self._inverse.apply(block), out=out)
        else:
            operator = plain_operator(self._problem.matrix, psd=self._power == 1)
            self._search.monitor.spend(block.shape[1], operator.cost + operator.overhead)
            operator.apply(block, out)

    def _norm(self) -> float:
        """Of the operator, roughly."""
        if not self._inverse:
            return self._problem.norm**self._power
        comm, vector = self._problem.comm, self._search.random.gaussian(Purpose.MEASURE, 1)
        for _ in range(2):
            blocks.project_out(comm, self._search.basis.vectors, vector)
            vector = self._inverse.apply(vector / blocks.column_norms(comm, vector))
        return float(blocks.column_norms(comm, vector)[0])

    def _polish(self, start: int) -> None:
        """An inverse hardly sees errors along large singular values, which weigh most in Av. Damp them."""
        assert self._inverse
        basis = self._search.basis
        stop, basis.count = basis.count, start
        for _ in range(2 // self._power):
            vectors = self._inverse.apply(basis.columns(start, stop))
            basis.columns(start, stop)[...] = vectors / blocks.column_norms(basis.comm, vectors)
        basis.count = stop


def _whole_panels(columns: int) -> int:
    return panels.DOUBLE_WIDTH * math.ceil(columns / panels.DOUBLE_WIDTH)
