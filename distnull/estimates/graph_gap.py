"""Estimates a graph Laplacian's smallest nonzero eigenvalue from above, for a small share of a solve."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.certify.candidate import ForestCandidate
from distnull.kernels import panels
from distnull.kernels.graph import flow_potentials, forest_of
from distnull.linalg.matrix import SparseMatrix
from distnull.problem.monitor import Monitor

# Steps are as many as this work allows, in entries, within these limits.
_WORK = 2e7
_STEPS = 3, 200
_SETTLED = 1e-4


def estimate_graph_gap(matrix: SparseMatrix, monitor: Monitor, candidate: ForestCandidate) -> float | None:
    """Rank 0 does the work. Collective."""
    is_root = matrix.comm.rank == 0
    whole = matrix.rows.fetch(0, matrix.shape[0] if is_root else 0)
    return matrix.comm.broadcast(monitor.wait_for(lambda: _lobpcg(whole, candidate) if is_root else None))


def _lobpcg(matrix: sp.csr_array, candidate: ForestCandidate) -> float | None:
    """With one vector, in the complement of the trees' indicators."""
    parents, precondition = candidate.parents, candidate.precondition
    n, diagonal = len(parents), matrix.diagonal()
    forest = forest_of(parents)
    if forest is None or not forest.depths.any():
        return None
    roots = forest.roots.astype(np.intp)
    sizes, sign = np.maximum(np.bincount(roots), 1), np.sign(diagonal[0])

    def centred(x: np.ndarray) -> np.ndarray:
        return x - (np.bincount(roots, x) / sizes)[roots]

    def preconditioned(x: np.ndarray) -> np.ndarray:
        if precondition is None:
            return x / diagonal
        out = panels.empty(n, 1)
        precondition(panels.pack(x[:, None]), out)
        return out[:, 0]

    # Slow modes are smooth on a mesh, and sit at the ends of long branches in a network.
    seeds = [np.arange(float(n)), 1.0 * (np.arange(n) == np.argmin(sign * diagonal))]
    if candidate.dominance is None:
        depths = forest.depths.astype(float)
        seeds = [flow_potentials(matrix, forest.depths), *seeds, depths, (depths / depths.max()) ** 8]
    else:
        seeds = [candidate.dominance.right, *seeds]
    space = np.array([centred(seed) for seed in seeds])
    images = np.array([sign * (matrix @ vector) for vector in space])
    value = np.inf
    for left in reversed(range(int(np.clip(_WORK / (matrix.nnz + 10 * n), *_STEPS)))):
        before, (value, weights) = value, _lowest(space, images)
        if not left or value > (1 - _SETTLED) * before:
            break
        # The iterate, and the step that led to it.
        both = np.array([weights, np.r_[0, weights[1:]]])
        space[:2], images[:2] = both @ space, both @ images
        space, images = space[:3], images[:3]
        space[2] = centred(preconditioned(images[0] - value * space[0]))
        images[2] = sign * (matrix @ space[2])
    return float(value) if value > 0 else None


def _lowest(space: np.ndarray, images: np.ndarray) -> tuple[float, np.ndarray]:
    """The lowest Ritz pair on the rows of ``space``, which may be dependent."""
    gram = space @ space.T
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    squares, directions = la.eigh(gram / np.outer(lengths, lengths))
    frame = directions[:, squares > 1e-8] / np.sqrt(squares[squares > 1e-8]) / lengths[:, None]
    values, vectors = la.eigh(frame.T @ (space @ images.T) @ frame)
    return values[0], frame @ vectors[:, 0]
