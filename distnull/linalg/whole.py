"""Moves sparse matrices of int64 between ranks, and to float64, with no digit lost. All is collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator

# Up to here, float64 holds every whole number.
_LARGEST_IN_DOUBLE = 2**53


def is_integer(matrix: np.ndarray | sp.sparray) -> bool:
    """Not collective."""
    return bool(matrix.dtype == np.int64)


def fits_double(comm: Communicator, local: sp.sparray) -> bool:
    """True also of a matrix that is in floating point already."""
    return not comm.any(is_integer(local) and np.any(np.abs(local.data) > _LARGEST_IN_DOUBLE))


def require_fit_for_petsc(comm: Communicator, local: np.ndarray | sp.sparray) -> None:
    if sp.issparse(local) and not fits_double(comm, local):
        raise InputError(
            "PETSc holds float64, which would round this integer basis; .npz, .mtx, .h5 and .mat keep it"
        )


def scattered(comm: Communicator, matrix: sp.sparray | None, offsets: np.ndarray) -> RowBlock:
    """Rank 0's matrix, with its rows laid out by ``offsets``."""
    columns = comm.broadcast(None if matrix is None else matrix.shape[1])
    rows = sp.csr_array((0, columns), dtype=np.int64) if comm.rank else sp.csr_array(matrix)
    return RowBlock(rows, comm.offsets(rows.shape[0]), comm).redistributed(offsets)


def transposed(rows: RowBlock) -> RowBlock:
    """Each number travels as a complex one, whose parts are its upper and lower 32 bits."""
    local = rows.local
    halves = (local.data >> 32) + 1j * (local.data & (2**32 - 1))
    flipped = rows.with_local(sp.csr_array((halves, local.indices, local.indptr), local.shape)).transposed()
    local = flipped.local
    values = (local.data.real.astype(np.int64) << 32) + local.data.imag.astype(np.int64)
    return flipped.with_local(sp.csr_array((values, local.indices, local.indptr), local.shape))
