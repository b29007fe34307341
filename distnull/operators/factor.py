"""The rational filter δ²/(σ² + δ²), by a sparse factorization. It does not care how A is conditioned.

For semi-definite A it is δ/(σ + δ), by the much cheaper Cholesky factorization of A + δI.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.kernels.cholesky import column_counts
from distnull.operators.filter import Filter, Indefinite, Unusable
from distnull.operators.operator import FOREIGN_COST, Frame, Operator
from distnull.storage import blocks
from distnull.storage.matrix import ArrayMap, SparseMatrix
from distnull.storage.rows import RowBlock

# Each application leaves an error of about eps/δ, so δ stays this far above eps, relative to ‖A‖.
SMALLEST_SHIFT = 1e-13
_GAIN_PER_STEP = 1e-5
_BYTES_PER_ENTRY = 32  # of the Cholesky pattern: L and U, their indices and slack
_PIVOTING_GROWTH = 4


class RationalFilter(Filter):
    """``matrix`` is A as the groups of ``frame`` hold it. A group of several ranks uses MUMPS."""

    def __init__(
        self, matrix: SparseMatrix, frame: Frame, psd: bool, shift: float, spend: Callable[[int], None]
    ):
        self._matrix, self._psd, self._shift, self._spend = matrix, psd, shift, spend
        self._solve = _factor(matrix.rows.shifted(shift) if psd else _augmented(matrix, shift), psd, frame)
        cost = FOREIGN_COST * sum(matrix.shape)
        self.operator = Operator(
            "factor", frame, self._product, self._dual, cost, 1 if psd else 2, ceiling=1.0
        )

    def products(self, reduction: float) -> int:
        return max(2, math.ceil(math.log(reduction) / math.log(_GAIN_PER_STEP)))

    def purify(self, block: np.ndarray, reduction: float, rough: bool = False) -> None:
        steps = self.products(reduction)

        def work(columns: np.ndarray, place: np.ndarray) -> None:
            x = panels.pack(columns)
            correction = panels.like(x)
            for _ in range(steps):
                self._product(x, correction)
                x -= correction
            panels.unpack(x, place)

        for batch in self.operator.batches(block.shape[1], 64):
            self._spend(steps * (batch.stop - batch.start))
            self.operator.map(work, block[:, batch], block[:, batch])

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        self._spend(block.shape[1])

        def work(columns: np.ndarray, solution: np.ndarray, dual: np.ndarray) -> None:
            dual[...], solution[...] = self._solve_normal(columns)

        return self._map_solve(work, block, panels.DOUBLE_WIDTH)

    def _product(self, x: np.ndarray, out: np.ndarray) -> None:
        image = self._matrix.image(x)
        out[...] = self._solve(image) if self._psd else self._solve_augmented(image, np.zeros_like(x))[1]

    def _dual(self, x: np.ndarray) -> np.ndarray:
        return self._solve_normal(x)[0]

    def _solve_normal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w with Aᵀw ≈ x, and the z behind it."""
        if self._psd:
            solution = self._solve(x)
            return solution, solution
        dual, solution = self._solve_augmented(np.zeros((self._matrix.local_shape[0], x.shape[1])), x)
        return dual, solution / -self._shift

    def _solve_augmented(self, top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stacked = blocks.empty(len(top) + len(bottom), top.shape[1])
        stacked[: len(top)], stacked[len(top) :] = top, bottom
        solution = self._solve(stacked)
        return solution[: len(top)], solution[len(top) :]


def predicted_size(matrix: SparseMatrix, psd: bool, memory: int) -> tuple[float, float]:
    """Bytes and flops of the factorization, or infinity if it exceeds ``memory``. Collective."""
    bytes_per_entry = _BYTES_PER_ENTRY * (1 if psd else _PIVOTING_GROWTH)
    if 4 * _BYTES_PER_ENTRY * matrix.nnz > memory / matrix.comm.size:
        return math.inf, math.inf
    whole = matrix.rows.fetch(0, matrix.shape[0] if matrix.comm.rank == 0 else 0)

    def count() -> tuple[float, float]:
        pattern = abs(whole) + abs(whole).T if psd else sp.bmat([[None, abs(whole)], [abs(whole).T, None]])
        order = _fill_reducing_order(pattern)
        counts = column_counts(sp.csr_matrix(pattern)[order][:, order], memory // bytes_per_entry)
        if counts is None:
            return math.inf, math.inf
        return float(bytes_per_entry * counts.sum()), float(2 * np.sum(counts.astype(float) ** 2))

    return matrix.comm.on_root(count)


def _fill_reducing_order(pattern: sp.spmatrix) -> np.ndarray:
    """SciPy offers COLAMD only inside a factorization, so run one that drops every entry."""
    from scipy.sparse.linalg import spilu

    dominant = sp.csc_matrix(pattern.sign() * 1e-12 + sp.identity(pattern.shape[0]))
    return np.argsort(spilu(dominant, drop_tol=0.5, fill_factor=1, panel_size=1, relax=1).perm_c)


def _augmented(matrix: SparseMatrix, shift: float) -> RowBlock:
    """[[δI, A], [Aᵀ, -δI]], numbered so that each rank's unknowns of both kinds lie together."""
    rows, columns, rank = matrix.row_offsets, matrix.column_offsets, matrix.comm.rank

    def of_row(index: np.ndarray) -> np.ndarray:
        return index + columns[rank]

    def of_column(index: np.ndarray) -> np.ndarray:
        return index + rows[np.searchsorted(columns, index, side="right")]

    entries = matrix.rows.local.tocoo()
    i, j = of_row(entries.row.astype(np.int64) + rows[rank]), of_column(entries.col.astype(np.int64))
    top, bottom = of_row(np.arange(*rows[rank : rank + 2])), of_column(np.arange(*columns[rank : rank + 2]))
    values = np.concatenate(
        [entries.data, entries.data, np.full(len(top), shift), np.full(len(bottom), -shift)]
    )
    indices = np.concatenate([i, j, top, bottom]), np.concatenate([j, i, top, bottom])
    size = sum(matrix.shape)
    return RowBlock.assemble(matrix.comm, (size, size), *indices, values).redistributed(rows + columns)


def _factor(system: RowBlock, definite: bool, frame: Frame) -> ArrayMap:
    try:
        if system.comm.size > 1:
            from distnull.storage import petsc

            solve, negative_pivots = petsc.mumps_solver(system)
        else:
            with frame.groups.comm.together():
                solve, negative_pivots = _superlu(system.local, definite)
    except (ArithmeticError, MemoryError, RuntimeError) as error:
        raise Unusable(f"the factorization failed ({str(error) or 'out of memory'})") from None
    if frame.groups.comm.any(definite and negative_pivots):
        raise Indefinite
    return solve


def _superlu(system: sp.csr_matrix, definite: bool) -> tuple[ArrayMap, int]:
    from scipy.sparse.linalg import splu

    if not definite:
        return splu(system.tocsc()).solve, 0
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve, int(np.sum(factors.U.diagonal() < 0))
