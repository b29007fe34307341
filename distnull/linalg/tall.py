"""QR of a tall block, real or complex, whose rows are spread over the ranks. All is collective."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from distnull.linalg.qr import local_triangle
from distnull.parallel.comm import Communicator


def triangle(comm: Communicator, block: np.ndarray) -> np.ndarray:
    """R, with the same bits on every rank."""
    return comm.agreed(local_triangle(np.vstack(comm.allgather(local_triangle(block)))))[0]


def orthonormalized(comm: Communicator, vectors: np.ndarray) -> np.ndarray:
    """In two passes. Each column takes parts only of those before it, and the rows never mix."""
    for _ in range(2 if vectors.shape[1] else 0):
        factor = triangle(comm, vectors)
        if len(vectors):
            vectors = la.solve_triangular(factor, vectors.T, trans="T").T
    return vectors
