"""From a Laplacian's null space to the components of its graph."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.linalg import blocks
from distnull.parallel.comm import Communicator

_SKETCH_WIDTH = 12
_ROW = f"V{_SKETCH_WIDTH}"


def component_labels(comm: Communicator, basis: np.ndarray | sp.csc_array) -> np.ndarray:
    """Every vertex's component, numbered from 0 by first vertex. Collective.

    In the basis, the rows of one component are equal and those of two are orthogonal. A random sketch keeps
    them apart.
    """
    count = basis.shape[1]
    mixing = np.random.default_rng(0).standard_normal((count, _SKETCH_WIDTH))
    sketch = basis @ mixing if sp.issparse(basis) else blocks.times(basis, mixing)
    sketch *= 100 / np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-300)
    # Only distinct rows travel, and there are about as many of them as components.
    own, point_of_vertex = _distinct(np.round(sketch).astype(np.int8, order="C"))
    shared = np.concatenate(comm.exchange([own.ravel(), *[own.ravel()[:0]] * (comm.size - 1)]))
    cuts = comm.offsets(len(own))[1:-1]
    with comm.together():
        points, point_of_row = _distinct(shared)
        parts = np.split(_clusters(points, max(count, 1))[point_of_row], cuts)
    labels = np.concatenate(comm.allgather(comm.exchange(parts)[0][point_of_vertex]))
    # Assigned in reverse, each component keeps its first vertex.
    first = np.full(max(count, 1), len(labels))
    first[labels[::-1]] = np.arange(len(labels))[::-1]
    return np.argsort(np.argsort(first))[labels]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the place of each row among them."""
    points, places = np.unique(rows.ravel().view(_ROW), return_inverse=True)
    return points.view(np.int8).reshape(-1, _SKETCH_WIDTH), places


def _clusters(points: np.ndarray, count: int) -> np.ndarray:
    """Errors in the basis give a component several points. The nearest merge until ``count`` are left."""
    labels, radius = np.arange(len(points), dtype=np.int32), 2.0
    while len(points) > count:
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import KDTree

        distances, nearest = KDTree(points).query(points, [2], distance_upper_bound=radius)
        near = np.argsort(distances[:, 0])[: min(len(points) - count, np.isfinite(distances).sum())]
        links = sp.csr_array(
            (np.ones(len(near)), np.array([near, nearest[near, 0]], np.int32)), (len(points),) * 2
        )
        merged = connected_components(links, directed=False)[1]
        labels, points = merged[labels], points[np.unique(merged, return_index=True)[1]]
        radius *= 1 if len(near) else 1.5
    return labels
