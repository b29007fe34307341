"""Norms of blocks and of small matrices."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from distnull.linalg import blocks
from distnull.parallel.comm import Communicator

_EXACT_FLOPS = 1e8
_FEW_COLUMNS = 32


def is_cheap_to_measure(rows: int, count: int) -> bool:
    """Whether the Gram matrix of such a block costs next to nothing."""
    return count <= _FEW_COLUMNS or rows * count**2 <= _EXACT_FLOPS


def spectral_norm(upper_triangle: np.ndarray) -> float:
    """Of a symmetric matrix. It is infinite if that is not finite."""
    if not np.isfinite(upper_triangle).all():
        return math.inf
    if not upper_triangle.size:
        return 0.0
    return float(np.abs(la.eigvalsh(upper_triangle, lower=False, check_finite=False)).max())


def block_norm(comm: Communicator, block: np.ndarray) -> float:
    """The 2-norm, which is infinite if the block is not finite. Collective."""
    return comm.broadcast(spectral_norm(blocks.gram(comm, block)) ** 0.5)


def orthogonality_defect(comm: Communicator, vectors: np.ndarray) -> float:
    """‖VᵀV - I‖₂. Collective."""
    return comm.broadcast(spectral_norm(blocks.gram(comm, vectors) - np.eye(vectors.shape[1])))


def sketched_defect(comm: Communicator, vectors: np.ndarray, probes: np.ndarray) -> tuple[float, float]:
    """With E = VᵀV - I and G the ``probes``: ‖E‖₂ from below, and ‖E²G‖₂. Collective."""

    def defect(small: np.ndarray) -> np.ndarray:
        return blocks.inner(comm, vectors, blocks.times(vectors, small)) - small

    q, r = comm.agreed(*la.qr(defect(probes), mode="economic", check_finite=False))
    second = defect(q)
    if not np.isfinite(second).all():
        return math.inf, math.inf
    return comm.broadcast((float(la.norm(second, 2)), float(la.norm(blocks.times(second, r), 2))))
