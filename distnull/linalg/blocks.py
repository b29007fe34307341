"""Level-3 BLAS on blocks: tall Fortran-ordered arrays whose rows are spread over the ranks.

Functions that take a communicator are collective, with one allreduce each. All products go through
SciPy's BLAS, which works in place; NumPy may bring a second one whose threads would compete with it.
Blocks of float32 are worked on in float32, and their inner products come back as float64.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from distnull.parallel.comm import Communicator

ArrayMap = Callable[[np.ndarray], np.ndarray]

_CHUNK_BYTES = 2**23
_SLAB = 64


def empty(rows: int, columns: int) -> np.ndarray:
    return np.empty((rows, columns), order="F")


def is_single(x: np.ndarray) -> bool:
    return x.dtype == np.float32


def inner(comm: Communicator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """xᵀy"""
    comm.profile.counts["dense_flops"] += 2 * x.size * y.shape[1]
    if not (x.size and y.size):
        return comm.sum(np.zeros((x.shape[1], y.shape[1]), order="F"))
    gemm = blas.sgemm if is_single(x) and is_single(y) else blas.dgemm
    return comm.sum(gemm(1.0, x, y, trans_a=True).astype(np.float64, copy=False))


def gram(comm: Communicator, x: np.ndarray) -> np.ndarray:
    """The upper triangle of xᵀx."""
    comm.profile.counts["dense_flops"] += x.size * x.shape[1]
    if not x.size:
        return comm.sum(np.zeros((x.shape[1],) * 2, order="F"))
    syrk = blas.ssyrk if is_single(x) else blas.dsyrk
    return comm.sum(syrk(1.0, x, trans=True).astype(np.float64, copy=False))


def column_norms(comm: Communicator, x: np.ndarray) -> np.ndarray:
    return np.sqrt(comm.sum(np.einsum("ij,ij->j", x, x)))


def times(x: np.ndarray, small: np.ndarray) -> np.ndarray:
    if not (x.size and small.size):
        return np.zeros((len(x), small.shape[1]), np.result_type(x, small), order="F")
    return blas.get_blas_funcs("gemm", (x, small))(1.0, x, small)


def subtract(comm: Communicator, y: np.ndarray, x: np.ndarray, small: np.ndarray) -> None:
    """y -= x small. Sends nothing."""
    assert y.flags.f_contiguous
    comm.profile.counts["dense_flops"] += 2 * x.size * y.shape[1]
    if x.size and y.size:
        (blas.sgemm if is_single(y) else blas.dgemm)(-1.0, x, small, 1.0, y, overwrite_c=True)


def project_out(comm: Communicator, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Remove from x its part in the span of an orthonormal basis, and return that part's coefficients."""
    with comm.profile.phase("orthogonalization"):
        coefficients = inner(comm, basis, x)
        subtract(comm, x, basis, coefficients)
    return coefficients


def times_upper(comm: Communicator, x: np.ndarray, upper: np.ndarray) -> None:
    """x = x upper. Sends nothing."""
    assert x.flags.f_contiguous
    comm.profile.counts["dense_flops"] += x.size * x.shape[1]
    if x.size:
        (blas.strmm if is_single(x) else blas.dtrmm)(1.0, upper, x, side=1, overwrite_b=True)


def rotate(comm: Communicator, x: np.ndarray, small: np.ndarray) -> None:
    """Overwrite the first columns of x with x small, a few rows at a time. Sends nothing."""
    comm.profile.counts["dense_flops"] += 2 * x.size * small.shape[1]
    small = np.asfortranarray(small, x.dtype if is_single(x) else None)
    step = max(256, _CHUNK_BYTES // (x.itemsize * max(1, x.shape[1])))
    for start in range(0, len(x), step):
        x[start : start + step, : small.shape[1]] = times(x[start : start + step], small)


def rotate_by_root(comm: Communicator, x: np.ndarray, small: np.ndarray | None, columns: int) -> None:
    """``rotate`` by a matrix that rank 0 alone has. If that is larger than x, it comes in slabs."""
    width = x.shape[1]
    longest = comm.largest(len(x))[0]
    step = columns if comm.size == 1 or width <= longest else max(_SLAB, longest // 4)

    def slab(start: int) -> np.ndarray:
        if comm.rank == 0 and small is not None:
            part = np.asfortranarray(small[:, start : start + step], x.dtype)
        else:
            part = np.empty((width, min(step, columns - start)), x.dtype, order="F")
        comm.broadcast_into(part)
        return part

    if step >= columns:
        rotate(comm, x, slab(0))
        return
    comm.profile.counts["dense_flops"] += 2 * x.size * columns
    original = x.copy(order="F")
    for start in range(0, columns, step):
        x[:, start : min(start + step, columns)] = times(original, slab(start))
