"""The dense core: an LU factorization that grows by panels of rows, in level-3 BLAS. One process.

Work arrays hold a vector in each row and are in Fortran order, so that a range of columns is contiguous and
the BLAS changes it in place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

_TILE = 64


class _Panel(NamedTuple):
    """Rows ``start:stop`` of the unit L and of U in one array, as LAPACK has them."""

    start: int
    stop: int
    packed: np.ndarray

    @property
    def corner(self) -> np.ndarray:
        return self.packed[:, self.start : self.stop]


class Core:
    """M[:, columns] = L U, for a matrix M of independent rows. The first ``rank`` columns are the pivots'."""

    def __init__(self, columns: np.ndarray, dtype: np.dtype) -> None:
        self.columns, self.dtype, self.rank = columns.copy(), dtype, 0
        self.upper_entries = 0  # that are not zero
        self.flops = 0  # of its products and triangular solves, with complex ones counted as real
        self._panels: list[_Panel] = []

    def reduce(self, rows: np.ndarray) -> None:
        """Eliminate the pivots' columns in place, and leave the multipliers there."""
        self.flops += len(rows) * self.rank * (2 * rows.shape[1] - self.rank)
        for panel in self._panels:
            own = rows[:, panel.start : panel.stop]
            _divide(own, panel.corner, lower=False)
            _subtract(rows[:, panel.stop :], own, panel.packed[:, panel.stop : rows.shape[1]])

    def append(
        self, multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray, order: np.ndarray
    ) -> None:
        """Add reduced rows, whose remaining columns, in this ``order``, are ``lower`` times ``upper``."""
        start, stop = self.rank, self.rank + len(lower)
        moved = np.flatnonzero(order != np.arange(len(order)))
        for array in (self.columns, *(panel.packed for panel in self._panels)):
            array[..., start + moved] = array[..., start + order[moved]]
        packed = np.empty((len(lower), len(self.columns)), self.dtype, "F")
        packed[:, :start] = multipliers
        copy_by_tiles(upper, packed[:, start:])
        self.upper_entries += int(np.count_nonzero(upper))
        packed[:, start:stop] += np.tril(lower, -1)
        self._panels.append(_Panel(start, stop, packed))
        self.rank = stop

    def solve(self, block: np.ndarray) -> np.ndarray:
        """With the pivots' columns of M."""
        rows = in_fortran_order(block.T.astype(self.dtype, copy=False))
        self.flops += rows.size * self.rank
        for panel in self._panels:
            own = rows[:, panel.start : panel.stop]
            _subtract(own, rows[:, : panel.start], panel.packed[:, : panel.start], transposed=True)
            _divide(own, panel.corner, lower=True, transposed=True)
        self._substitute_back(rows)
        return rows.T

    def solve_adjoint(self, block: np.ndarray) -> np.ndarray:
        rows = np.array(block.T.conj(), self.dtype, order="F")
        self.reduce(rows)
        self.flops += rows.size * self.rank
        for panel in reversed(self._panels):
            own = rows[:, panel.start : panel.stop]
            _divide(own, panel.corner, lower=True)
            _subtract(rows[:, : panel.start], own, panel.packed[:, : panel.start])
        return rows.T.conj()

    def completed(self, block: np.ndarray) -> np.ndarray:
        """The null vectors of M that hold ``block`` outside the pivots' columns."""
        rows = np.zeros((block.shape[1], len(self.columns)), self.dtype, "F")
        rows[:, self.rank :] = block.T
        self._substitute_back(rows)
        return np.asfortranarray(rows.T)

    def coupling(self, start: int, stop: int) -> np.ndarray:
        """Those columns of K, for which [K; I] spans the null space of M."""
        rows = np.empty((stop - start, self.rank), self.dtype, "F")
        for panel in self._panels:
            rows[:, panel.start : panel.stop] = -panel.packed[:, self.rank + start : self.rank + stop].T
        self._substitute_back(rows)
        return rows.T

    def upper(self) -> sp.csr_array:
        parts = [sp.csr_array((0, len(self.columns)), dtype=self.dtype)]
        for panel in self._panels:
            rows = np.zeros(panel.packed.shape, self.dtype)
            copy_by_tiles(panel.packed[:, panel.stop :], rows[:, panel.stop :])
            rows[:, panel.start : panel.stop] = np.triu(panel.corner)
            parts.append(compressed(rows))
        return sp.csr_array(sp.vstack(parts, "csr"))

    def _substitute_back(self, rows: np.ndarray) -> None:
        """Solve with U in place. Columns beyond the pivots', if there are any, hold known values."""
        self.flops += len(rows) * self.rank * (2 * rows.shape[1] - self.rank)
        for panel in reversed(self._panels):
            own, later = rows[:, panel.start : panel.stop], slice(panel.stop, rows.shape[1])
            _subtract(own, rows[:, later], panel.packed[:, later], transposed=True)
            _divide(own, panel.corner, lower=False, transposed=True)


def copy_by_tiles(source: np.ndarray, target: np.ndarray) -> None:
    """Between C and Fortran order, NumPy's own copy misses the cache at every entry."""
    if len(source) > source.shape[1]:
        source, target = source.T, target.T
    width = max(_TILE, _TILE**2 // max(1, len(source)))
    for start in range(0, source.shape[1], width):
        target[:, start : start + width] = source[:, start : start + width]


def in_fortran_order(array: np.ndarray) -> np.ndarray:
    """A copy."""
    copy = np.empty(array.shape, array.dtype, "F")
    copy_by_tiles(array, copy)
    return copy


def compressed(dense: np.ndarray) -> sp.csr_array:
    """Quicker than SciPy's own conversion."""
    flat = np.flatnonzero(dense != 0)
    starts = np.searchsorted(flat, dense.shape[1] * np.arange(len(dense) + 1))
    return sp.csr_array((dense.ravel()[flat], flat % max(1, dense.shape[1]), starts), dense.shape)


def _subtract(target: np.ndarray, left: np.ndarray, right: np.ndarray, transposed: bool = False) -> None:
    assert target.flags.f_contiguous
    if target.size and left.size:
        gemm = la.get_blas_funcs("gemm", (target,))
        gemm(-1.0, left, right, 1.0, target, trans_b=transposed, overwrite_c=True)


def _divide(target: np.ndarray, corner: np.ndarray, lower: bool, transposed: bool = False) -> None:
    """From the right, by the corner of L or of U."""
    assert target.flags.f_contiguous
    if target.size:
        trsm = la.get_blas_funcs("trsm", (target,))
        trsm(1.0, corner, target, side=1, lower=lower, trans_a=transposed, diag=lower, overwrite_b=True)
