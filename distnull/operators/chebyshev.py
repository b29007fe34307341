"""The polynomial filter: Chebyshev iteration on K N, in rounds of float32 corrections."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from distnull.kernels import panels
from distnull.linalg import blocks, qr
from distnull.linalg.matrix import Matrix
from distnull.operators.conjugate_gradients import conjugate_gradients
from distnull.operators.filter import Filter, Unusable
from distnull.operators.operator import Operator

_MAX_SINGLE_CONDITION = 1e5
_MAX_DEGREE = 100_000
_MOST_OUTLIERS = 16
# Above this, the steps that conjugate gradients save outweigh their inner products.
_HIGH_DEGREE = 2000
# In the planner's units: about a second, after which the run should look at its clock and signals.
_COST_BETWEEN_PAUSES = 1e11


def degree(low: float, high: float, reduction: float) -> int:
    """Of the polynomial with p(0) = 1 that is at most ``reduction`` on [low, high]."""
    if not low < high:
        return 1
    # This is acosh((high + low) / (high - low)), whose argument would round to 1 for a wide interval.
    rate = 2 * math.atanh(math.sqrt(min(max(low / high, 1e-32), 1 - 1e-15)))
    return max(1, math.ceil(math.acosh(1 / min(reduction, 1)) / rate))


class ChebyshevFilter(Filter):
    """Damps the eigenvalues in [low, high]. Slow modes below ``low`` are deflated once they are known.

    ``outliers`` are the eigenvalues below ``low`` that a survey saw, and ``roundoff`` is that of a product.
    Once ``is_overdue`` says so, an iteration is cut short, and the next call of ``spend`` must end the run.
    """

    def __init__(
        self,
        operator: Operator,
        matrix: Matrix,
        interval: tuple[float, float],
        outliers: list[float],
        roundoff: float,
        spend: Callable[[int], None],
        is_overdue: Callable[[], bool] | None = None,
    ):
        self._is_overdue = is_overdue
        self.operator, self._matrix, self._spend = operator, matrix, spend
        self._low, self._high = min(interval[0], 0.999 * interval[1]), interval[1]
        self._outliers, self._roundoff = sorted(outliers), roundoff
        self._deflated = 0  # since ``low`` last fell
        self._inverse_scale = operator.inverse_scale()
        # A maps the slow modes to their images, which are orthonormal.
        self._slow, self._slow_images = (blocks.empty(rows, 0) for rows in matrix.local_shape[::-1])

    def products(self, reduction: float) -> int:
        return sum(self._rounds(reduction))

    def apply(self, block: np.ndarray, reduction: float, rough: bool = False) -> None:
        self.check_degree()
        rounds = self._rounds(reduction)
        cost = sum(rounds) * self.operator.cost / self.operator.coordinates.groups.comm.size
        most = int(min(256, _COST_BETWEEN_PAUSES / cost))
        apart = self._slow.shape[1] > 0 or most < self.operator.granule
        stages = [[steps] for steps in rounds] if apart else [rounds]
        for batch in self.operator.batches(block.shape[1], most):
            columns = block[:, batch]
            for index, degrees in enumerate(stages):
                self._spend(sum(degrees) * columns.shape[1])
                self.operator.map(
                    partial(self._correct, degrees, rough and not index), columns, columns, self._width
                )
                self._end_if_overdue()
                if self._slow.shape[1]:
                    amounts = blocks.inner(self._matrix.comm, self._slow_images, self._matrix.times(columns))
                    blocks.subtract(self._matrix.comm, columns, self._slow, amounts)

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        self.check_degree()
        if not self._slow.shape[1]:
            return self._solve_undeflated(block, reduction)
        amounts = blocks.inner(self._matrix.comm, self._slow, block)
        coarse = blocks.times(self._slow_images, amounts)
        rest = block - self._matrix.transposed_times(coarse)
        solution, dual = self._solve_undeflated(rest, reduction)
        return solution + blocks.times(self._slow, amounts), dual + coarse

    def learn(self, slow_modes: np.ndarray) -> None:
        comm = self._matrix.comm
        # A survey sees a repeated eigenvalue once, so what looked like an outlier may be thousands.
        self._deflated += slow_modes.shape[1]
        if self._deflated > _MOST_OUTLIERS:
            self._deflated, goal = 0, self._low / 2
            while self._outliers and self._low > goal:
                self._low = min(self._low, self._outliers.pop())
        modes = np.asfortranarray(np.hstack([self._slow, slow_modes / self._matrix.image_norms(slow_modes)]))
        values, vectors = qr.singular_pairs(comm, qr.triangular_factor(comm, self._matrix.times(modes)))
        independent = values > 1e-6
        self._slow = blocks.times(modes, vectors[:, independent] / values[independent])
        self._slow_images = self._matrix.times(self._slow)

    def widen(self) -> bool:
        self._low /= 4
        self._high = self.operator.ceiling or 1.2 * self._high
        return True

    def _solve_undeflated(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        def polynomial(steps: int, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._spend(steps * target.shape[1])
            solved = self._map_solve(partial(self._invert, steps), target, self._width)
            self._end_if_overdue()
            return solved

        steps = self._degree(max(reduction, self._best_round))
        if steps <= _HIGH_DEGREE:
            return polynomial(steps, block)
        return conjugate_gradients(self._matrix, partial(polynomial, 1), block, reduction, steps)

    def _end_if_overdue(self) -> None:
        if self._is_overdue and self._matrix.comm.any(self._is_overdue()):
            self._spend(0)

    @property
    def _single(self) -> bool:
        return self.operator.single and self._high <= _MAX_SINGLE_CONDITION * self._low

    @property
    def _width(self) -> int:
        return panels.SINGLE_WIDTH if self._single else panels.DOUBLE_WIDTH

    @property
    def _best_round(self) -> float:
        """The most that one round can gain before round-off spoils it."""
        eps = max(self._roundoff, float(np.finfo(np.float32 if self._single else np.float64).eps))
        return min(0.01, 0.5 * eps * (self._high / self._low) ** 0.75)

    def _degree(self, reduction: float) -> int:
        return degree(self._low, self._high, reduction)

    def check_degree(self) -> None:
        """Raise ``Unusable`` if even the three digits that a certificate needs are out of reach."""
        steps = self._degree(1e-3)
        if steps > _MAX_DEGREE:
            raise Unusable(f"a filter of degree {steps} would be needed")

    def _rounds(self, reduction: float) -> list[int]:
        """Degrees that gain ``reduction`` between them."""
        count = max(1, math.ceil(math.log(reduction) / math.log(self._best_round)))
        total = self._degree(reduction / 2 ** (count - 1))
        return [max(1, (total + index) // count) for index in range(count)]

    def _correct(self, degrees: list[int], rough: bool, columns: np.ndarray, place: np.ndarray) -> None:
        """x -= e, where K N e = K N x. Only the right-hand side needs float64, and only once x is good."""
        single = self._single and columns.shape[1] > 1
        spans = [
            slice(at, at + panels.DOUBLE_WIDTH) for at in range(0, columns.shape[1], panels.DOUBLE_WIDTH)
        ]
        halves = [panels.pack(columns[:, span], self._inverse_scale) for span in spans]
        images = [panels.like(half) for half in halves]
        for index, steps in enumerate(degrees):
            if single and rough and not index:
                start = panels.narrowed(halves)
                target = panels.like(start)
                self.operator.preconditioned(start, target)
            else:
                for half, image in zip(halves, images, strict=True):
                    self.operator.preconditioned(half, image)
                target = panels.narrowed(images) if single else images[0]
            panels.subtract_from(halves, self._iterate(target, steps))
        for half, span in zip(halves, spans, strict=True):
            panels.unpack(half, place[:, span], self.operator.coordinates.column_scale)

    def _invert(self, steps: int, columns: np.ndarray, solution: np.ndarray, dual: np.ndarray) -> None:
        coordinates = self.operator.coordinates
        target = panels.pack(columns, coordinates.column_scale, np.float32 if self._single else np.float64)
        self.operator.precondition(target)
        result = self._iterate(target, steps)
        panels.unpack(result, solution, coordinates.column_scale)
        panels.unpack(self.operator.dual(result), dual, coordinates.row_scale)

    def _iterate(self, target: np.ndarray, steps: int) -> np.ndarray:
        """The Chebyshev approximation to e in K N e = target, for ``steps`` - 1 products."""
        step = 2 / (self._high + self._low)
        ratio = (self._high - self._low) / (self._high + self._low)
        previous, current, image = panels.zeros_like(target), panels.zeros_like(target), panels.like(target)
        panels.combine(step, target, 0, current)
        weight = 2.0
        for _ in range(steps - 1):
            if self._is_overdue and self.operator.coordinates.groups.group.any(self._is_overdue()):
                break
            weight = 1 / (1 - weight * ratio**2 / 4)
            self.operator.preconditioned(current, image)
            panels.chebyshev_step(weight, step, current, target, image, previous)
            previous, current = current, previous
        return current
