"""Complex problems in real arithmetic: each entry of a vector becomes its real and imaginary parts in turn.

The real form has every singular value twice, so a complex null vector v gives two real ones, v and iv.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.linalg import blocks, qr
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator

_SLAB = 64


def real_form(rows: RowBlock) -> RowBlock:
    local = sp.kron(rows.local.real, sp.identity(2), "csr") + sp.kron(
        rows.local.imag, [[0, -1], [1, 0]], "csr"
    )
    return RowBlock(sp.csr_array(local), 2 * rows.offsets, rows.comm)


def on_real_form(function: ArrayMap) -> ArrayMap:
    def real_function(block: np.ndarray) -> np.ndarray:
        result = np.asfortranarray(function(block[0::2] + 1j * block[1::2]), np.complex128)
        return as_real(result)

    return real_function


def as_real(block: np.ndarray) -> np.ndarray:
    """A view of a Fortran-ordered complex block."""
    return block.ravel(order="F").view(np.float64).reshape((2 * len(block), block.shape[1]), order="F")


def as_complex(block: np.ndarray) -> np.ndarray:
    """A view of a Fortran-ordered real block."""
    return block.ravel(order="F").view(np.complex128).reshape((len(block) // 2, block.shape[1]), order="F")


def pair_up(comm: Communicator, block: np.ndarray) -> int:
    """Turn an orthonormal real basis into a complex one in its first columns, and count them. Collective."""
    if not block.shape[1]:
        return 0
    vectors = as_complex(block)
    gram, rotation = _gram_on_root(comm, vectors), None
    with comm.together():
        if comm.rank == 0:
            values, rotation = qr.eigenpairs(gram)
            # A direction that lies in the real span with its multiple by i has eigenvalue 2, and its twin 0.
            kept = values > 0.5
            rotation = rotation[:, kept] / np.sqrt(values[kept])
    count = comm.largest(0 if rotation is None else rotation.shape[1])[0]
    blocks.rotate_by_root(comm, vectors, rotation, count)
    return count


def _gram_on_root(comm: Communicator, x: np.ndarray) -> np.ndarray:
    """The lower triangle of xᴴx on rank 0. The other ranks hold a few of its columns at a time."""
    width = x.shape[1]
    gram = np.zeros((width if comm.rank == 0 else 0,) * 2, complex, "F")
    for start in range(0, width, _SLAB):
        rest, slab = x[:, start:], x[:, start : start + _SLAB]
        shape = rest.shape[1], slab.shape[1]
        part = comm.sum(
            la.blas.zgemm(1.0, rest, slab, trans_a=2) if x.size else np.zeros(shape, complex, "F")
        )
        if comm.rank == 0:
            gram[start:, start : start + _SLAB] = part
    return gram
