"""Every method, against matrices of known nullity."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import assert_certified, norm, solve, whole_basis, with_singular_values

from distnull import gallery
from distnull.methods.lanczos import algorithm as lanczos
from distnull.planning import polynomial

pytestmark = pytest.mark.collective

METHODS = ["auto", "lanczos", "filter", "dense"]
ITERATIVE = ["lanczos", "filter"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(500, 150, 40), (60, 150, 100), (300, 100, 0), (200, 60, 59)], ids=str)
def test_planted_null_space(world, method, shape):
    matrix = gallery.planted(*shape)
    result = solve(matrix, world, method=method)
    assert_certified(result, matrix, shape[2], world)
    values = la.svdvals(matrix.toarray())
    assert result.norm == pytest.approx(values[0], rel=1e-2)
    assert 0.999 <= result.gap / values[shape[1] - shape[2] - 1] <= 1.5
    assert method in ("auto", result.method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("matrix", "nullity"),
    [
        ([[0.0]], 1),
        ([[3.0]], 0),
        (np.zeros((7, 1)), 1),
        (np.zeros((4, 5)), 5),
        ([[1.0, 1.0]], 1),
        (np.zeros((0, 3)), 3),
    ]
    + [(np.zeros((3, 0)), 0), (np.eye(9), 0), (np.ones((6, 6)), 5)],
)
def test_tiny_matrices_and_ranks_that_own_no_rows(world, method, matrix, nullity):
    assert_certified(solve(matrix, world, method=method), np.array(matrix), nullity, world)


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize("groups", ["one", "all"])
def test_column_groups(comm, world, method, groups):
    matrix, count = gallery.chessboard(5, 5, 2), 1 if groups == "one" else comm.size
    result = solve(matrix, world, method=method, column_groups=count)
    assert_certified(result, matrix, 200 - np.linalg.matrix_rank(matrix.toarray()), world)
    assert result.column_groups == count
    assert (result.counts["bytes"] > 0) == (comm.size > 1)


@pytest.mark.parametrize("factor", [1e-300, 1e-150, 3.7, 1e150, 1e300])
def test_a_constant_factor_changes_no_answer(world, factor):
    matrix = gallery.planted(200, 80, 9)
    plain, scaled = (solve(matrix * size, world, method="filter") for size in (1, factor))
    assert_certified(scaled, matrix * factor, 9, world)
    assert scaled.norm == pytest.approx(plain.norm * factor, rel=1e-6, abs=0)
    assert scaled.gap == pytest.approx(plain.gap * factor, rel=1e-3, abs=0)


def test_a_seed_gives_the_same_run_on_any_number_of_ranks(world):
    matrix = gallery.planted(300, 120, 10)
    options = {"method": "lanczos", "scale": False, "refine": False, "epsilon": 1e-2, "block_size": 2}
    shared, alone = (
        whole_basis(solve(matrix, world, seed=5, **options), world),
        solve(matrix, seed=5, **options).basis,
    )
    other = solve(matrix, seed=6, **options).basis
    # The raw span is the perturbed one, so it tells D apart.
    assert np.median(la.subspace_angles(shared, alone)) < 0.01 * np.median(la.subspace_angles(shared, other))


def test_the_residual_and_orthogonality_of_a_large_basis_are_estimated_well(world):
    matrix = gallery.planted(2000, 900, 400)
    result = solve(matrix, world, method="filter")
    assert_certified(result, matrix, 400, world)
    basis = whole_basis(result, world)
    assert 0.7 <= result.residual / norm(matrix @ basis) <= 1.05
    assert 0.3 <= result.orthogonality / norm(basis.T @ basis - np.eye(400)) <= 3


def test_the_filter_recovers_from_a_wrong_gap_estimate(world, monkeypatch):
    monkeypatch.setattr(polynomial, "_cut", lambda spectrum: 0.3 * spectrum.highest)
    matrix = with_singular_values(np.r_[np.zeros(12), 1e-3, 0.02, 0.1, np.linspace(0.3, 1, 65)])
    result = solve(matrix, world, method="filter", preconditioner="none", scale=False)
    assert_certified(result, matrix, 12, world)


def test_the_solve_goes_on_when_the_certificate_finds_a_missed_vector(world, monkeypatch):
    monkeypatch.setattr(lanczos._StoppingRule, "is_met", lambda self, pairs, found, small: found >= 3)
    matrix = gallery.planted(300, 120, 40)
    raw = solve(matrix, world, method="lanczos", block_size=1, refine=False)
    assert raw.status == "unverified" and raw.nullity < 40
    assert_certified(solve(matrix, world, method="lanczos", block_size=1), matrix, 40, world)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("size", "status", "nullity"), [(0.3, "certified", 4), (3, "ambiguous", 3), (25, "certified", 3)]
)
@pytest.mark.parametrize("rcond", [1e-12, 1e-4])
def test_a_singular_value_near_the_threshold(world, method, size, status, nullity, rcond):
    matrix = with_singular_values(np.r_[0, 0, 0, size * rcond, np.linspace(0.2, 1, 46)])
    result = solve(matrix, world, method=method, rcond=rcond)
    assert (result.status, result.nullity) == (status, nullity), result.message
    if status == "certified":
        assert_certified(result, matrix, nullity, world)
        return
    assert result.nullity_bounds == (3, 4)
    offered = float(result.message.split("rcond=")[1].split()[0])
    assert solve(matrix, world, rcond=offered).status == "certified"


def test_zero_rows_and_columns_cost_no_products(world):
    core = gallery.planted(200, 80, 9)
    columns = np.random.default_rng(0).permutation(130)
    padded = sp.block_diag([sp.csr_matrix((700, 50)), core], format="csr")[:, columns]
    result = solve(padded, world, method="filter", rcond=1e-13)
    assert_certified(result, padded, 59, world)
    assert result.matvecs < 1.2 * solve(core, world, method="filter", rcond=1e-13).matvecs


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_product_limit_keeps_what_was_found(world, method):
    matrix = gallery.planted(1500, 700, 400)
    limit = solve(matrix, world, method=method).matvecs * 7 // 10
    result = solve(matrix, world, method=method, max_matvecs=limit)
    assert result.status == "unconverged" and "max_matvecs" in result.message
    assert result.matvecs <= limit and result.nullity > 0
    assert result.nullity_bounds[0] <= 400 <= result.nullity_bounds[1]
    assert norm(matrix @ whole_basis(result, world)) < 0.25 * la.svdvals(matrix.toarray())[299]
