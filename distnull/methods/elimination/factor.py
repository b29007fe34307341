"""The peeled pivots and the left-over ones together: their solves and their null vectors. One process."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.kernels.elimination import ADJOINT, FORWARD, Triangle
from distnull.methods.elimination import whole
from distnull.methods.elimination.core import compressed
from distnull.methods.elimination.leftover import LeftOver
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.methods.elimination.peeling import Peeled, inverse_permutation, others

# U serves as sparse rows of the triangle while that takes fewer multiplications than this in all.
_MOST_SPARSE_WORK = 2e8


class Factor:
    """Of A[R, B], where R and B are the rows and columns of all pivots."""

    def __init__(self, peeled: Peeled, left_over: LeftOver) -> None:
        self._peeled, self._left_over, self._core = peeled, left_over, left_over.core
        self._extra_rows, self._extra_columns = left_over.rows, self._core.columns[: self._core.rank]
        self._free = others(self._extra_columns, peeled.free)
        self.free_columns = peeled.columns[self._free].astype(np.int64)
        n = peeled.shape[1]
        self._position = inverse_permutation(peeled.columns)
        self._pivots = np.arange(peeled.free, n, dtype=np.int32)
        self._pivot_rows = peeled.rows[: n - peeled.free]
        self._all_rows = np.concatenate([self._pivot_rows, peeled.rows[n - peeled.free + self._extra_rows]])
        # The left-over pivots' rows follow the peeled ones, in place of all the rest.
        self._solver = peeled.with_rest(self._extra_rows)
        self._extra = np.arange(n, self._solver.order, dtype=np.int32)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """x with (A x)[R] = block[R] that is zero outside B."""
        right, at, n = _take(block, self._all_rows), self._pivots, self._peeled.shape[1]
        if len(self._extra):
            at = np.concatenate([at, self._extra])
            right[len(self._pivots) :] = -self._core.solve(self._sweep(FORWARD, right, at, self._extra))
            at = np.concatenate([self._pivots, self._extra_columns])
        return self._sweep(FORWARD, right, at, self._position, n)

    def solve_adjoint(self, block: np.ndarray) -> np.ndarray:
        """w with (Aᴴw)[B] = block[B] that is zero outside R."""
        at = self._position
        if len(self._extra):
            extra = self._core.solve_adjoint(self._sweep(ADJOINT, block, at, self._extra_columns))
            block, at = np.concatenate([block.T, -extra.T], axis=1).T, np.concatenate([at, self._extra])
        found = self._sweep(ADJOINT, block, at, np.concatenate([self._pivots, self._extra]))
        dual = np.zeros((self._peeled.shape[0], block.shape[1]), found.dtype, "F")
        for column, values in zip(dual.T, found.T, strict=True):
            column[self._all_rows] = values
        return dual

    def null_vectors(self, as_triangle: bool) -> NullVectors:
        """With ``as_triangle`` they have no dense coupling, and come in the order of ``free_columns``."""
        core = self._core
        coupled = len(core.columns) - core.rank
        if as_triangle:
            is_cheap = self._peeled.rules.only_whole or core.upper_entries * coupled < _MOST_SPARSE_WORK
            return self._with_rows(core.upper() if is_cheap else self._reduced_upper())
        # The BLAS takes about a tenth of a sparse solve's time for an entry.
        if 10 * core.upper_entries <= core.rank * coupled + len(self._solver.values):
            return self._with_rows(core.upper())
        untouched = others(core.columns, self._peeled.free)
        moved = inverse_permutation(np.concatenate([untouched, core.columns, self._pivots]))
        triangle, count = self._solver, len(self._pivots)
        end = triangle.starts[count]
        arrays = triangle.starts[: count + 1], moved[triangle.indices[:end]], triangle.values[:end]
        renumbered = Triangle(triangle.free, *arrays, triangle.diagonal[:count])
        free_columns = self._peeled.columns[np.r_[untouched, core.columns[core.rank :]]]
        return NullVectors(renumbered, moved[self._position], free_columns, len(untouched))

    def _reduced_upper(self) -> sp.csr_array:
        """[I, -K], which has the null space of U."""
        coupling = self._left_over.coupling(0, len(self._core.columns) - self._core.rank)
        if self._peeled.rules.one:
            coupling = whole.snapped_values(coupling)
        identity = sp.identity(self._core.rank, coupling.dtype, "csr")
        return sp.csr_array(sp.hstack([identity, -compressed(coupling)], "csr"))

    def _with_rows(self, rows: sp.csr_array) -> NullVectors:
        """For rows that are upper triangular in the order of the core's columns."""
        peeled, first = self._peeled, self._solver
        n, count = peeled.shape[1], len(self._extra)
        # A left-over pivot depends on those found after it, so they go in reverse.
        moved = inverse_permutation(np.concatenate([self._free, self._extra_columns[::-1], self._pivots]))
        upper = rows[np.arange(count)[::-1]].tocoo()
        columns = self._core.columns[upper.col]
        beside = moved[columns] != len(self._free) + upper.row
        starts = np.searchsorted(upper.row[beside], np.arange(count))
        end = first.starts[n - first.free]
        triangle = Triangle(
            len(self._free),
            np.concatenate([starts, beside.sum() + first.starts[: n - first.free + 1]]),
            moved[np.concatenate([columns[beside], first.indices[:end]])],
            np.concatenate([upper.data[beside], first.values[:end]]),
            np.concatenate([upper.data[~beside], first.diagonal[: n - first.free]]),
        )
        return NullVectors(triangle, moved[self._position], self.free_columns)

    def _sweep(
        self, passes: int, block: np.ndarray, at: np.ndarray, wanted: np.ndarray, order: int | None = None
    ) -> np.ndarray:
        return self._solver.solve(passes, block, at, wanted, order, threads=self._peeled.threads)


def _take(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return block.T.take(rows, axis=1).T
