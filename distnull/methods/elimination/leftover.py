"""Finds the pivots of the left-over matrix S, at a cost that grows with its rank. One process.

Each round asks random null vectors of the pivots so far which rows they do not yet satisfy, picks independent
ones among these from a sketch, forms them, and eliminates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.kernels import elimination as kernels
from distnull.kernels.elimination import ADJOINT, LANES
from distnull.linalg import blocks
from distnull.methods.elimination.peeling import Peeled

FIRST_BATCH, LAST_BATCH = 32, 64
# A value counts if it is this many times its own round-off.
_ABOVE_NOISE = 32.0
# Rows that fall this far below their batch wait for the next one, which measures the noise again.
_BATCH_RANGE = 1e-6
_CANCELLED = 2.0**-49


@dataclass
class _Batch:
    """Rows of U in S[rows] = L U."""

    columns: np.ndarray  # of the pivots, among the active ones
    upper: np.ndarray  # transposed
    corner: np.ndarray  # U at ``columns``
    lower: np.ndarray  # this batch's rows of L, up to the diagonal


class LeftOver:
    """An LU factorization of some ``rows`` of S, which ``extend`` grows until it accounts for all of them."""

    def __init__(self, peeled: Peeled, threshold: float, seed: int) -> None:
        self._peeled, self._threshold = peeled, threshold
        self._random, self._dtype = np.random.default_rng(seed), peeled.triangle.dtype
        self._one = peeled.rules.one if peeled.rules.only_whole else 0.0
        self._batches: list[_Batch] = []
        self._tolerance = threshold
        self.rows = np.zeros(0, np.int32)
        self.active = np.arange(peeled.free, dtype=np.int32)  # the columns of S that are not zero
        self.unsatisfied = np.arange(peeled.rest if peeled.free else 0, dtype=np.int32)
        self._find_unsatisfied()
        if len(self.unsatisfied):
            self._weigh_columns()

    @property
    def rank(self) -> int:
        return len(self.rows)

    @property
    def most_missing(self) -> int:
        """A bound on the pivots still to come."""
        return min(len(self.unsatisfied), len(self.active) - self.rank)

    @property
    def columns(self) -> np.ndarray:
        """Of the pivots."""
        return self.active[np.concatenate([self.rows[:0], *(batch.columns for batch in self._batches)])]

    def extend(self) -> None:
        count = min(LAST_BATCH if self._batches else FIRST_BATCH, self.most_missing)
        chosen = self.unsatisfied if len(self.unsatisfied) <= LAST_BATCH else self._independent_rows(count)
        formed = self._peeled.left_over_adjoint_times(np.eye(len(chosen)), chosen, self.active)
        formed = formed.conj() if self._dtype.kind == "c" else formed
        sizes = np.sqrt(_squared_norms(formed.T))
        earlier = [self._reduce(formed, batch) for batch in self._batches]
        tolerance = max(self._tolerance, _BATCH_RANGE * np.sqrt(_squared_norms(formed.T).max()))
        taken, columns, own = kernels.eliminate_rows(formed.T, self._weights, self._one, tolerance)
        if not len(taken):
            self.unsatisfied = self.unsatisfied[:0]
            return
        upper = np.asfortranarray(formed[:, taken])
        pivots = upper[columns, np.arange(len(taken))]
        upper[np.abs(upper) <= _CANCELLED * np.minimum(sizes[taken], np.abs(pivots) / _BATCH_RANGE)] = 0
        lower = np.hstack([*(part.T[taken] for part in earlier), own])
        self._batches.append(_Batch(columns, upper, np.asfortranarray(upper[columns].T), lower))
        self.rows = np.concatenate([self.rows, chosen[taken]])
        self.unsatisfied = np.setdiff1d(self.unsatisfied, chosen[taken], assume_unique=True)
        self._find_unsatisfied()

    def upper(self) -> sp.csr_array:
        """U, over all the columns of S."""
        empty = sp.csr_array((0, len(self.active)), dtype=self._dtype)
        rows = sp.vstack([empty, *(_sparse(batch.upper.T) for batch in self._batches)], "csr")
        return sp.csr_array(
            (rows.data, self.active[rows.indices], rows.indptr), (self.rank, self._peeled.free)
        )

    def packed(self) -> np.ndarray:
        """L and U of S[rows, columns] in one array, as LAPACK has them."""
        both, start = np.zeros((self.rank, self.rank), self._dtype, "F"), 0
        columns = np.searchsorted(self.active, self.columns)
        for batch in self._batches:
            stop = start + len(batch.columns)
            both[start:stop, :stop] = np.tril(batch.lower, start - 1)
            both[start:stop, start:] += batch.upper[columns[start:]].T
            start = stop
        return both

    def _find_unsatisfied(self) -> None:
        if not self.most_missing:
            self.unsatisfied = self.unsatisfied[:0]
            return
        probes, rows = _twins(self._draw(len(self.active), LANES // 2)), self.unsatisfied
        if self._batches:
            # One step of refinement, so that the errors of L and U do not pass for rank.
            self._substitute(probes)
            self._substitute(probes, self._peeled.left_over_times(probes, self.active, self.rows))
        sizes, noise = _size_and_noise(self._peeled.left_over_times(probes, self.active, rows))
        self._tolerance = max(self._threshold, _ABOVE_NOISE * noise.max())
        self.unsatisfied, self._sizes = rows[sizes > self._tolerance], sizes[sizes > self._tolerance]

    def _weigh_columns(self) -> None:
        """Set the zero columns aside. Pivots should prefer those whose column of Z is short."""
        peeled, rows = self._peeled, self.unsatisfied
        probes = _twins(self._draw(len(rows), LANES // 2))
        sizes, noise = _size_and_noise(peeled.left_over_adjoint_times(probes, rows, self.active))
        self.active = self.active[~(sizes <= 2 * noise)]
        n = peeled.shape[1]
        images = peeled.triangle.solve(ADJOINT, self._draw(n, LANES), np.arange(n), self.active, n)
        self._weights = 1 / np.maximum(1, _squared_norms(images) / LANES)

    def _independent_rows(self, count: int) -> np.ndarray:
        probes = self._draw(len(self.active), count)
        self._substitute(probes)
        sketch = self._peeled.left_over_times(probes, self.active, self.unsatisfied)
        tolerances = np.full(len(sketch), self._tolerance)
        if self._one:
            # Short rows are the ones with unit entries, and whole numbers have no round-off to fear.
            scale = np.maximum(self._sizes, self._one) ** -2
            sketch *= scale[:, None]
            tolerances *= scale
        factors, swaps, _ = la.get_lapack_funcs("getrf", (sketch,))(sketch, overwrite_a=True)
        rows = np.arange(len(sketch))
        for step, other in enumerate(swaps):
            rows[step], rows[other] = rows[other], rows[step]
        counted = np.flatnonzero(np.abs(factors.diagonal()) > tolerances[rows[:count]])
        return self.unsatisfied[rows[: counted.max(initial=0) + 1]]

    def _reduce(self, formed: np.ndarray, batch: _Batch) -> np.ndarray:
        """Clear a batch's columns from transposed rows. Returns the multipliers, transposed."""
        multipliers = la.solve_triangular(batch.corner, formed[batch.columns], "T", check_finite=False)
        if multipliers.any():
            gemm = la.get_blas_funcs("gemm", (formed,))
            gemm(-1.0, batch.upper, multipliers, 1.0, formed, overwrite_c=True)
            formed[batch.columns] = 0
        return multipliers

    def _substitute(self, probes: np.ndarray, residual: np.ndarray | None = None) -> None:
        """Set the pivots' entries so that U probes = 0; or correct them for ``residual`` = S[rows] probes."""
        rights, change = [], probes
        if residual is not None:
            change, start = np.zeros_like(probes), 0
            for batch in self._batches:
                stop = start + len(batch.columns)
                right = residual[start:stop] - blocks.times(batch.lower[:, :start], residual[:start])
                residual[start:stop] = la.solve_triangular(
                    batch.lower[:, start:], right, lower=True, check_finite=False
                )
                rights.append(residual[start:stop])
                start = stop
        for batch in reversed(self._batches):
            change[batch.columns] = 0
            right = la.get_blas_funcs("gemm", (change,))(1.0, batch.upper, change, trans_a=1)
            right += rights.pop() if rights else 0
            change[batch.columns] = -la.solve_triangular(batch.corner, right, check_finite=False)
        if residual is not None:
            probes += change

    def _draw(self, rows: int, columns: int) -> np.ndarray:
        """Of variance 1."""
        block = self._random.random((columns, rows)).T
        block -= 0.5
        block *= 12**0.5
        return block.astype(self._dtype, copy=False)


def _twins(block: np.ndarray) -> np.ndarray:
    """The block and a multiple of it, which rounds differently."""
    return np.asfortranarray(np.hstack([block, block * np.pi]))


def _size_and_noise(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the images of twins: each row's norm, and its round-off."""
    half = images.shape[1] // 2
    first, second = images[:, :half], images[:, half:]
    second /= np.pi
    second -= first
    return np.sqrt(_squared_norms(first) / half), np.sqrt(_squared_norms(second) / half)


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows.conj() if rows.dtype.kind == "c" else rows).real


def _sparse(dense: np.ndarray) -> sp.csr_array:
    """Quicker than SciPy's own conversion."""
    flat = np.flatnonzero(dense != 0)
    starts = np.searchsorted(flat, dense.shape[1] * np.arange(len(dense) + 1))
    return sp.csr_array((dense.ravel()[flat], flat % dense.shape[1], starts), dense.shape)
