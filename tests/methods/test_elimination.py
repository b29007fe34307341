"""Elimination and its three answers, against the SVD, exact ranks and planted growth."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import (
    assert_answer,
    assert_certified,
    cycle_laplacian,
    solve,
    whole_basis,
    whole_sparse,
    with_singular_values,
)

import distnull
from distnull import gallery
from distnull.planning import elimination

pytestmark = pytest.mark.collective

KINDS = ["orthonormal", "sparse", "none"]
# The boundary map of the 5 × 5 chessboard complex from triangles to edges has rank 176.
BOARD, BOARD_NULLITY = gallery.chessboard(5, 5, 2), 200 - 176


def svd_nullity(matrix):
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    return dense.shape[1] - np.linalg.matrix_rank(dense)


def dependent_rows(m, n, seed, dtype=float):
    """Wide and sparse, with rows that are sums of others, and with zero columns."""
    rng = np.random.default_rng(seed)
    rows = sp.random(m, n, 4 / n, "csr", random_state=rng, data_rvs=lambda k: rng.uniform(0.5, 2, k))
    if dtype is complex:
        rows.data = rows.data * np.exp(2j * np.pi * rng.random(rows.nnz))
    return sp.vstack([rows, rows[: m // 4] - 2 * rows[m // 4 : m // 2]], "csr")


MATRICES = {
    "peels": BOARD,
    "wide": BOARD.T.tocsr(),
    "left-over": gallery.planted(400, 240, 70),
    "real": dependent_rows(120, 260, 0),
    "complex": dependent_rows(60, 150, 1, complex),
    "full-rank": gallery.planted(200, 80, 0),
    "dense": with_singular_values(np.r_[np.zeros(5), np.geomspace(1e-3, 1, 35)], 50),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MATRICES)
def test_agrees_with_the_svd(world, name, kind):
    matrix = MATRICES[name]
    result = solve(matrix, world, method="eliminate", basis=kind)
    assert (result.method, result.notes) == ("eliminate", [])
    assert_answer(result, matrix, svd_nullity(matrix), world)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["real", "complex", "peels"])
def test_left_null_space(world, name, kind):
    adjoint = MATRICES[name].conj().T
    result = solve(MATRICES[name], world, method="eliminate", basis=kind, left=True)
    assert result.shape == MATRICES[name].shape
    assert_answer(result, adjoint, svd_nullity(adjoint), world)


def test_auto_eliminates_what_peels_and_not_what_does_not(world):
    matrix = gallery.chessboard(6, 6, 3)
    result = solve(matrix, world)
    assert result.method == "eliminate"
    assert (result.status, result.nullity) == ("certified", 2400 - 1985)
    assert np.abs(matrix @ whole_basis(result, world)).max() < 1e-13
    assert solve(gallery.planted(3000, 1500, 10), world).method != "eliminate"


def test_whole_numbers_stay_whole_and_exact(world):
    matrix = 3 * MATRICES["wide"]
    result = solve(matrix, world, basis="sparse")
    basis = whole_sparse(result, world)
    assert np.array_equal(basis.data, np.rint(basis.data)) and not (matrix @ basis).data.any()
    alone = solve(matrix, basis="sparse")
    assert np.array_equal(alone.free_columns, result.free_columns) and not (alone.basis != basis).nnz


def test_a_unit_pivot_is_preferred(world):
    basis = whole_sparse(solve(np.array([[2, 1, 4, 0], [0, 3, 1, 1]]), world, basis="sparse"), world)
    assert basis.shape == (4, 2) and np.array_equal(basis.data, np.rint(basis.data))


def test_free_columns_are_exchanged_to_clear_fractions(world):
    # No entry divides its row, but the difference of the rows holds a 1.
    matrix = np.array([[5, 7, 4, 11], [7, 10, 9, 4]])
    result = solve(matrix, world, basis="sparse")
    assert_answer(result, matrix, 2, world)
    assert whole_sparse(result, world).toarray().T.tolist() == [[23, -17, 1, 0], [-82, 57, 0, 1]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [sp.eye(150) - 2 * sp.eye(150, k=1), sp.csr_matrix(np.eye(90) - np.triu(np.ones((90, 90)), 1))],
    ids=["bidiagonal", "triangle"],
)
def test_perfect_pivots_do_not_hide_a_null_vector(world, matrix, transposed, kind):
    matrix = matrix.T if transposed else matrix
    assert svd_nullity(matrix) == 1
    assert_answer(solve(matrix, world, method="eliminate", basis=kind), matrix, 1, world)


@pytest.mark.parametrize("kind", KINDS)
def test_unchecked_growth_is_caught_by_the_certificate(world, kind, monkeypatch):
    monkeypatch.setattr(elimination, "_GROWTHS", (1e100, 1e100))
    monkeypatch.setattr("distnull.methods.elimination.pivots._PIVOT_MARGIN", 0.0)
    matrix = sp.eye(150) - 2 * sp.eye(150, k=1)
    result = solve(matrix, world, method="eliminate", basis=kind)
    assert result.method != "eliminate" and "another method" in result.notes[0]
    assert_answer(result, matrix, 1, world)


@pytest.mark.parametrize("kind", KINDS)
def test_no_gap_is_ambiguous(world, kind):
    matrix = sp.block_diag([BOARD, [[3e-6]]], "csr") / la.norm(BOARD.toarray(), 2)
    result = solve(matrix, world, method="eliminate", basis=kind, rcond=2e-7)
    assert (result.status, result.nullity, result.basis_kind) == ("ambiguous", BOARD_NULLITY, kind)
    assert result.nullity_bounds[0] <= BOARD_NULLITY < result.nullity_bounds[1]


@pytest.mark.parametrize("kind", ["sparse", "none"])
@pytest.mark.parametrize(("name", "method"), [("complex", "filter"), ("peels", "lanczos"), ("real", "dense")])
def test_other_methods_give_the_same_kinds_of_answer(world, name, method, kind):
    matrix = MATRICES[name]
    result = solve(matrix, world, method=method, basis=kind)
    assert result.method == method
    assert_answer(result, matrix, svd_nullity(matrix), world)


def test_a_derived_basis_is_sparse_where_it_can_be(world):
    matrix = sp.block_diag([cycle_laplacian(n) for n in (30, 20, 40)], "csr")
    result = solve(sp.linalg.aslinearoperator(matrix), world, basis="sparse")
    assert_answer(result, matrix, 3, world)
    assert result.basis_nnz == 90 and set(whole_sparse(result, world).data) == {1}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "matrix", [np.zeros((2, 3)), np.ones((1, 1)), np.ones((1, 4)), np.ones((3, 2))], ids=str
)
def test_tiny_matrices(world, matrix, kind):
    assert_answer(solve(matrix, world, method="eliminate", basis=kind), matrix, svd_nullity(matrix), world)


@settings(max_examples=25)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 10**6), st.sampled_from(KINDS))
def test_random_whole_matrices(world, m, n, seed, kind):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 3 / n)
    assert_answer(solve(matrix, world, method="eliminate", basis=kind), matrix, svd_nullity(matrix), world)


def test_a_stopped_basis_is_continued(world, shared_path):
    matrix, options = MATRICES["wide"], {"method": "eliminate", "checkpoint": shared_path}
    first = solve(matrix, world, callback=lambda progress: progress.found >= 128, **options)
    assert (first.status, first.nullity) == ("stopped", 128)
    seen = []
    result = solve(matrix, world, callback=seen.append, **options)
    assert result.resumed and min(progress.found for progress in seen) == 128
    assert_certified(result, matrix, 600 - 176, world)


@pytest.mark.parametrize("kind", ["sparse", "none"])
def test_limits_end_the_run(world, shared_path, kind):
    limited = solve(BOARD, world, method="eliminate", basis=kind, max_matvecs=12)
    assert (limited.status, limited.basis_kind) == (
        "unconverged",
        kind,
    ) and "max_matvecs" in limited.message
    options = {"method": "eliminate", "basis": kind, "checkpoint": shared_path}
    assert (
        solve(BOARD, world, callback=lambda progress: progress.phase == "certify", **options).status
        == "stopped"
    )
    assert_answer(solve(BOARD, world, **options), BOARD, BOARD_NULLITY, world)


def test_a_basis_too_large_to_be_dense(world):
    matrix = sp.kron(sp.eye(20000), [[1, -1, 2]], "csr")
    with pytest.raises(distnull.InsufficientMemoryError, match='basis="sparse".*matrix_rank'):
        solve(matrix, world, max_memory="2G")
    assert distnull.matrix_rank(matrix, comm=world, max_memory="2G") == 20000
    result = solve(matrix, world, basis="sparse", max_memory="2G")
    assert (result.status, result.nullity, result.basis_nnz) == ("certified", 40000, 80000)
    assert distnull.verify(matrix, result, comm=world, max_memory="2G").status == "certified"
    for kind, fits in ("orthonormal", False), ("sparse", True), ("none", True):
        forecast = distnull.plan(matrix, comm=world, basis=kind)
        assert (forecast.nullity, forecast.memory_mb < 4000) == (40000, fits)
        assert forecast.method == "eliminate" or not fits


def test_an_operator_cannot_be_eliminated(world):
    with pytest.raises(distnull.InputError, match="needs the entries"):
        solve(sp.linalg.aslinearoperator(BOARD), world, method="eliminate")


def test_matrix_rank_warns_when_it_is_not_certain(world):
    with pytest.warns(distnull.UncertifiedWarning, match="ambiguous"):
        assert distnull.matrix_rank(np.diag([1, 3e-8, 0]), 1e-8, comm=world) == 2
