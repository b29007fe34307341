"""A sparse matrix in the form that the kernels read."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.kernels import native, panels
from distnull.kernels.binding import readable

_PREFETCH_PADDING = 64


class CsrView:
    """Multiplies panels by a SciPy CSR matrix, in its memory. With ``single``, float32 too. Thread-safe."""

    def __init__(self, matrix: sp.csr_array, single: bool = False) -> None:
        self.shape = matrix.shape
        if self.shape[1] >= 2**31:
            raise InputError(f"one rank can use under 2^31 columns, not {self.shape[1]}; use more ranks")
        starts, indices = index_arrays(matrix)
        self.indices = self._placed(indices)
        types = (np.float64, np.float32) if single else (np.float64,)
        rows, columns = self.shape
        self._structs = {
            kind: native.Csr(rows, columns, starts, self.indices, readable(matrix.data, kind))
            for kind in map(np.dtype, types)
        }

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        panels.require_rows(self.shape[0], out)
        native.forward(self._struct(x), x, out)

    def backward(self, x: np.ndarray, out: np.ndarray) -> None:
        panels.require_rows(self.shape[0], x)
        native.backward(self._struct(out), x, out)

    def image_squares(self, x: np.ndarray) -> np.ndarray:
        """‖A x‖² for each column."""
        result = panels.like(x, 1)
        native.image_squares(self._struct(x), x, result)
        return result[0]

    def _placed(self, indices: np.ndarray) -> np.ndarray:
        return indices

    def _struct(self, panel: np.ndarray) -> native.Csr:
        """The matrix in the precision of ``panel``, which has a row for each of its columns."""
        panels.require_rows(self.shape[1], panel)
        if panel.dtype not in self._structs:
            raise TypeError(f"this matrix cannot multiply a panel of {panel.dtype}")
        return self._structs[panel.dtype]


class Csr(CsrView):
    """All the kernels, on a padded copy of the indices."""

    @classmethod
    def triangular(cls, upper: sp.csr_array, single: bool = False) -> Csr:
        """For ``solve_upper`` and ``solve_lower``, which want the diagonal inverted. Overwrites ``upper``."""
        upper.sort_indices()
        upper.data[upper.indptr[:-1]] **= -1
        return cls(upper, single)

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        panels.require_rows(len(x), out)
        native.normal(self._struct(x), x, out)

    def sweep(
        self, weights: np.ndarray, x: np.ndarray, out: np.ndarray, dual: np.ndarray | None = None
    ) -> None:
        """out = x less its symmetric Kaczmarz sweep. Adds to ``dual`` the w for which out = Aᵀw."""
        panels.require_rows(len(x), out)
        panels.require_rows(self.shape[0], weights, dual)
        native.sweep(self._struct(x), weights, x, out, dual)

    def solve_upper(self, x: np.ndarray) -> None:
        """x = U⁻¹x"""
        native.solve_upper(self._struct(x), x)

    def solve_lower(self, x: np.ndarray) -> None:
        """x = U⁻ᵀx"""
        native.solve_lower(self._struct(x), x)

    def _placed(self, indices: np.ndarray) -> np.ndarray:
        return np.pad(indices, _PREFETCH_PADDING)[_PREFETCH_PADDING:-_PREFETCH_PADDING]


def by_length(matrix: sp.csr_array) -> np.ndarray:
    """An order of the rows that suits the kernels.

    Runs of one length spare the branch predictor, and sweeps converge faster on shuffled rows.
    """
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return order[np.argsort(np.diff(matrix.indptr)[order], kind="stable")]


def index_arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Row starts and column indices, in the widths that the C code declares."""
    return readable(matrix.indptr, np.int64), readable(matrix.indices, np.int32)


def kernel_arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``index_arrays`` and the values."""
    return *index_arrays(matrix), readable(matrix.data)


def from_arrays(
    values: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """With 32-bit indices if they fit. SciPy would widen both arrays to the wider, which SuperLU refuses."""
    kind = np.int32 if max(len(indices), *shape) < 2**31 else np.int64
    return sp.csr_array((values, indices.astype(kind, copy=False), starts.astype(kind, copy=False)), shape)


def narrowed(matrix: sp.csr_array) -> sp.csr_array:
    """Sparse arrays keep 64-bit indices that they do not need."""
    if matrix.indices.itemsize == matrix.indptr.itemsize == 4:
        return matrix
    return from_arrays(matrix.data, matrix.indices, matrix.indptr, matrix.shape)
