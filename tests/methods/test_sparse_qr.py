"""Sparse QR and its three answers, against the SVD and nullities that are known by construction."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from truth import assert_answer, solve, whole_sparse

import distnull
from distnull import gallery
from distnull.kernels.fronts import merged_fronts
from distnull.methods.sparse_qr import analysis, root
from distnull.methods.sparse_qr.factor import Rules

pytestmark = pytest.mark.collective

KINDS = ["orthonormal", "sparse", "none"]


@pytest.fixture
def small_fronts(monkeypatch):
    """So that a small matrix has a deep tree, and its Q goes to the ranks in several parts."""
    monkeypatch.setattr(analysis, "FRONT_COST", 1e5)
    monkeypatch.setattr(root, "_VALUES_AT_ONCE", 5000)


def truss(side, loose=0):
    """The rigidity matrix of a braced grid. Each loose joint hangs on one bar, and has the last columns."""
    rng, at = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    ends = (at[:-1], at[1:]), (at[:, :-1], at[:, 1:]), (at[:-1, :-1], at[1:, 1:])
    bars = np.vstack([np.c_[tails.ravel(), heads.ravel()] for tails, heads in ends])
    anchors = rng.choice(side**2, loose, replace=False)
    bars = np.r_[bars, np.c_[anchors, side**2 + np.arange(loose)]]
    points = np.indices(at.shape).reshape(2, -1).T + rng.uniform(-0.25, 0.25, (side**2, 2))
    points = np.r_[points, points[anchors] + rng.uniform(0.1, 0.5, (loose, 2))]
    along, columns = points[bars[:, 1]] - points[bars[:, 0]], 2 * bars[:, :, None] + np.arange(2)
    return sp.csr_array((np.c_[-along, along].ravel(), (np.arange(len(bars)).repeat(4), columns.ravel())))


def steered(steps):
    """An unstable plant of three states and one control, with both ends given. Its nullity is steps - 3."""
    plant, control = np.array([[1.6, 0.3, 0], [0, 0.5, 0.4], [0.2, 0, 1.3]]), np.array([[0.1], [0.2], [0.7]])
    states = sp.kron(sp.eye(steps, steps - 1), sp.eye(3)) - sp.kron(sp.eye(steps, steps - 1, k=-1), plant)
    return sp.csr_array(sp.hstack([states, sp.kron(sp.eye(steps), control)]))


def with_full_rows(matrix):
    """Two that are new, and one that depends on the others."""
    rng = np.random.default_rng(1)
    new = rng.standard_normal((2, matrix.shape[1])) * np.exp(1j) ** np.arange(matrix.shape[1])
    new = new if np.iscomplexobj(matrix) else new.real
    return sp.csr_array(sp.vstack([matrix, np.vstack([new, new[0] + rng.random(matrix.shape[0]) @ matrix])]))


def turned(matrix):
    rng = np.random.default_rng(2)
    rows, columns = (sp.diags(np.exp(6j * rng.random(size))) for size in matrix.shape)
    return sp.csr_array(rows @ matrix @ columns)


DOUBLING = sp.csr_array(sp.eye(150) - 2 * sp.eye(150, k=1))
MATRICES = {
    "tall": (truss(8, 3), 3 + 3),
    "wide": (truss(8).T, 6 * 6),
    "growth": (steered(120), 117),
    "no small pivot": (DOUBLING, 1),
    "complex": (turned(truss(7).T), 5 * 5),
    "long rows": (with_full_rows(steered(40)), 37 - 2),
    "complex long rows": (with_full_rows(turned(steered(30))), 27 - 2),
    "long columns": (with_full_rows(truss(7)).T, 5 * 5 + 1),
    "long rows and nothing free": (with_full_rows(sp.diags(np.arange(1.0, 81)).tocsr()), 0),
    "units": (truss(8).T * 10.0 ** -(np.arange(161) % 5), 6 * 6),
    "many blocks": (sp.block_diag([np.array([[0.3, 0.7], [0.6, 1.4]])] * 60), 60),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MATRICES)
def test_answers(world, small_fronts, name, kind):
    matrix, nullity = sp.csr_array(MATRICES[name][0]), MATRICES[name][1]
    result = solve(matrix, world, method="qr", basis=kind)
    assert result.method == "qr"
    assert_answer(result, matrix, nullity, world)


@pytest.mark.parametrize("options", [{"method": "qr"}, {"method": "filter"}])
def test_a_loose_joint_gets_a_vector_of_its_own_two_coordinates(world, options):
    matrix = truss(16, 6)
    result = solve(matrix, world, basis="sparse", **options)
    assert_answer(result, matrix, 3 + 6, world)
    supports = [tuple(np.flatnonzero(column)) for column in whole_sparse(result, world).toarray().T]
    assert {(512 + 2 * joint, 513 + 2 * joint) for joint in range(6)} <= set(supports)


def test_an_entry_near_zero_in_one_vector_does_not_fill_the_others(world):
    """A dense basis mixes the two vectors, and round-off is all that is left of that afterwards."""
    vectors = np.zeros((60, 2))
    vectors[:3, 0], vectors[3:, 1] = (1, 0.3, 0.7), np.r_[1e-12, 1e-9, np.linspace(1, 2, 55)]
    rng = np.random.default_rng(0)
    matrix = (
        np.diag(np.logspace(0, -3, 58)) @ la.orth(rng.standard_normal((58, 58))) @ la.null_space(vectors.T).T
    )
    result = solve(matrix, world, basis="sparse", method="dense", rcond=1e-12)
    assert_answer(result, matrix, 2, world)
    assert whole_sparse(result, world)[:, [0]].nnz == 3


def test_a_cholesky_factor_leaves_no_round_off_in_a_whole_basis(world):
    matrix = gallery.curl_curl(5)
    result = solve(matrix, world, basis="sparse", method="eliminate", preconditioner="factor")
    assert_answer(result, matrix, 4**3, world)
    assert set(np.abs(whole_sparse(result, world).data)) == {1}


def test_whole_numbers_stay_whole(world):
    matrix = sp.csr_array(sp.kron(sp.eye(20), np.array([[2, 3, 1, 0], [0, 5, 0, 1]])))
    result = solve(matrix, world, basis="sparse", method="qr")
    assert_answer(result, matrix, 40, world)
    assert not (matrix @ whole_sparse(result, world).astype(int)).count_nonzero()


def test_auto_takes_it_for_a_mesh_and_the_basis_is_sparse(world):
    matrix = truss(40).T
    result = solve(matrix, world, basis="sparse")
    assert (result.status, result.method, result.nullity) == ("certified", "qr", 38 * 38)
    assert result.basis_nnz < 0.1 * 38 * 38 * matrix.shape[1]
    assert abs(matrix @ whole_sparse(result, world)).max() < 1e-11


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_that_peels_is_not_ordered(world, kind):
    result = solve(gallery.chessboard(6, 6, 3), world, basis=kind)
    assert result.method == "eliminate"
    assert not any(step["name"] == "ordering for sparse QR" for step in result.steps)


def test_another_route_takes_over_when_the_factor_outgrows_its_room(world, monkeypatch):
    monkeypatch.setattr(root, "Rules", lambda *values: Rules(*values)._replace(room=1000))
    result = solve(truss(8), world, method="qr")
    assert_answer(result, truss(8), 3, world)
    assert result.method != "qr"
    assert any("would not fit" in step["outcome"] for step in result.steps if step["name"] == "qr")


@pytest.mark.parametrize("kind", KINDS)
def test_a_threshold_near_the_pivot_columns_least_singular_value(world, small_fronts, kind):
    matrix = truss(8).T
    rcond = la.svdvals(matrix.toarray())[-4] / la.norm(matrix.toarray(), 2) / 30
    result = solve(matrix, world, method="qr", basis=kind, rcond=rcond)
    assert result.method == "qr"
    assert_answer(result, matrix, 6 * 6, world)


def test_it_needs_entries():
    with pytest.raises(distnull.InputError, match='method="qr" needs the entries'):
        solve(aslinearoperator(truss(4)), method="qr")


@pytest.mark.parametrize("overhead", [0, 1e5, 1e12])
def test_fronts_hold_the_pattern_of_r(overhead):
    matrix = sp.csr_array(sp.block_diag([truss(5), steered(10)]))
    order, n = np.random.default_rng(0).permutation(matrix.shape[1]), matrix.shape[1]
    pattern = analysis.normal_pattern(matrix)
    fronts = merged_fronts(matrix, pattern, order, overhead)
    filled = pattern.toarray()[np.ix_(order, order)]
    for column in range(n):
        filled[column:, column:] |= np.outer(filled[column, column:], filled[column, column:])
    of_column = fronts.of_column[order]
    assert np.array_equal(np.bincount(of_column), fronts.own)
    for front in range(len(fronts.own)):
        border = np.triu(filled)[of_column == front].any(axis=0) & (of_column != front)
        ancestors = [front]
        while ancestors[-1] >= 0:
            ancestors.append(fronts.parents[ancestors[-1]])
        assert border.sum() == fronts.border[front] and set(of_column[border]) <= set(ancestors)
    assert (len(fronts.own) == 1) == (overhead == 1e12)
