"""Python's side of graph.c. Matrices are CSR."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels import native
from distnull.kernels.csr import index_arrays, kernel_arrays
from distnull.kernels.panels import require_rows


def breadth_first_forest(matrix: sp.csr_array, cutoff: float, seeds: np.ndarray) -> np.ndarray:
    """Each vertex's parent, or itself for a root. ``seeds`` is all vertices, the preferred roots first."""
    n = matrix.shape[0]
    require_rows(n, seeds)
    parents, queue = np.full(n, -1, np.int32), np.empty(n, np.int32)
    native.grow_forest(n, *kernel_arrays(matrix), cutoff, seeds.astype(np.int32), parents, queue)
    return parents


class Forest(NamedTuple):
    """For each vertex."""

    roots: np.ndarray
    depths: np.ndarray


def forest_of(parents: np.ndarray) -> Forest | None:
    """None if it is no forest."""
    n = len(parents)
    if not np.all((parents >= 0) & (parents < n)):
        return None
    forest = Forest(np.empty(n, np.int32), np.full(n, -1, np.int32))
    return (
        forest if native.forest_depths(n, parents.astype(np.int32), *forest, np.empty(n, np.int32)) else None
    )


def flow_potentials(matrix: sp.csr_array, depths: np.ndarray) -> np.ndarray:
    """As graph.c defines them. They are not finite if a vertex has no way down to depth 0."""
    n = matrix.shape[0]
    require_rows(n, depths)
    # Short integers are sorted in linear time.
    order = np.argsort(depths.astype(np.min_scalar_type(depths.max(initial=0))), kind="stable")
    potentials = np.ones(n)
    native.flow_potentials(
        n, *kernel_arrays(matrix), depths, order.astype(np.int32), np.empty(matrix.nnz), potentials
    )
    return potentials


class ForestSums(NamedTuple):
    """For each vertex, one sum over its row and one over its column."""

    entries: np.ndarray  # added as long doubles, since they cancel
    sizes: np.ndarray
    between_trees: np.ndarray


def forest_sums(matrix: sp.csr_array, sign: float, roots: np.ndarray) -> ForestSums | None:
    """None if ``sign`` times the matrix has a positive entry outside its diagonal."""
    n = matrix.shape[0]
    require_rows(n, roots)
    sums = ForestSums(np.zeros((n, 2), np.longdouble), *np.zeros((2, n, 2)))
    return sums if native.measure_forest(n, *kernel_arrays(matrix), sign, roots, *sums) else None


def column_blocks(matrix: sp.csr_array) -> np.ndarray:
    """For each column, the first column of its connected block."""
    firsts = np.arange(matrix.shape[1], dtype=np.int32)
    native.join_columns(matrix.shape[0], len(firsts), *index_arrays(matrix), firsts)
    return firsts
