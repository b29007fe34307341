"""The peeled pivots and the left-over ones together: their solves and their null vectors. One process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.kernels.elimination import ADJOINT, FORWARD, Triangle
from distnull.methods.elimination.leftover import LeftOver
from distnull.methods.elimination.peeling import Peeled, inverse_permutation, others


@dataclass(frozen=True)
class NullVectors:
    """Z, as the first columns of a triangle's inverse. Row j of Z is at ``position[j]``."""

    triangle: Triangle
    position: np.ndarray


class Factor:
    """Of A[R, B], where R and B are the rows and columns of all pivots."""

    def __init__(self, peeled: Peeled, left_over: LeftOver) -> None:
        self._peeled, self._left_over = peeled, left_over
        self._extra_rows, self._extra_columns = left_over.rows, left_over.columns
        self._packed = left_over.packed()
        self._free = others(self._extra_columns, peeled.free)
        self.free_columns = peeled.columns[self._free].astype(np.int64)
        n = peeled.shape[1]
        self._position = inverse_permutation(peeled.columns)
        self._pivots = np.arange(peeled.free, n, dtype=np.int32)
        self._pivot_rows = peeled.rows[: n - peeled.free]
        self._all_rows = np.concatenate([self._pivot_rows, peeled.rows[n - peeled.free + self._extra_rows]])
        # The left-over pivots' rows follow the peeled ones, in place of all the rest.
        self._solver = _with_rest(peeled.triangle, n, self._extra_rows)
        self._extra = np.arange(n, self._solver.order, dtype=np.int32)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """x with (A x)[R] = block[R] that is zero outside B."""
        right, at, n = _take(block, self._all_rows), self._pivots, self._peeled.shape[1]
        if len(self._extra):
            at = np.concatenate([at, self._extra])
            right[len(self._pivots) :] = -self._dense_solve(self._sweep(FORWARD, right, at, self._extra), 0)
            at = np.concatenate([self._pivots, self._extra_columns])
        return self._sweep(FORWARD, right, at, self._position, n)

    def solve_adjoint(self, block: np.ndarray) -> np.ndarray:
        """w with (Aᴴw)[B] = block[B] that is zero outside R."""
        at = self._position
        if len(self._extra):
            extra = self._dense_solve(self._sweep(ADJOINT, block, at, self._extra_columns), 2)
            block, at = np.concatenate([block.T, -extra.T], axis=1).T, np.concatenate([at, self._extra])
        found = self._sweep(ADJOINT, block, at, np.concatenate([self._pivots, self._extra]))
        dual = np.zeros((self._peeled.shape[0], block.shape[1]), found.dtype, "F")
        for column, values in zip(dual.T, found.T, strict=True):
            column[self._all_rows] = values
        return dual

    def null_vectors(self) -> NullVectors:
        peeled, first = self._peeled, self._solver
        n, count = peeled.shape[1], len(self._extra)
        # A left-over pivot depends on those found after it, so they go in reverse.
        moved = inverse_permutation(np.concatenate([self._free, self._extra_columns[::-1], self._pivots]))
        upper = self._left_over.upper()[::-1].tocoo() if count else sp.coo_array((0, n), dtype=first.dtype)
        beside = moved[upper.col] != len(self._free) + upper.row
        starts = np.searchsorted(upper.row[beside], np.arange(count))
        end = first.starts[n - first.free]
        triangle = Triangle(
            len(self._free),
            np.concatenate([starts, beside.sum() + first.starts[: n - first.free + 1]]),
            moved[np.concatenate([upper.col[beside], first.indices[:end]])],
            np.concatenate([upper.data[beside], first.values[:end]]),
            np.concatenate([upper.data[~beside], first.diagonal[: n - first.free]]),
        )
        return NullVectors(triangle, moved[self._position])

    def _sweep(
        self, passes: int, block: np.ndarray, at: np.ndarray, wanted: np.ndarray, order: int | None = None
    ) -> np.ndarray:
        return self._solver.solve(passes, block, at, wanted, order, threads=self._peeled.threads)

    def _dense_solve(self, block: np.ndarray, trans: int) -> np.ndarray:
        no_swaps = np.arange(len(self._packed), dtype=np.int32)
        return la.lu_solve((self._packed, no_swaps), block, trans, check_finite=False)


def _take(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return block.T.take(rows, axis=1).T


def _with_rest(triangle: Triangle, order: int, rest: np.ndarray) -> Triangle:
    """The leading block of that order, followed by the rows ``order + rest``."""
    rows = order - triangle.free
    starts, end = triangle.starts, triangle.starts[rows]
    pieces = [slice(0, end), *(slice(starts[row], starts[row + 1]) for row in rows + rest)]
    ends = end + np.cumsum([piece.stop - piece.start for piece in pieces[1:]], dtype=np.int64)
    return Triangle(
        triangle.free,
        np.concatenate([starts[: rows + 1], ends]),
        np.concatenate([triangle.indices[piece] for piece in pieces]),
        np.concatenate([triangle.values[piece] for piece in pieces]),
        np.concatenate([triangle.diagonal[:rows], triangle.diagonal[rows + rest]]),
    )
