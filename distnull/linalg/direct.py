"""Sparse factorizations in one process. Each returns a thread-safe function that solves for a panel.

The kernels do the solves: several times faster than the libraries' own, and on threads.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.kernels.cholesky import Simplicial, Supernodes
from distnull.kernels.csr import Csr, narrowed
from distnull.linalg import blocks, cholmod
from distnull.linalg.blocks import ArrayMap

Triangular = Csr | Simplicial | Supernodes


class NotDefinite(ArithmeticError):
    """A Cholesky factorization met a pivot that was not positive."""


class Cholesky:
    """By CHOLMOD, or else by SuperLU without pivoting. Call it to solve."""

    def __init__(self, matrix: sp.csr_array, order: np.ndarray) -> None:
        factored = (cholmod.cholesky if cholmod.is_available() else _superlu_cholesky)(matrix, order)
        if factored is None:
            raise NotDefinite("a pivot is not positive")
        self._factor, order = factored
        self._solve = _solver(order, self._factor, self._factor, order)
        self.places = np.argsort(order)  # each column's turn in the elimination
        self.pivots = self._factor.diagonal[self.places] ** 2

    def __call__(self, panel: np.ndarray) -> np.ndarray:
        return self._solve(panel)

    def back_substitute(self, columns: np.ndarray) -> np.ndarray:
        """A panel of the x with 1 in one of ``columns``, for which Ax is zero in all that went before it."""
        x = panels.empty(len(self.places), panels.DOUBLE_WIDTH)
        x.fill(0)
        x[self.places[columns], np.arange(len(columns))] = np.sqrt(self.pivots[columns])
        self._factor.solve_upper(x)
        return np.take(x, self.places, axis=0, out=panels.like(x), mode="clip")


def lu(matrix: sp.csr_array) -> ArrayMap:
    """By SuperLU, with partial pivoting."""
    from scipy.sparse.linalg import splu

    factors = splu(narrowed(matrix).tocsc())
    lower, upper = Csr.triangular(factors.L.T), Csr.triangular(factors.U.tocsr())
    return _solver(np.argsort(factors.perm_r), lower, upper, np.argsort(factors.perm_c))


def with_dense_rows(solve: ArrayMap, rows: sp.csr_array) -> ArrayMap:
    """From the solver of S to that of S + DᵀD, for a few ``rows`` D, by Woodbury's formula."""
    solved = rows.T.toarray(order="F")
    for span in panels.spans(rows.shape[0], panels.DOUBLE_WIDTH):
        panels.unpack(solve(panels.pack(solved[:, span])), solved[:, span])
    factors, pivots = la.lu_factor(np.eye(rows.shape[0]) + rows @ solved, check_finite=False)

    def corrected(panel: np.ndarray) -> np.ndarray:
        x = solve(panel)
        # SciPy shifts the pivots in place during a solve, so threads cannot share them.
        x -= blocks.times(solved, la.lu_solve((factors, pivots.copy()), rows @ x, check_finite=False))
        return x

    return corrected


def _superlu_cholesky(matrix: sp.csr_array, order: np.ndarray) -> tuple[Simplicial, np.ndarray] | None:
    from scipy.sparse.linalg import splu

    try:
        permuted = narrowed(matrix[order][:, order]).T
        factors = splu(permuted, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise
    lower, pivots, columns = factors.L, factors.U.diagonal(), factors.perm_c.copy()
    if not (np.all(pivots > 0) and np.array_equal(factors.perm_r, columns)):
        return None
    del factors
    lower.data *= np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
    return Simplicial(lower.T), order[np.argsort(columns)]


def _solver(
    row_order: np.ndarray, lower: Triangular, upper: Triangular, column_order: np.ndarray
) -> ArrayMap:
    places = np.argsort(column_order)

    def solve(panel: np.ndarray) -> np.ndarray:
        x = np.take(panel, row_order, axis=0, out=panels.like(panel), mode="clip")
        lower.solve_lower(x)
        upper.solve_upper(x)
        return np.take(x, places, axis=0, out=panels.like(x), mode="clip")

    return solve
