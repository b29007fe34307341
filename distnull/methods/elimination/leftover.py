"""Finds the pivots of the left-over matrix S, at a cost that grows with its rank. One process.

Each round asks random null vectors of the pivots so far how far each row is from being satisfied, draws a
panel of rows by that measure, and adds the independent ones to the dense core. If few of a panel are
independent, then most of the rows that it was drawn from are now satisfied, so little work is lost.
"""

from __future__ import annotations

import numpy as np

from distnull.kernels.elimination import ADJOINT, FORWARD, LANES
from distnull.linalg import blocks
from distnull.methods.elimination import panel
from distnull.methods.elimination.core import Core, copy_by_tiles
from distnull.methods.elimination.peeling import Peeled

FIRST_PANEL = 32
WHOLE_PANEL = 64
_WIDEST_PANEL = 512
_PANEL_ENTRIES = 2**23
# Panels widen while this share of their rows are independent. After that, few pivots may be left.
_FULL_SHARE = 2 / 3
_WIDENING = 3
# Rows beyond the most that can be pivots, so that the last ones are chosen too.
_SURPLUS = 16
# A value counts if it is this many times its own round-off.
_ABOVE_NOISE = 32.0
# Rows that fall this far below their panel wait for the next one, which measures the noise again.
_PANEL_RANGE = 1e-6
# The same for a panel that is a sample, since better rows may lie outside it.
_SAMPLE_RANGE = 1e-2
_CANCELLED = 2.0**-49
_COUPLED_AT_ONCE = 256


def widest_panel(columns: int, only_whole: bool) -> int:
    return (
        WHOLE_PANEL if only_whole else min(_WIDEST_PANEL, max(WHOLE_PANEL, _PANEL_ENTRIES // max(1, columns)))
    )


class LeftOver:
    """A ``core`` of some ``rows`` of S, which ``extend`` grows until it accounts for all of them."""

    def __init__(self, peeled: Peeled, threshold: float, seed: int) -> None:
        self._peeled, self._threshold = peeled, threshold
        self._random, self._dtype = np.random.default_rng(seed), peeled.triangle.dtype
        self._one = peeled.rules.one if peeled.rules.only_whole else 0.0
        self._tolerance, self._width = threshold, FIRST_PANEL
        self._lacks_gap = False  # whether a row passed for satisfied only just, and not by round-off
        self.rows = np.zeros(0, np.int32)
        self.core = Core(np.arange(peeled.free, dtype=np.int32), self._dtype)
        self.unsatisfied = np.arange(peeled.rest if peeled.free else 0, dtype=np.int32)
        self._find_unsatisfied()
        if len(self.unsatisfied):
            self._weigh_columns()

    @property
    def most_missing(self) -> int:
        """A bound on the pivots still to come."""
        return min(len(self.unsatisfied), len(self.core.columns) - self.core.rank)

    @property
    def next_width(self) -> int:
        """The rows of the next panel."""
        if len(self.unsatisfied) <= max(self._width, WHOLE_PANEL):
            return len(self.unsatisfied)
        return min(self._width, self.most_missing + _SURPLUS)

    def extend(self) -> None:
        core, chosen = self.core, self._draw_rows(self.next_width)
        formed = self._peeled.left_over_rows(chosen, core.columns)
        sizes = np.sqrt(_squared_norms(formed))
        core.reduce(formed)
        reduced, weights = formed[:, core.rank :], self._weights[core.columns[core.rank :]]
        longest = np.sqrt(_squared_norms(reduced).max())
        if not self._tolerance < longest < np.inf:
            self.unsatisfied = self.unsatisfied[:0]
            return
        is_sample = len(chosen) < len(self.unsatisfied) and not self._one
        tolerance = max(self._tolerance, longest * (_SAMPLE_RANGE if is_sample else _PANEL_RANGE))
        taken, order, lower, upper = (
            panel.factor_whole(reduced, weights, tolerance, self._one)
            if self._one
            else panel.factor(reduced, weights, tolerance)
        )
        for row, size, pivot in zip(upper, sizes[taken], np.abs(upper.diagonal()), strict=True):
            row[np.abs(row) <= _CANCELLED * min(size, pivot / _PANEL_RANGE)] = 0
        core.append(formed.T[: core.rank].take(taken, axis=1).T, lower, upper, order)
        self.rows = np.concatenate([self.rows, chosen[taken]])
        self.unsatisfied = np.setdiff1d(self.unsatisfied, chosen[taken], assume_unique=True)
        widest = widest_panel(len(core.columns), bool(self._one))
        is_full = len(taken) >= _FULL_SHARE * len(chosen)
        self._width = min(widest, max(FIRST_PANEL, _WIDENING * len(taken) if is_full else len(taken) // 2))
        self._find_unsatisfied()

    def coupling(self, start: int, stop: int) -> np.ndarray:
        """Those columns of the core's K."""
        core = self.core
        coupling = np.empty((core.rank, stop - start), self._dtype, "F")
        for first in range(start, stop, _COUPLED_AT_ONCE):
            part = coupling[:, first - start :][:, :_COUPLED_AT_ONCE]
            copy_by_tiles(core.coupling(first, first + part.shape[1]), part)
            self._refine(part, core.columns[core.rank + first :][: part.shape[1]])
        return coupling

    def growth(self) -> float:
        """The growth that a failure can be blamed on. Where S has no gap, only that of the null vectors."""
        core, probes = self.core, self._draw(self._peeled.shape[1], LANES)
        if self._lacks_gap:
            probes[self._peeled.free :] = 0
            probes[core.columns] = core.completed(probes[core.columns[core.rank :]])
        return self._peeled.growth(probes)

    def _refine(self, coupling: np.ndarray, columns: np.ndarray) -> None:
        """By one step, if the errors of L and U show in the other rows."""
        core, times = self.core, self._peeled.left_over_times
        at, share = np.r_[core.columns[: core.rank], columns], len(columns) / (len(core.columns) - core.rank)
        probes = np.random.default_rng(0).standard_normal((len(columns), LANES))
        vectors = np.vstack([blocks.times(coupling, probes), probes])
        residuals = times(vectors, at, np.arange(self._peeled.rest))
        if _squared_norms(residuals).sum() > share * LANES * (self._threshold / 4) ** 2:
            vectors = np.hstack([coupling.T, np.eye(len(columns))]).T
            # The other rows may be many more than the core's.
            triangle = self._peeled.with_rest(self.rows)
            wanted = np.arange(self._peeled.shape[1], triangle.order)
            coupling -= core.solve(triangle.solve(FORWARD, vectors, at, wanted, threads=self._peeled.threads))

    def _draw_rows(self, count: int) -> np.ndarray:
        """Without replacement, and with chances as their squared distances from the core's rows."""
        if count == len(self.unsatisfied):
            return self.unsatisfied
        # Short rows are the ones with unit entries, and whole numbers have no round-off to fear.
        chances = np.maximum(self._sizes, self._one) ** -4 if self._one else self._sizes**2
        waits = self._random.exponential(size=len(chances)) / chances
        return self.unsatisfied[np.sort(np.argpartition(waits, count)[:count])]

    def _find_unsatisfied(self) -> None:
        if not self.most_missing:
            self.unsatisfied = self.unsatisfied[:0]
            return
        core, rows, times = self.core, self.unsatisfied, self._peeled.left_over_times
        probes = _twins(self._draw(len(core.columns) - core.rank, LANES // 2))
        if core.rank:
            # One step of refinement, so that the errors of L and U do not pass for rank.
            probes = core.completed(probes)
            probes[: core.rank] -= core.solve(times(probes, core.columns, self.rows))
        sizes, noise = _size_and_noise(times(probes, core.columns, rows))
        self._tolerance = max(self._threshold, _ABOVE_NOISE * noise.max())
        is_near = (sizes > self._threshold / 10) & (sizes <= self._threshold) & (sizes > _ABOVE_NOISE * noise)
        self._lacks_gap |= bool(is_near.any())
        self.unsatisfied, self._sizes = rows[sizes > self._tolerance], sizes[sizes > self._tolerance]

    def _weigh_columns(self) -> None:
        """Set the zero columns aside. Pivots should prefer those whose column of Z is short."""
        peeled, rows, columns = self._peeled, self.unsatisfied, self.core.columns
        probes = _twins(self._draw(len(rows), LANES // 2))
        sizes, noise = _size_and_noise(peeled.left_over_adjoint_times(probes, rows, columns))
        self.core = Core(columns[~(sizes <= 2 * noise)], self._dtype)
        n = peeled.shape[1]
        images = peeled.triangle.solve(ADJOINT, self._draw(n, LANES), np.arange(n), columns, n)
        self._weights = 1 / np.maximum(1, _squared_norms(images) / LANES)

    def _draw(self, rows: int, columns: int) -> np.ndarray:
        """Of variance 1."""
        block = self._random.random((columns, rows)).T
        block -= 0.5
        block *= 12**0.5
        return block.astype(self._dtype, copy=False)


def _twins(block: np.ndarray) -> np.ndarray:
    """The block and a multiple of it, which rounds differently."""
    return np.asfortranarray(np.hstack([block, block * np.pi]))


def _size_and_noise(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the images of twins: each row's norm, and its round-off."""
    half = images.shape[1] // 2
    first, second = images[:, :half], images[:, half:]
    second /= np.pi
    second -= first
    return np.sqrt(_squared_norms(first) / half), np.sqrt(_squared_norms(second) / half)


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows.conj() if rows.dtype.kind == "c" else rows).real
