"""The splitter that needs nothing but products: conjugate gradients on BᵀB. All is collective."""

from __future__ import annotations

from functools import partial

import numpy as np

from distnull.kernels import panels
from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.methods.splitting.splitter import Splitter
from distnull.methods.survey import step_cost
from distnull.operators.operator import plain_operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_MOST_STEPS = 40_000
# One would do, but for round-off.
_STEPS_FOR_EACH_UNKNOWN = 10
_SECONDS_BETWEEN_PAUSES = 0.2
# A residual that has grown so much since it was null is on its way to a singular value below the threshold.
_RISE = 100
# With longer runs between changes of the row length, sorted rows gain too little.
_ENTRIES_PER_CHANGE = 40
# Several times what a copy takes, so that the vectors keep their room.
_BYTES_PER_ENTRY = 100


class PlainSplitter(Splitter):
    """Its solutions lie in the range of Bᵀ as they come, and the same products show it."""

    # While a solution is sought: BᵀB maps this to it.
    _preimage: np.ndarray | None = None

    def __init__(self, problem: Problem, search: Search) -> None:
        super().__init__(problem, search)
        self._matrix, self._row_order = _with_rows_by_length(problem.matrix, search)

    def _any_solution(self, block: np.ndarray, transposed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._preimage = np.zeros(
            (self._problem.matrix.local_shape[not transposed], block.shape[1]), order="F"
        )
        try:
            return *self.split(block, transposed), self._times(self._preimage, transposed)
        finally:
            self._preimage = None

    def _step(
        self, rest: np.ndarray, gradient: np.ndarray, transposed: bool, goals: np.ndarray
    ) -> np.ndarray:
        problem, monitor, matrix = self._problem, self._search.monitor, self._matrix
        order = self._row_order if transposed else None
        gradient = gradient if order is None else np.asfortranarray(gradient[order])
        sizes, cost = self._sizes(rest), step_cost(plain_operator(matrix, psd=False))
        # Round-off leaves this much of the gradient outside the range, where no step can remove it.
        goals = np.maximum(goals, 4 * problem.product_roundoff * self._sizes(gradient))
        null = max(problem.threshold, 100 * self.accuracy * problem.norm)
        runs = [
            (span, _Run(matrix, transposed, gradient[:, span], goals[span], null, sizes[span]))
            for span in panels.spans(len(goals), panels.DOUBLE_WIDTH, matrix.compiled)
        ]
        if self._preimage is not None:
            for _, run in runs:
                run.preimage = _Preimage(run.solution())
        most, taken = int(_SECONDS_BETWEEN_PAUSES / monitor.meter.shared(len(goals) * cost)), 0
        limit = min(_MOST_STEPS, _STEPS_FOR_EACH_UNKNOWN * min(matrix.shape))
        while taken < limit and (going := [run for _, run in runs if run.active.any()]):
            steps = 1 + min(taken // 4, most)
            monitor.spend(steps * sum(int(run.active.sum()) for run in going), cost)
            matrix.ungrouped.each(partial(_Run.advance, steps=steps), going, matrix.compiled)
            taken += steps
        step, rows = np.empty_like(gradient, order="F"), slice(None) if order is None else order
        for span, run in runs:
            panels.unpack(run.solution(), step[:, span])
            if self._preimage is not None and run.preimage:
                self._preimage[rows, span] += run.preimage.of(run.solution())[:, : span.stop - span.start]
        if order is not None:
            step[order] = step.copy()
        return step


def _with_rows_by_length(matrix: Matrix, search: Search) -> tuple[Matrix, np.ndarray | None]:
    """A copy and the order of its rows, if short rows of changing length defeat branch prediction."""
    if not (isinstance(matrix, SparseMatrix) and matrix.compiled):
        return matrix, None
    comm, rows = matrix.comm, matrix.rows
    local = rows.local
    lengths = np.diff(local.indptr)
    changes, entries = comm.sum(np.array([np.count_nonzero(np.diff(lengths)), local.nnz], float))
    room = search.memory.spare()
    if entries > _ENTRIES_PER_CHANGE * changes or comm.any(_BYTES_PER_ENTRY * local.nnz > room):
        return matrix, None
    order = np.argsort(lengths, kind="stable")
    return SparseMatrix(rows.with_local(local[order]), matrix.column_offsets, search.share.threads), order


class _Preimage:
    """Follows a run, to find a u that N = BᵀB maps to its solution x, with no further product.

    Each vector of a run is f(N)g for a polynomial f. This keeps f(0), and the vector of (f(λ) - f(0))/λ. So
    x = cg + Nv, and since g is Nx but for the last residual, u = v + cx.
    """

    def __init__(self, like: np.ndarray) -> None:
        self._of_x, self._of_direction = panels.zeros_like(like), panels.zeros_like(like)
        self._x_at_zero, self._direction_at_zero = np.zeros(like.shape[1]), np.ones(like.shape[1])

    def follow(self, length: np.ndarray, growth: np.ndarray, x: np.ndarray) -> None:
        """A step of that ``length`` has led to x, and the direction is about to turn."""
        panels.combine(length, self._of_direction, 1, self._of_x)
        panels.combine(-1, x, growth, self._of_direction)
        self._x_at_zero += length * self._direction_at_zero
        self._direction_at_zero = 1 + growth * self._direction_at_zero

    def of(self, x: np.ndarray) -> np.ndarray:
        return self._of_x + self._x_at_zero * x


class _Run:
    """Independent runs on the columns of one panel.

    Once a residual is within ``null`` times its column's size, further steps may begin to divide by null
    singular values. So from then on the best iterate is kept.
    """

    def __init__(
        self,
        matrix: Matrix,
        transposed: bool,
        gradient: np.ndarray,
        goals: np.ndarray,
        null: float,
        sizes: np.ndarray,
    ) -> None:
        self._matrix, self._residual = matrix, panels.pack(gradient)
        self._x, self._image = panels.zeros_like(self._residual), panels.like(self._residual)
        self._direction = panels.copy(self._residual)
        self._between = panels.like(self._x, matrix.local_shape[1]) if transposed else None
        padding = 0, self._x.shape[1] - len(goals)
        self._goals, self._null = np.pad(goals, padding) ** 2, null**2
        self._least = self._null * np.pad(sizes, padding) ** 2
        self._best: np.ndarray | None = None
        self.preimage: _Preimage | None = None
        self._has_best, self._is_best = np.zeros((2, self._x.shape[1]), bool)
        self._energy = self._dots(self._residual, self._residual)
        self._direction_square = self._energy
        self.active = self._energy > self._goals
        self._note_best()

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            if self.active.any():
                self._step()

    def solution(self) -> np.ndarray:
        if self._best is not None:
            np.copyto(self._x, self._best, where=self._has_best & ~self._is_best)
        return self._x

    def _step(self) -> None:
        if self._between is None:
            self._matrix.normal(self._direction, self._image)
        else:
            self._matrix.backward(self._direction, self._between)
            self._matrix.forward(self._between, self._image)
        curvature = self._dots(self._direction, self._image)
        self.active &= curvature > self._null * self._direction_square
        length = np.divide(self._energy, curvature, out=np.zeros_like(curvature), where=self.active)
        panels.combine(-length, self._image, 1, self._residual)
        energy = self._dots(self._residual, self._residual)
        if (leaving := self._is_best & (energy > self._least)).any():
            self._best = panels.zeros_like(self._x) if self._best is None else self._best
            np.copyto(self._best, self._x, where=leaving)
        panels.combine(length, self._direction, 1, self._x)
        growth = np.divide(energy, self._energy, out=np.zeros_like(energy), where=self.active)
        self._energy, self._direction_square = energy, energy + growth**2 * self._direction_square
        if self.preimage:
            self.preimage.follow(length, growth, self._x)
        self._note_best()
        self.active &= (energy > self._goals) & ~(self._has_best & (energy > _RISE**2 * self._least))
        panels.combine(self.active, self._residual, growth * self.active, self._direction)

    def _note_best(self) -> None:
        self._is_best = self._energy <= self._least
        self._has_best |= self._is_best
        self._least = np.minimum(self._least, self._energy)

    def _dots(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._matrix.comm.sum(panels.dots(x, y))
