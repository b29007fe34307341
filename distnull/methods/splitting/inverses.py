"""Splitters that take their steps with what a route has built: a filter, or a basis and its solver."""

from __future__ import annotations

import numpy as np

from distnull.certify.candidate import DualSolver
from distnull.certify.splits import Split
from distnull.linalg import blocks
from distnull.methods.splitting.splitter import Shares, Splitter, ratio
from distnull.operators.factor_filter import RationalFilter
from distnull.operators.filter import Filter
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# What one step asks of an iterative solver.
_REDUCTION = 1e-5
_MOST_CLEANINGS = 4


class BasisSplitter(Splitter):
    """It works on A(I - VVᵀ), whose null space is exact. The solver may scale rows and columns."""

    basis: np.ndarray

    def __init__(self, problem: Problem, search: Search, basis: np.ndarray, solver: DualSolver) -> None:
        super().__init__(problem, search)
        self.basis, self.solver = basis, solver
        if isinstance(solver, Filter):
            self.width = solver.operator.granule

    def null_part(self, block: np.ndarray) -> np.ndarray:
        return blocks.times(self.basis, blocks.inner(self._comm, self.basis, block))

    def split(
        self, block: np.ndarray, transposed: bool, goal: float | None = None, negligible: Shares = 0.0
    ) -> Split:
        if transposed:
            # Twice, since what is outside the null space may be little more than round-off.
            outside = self._deflated(self._deflated(block.copy("F")))
            return Split(self.null_part(block), super().split(outside, transposed, goal, negligible).weights)
        if self.solver.power == 2 or goal is not None:
            return super().split(block, transposed, goal, negligible)
        # A step for Aᵀ takes half the solves. If A is symmetric, it leaves little more than round-off.
        problem, start = self._problem, self.split(block, True).weights
        rest = block - self._times(start, False)
        noise = self.accuracy * self._sizes(block) + problem.product_roundoff * problem.norm * self._sizes(
            start
        )
        rest, weights = super().split(rest, False, None, ratio(noise, self._sizes(rest)))
        return Split(rest, start + weights)

    def _shortest(self, x: np.ndarray, y: np.ndarray | None, transposed: bool) -> np.ndarray | None:
        if transposed:
            return super()._shortest(x, y, transposed)
        x[...] = self._deflated(self._deflated(x))
        return None

    def _is_conjugate(self, transposed: bool) -> bool:
        """Weights on the rows change a least-squares solution, but not a solution of Aᵀw = g."""
        return not transposed

    def _step(
        self, rest: np.ndarray, gradient: np.ndarray, transposed: bool, goals: np.ndarray
    ) -> np.ndarray:
        if transposed:
            step = self.solver.solve(self._deflated(rest.copy("F")), _REDUCTION)[1]
            return self._deflated(step) if self.solver.power == 1 else step
        step = gradient.copy("F")
        for _ in range(2 // self.solver.power):
            step = self._deflated(self.solver.solve(step, _REDUCTION)[0])
        return step

    def _times(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        image = super()._times(block, transposed)
        return self._deflated(image) if transposed else image

    def _deflated(self, block: np.ndarray) -> np.ndarray:
        """May overwrite the block."""
        block = np.asfortranarray(block)
        blocks.project_out(self._comm, self.basis, block)
        return block


class FilterSplitter(Splitter):
    """For a filter on the matrix as it is, with no scaling. Its cost does not depend on the nullity."""

    def __init__(self, problem: Problem, search: Search, null_filter: Filter) -> None:
        super().__init__(problem, search)
        self._filter, self.width = null_filter, null_filter.operator.granule

    def _is_conjugate(self, transposed: bool) -> bool:
        return not isinstance(self._filter, RationalFilter)

    def _step(
        self, rest: np.ndarray, gradient: np.ndarray, transposed: bool, goals: np.ndarray
    ) -> np.ndarray:
        solve = self._filter.solve
        if transposed and self._filter.power == 2:
            return solve(self._range_part(rest), _REDUCTION)[1]
        step = gradient.copy("F")
        for _ in range(2 // self._filter.power):
            step = self._without_noise(solve(step, _REDUCTION)[0])
        return step

    def _without_noise(self, block: np.ndarray) -> np.ndarray:
        """A solve divides the round-off in the null space by a shift that is about the threshold."""
        if isinstance(self._filter, RationalFilter) and self._filter.cuts_at_threshold:
            for _ in range(_MOST_CLEANINGS):
                before, block = self._sizes(block), self._range_part(block)
                if np.all(self._sizes(block) >= before / 2):
                    break
        return block

    def _range_part(self, block: np.ndarray) -> np.ndarray:
        """Roughly."""
        null = block.copy("F")
        if isinstance(self._filter, RationalFilter):
            self._filter.iterate(null, 1)
        else:
            self._filter.apply(null, _REDUCTION)
        return block - null
