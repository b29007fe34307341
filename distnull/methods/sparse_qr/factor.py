"""Multifrontal QR with threshold column pivoting, and the solves with its pivot columns. One process.

Once its subtree is eliminated, a column stands for a vector z: its own unit vector, less a combination of
pivot columns. What is left of the column is Az. Pivots are chosen by ‖Az‖/‖z‖, where random probes measure
‖z‖. So growth in the back-substitution makes a column a poor pivot, and in the end a free one.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from distnull.kernels.fronts import Fronts
from distnull.linalg import blocks
from distnull.methods.sparse_qr.analysis import FRONT_COST, Plan
from distnull.methods.sparse_qr.front import Front, Pivoting, eliminate, solve_triangle
from distnull.problem.problem import EPS

T = TypeVar("T")
# Work that yields the cost of each step, in dense flops, so that it can be paused and set aside.
Steps = Generator[float, None, T]

_PROBES = 8
# Smaller shares of a column cannot matter, and their products would be subnormal, which is slow.
NEGLIGIBLE = 1e-40


class TooLarge(Exception):
    """A factor or a basis has outgrown its room."""


class Rules(NamedTuple):
    threshold: float  # a column is free if no more than this is left of it,
    rcond: float  # or no more than this share of its weight
    target: float  # for ‖AZ‖
    room: float  # bytes
    seed: int
    pivoting: Pivoting


@dataclass(eq=False)
class Factor:
    """Of A_B, the columns that are not free. Blocks are of the matrix's dtype."""

    shape: tuple[int, int]
    dtype: np.dtype
    fronts: list[Front]
    children: list[list[int]]  # their passed rows are a front's last, in this order
    scales: np.ndarray  # the columns' units
    weights: np.ndarray  # their vectors' lengths, in those units

    @property
    def free_columns(self) -> np.ndarray:
        return np.sort(np.concatenate([one.columns[one.rank :][: one.free] for one in self.fronts]))

    def solve(self, block: np.ndarray) -> np.ndarray:
        """The x that is zero in the free columns and brings Ax closest to the block."""
        block, x = np.array(block, order="C"), np.zeros((self.shape[1], block.shape[1]), self.dtype)
        for front in self.fronts:
            block[front.rows] = front.adjoint_q_times(block[front.rows])
        for front in reversed(self.fronts):
            rank = front.rank
            own = solve_triangle(front.triangle, block[front.rows[:rank]])
            x[front.columns[:rank]] = own + front.pivot_values(x[front.columns[rank:]])
        return x

    def solve_adjoint(self, block: np.ndarray) -> np.ndarray:
        """The shortest w with Aᴴw = block outside the free columns."""
        block, w = np.array(block, order="C"), np.zeros((self.shape[0], block.shape[1]), self.dtype)
        for front in self.fronts:
            rank = front.rank
            own = block[front.columns[:rank]]
            block[front.columns[rank:]] -= blocks.times(own.conj().T, front.coefficients).conj().T
            w[front.rows[:rank]] = solve_triangle(front.triangle, own, adjoint=True)
        for front in reversed(self.fronts):
            w[front.rows] = front.q_times(w[front.rows])
        return w


def factorize(matrix: sp.csr_array, plan: Plan, scales: np.ndarray, rules: Rules) -> Steps[Factor]:
    """Raises ``TooLarge`` if postponed columns make the fronts outgrow their room."""
    n, parents = matrix.shape[1], plan.fronts.parents.tolist()
    factor = Factor(matrix.shape, matrix.dtype, [], [[] for _ in parents], scales, scales.copy())
    shares = _Shares(matrix, plan.fronts)
    probes = np.random.default_rng(rules.seed).standard_normal((n, _PROBES)) * scales[:, None] / _PROBES**0.5
    sketch, place = np.zeros((n, _PROBES), matrix.dtype), np.zeros(n, np.int64)
    passed: dict[int, np.ndarray] = {}
    # Many vectors that are just within a loose threshold need not span null ones, so doubtful columns wait.
    held, early = 0, min(1.0, max(n, 1) ** -0.5 + EPS * max(matrix.shape) / rules.rcond)
    for number, children in enumerate(factor.children):
        rows, own_columns, entries = shares.of(number)
        below = [factor.fronts[child] for child in children]
        columns = np.unique(np.concatenate([own_columns, entries[1], *(one.passed_columns for one in below)]))
        is_border = plan.fronts.of_column[columns] > number
        columns, own = (
            columns[np.lexsort((plan.turns[columns], is_border))],
            len(columns) - int(is_border.sum()),
        )
        start, rows = (
            len(rows),
            np.concatenate([rows, *(one.rows[one.rank :][: one.passed_rows] for one in below)]),
        )
        size = len(rows) * len(columns)
        if (held + 4 * size) * matrix.dtype.itemsize > rules.room:
            raise TooLarge
        yield FRONT_COST + size * (200 + 4.0 * min(len(rows), len(columns)))
        values, place[columns] = (
            np.zeros((len(rows), len(columns)), matrix.dtype, "F"),
            np.arange(len(columns)),
        )
        values[entries[0], place[entries[1]]] = entries[2]
        for child, one in zip(children, below, strict=True):
            values[start : start + one.passed_rows, place[one.passed_columns]] = passed.pop(child)
            start += one.passed_rows
        weights = factor.weights[columns]
        null = np.maximum(rules.threshold, rules.rcond * weights) * (early if own < len(columns) else 1)
        front, rest = eliminate(values, rows, columns, own, weights, null, rules.pivoting)
        rest[np.abs(rest) < NEGLIGIBLE * scales[front.passed_columns]] = 0
        pivots, others = front.columns[: front.rank], front.columns[front.rank :]
        sketch[others] -= blocks.times((sketch[pivots] + probes[pivots]).T, front.coefficients).T
        factor.weights[others] = np.hypot(scales[others], np.linalg.norm(sketch[others], axis=1))
        factor.fronts.append(front)
        passed[number], held = rest, held + size + front.triangle.size
        if number + 1 < len(factor.children):
            factor.children[parents[number]].append(number)
        elif len(front.passed_columns):
            # With no border, a front frees or eliminates at least one column, so this ends.
            factor.children.append([number])
    return factor


class _Shares:
    """The rows and columns that each front starts with. A row belongs to the first front that it touches."""

    def __init__(self, matrix: sp.csr_array, plan: Fronts) -> None:
        front_of_row, filled = np.zeros(matrix.shape[0], np.int64), np.diff(matrix.indptr) > 0
        front_of_row[filled] = np.minimum.reduceat(plan.of_column[matrix.indices], matrix.indptr[:-1][filled])
        self._rows, self._columns = (np.argsort(of, kind="stable") for of in (front_of_row, plan.of_column))
        self._row_fronts, self._column_fronts = front_of_row[self._rows], plan.of_column[self._columns]
        self._sorted = matrix[self._rows]
        self._entry_rows = np.repeat(np.arange(matrix.shape[0]), np.diff(self._sorted.indptr))

    def of(self, front: int) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """Its rows, its columns, and its entries by their row in the front and column in the matrix."""
        first, stop = self._row_fronts.searchsorted((front, front + 1))
        span = slice(self._sorted.indptr[first], self._sorted.indptr[stop])
        entries = self._entry_rows[span] - first, self._sorted.indices[span], self._sorted.data[span]
        columns = self._columns[slice(*self._column_fronts.searchsorted((front, front + 1)))]
        return self._rows[first:stop], columns, entries
