"""The rational filter δ²/(σ² + δ²), or δ/(σ + δ) for a semi-definite matrix, from a sparse factorization.

Each step subtracts a correction that is computed from the residual Ax. So a factor of the normal equations,
whose condition number is squared, still leads to a residual of the order of eps: these are the corrected
semi-normal equations.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from distnull.kernels import panels
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.matrix import SparseMatrix
from distnull.operators.factor_systems import Form
from distnull.operators.filter import Filter
from distnull.operators.operator import Coordinates, Operator

_COST_BETWEEN_PAUSES = 3e10


class _DoubleOperator(Operator):
    @property
    def granule(self) -> int:
        """One float64 panel for each worker, since a solve is dear."""
        return panels.DOUBLE_WIDTH * self.coordinates.groups.count * self.coordinates.groups.threads


class RationalFilter(Filter):
    """``matrix`` is A as ``coordinates`` hold and scale it; ``solve`` inverts its system of that ``form``."""

    def __init__(
        self,
        matrix: SparseMatrix,
        coordinates: Coordinates,
        form: Form,
        solve: ArrayMap,
        shift: float | np.ndarray,
        cost: float,
        spend: Callable[[int], None],
    ):
        self._matrix, self._form, self._solve, self._shift, self._spend = matrix, form, solve, shift, spend
        self.cuts_at_threshold = True
        self.gain_per_step = 1e-5
        power = 1 if form is Form.SHIFTED else 2
        # With MUMPS too, a padded panel costs little more than one column.
        self.operator = _DoubleOperator(
            "factor", coordinates, self._product, self._dual, cost, power, True, ceiling=1.0
        )

    @property
    def is_exact(self) -> bool:
        return self.cuts_at_threshold

    def products(self, reduction: float) -> int:
        # With δ = 3τ, one step would leave a residual above the threshold.
        least = 2 if self.cuts_at_threshold else 1
        return max(least, math.ceil(math.log(reduction) / math.log(self.gain_per_step)))

    def apply(self, block: np.ndarray, reduction: float, rough: bool = False) -> None:
        self.iterate(block, self.products(reduction))

    def iterate(self, block: np.ndarray, steps: int) -> None:
        scale, inverse_scale = self.operator.coordinates.column_scale, self.operator.inverse_scale()

        def work(columns: np.ndarray, place: np.ndarray) -> None:
            x = panels.pack(columns, inverse_scale)
            for _ in range(steps):
                x -= self._correction(x)
            panels.unpack(x, place, scale)

        # Few columns at a time where each is dear, so that limits are heeded.
        most = int(min(256, _COST_BETWEEN_PAUSES / (steps * self.operator.cost)))
        for batch in self.operator.batches(block.shape[1], most):
            self._spend(steps * (batch.stop - batch.start))
            self.operator.map(work, block[:, batch], block[:, batch])

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        self._spend(block.shape[1])
        coordinates = self.operator.coordinates

        def work(columns: np.ndarray, solution: np.ndarray, dual: np.ndarray) -> None:
            w, z = self._solve_normal(panels.pack(columns, coordinates.column_scale))
            panels.unpack(w, dual, coordinates.row_scale)
            panels.unpack(z, solution, coordinates.column_scale)

        return self._map_solve(work, block, panels.DOUBLE_WIDTH)

    def _product(self, x: np.ndarray, out: np.ndarray) -> None:
        out[...] = self._correction(x)

    def _correction(self, x: np.ndarray) -> np.ndarray:
        if self._form is Form.COLUMNS:
            normal = panels.like(x)
            self._matrix.normal(x, normal)
            return self._solve(normal)
        image = self._matrix.image(x)
        if self._form is Form.SHIFTED:
            return self._solve(image)
        if self._form is Form.ROWS:
            return self._transposed_image(self._solve(image))
        return self._solve_augmented(image, np.zeros_like(x))[1]

    def _dual(self, x: np.ndarray) -> np.ndarray:
        return self._solve_normal(x)[0]

    def _solve_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w with Aᵀw ≈ x, and the z behind it."""
        if self._form is Form.ROWS:
            dual = self._solve(self._matrix.image(x))
            return dual, self._transposed_image(self._solve(dual))
        if self._form is Form.AUGMENTED:
            dual, solution = self._solve_augmented(np.zeros((self._matrix.local_shape[0], x.shape[1])), x)
            return dual, panels.copy(solution / -self._shift)
        solution = self._solve(x)
        return solution if self._form is Form.SHIFTED else self._matrix.image(solution), solution

    def _transposed_image(self, y: np.ndarray) -> np.ndarray:
        result = panels.like(y, self._matrix.local_shape[1])
        self._matrix.backward(y, result)
        return result

    def _solve_augmented(self, top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = self._solve(np.concatenate([top, bottom]))
        return solution[: len(top)], solution[len(top) :]
