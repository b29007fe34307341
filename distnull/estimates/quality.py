"""‖AV‖₂ and ‖VᵀV - I‖₂. Where they are dear, a few products estimate them from below."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from distnull.linalg import blocks
from distnull.linalg.norms import block_norm, is_cheap_to_measure, orthogonality_defect, sketched_defect
from distnull.parallel.comm import Communicator
from distnull.problem.problem import Problem

_PROBES = 8

SmallMap = Callable[[np.ndarray], np.ndarray]


def orthogonality(comm: Communicator, vectors: np.ndarray) -> float:
    """‖VᵀV - I‖₂. Collective."""
    if is_cheap_to_measure(comm.sum(len(vectors)), vectors.shape[1]):
        return orthogonality_defect(comm, vectors)
    return sketched_defect(comm, vectors, _probes(vectors.shape[1]))[0]


def residual(problem: Problem, vectors: np.ndarray, norms: np.ndarray | None = None) -> float:
    """‖AV‖₂. Collective.

    ``norms`` are each vector's ‖Av‖. If they put it far below the threshold, a rougher estimate will do.
    """
    comm, matrix, count = problem.comm, problem.matrix, vectors.shape[1]
    if is_cheap_to_measure(matrix.shape[0], count):
        return block_norm(comm, matrix.times(vectors))

    if norms is not None and len(norms) == count and np.linalg.norm(norms) <= 0.1 * problem.threshold:
        # One step of the power method, from the largest images.
        largest = np.argsort(norms)[-_PROBES:]
        images = matrix.times(np.asfortranarray(vectors[:, largest]))
        images /= np.maximum(blocks.column_norms(comm, images), 1e-300)
        return comm.broadcast(
            float(la.norm(blocks.inner(comm, vectors, matrix.transposed_times(images)), axis=0).max())
        )

    def squared(small: np.ndarray) -> np.ndarray:
        return blocks.inner(
            comm, vectors, matrix.transposed_times(matrix.times(blocks.times(vectors, small)))
        )

    return _norm_estimate(comm, count, squared, steps=3) ** 0.5


def _probes(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_PROBES, rows)).T


def _norm_estimate(comm: Communicator, count: int, symmetric: SmallMap, steps: int) -> float:
    """From below: the norm of the map on a block Krylov space."""
    block = _probes(count)
    space, images = np.zeros((len(block), 0)), []
    for _ in range(steps):
        (space,) = comm.agreed(la.qr(np.hstack([space, block]), mode="economic", check_finite=False)[0])
        block = symmetric(space[:, -_PROBES:])
        images.append(block)
    return comm.broadcast(float(la.svdvals(np.hstack(images), check_finite=False)[0]))
