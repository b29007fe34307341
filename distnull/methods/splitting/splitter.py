"""Iterative refinement of a split, and the solution of least norm from two splits. All is collective.

B is A or Aᵀ. Each step moves some of ``rest`` into the range of B, so the split is Euclidean whatever
approximate inverse makes the step.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from distnull.certify.splits import LeastSquares, Split
from distnull.kernels.panels import DOUBLE_WIDTH
from distnull.linalg import blocks
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_MOST_STEPS = 5000
# Steps without a gain after which conjugate directions are given up, to which half of those taken is added.
_PATIENCE = 5

# Of the length of a column: one for all, or one for each.
Shares = float | np.ndarray


class Splitter(ABC):
    basis: np.ndarray | None = None  # of the null space, if the splitter has one

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search, self._comm = problem, search, problem.comm
        # What ‖Bᵀ rest‖ can reach, over ‖rest‖ and ‖A‖.
        noise = problem.product_roundoff * max(4, math.sqrt(max(problem.matrix.shape)) / 4)
        self.accuracy = min(noise, max(problem.rcond / 4, 2 * problem.product_roundoff))
        # The fewest columns that keep all threads busy.
        self.width = DOUBLE_WIDTH * search.share.threads

    @abstractmethod
    def _step(
        self, rest: np.ndarray, gradient: np.ndarray, transposed: bool, goals: np.ndarray
    ) -> np.ndarray:
        """About B⁺ rest. ``gradient`` is Bᵀ rest, and need not get shorter than ``goals``."""

    def _is_conjugate(self, transposed: bool) -> bool:
        """Otherwise a step is taken as it comes. A line search is misled by round-off in a null space."""
        return False

    def split(
        self, block: np.ndarray, transposed: bool, goal: float | None = None, negligible: Shares = 0.0
    ) -> Split:
        """Without a ``goal``, ``rest`` is made null relative to its own length, unless it vanishes."""
        self._search.monitor.phase = "solve"
        problem, rest = self._problem, block.copy("F")
        weights = np.zeros((problem.matrix.local_shape[not transposed], block.shape[1]), order="F")
        initial, progress = self._sizes(block), _Progress(block.shape[1])
        vanished = np.maximum(self.accuracy, negligible) * initial
        sizes, gradient = initial, self._times(rest, not transposed)
        previous, is_conjugate = None, self._is_conjugate(transposed)
        for taken in range(_MOST_STEPS):
            self._search.monitor.spend(block.shape[1])
            slopes = self._sizes(gradient)
            goals = self.accuracy * problem.norm * sizes if goal is None else goal * initial
            wanted = (slopes > goals) & (sizes > vanished) & (sizes < 1e30 * initial)
            is_null = slopes <= problem.threshold / 4 * (sizes if goal is None else initial)
            patience = np.where(is_null, 1, _PATIENCE + taken // 2 if is_conjugate else 3)
            active = wanted & (progress.steps_without_gain(sizes, slopes) < patience)
            if not active.any():
                break
            if goal is None and taken:
                goals = np.maximum(goals, slopes * ratio(vanished, 8 * sizes))
            step = self._step(rest, gradient, transposed, np.where(active, goals, np.inf))
            step[:, ~active] = 0
            image = self._times(step, transposed)
            if is_conjugate:
                previous = step, image = self._conjugate(step, image, gradient, previous)
            weights += step
            rest -= image
            sizes = self._sizes(rest)
            # A new gradient has new round-off, which the next step would magnify by the square of the
            # condition number. So it is only updated, unless ``rest`` has shrunk and its round-off with it.
            is_fresh = progress.are_shorter(sizes)
            image = np.where(is_fresh, -rest, image) if is_fresh.any() else image
            gradient[:, is_fresh] = 0
            gradient -= self._times(image, not transposed)
        rest[:, sizes <= vanished] = 0
        return Split(rest, weights)

    def least_squares(
        self, block: np.ndarray, transposed: bool, earlier: LeastSquares | None = None
    ) -> LeastSquares:
        """B⁺ block: any least-squares solution, less its null part. It improves on an ``earlier`` one."""
        if earlier is None:
            s, x, y = self._any_solution(block, transposed)
        else:
            s, x = self.split(block - self._times(earlier.x, transposed), transposed)
            x, y = x + earlier.x, None
        y = self._shortest(x, y, transposed)
        s[:, self._sizes(s) <= self.accuracy * (self._sizes(block) + self._problem.norm * self._sizes(x))] = 0
        return LeastSquares(x, s, y)

    def projection(self, block: np.ndarray, earlier: Split | None = None) -> Split:
        """On the null space of A."""
        goal = self.accuracy * self._problem.norm
        if earlier is None:
            return self.split(block, True, goal)
        rest, weights = self.split(block - self._times(earlier.weights, True), True, goal)
        return Split(rest, weights + earlier.weights)

    def _any_solution(
        self, block: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Its residual, itself, and if one is at hand a y that Bᵀ maps to it."""
        return *self.split(block, transposed), None

    def _shortest(self, x: np.ndarray, y: np.ndarray | None, transposed: bool) -> np.ndarray | None:
        """Remove the null part of x, in place. Returns the y that shows it, unless a basis does."""
        if y is None or not self._is_image(x, y, not transposed):
            null, y = self.split(x, not transposed, self.accuracy * self._problem.norm)
            x -= null
        return y

    def _is_image(self, x: np.ndarray, y: np.ndarray, transposed: bool) -> bool:
        allowed = self._problem.accuracy * self._problem.norm * self._sizes(y)
        return bool(np.all(self._sizes(x - self._times(y, transposed)) <= allowed))

    def _conjugate(
        self,
        step: np.ndarray,
        image: np.ndarray,
        gradient: np.ndarray,
        previous: tuple[np.ndarray, np.ndarray] | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Flexible conjugate gradients: an image orthogonal to the last, at the length that gains most."""
        if previous is not None:
            overlap = ratio(self._dots(image, previous[1]), self._dots(previous[1], previous[1]))
            step, image = step - overlap * previous[0], image - overlap * previous[1]
        length = ratio(self._dots(step, gradient), self._dots(image, image))
        return length * step, length * image

    def _times(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        matrix = self._problem.matrix
        return matrix.transposed_times(block) if transposed else matrix.times(block)

    def _sizes(self, block: np.ndarray) -> np.ndarray:
        return blocks.column_norms(self._comm, block)

    def _dots(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._comm.sum(np.einsum("ij,ij->j", x, y))


class _Progress:
    """A column gains when its length or its gradient falls to half. The first may raise the second."""

    def __init__(self, columns: int) -> None:
        self._sizes, self._slopes = np.full((2, columns), np.inf)
        self._waited = np.zeros(columns, int)

    def are_shorter(self, sizes: np.ndarray) -> np.ndarray:
        return sizes < self._sizes / 2

    def steps_without_gain(self, sizes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        shorter = self.are_shorter(sizes)
        gained = shorter | (slopes < self._slopes / 2)
        self._sizes[shorter], self._slopes[gained] = sizes[shorter], slopes[gained]
        self._waited = np.where(gained, 0, self._waited + 1)
        return self._waited


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
