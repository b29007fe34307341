"""The traversals and the copying of tiles, against SciPy and NumPy."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components, shortest_path

from distnull.kernels import graph, native


@given(st.integers(1, 30), st.integers(0, 99))
def test_a_forest_spans_the_components_and_is_measured(n, seed):
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.uniform(1, 2, (n, n)) * (rng.random((n, n)) < 2 / n), 1)
    weights += weights.T
    laplacian, every = sp.csr_array(np.diag(weights.sum(axis=1)) - weights), np.arange(n)
    labels = connected_components(weights)[1]
    firsts = np.unique(labels, return_index=True)[1][labels]
    parents = graph.breadth_first_forest(laplacian, 0, every)
    roots, depths = graph.forest_of(parents)
    assert np.array_equal(roots, firsts) and np.array_equal(graph.column_blocks(laplacian), firsts)
    assert np.array_equal(depths, shortest_path(weights, unweighted=True)[every, firsts])
    down, inner = weights * (depths[:, None] > depths), depths > 0
    totals = down.sum(axis=1)[inner]
    triangle, potentials = np.diag(totals) - down[np.ix_(inner, inner)], np.zeros(n)
    potentials[inner] = np.linalg.solve(triangle, totals * np.linalg.solve(triangle.T, np.ones(len(totals))))
    assert np.allclose(graph.flow_potentials(laplacian, depths), potentials)
    sums = graph.forest_sums(laplacian, 1, roots)
    assert np.allclose(sums.sizes.T, 2 * weights.sum(axis=1)) and not sums.between_trees.any()


def test_tiles_are_packed_end_to_end_and_back():
    block = np.asfortranarray(np.arange(20.0).reshape(5, 4))
    tiles, packed, back = np.array([[0, 2, 0, 4], [0, 0, 0, 0], [2, 5, 0, 4]]), np.empty(20), 0 * block
    native.copy_tiles(3, tiles, 5, block, packed, 0)
    native.copy_tiles(3, tiles, 5, back, packed, 1)
    assert np.array_equal(packed, [*block[:2].T.flat, *block[2:].T.flat]) and np.array_equal(back, block)
