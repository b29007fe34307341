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


def forest_potentials(parents: np.ndarray, conductances: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each vertex's root, and the solution of L y = 1 with y = 0 at the roots. None if it is no forest."""
    n = len(parents)
    require_rows(n, conductances)
    if not np.all((parents >= 0) & (parents < n)):
        return None
    roots, potentials, scratch = np.empty(n, np.int32), np.empty(n), np.zeros(3 * n, np.int32)
    done = native.forest_potentials(n, parents.astype(np.int32), conductances, roots, potentials, scratch)
    return (roots, potentials) if done else None


class ForestSums(NamedTuple):
    """For each vertex, one sum over its row and one over its column."""

    entries: np.ndarray  # added as long doubles, since they cancel
    sizes: np.ndarray
    to_parent: np.ndarray
    between_trees: np.ndarray


def forest_sums(
    matrix: sp.csr_array, sign: float, parents: np.ndarray, roots: np.ndarray
) -> ForestSums | None:
    """None if ``sign`` times the matrix has a positive entry outside its diagonal."""
    n = matrix.shape[0]
    require_rows(n, parents, roots)
    sums = ForestSums(np.zeros((n, 2), np.longdouble), *np.zeros((3, n, 2)))
    source = *kernel_arrays(matrix), sign, parents.astype(np.int32), roots
    return sums if native.measure_forest(n, *source, *sums) else None


def column_blocks(matrix: sp.csr_array) -> np.ndarray:
    """For each column, the first column of its connected block."""
    firsts = np.arange(matrix.shape[1], dtype=np.int32)
    native.join_columns(matrix.shape[0], len(firsts), *index_arrays(matrix), firsts)
    return firsts
