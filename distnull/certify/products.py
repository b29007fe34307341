"""Products with the user's matrix that come with a bound on their error. Every method is collective."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.certify import chance
from distnull.linalg import blocks
from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.linalg.rows import RowBlock
from distnull.problem.problem import EPS

UNIT_ROUNDOFF = EPS / 2
# The square of a smaller number can underflow, and so vanish from a norm.
UNDERFLOW = 1e-150
TRANSPOSE_PROBES = 32
_NARROW = 16


class Product(NamedTuple):
    block: np.ndarray
    errors: np.ndarray  # for each column, a bound on its distance from the exact one

    @property
    def error(self) -> float:
        """A bound on the 2-norm of the whole error."""
        return float(np.linalg.norm(self.errors))


class CheckedProducts(ABC):
    norm_bound: float  # on ‖A‖₂, from above; it can be far too high
    roundoff = 0.0  # bounds the error of a plain product with a unit vector

    @abstractmethod
    def entry_error(self, norm: float) -> float:
        """A bound on the 2-norm of the difference between this matrix, of that norm, and the user's."""

    @abstractmethod
    def times(self, block: np.ndarray, precise: bool = False) -> Product:
        """With ``precise``, the error may be far smaller, at three times the cost."""

    @abstractmethod
    def transposed_times(self, block: np.ndarray, precise: bool = False) -> Product:
        """The same with Aᵀ."""

    @abstractmethod
    def image_norms(self, block: np.ndarray) -> np.ndarray:
        """Those of the columns of a plain product, which is not stored."""

    def image_error(self, block: np.ndarray, norm: float) -> float:
        """A bound on the Frobenius norm of that product's error, for a block of at most that 2-norm."""
        return math.sqrt(block.shape[1]) * UNDERFLOW


def summation_error(terms: int) -> float:
    """Higham's γ: an inner product of that length errs by at most γ |x|ᵀ|y|, in any order of summation."""
    return terms * UNIT_ROUNDOFF / (1 - terms * UNIT_ROUNDOFF)


class StoredProducts(CheckedProducts):
    """Errors follow from the worst case of round-off. The entries must be below 1 in size."""

    def __init__(self, matrix: SparseMatrix, entry_roundoff: float = 0.0) -> None:
        self._matrix, self._comm = matrix, matrix.comm
        self.norm_bound, self._longest_row, self._longest_column = _magnitude(matrix.rows)
        self._entry_error = entry_roundoff * self.norm_bound
        self.roundoff = summation_error(1 + self._longest_row) * self.norm_bound

    def entry_error(self, norm: float) -> float:
        return self._entry_error

    def times(self, block: np.ndarray, precise: bool = False) -> Product:
        return self._product(block, precise, transposed=False)

    def transposed_times(self, block: np.ndarray, precise: bool = False) -> Product:
        return self._product(block, precise, transposed=True)

    def image_norms(self, block: np.ndarray) -> np.ndarray:
        """By the kernels. On ranks, PETSc checks a sample."""
        norms, step = self._matrix.image_norms(block), max(1, block.shape[1] // 4)
        if self._comm.size == 1:
            return norms
        sample = self.times(np.asfortranarray(block[:, ::step]))
        sizes = blocks.column_norms(self._comm, sample.block)
        if np.all(np.abs(sizes - norms[::step]) <= 2 * sample.errors + 1e-6 * sizes):
            return norms
        runs = (block[:, start : start + _NARROW] for start in range(0, block.shape[1], _NARROW))
        return np.concatenate([blocks.column_norms(self._comm, self.times(run).block) for run in runs])

    def image_error(self, block: np.ndarray, norm: float) -> float:
        """Row i errs by at most γᵢ Σⱼ|aᵢⱼ|‖vⱼ‖, over the block's rows vⱼ. That spares the short rows."""
        matrix, simple = self._matrix, self.roundoff * math.sqrt(block.shape[1]) * norm
        if simple > 0.1 * EPS * max(matrix.shape):
            local = matrix.rows.local
            absolute = SparseMatrix(matrix.rows.with_local(abs(local)), matrix.column_offsets)
            sums = absolute.times(np.sqrt(np.einsum("ij,ij->i", block, block))[:, None])
            sums *= 1.01 * UNIT_ROUNDOFF * (1 + np.diff(local.indptr))[:, None]
            simple = min(simple, float(blocks.column_norms(self._comm, sums)[0]))
        return simple + super().image_error(block, norm)

    def times_sparse(self, local: sp.sparray) -> tuple[sp.csr_array, float]:
        """A Z for a sparse Z, by the same splitting, and a bound on the 2-norm of its error."""
        comm, (leading, trailing, trailing_bound) = self._comm, self._split
        whole = sp.csr_array(local) if comm.size == 1 else sp.vstack(comm.allgather(local.tocsr()), "csr")
        high = whole.copy()
        high.data = leading_bits(whole.data, math.frexp(np.abs(whole.data).max(initial=0))[1] - self._bits)
        low = whole - high
        result = leading.rows.local @ high
        rest = [leading.rows.local @ low] if low.nnz else []
        rest += [] if trailing is None else [trailing.rows.local @ whole]
        if rest:
            result = result + sum(rest[1:], rest[0])
        sizes = self.norm_bound * np.linalg.norm(low.data) + trailing_bound * np.linalg.norm(whole.data)
        error = summation_error(1 + self._longest_row) * comm.max(float(sizes))
        return result, error + EPS * math.sqrt(comm.sum(float(np.sum(result.data**2)))) + UNDERFLOW

    def _product(self, block: np.ndarray, precise: bool, transposed: bool) -> Product:
        def multiply(matrix: SparseMatrix, x: np.ndarray) -> np.ndarray:
            return matrix.reference_transposed_times(x) if transposed else self._image(matrix, x)

        gamma = summation_error(1 + (self._longest_column if transposed else self._longest_row))
        sizes = blocks.column_norms(self._comm, block)
        if not precise:
            return Product(multiply(self._matrix, block), gamma * self.norm_bound * sizes + UNDERFLOW)
        # Ozaki's splitting: the leading bits of A and of x multiply and add up with no round-off at all.
        leading, trailing, trailing_bound = self._split
        high = leading_bits(block, np.frexp(2 * sizes)[1] - self._bits)
        low = block - high
        rest = multiply(leading, low)
        if trailing is not None:
            rest += multiply(trailing, block)
        result = multiply(leading, high) + rest
        errors = gamma * (self.norm_bound * blocks.column_norms(self._comm, low) + trailing_bound * sizes)
        return Product(result, errors + EPS * blocks.column_norms(self._comm, result) + UNDERFLOW)

    def _image(self, matrix: SparseMatrix, block: np.ndarray) -> np.ndarray:
        """Under MPI, PETSc's product is several times slower, so it only checks that of a wide block."""
        comm, width = self._comm, block.shape[1]
        if comm.mpi is None or width <= _NARROW:
            return matrix.reference_times(block)
        image, weights = matrix.times(block), np.cos(np.arange(width))[:, None]
        mismatch = matrix.reference_times(blocks.times(block, weights)) - blocks.times(image, weights)
        size = self.norm_bound * blocks.column_norms(comm, block).sum()
        agree = (
            blocks.column_norms(comm, mismatch)[0] <= 2 * summation_error(self._longest_row + width) * size
        )
        return image if agree else matrix.reference_times(block)

    @property
    def _bits(self) -> int:
        return (53 - max(self._longest_row, self._longest_column).bit_length()) // 2

    @cached_property
    def _split(self) -> tuple[SparseMatrix, SparseMatrix | None, float]:
        matrix, local = self._matrix, self._matrix.rows.local
        high = leading_bits(local.data, -self._bits)
        if not self._comm.any(np.any(high != local.data)):
            return matrix, None, 0.0
        parts = [
            matrix.rows.with_local(sp.csr_array((values, local.indices, local.indptr), local.shape))
            for values in (high, local.data - high)
        ]
        leading, trailing = (SparseMatrix(part, matrix.column_offsets) for part in parts)
        return leading, trailing, _magnitude(parts[1])[0]


class FreeProducts(CheckedProducts):
    """An operator is what its products say, to their measured precision. Its transpose is not believed.

    If the transposed product of w errs by e, then Xᵀe = Xᵀ(Aᵀw) - (AX)ᵀw needs no second transposed product,
    and for a Gaussian X it is rarely much shorter than e.
    """

    def __init__(self, matrix: Matrix, roundoff: float, probes: np.ndarray, level: float) -> None:
        """The tests with the Gaussian ``probes`` share the chance of error ``level``."""
        self._matrix, self._comm, self._product_roundoff = matrix, matrix.comm, roundoff
        self._probes, self._images = probes, matrix.reference_times(probes)
        self._level, self._tests = level, 0
        size = float(np.linalg.norm(blocks.column_norms(matrix.comm, self._images)))
        self.norm_bound = size / self._least_lengths(1)[0]

    def entry_error(self, norm: float) -> float:
        return self._product_roundoff / 2 * norm

    def times(self, block: np.ndarray, precise: bool = False) -> Product:
        return Product(self._matrix.reference_times(block), np.full(block.shape[1], UNDERFLOW))

    def transposed_times(self, block: np.ndarray, precise: bool = False) -> Product:
        result = self._matrix.reference_transposed_times(block)
        sketch = blocks.inner(self._comm, self._probes, result) - blocks.inner(
            self._comm, self._images, block
        )
        return Product(result, np.linalg.norm(sketch, axis=0) / self._least_lengths(block.shape[1]))

    def image_norms(self, block: np.ndarray) -> np.ndarray:
        return self._matrix.image_norms(block)

    def _least_lengths(self, count: int) -> np.ndarray:
        self._tests += count
        level = chance.share_of(self._level, self._tests)
        return np.full(count, chance.least_length(TRANSPOSE_PROBES, level))


def leading_bits(values: np.ndarray, exponent: np.ndarray | int) -> np.ndarray:
    """Rounded toward zero, to multiples of two to that power."""
    unit = np.ldexp(1.0, np.maximum(exponent, -1000))
    result = values * (1 / unit)
    np.trunc(result, out=result)
    result *= unit
    return result


def _magnitude(rows: RowBlock) -> tuple[float, int, int]:
    """Bounds on the 2-norm of the entries' absolute values, and on the lengths of rows and of columns."""
    comm, local = rows.comm, rows.local
    sizes, lengths = np.abs(local.data), np.diff(local.indptr)
    # On ranks, an array over all columns would not shrink as ranks are added.
    columns = local.indices if comm.size == 1 else np.unique(local.indices, return_inverse=True)[1]
    row_sum = np.add.reduceat(sizes, local.indptr[:-1][lengths > 0]).max() if local.nnz else 0.0
    own = np.bincount(columns, sizes).max(initial=0), np.bincount(columns).max(initial=0), np.sum(sizes**2)
    column_sum, longest_column, squares = comm.sum(np.array(own, float))
    longest_row = int(comm.max(lengths.max(initial=0)))
    bound = math.sqrt(min(comm.max(float(row_sum)) * column_sum, squares))
    return bound * (1 + summation_error(4 + comm.sum(local.nnz))), longest_row, int(longest_column)
