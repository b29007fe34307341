"""Laplacians by their components, and matrices by their connected blocks."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components, laplacian
from truth import assert_certified, prepared, solve

import distnull
from distnull import gallery
from distnull.certify import forest
from distnull.certify.candidate import Dominance, ForestCandidate
from distnull.certify.forest import forest_bounds
from distnull.certify.verdict import certify
from distnull.kernels.graph import breadth_first_forest, column_blocks
from distnull.methods.markov.solver import MMatrixSolver
from distnull.parallel.comm import Communicator
from distnull.problem.component_labels import component_labels

collective = pytest.mark.collective
GRAPH = gallery.graph(1200, 9)


def joined(weight):
    """Two connected graphs, and one edge of that weight between them."""
    edge = sp.coo_matrix(([1.0, -1.0], ([0, 0], [0, 700])), (1, 1400))
    return (sp.block_diag([gallery.graph(700, 1), gallery.graph(700, 1, 1)]) + weight * edge.T @ edge).tocsr()


@collective
@pytest.mark.parametrize("sign", [1, -1])
def test_a_laplacian_is_recognized(world, sign):
    result = solve(sign * GRAPH, world)
    assert_certified(result, GRAPH, 9, world)
    assert result.method == "components"
    assert 0.999 <= result.gap / la.eigvalsh(GRAPH.toarray(), subset_by_index=(9, 9))[0] < 1.1


def test_the_gap_of_a_long_path_is_estimated_from_above():
    result = solve(sp.diags([1.0], [1], (3000, 3000)), laplacian=True)
    assert result.method == "components"
    assert 0.999 <= result.gap / (2 - 2 * np.cos(np.pi / 3000)) < 1.5


@collective
def test_a_weighted_graph_by_flag_gets_its_components(world):
    edges = sp.triu(GRAPH, 1).tocsr()
    edges.data = 10 ** np.random.default_rng(0).uniform(-3, 0, edges.nnz)
    result = solve(edges, world, laplacian=True)
    assert_certified(result, laplacian(edges + edges.T), 9, world)
    assert result.method == "components"
    assert np.array_equal(result.components, connected_components(edges)[1])


@collective
def test_the_rank_and_a_sparse_basis_of_a_laplacian(world):
    alone, sparse = (solve(-GRAPH.sign(), world, laplacian=True, basis=kind) for kind in ("none", "sparse"))
    assert (alone.status, alone.rank, alone.method) == ("certified", 1191, "components")
    basis = sparse.basis if world is None else sp.vstack(world.allgather(sparse.basis))
    assert (sparse.status, basis.shape, basis.nnz) == ("certified", (1200, 9), 1200)
    assert not (GRAPH @ basis).count_nonzero()
    assert np.array_equal(basis.tocsr()[sparse.free_columns].toarray(), np.eye(9))


@collective
@pytest.mark.parametrize(("weight", "nullity"), [(1e-20, 2), (1e-10, 2), (1e-3, 1)])
def test_a_tiny_weight_can_add_a_null_vector(world, weight, nullity):
    """The eigenvalue is near weight / 350, and the threshold near 2e-11."""
    assert_certified(solve(joined(weight), world), joined(weight), nullity, world)


def test_a_weight_near_the_threshold_is_ambiguous():
    threshold = 1400 * np.finfo(float).eps * la.eigvalsh(joined(0).toarray())[-1]
    assert solve(joined(3 * 350 * threshold)).status == "ambiguous"


def mesh(*sides):
    index = np.arange(np.prod(sides)).reshape(sides)
    heads, tails = (
        np.concatenate([np.delete(index, end, axis).ravel() for axis in range(len(sides))]) for end in (0, -1)
    )
    edges = sp.csr_matrix((np.ones(len(heads)), (heads, tails)), (index.size,) * 2)
    return laplacian(edges + edges.T).tocsr()


@collective
def test_the_forest_alone_proves_a_grid_with_a_close_threshold(world, monkeypatch):
    """Along the forest's own edges, or from a corner, the bound would be several times too low."""
    monkeypatch.delattr(MMatrixSolver, "dominance")
    result = solve(mesh(100, 100), world, method="components", rcond=2e-7, basis="none")
    assert (result.status, result.nullity, result.method) == ("certified", 1, "components")


@collective
@pytest.mark.parametrize(("sides", "sign"), [((30, 30), 1), ((9, 9, 9), -1), ((500, 2), 1)])
def test_a_weighted_mesh_beyond_its_forest_is_proved_by_dominance(world, sides, sign, monkeypatch):
    monkeypatch.setattr(forest, "flow_potentials", lambda matrix, depths: np.full(len(depths), np.inf))
    edges = -sp.triu(mesh(*sides), 1, "csr")
    edges.data[5::41] = 1e-10
    matrix = sign * laplacian(edges + edges.T).tocsr()
    result = solve(matrix, world, method="components")
    assert_certified(result, matrix, 1, world)
    assert result.method == "components"
    assert 0.999 <= result.gap / la.eigvalsh(sign * matrix.toarray(), subset_by_index=(1, 1))[0] < 1.3


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_labels_come_from_any_basis_of_the_null_space(noise):
    rng = np.random.default_rng(0)
    labels = np.r_[np.arange(150), rng.integers(150, size=1000)]
    basis = la.qr(rng.standard_normal((150, 150)))[0][labels]
    basis += noise * rng.standard_normal(basis.shape) / 150**0.5
    assert np.array_equal(component_labels(Communicator(), np.asfortranarray(basis)), labels)


@collective
def test_many_components_are_labelled(world):
    ends = np.random.default_rng(0).integers(30000, size=(2, 10000))
    edges = sp.csr_matrix((np.ones(10000), tuple(ends)), (30000, 30000))
    result = solve(edges, world, laplacian=True, basis="sparse")
    assert np.array_equal(result.components, connected_components(edges, directed=False)[1])


def test_a_weak_edge_beside_strong_ones_is_avoided():
    edges = sp.diags([1.0], [1], (900, 900)).tolil()
    edges[450, ::2], edges[450, 451] = 1e-11, 2
    result = solve(edges.tocsr(), laplacian=True)
    assert (result.status, result.nullity, result.method) == ("certified", 1, "components")


@pytest.mark.parametrize("method", ["lanczos", "filter"])
def test_an_explicit_method_iterates(method):
    assert solve(GRAPH, method=method).method == method


def test_the_plan_counts_the_components():
    forecast = distnull.plan(GRAPH)
    assert (forecast.method, forecast.nullity) == ("components", 9)


def test_weights_that_leave_out_more_columns_than_there_are_trees_prove_nothing():
    matrix = sp.csr_matrix(la.block_diag(*[laplacian(1 - np.eye(3))] * 2))
    inner, ones = np.array([1, 2, 4, 5]), np.ones(6)
    dominance = Dominance(inner, inner, ones, ones)
    for parents, status in ([0, 0, 0, 3, 3, 3], "certified"), ([0] * 6, "unconverged"):
        assert (
            certify(prepared(matrix).certifier, ForestCandidate(np.array(parents), dominance)).status
            == status
        )


def test_false_forests_are_rejected():
    matrix = gallery.graph(60, 1)
    parents = breadth_first_forest(matrix, 0.0, np.arange(60))
    child = np.flatnonzero(parents == 0)[1]

    def status(matrix, **changes):
        run, changed = prepared(matrix), parents.copy()
        changed[changes.get("vertex", [])] = changes.get("parent", 0)
        return certify(run.certifier, ForestCandidate(changed)).status

    assert status(matrix) == "certified"
    for vertex, parent in (child, child), (0, child), (child, 60), (child, -1):
        assert status(matrix, vertex=vertex, parent=parent) == "unconverged"
    assert status(sp.block_diag([gallery.graph(30, 1)] * 2)) == "unconverged"
    assert status(matrix + 1e-9 * sp.identity(60)) == "unconverged"


@given(st.integers(2, 25), st.integers(0, 10**6), st.sampled_from([0, 1e-6, 1e-2]))
def test_forest_bounds_hold_against_the_svd(n, seed, disturbance):
    rng = np.random.default_rng(seed)
    weights = np.triu(10 ** rng.uniform(-6, 0, (n, n)) * (rng.random((n, n)) < 3 / n), 1)
    exact = laplacian(weights + weights.T)
    matrix = (
        exact * (1 + disturbance * rng.uniform(-1, 1, (n, n)))
        - 1e-9 * np.eye(n)
        + 2e-9 * np.diag(rng.random(n))
    )
    sparse = sp.csr_matrix(matrix)
    bounds, roots = forest_bounds(sparse, breadth_first_forest(sparse, 1e-4, rng.permutation(n)))
    vectors = (roots[:, None] == np.unique(roots)).astype(float)
    values = np.append(la.svdvals(matrix)[::-1], np.inf)
    assert la.norm(matrix @ (vectors / la.norm(vectors, axis=0)), 2) <= bounds.residual + 1e-15
    assert values[vectors.shape[1]] >= bounds.gap


def test_column_blocks_are_the_connected_components():
    matrix = sp.random(300, 400, 0.004, "csr", random_state=0)
    labels = connected_components(matrix.T @ matrix)[1]
    assert np.array_equal(column_blocks(matrix), np.unique(labels, return_index=True)[1][labels])


def shuffled(blocks):
    matrix, rng = sp.block_diag(blocks, "csr"), np.random.default_rng(0)
    return matrix[rng.permutation(matrix.shape[0])][:, rng.permutation(matrix.shape[1])]


@collective
@pytest.mark.parametrize("large", [[], [(1400, 350, 20), (360, 360, 30)]])
def test_blocks_are_solved_apart(world, large):
    shapes = [(5, 4, 1), (2, 6, 4), (3, 3, 0), (7, 7, 2)] * 40 + large
    parts = [gallery.planted(*shape, seed) for seed, shape in enumerate(shapes)]
    matrix = shuffled(parts)
    result = solve(matrix, world, method="blocks")
    assert_certified(result, matrix, sum(shape[2] for shape in shapes), world)
    assert result.method == "blocks"
    values = np.concatenate([la.svdvals(part.toarray()) for part in parts])
    assert 0.999 <= result.gap / values[values > 1e-9].min() < 1.5


def test_a_block_is_judged_by_the_norm_of_the_whole():
    rng = np.random.default_rng(0)
    parts = [rng.standard_normal((4, 2)) @ rng.standard_normal((2, 4)) for _ in range(400)]
    matrix = sp.block_diag([part @ part.T for part in parts] + [1e-15 * np.eye(2) + 1e-16], "csr")
    result = solve(matrix, psd=True)
    assert_certified(result, matrix, 802)
    assert result.method == "blocks"
