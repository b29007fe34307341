"""From a graph to its Laplacian, and from the Laplacian's null space to the components."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg import blocks
from distnull.linalg.rows import RowBlock
from distnull.linalg.sums import rounded_sums
from distnull.parallel.comm import Communicator
from distnull.problem.precision import ROUNDING, Precision

_SKETCH_WIDTH = 12


def laplacian(adjacency: RowBlock, precision: Precision) -> tuple[RowBlock, Precision]:
    """Loops are dropped and edges mirrored; of two weights for one edge, the larger counts. Collective."""
    comm, entries = adjacency.comm, adjacency.local.tocoo()
    if np.iscomplexobj(entries):
        raise InputError("--laplacian needs real edge weights")
    edges = entries.row + adjacency.start != entries.col
    weights = entries.data[edges]
    # Weights that are all negative are those of a matrix that is a Laplacian already.
    if comm.any(np.any(weights < 0)) and comm.any(np.any(weights > 0)):
        raise InputError("--laplacian needs edge weights of one sign, but the graph has both")
    listed = adjacency.with_local(
        sp.coo_array((abs(weights), (entries.row[edges], entries.col[edges])), entries.shape)
    )
    mirrored = listed.local.maximum(listed.transposed().redistributed(listed.offsets).local)
    degrees, is_rounded = rounded_sums(mirrored.tocoo().row, mirrored.data, mirrored.shape[0])
    # An error in a weight is mirrored, and shows on the diagonal again. The eps is that of these sums.
    errors = Precision().plus(precision.relative + ROUNDING * comm.any(is_rounded), 4 * precision.absolute)
    return listed.with_local(-mirrored).shifted(degrees), errors


def components(comm: Communicator, basis: np.ndarray) -> np.ndarray:
    """Every vertex's component, numbered from 0 by first vertex. Collective.

    In an orthonormal basis, the rows of one component are equal and those of two are orthogonal. A random
    sketch keeps them apart, and repeatedly taking the row farthest from all taken picks one of each.
    """
    count = basis.shape[1]
    mixing = np.random.default_rng(0).standard_normal((count, _SKETCH_WIDTH))
    sketch = basis @ mixing if sp.issparse(basis) else blocks.times(basis, mixing)
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1e-300)
    # Only distinct rows travel, and there are about as many of them as components.
    rounded = np.round(100 * sketch).astype(np.int8, order="C").view(f"V{_SKETCH_WIDTH}").ravel()
    own, point_of_vertex = np.unique(rounded, return_inverse=True)
    shared = _gathered_on_root(comm, own.view(np.int8)).reshape(-1, _SKETCH_WIDTH)
    cuts = comm.offsets(len(own))[1:-1]
    with comm.together():
        parts = np.split(_cluster(shared, count), cuts)
    label = comm.exchange(parts)[0]
    labels = np.concatenate(comm.allgather(label[point_of_vertex]))
    # Assigned in reverse, each component keeps its first vertex.
    first = np.full(max(count, 1), len(labels))
    first[labels[::-1]] = np.arange(len(labels))[::-1]
    return np.argsort(np.argsort(first))[labels]


def _gathered_on_root(comm: Communicator, array: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.exchange([array, *[array[:0]] * (comm.size - 1)]))


def _cluster(rounded: np.ndarray, count: int) -> np.ndarray:
    if not len(rounded):
        return np.zeros(0, np.int32)
    points, point_of_row = np.unique(rounded, axis=0, return_inverse=True)
    points = points.astype(np.int32)
    distance, label = np.full(len(points), np.inf), np.zeros(len(points), np.int32)
    for index in range(count):
        new = np.sum((points - points[np.argmax(distance)]) ** 2, axis=1)
        label[new < distance] = index
        distance = np.minimum(distance, new)
    return label[point_of_row.ravel()]
