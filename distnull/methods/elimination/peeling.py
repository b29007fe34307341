"""The triangle that a matrix's own entries form, and the problem that it leaves over. One process."""

from __future__ import annotations

from typing import Any

import numpy as np

from distnull.kernels import elimination as kernels
from distnull.kernels.elimination import ADJOINT, FORWARD, INVERSE_WEIGHT, PivotRules, Triangle
from distnull.methods.elimination.core import copy_by_tiles

_ROWS_AT_ONCE = 128


class Peeled:
    """With U the pivots and F the free columns, Z = [I; -U⁻¹A_F] spans all that satisfies the pivot rows.

    The other rows give S = A_rest Z, and null(A) = Z null(S). ``triangle`` is [I 0 0; A_F U 0; A_rest -I],
    so one solve applies Z and S, or their adjoints. Its position p holds the column ``columns[p]`` and the
    row ``rows[p - free]``.
    """

    def __init__(
        self, matrix: Any, rules: PivotRules, seed: int, threads: int, by_columns: bool = False
    ) -> None:
        """``by_columns`` peels the transpose, whose triangle is one of this matrix too, and may be larger."""
        self.shape = m, n = matrix.shape
        self.rules, self.threads = rules, threads
        if by_columns:
            pivot_columns, pivot_rows = (part[::-1] for part in kernels.peel(matrix.T.tocsr(), rules, seed))
        else:
            pivot_rows, pivot_columns = kernels.peel(matrix, rules, seed)
        self.free, self.rest = n - len(pivot_rows), m - len(pivot_rows)
        self.columns = np.concatenate([others(pivot_columns, n), pivot_columns])
        self.rows = np.concatenate([pivot_rows, others(pivot_rows, m)])
        self.triangle = Triangle.from_rows(matrix, self.rows, inverse_permutation(self.columns), self.free)

    def growth(self, probes: np.ndarray) -> float:
        """How large solutions get, for right-hand sides that count as they do while peeling."""
        triangle, n = self.triangle, self.shape[1]
        count = n - self.free
        largest = np.abs(triangle.diagonal[:count])
        owners = np.repeat(np.arange(count), np.diff(triangle.starts[: count + 1]))
        np.maximum.at(largest, owners, np.abs(triangle.values[: len(owners)]))
        source = probes * np.concatenate([np.ones(self.free), INVERSE_WEIGHT * largest])[:, None]
        solutions = triangle.solve(FORWARD, source, np.arange(n), np.arange(n), n, threads=self.threads)
        return float(np.sqrt(np.mean(np.abs(solutions) ** 2, axis=1).max()))

    def left_over_times(self, block: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """S[rows, columns] block"""
        wanted, order = self.shape[1] + rows, self.shape[1] + rows.max(initial=-1) + 1
        return self.triangle.solve(FORWARD, block, columns, wanted, order, threads=self.threads)

    def left_over_adjoint_times(self, block: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S[rows, columns]ᴴ block"""
        at, order = self.shape[1] + rows, self.shape[1] + rows.max(initial=-1) + 1
        return self.triangle.solve(ADJOINT, block, at, columns, order, threads=self.threads)

    def with_rest(self, rows: np.ndarray) -> Triangle:
        """``triangle`` with only those rows of A_rest."""
        triangle, count = self.triangle, self.shape[1] - self.free
        starts, end = triangle.starts, triangle.starts[count]
        lengths = starts[count + rows + 1] - starts[count + rows]
        ends = np.cumsum(lengths)
        entries = np.repeat(starts[count + rows + 1] - ends, lengths) + np.arange(lengths.sum())
        return Triangle(
            self.free,
            np.concatenate([starts[: count + 1], end + ends]),
            np.concatenate([triangle.indices[:end], triangle.indices[entries]]),
            np.concatenate([triangle.values[:end], triangle.values[entries]]),
            np.concatenate([triangle.diagonal[:count], triangle.diagonal[count + rows]]),
        )

    def left_over_rows(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S[rows, columns], in Fortran order. It spends nothing on the other rows of A_rest."""
        triangle, n = self.triangle, self.shape[1]
        result = np.empty((len(rows), len(columns)), triangle.dtype, "F")
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            own = n - self.free + rows[start : start + _ROWS_AT_ONCE]
            spans = [np.arange(triangle.starts[row], triangle.starts[row + 1]) for row in own]
            entries, owners = np.concatenate(spans), np.repeat(np.arange(len(own)), [*map(len, spans)])
            at, places = np.unique(triangle.indices[entries], return_inverse=True)
            source = np.zeros((len(at), len(own)), triangle.dtype, "F")
            source[places, owners] = triangle.values[entries].conj()
            adjoint = triangle.solve(ADJOINT, source, at, columns, n, threads=self.threads)
            copy_by_tiles(adjoint.T.conj(), result[start : start + len(own)])
        return result


def others(taken: np.ndarray, count: int) -> np.ndarray:
    """The numbers below ``count`` that are not ``taken``, ascending."""
    left = np.ones(count, bool)
    left[taken] = False
    return np.flatnonzero(left).astype(np.int32)


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position
