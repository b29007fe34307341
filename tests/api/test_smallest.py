"""smallest_singular and the command smallest, against closed forms and the dense SVD."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from differential import smallest as differential
from differential.problems import Problem
from scipy.sparse.linalg import aslinearoperator
from support import expected_rows, report_of, run_cli

import distnull
from distnull import gallery
from distnull.planning import smallest as planning

ROUTES = {
    "dense": {"method": "dense"},
    "products": {"method": "lanczos", "preconditioner": "none"},
    "inverse": {"preconditioner": "factor"},
}


def problem_of(matrix, values=None):
    if values is None:
        values = la.svdvals(matrix.toarray())
        values = np.r_[values, np.zeros(matrix.shape[1] - len(values))]
    return Problem("given", matrix, values, matrix, {})


def assert_right(matrix, k, world, values=None, given=None, **options):
    result = distnull.smallest_singular(matrix if given is None else given, k, comm=world, **options)
    assert result.status == "certified"
    assert differential.fault_in(problem_of(matrix, values), k, result, world) == ""
    return result


def cycles(length, copies):
    """The incidence matrix of disjoint cycles, and its singular values."""
    one = sp.eye(length) - sp.eye(length, k=1) - sp.eye(length, k=1 - length)
    values = np.abs(2 * np.sin(np.pi * np.arange(length) / length))
    return sp.csr_array(sp.block_diag([one] * copies)), np.tile(values, copies)


@pytest.mark.collective
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("k", [4, 15, 34])
def test_every_copy_is_found_though_they_outnumber_a_block(world, route, k):
    matrix, values = cycles(20, 10)
    result = assert_right(matrix, k, world, values, **ROUTES[route])
    assert k < 10 or result.preconditioner == ("factor" if route == "inverse" else "none")


@pytest.mark.collective
@pytest.mark.parametrize("route", ROUTES)
def test_left_vectors_of_a_complex_matrix_with_zero_rows(world, route):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((40, 36)) + 1j * rng.standard_normal((40, 36))
    matrix[[3, 30]] = 0
    adjoint = sp.csr_array(matrix.conj().T)
    result = assert_right(adjoint, 9, world, given=matrix, left=True, **ROUTES[route])
    assert np.all(result.residuals[4:] < 1e-3 * result.values[4:]) and result.shape == (40, 36)


@pytest.mark.collective
@pytest.mark.parametrize("k", [4, 12])
def test_values_nine_decades_apart_on_a_factorization(world, k):
    matrix = gallery.elasticity(5, 4, 3)
    matrix.data *= 1 + 1e-8 * np.random.default_rng(0).standard_normal(matrix.nnz)
    result = assert_right(matrix, k, world, **ROUTES["inverse"])
    assert k < 6 or result.values[5] < result.rcond_in_gap * result.norm < result.values[6] / 10


@pytest.mark.collective
@pytest.mark.parametrize("psd", [False, True])
def test_an_operator(world, psd):
    matrix = gallery.torus(6, 6)
    assert_right(matrix, 10, world, given=aslinearoperator(matrix), psd=psd, method="lanczos")


@pytest.mark.collective
def test_a_symmetric_matrix_that_only_looks_semidefinite(world):
    matrix = sp.csr_array(sp.diags([np.full(59, 2.0), np.ones(60), np.full(59, 2.0)], [-1, 0, 1]))
    assert_right(matrix, 5, world, method="lanczos")


@pytest.mark.collective
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_few_of_very_many_null_vectors_come_from_a_sparse_basis(world, monkeypatch, phase):
    monkeypatch.setattr(planning, "_LARGEST_BASIS_COST", 0)
    matrix = sp.csr_array(gallery.chessboard(5, 5, 2).T) * phase
    assert assert_right(matrix, 3, world).method == "eliminate"


@pytest.mark.collective
@pytest.mark.parametrize("is_operator", [False, True])
def test_very_many_null_vectors_of_an_operator_or_with_a_factorization(world, is_operator):
    matrix = sp.csr_array(sp.hstack([sp.diags(np.arange(1.0, 6))] * 2000))
    values = np.r_[np.sqrt(2000) * np.arange(1, 6), np.zeros(9995)]
    options = {"given": aslinearoperator(matrix)} if is_operator else {"preconditioner": "factor"}
    result = assert_right(matrix, 2, world, values, max_matvecs=50_000, **options)
    assert result.method == ("lanczos" if is_operator else "eliminate")


@pytest.mark.collective
def test_a_cluster_that_is_wider_than_the_first_krylov_space(world):
    values = np.r_[0.03 * (1 + 1e-5 * np.arange(60)), np.linspace(0.5, 1, 140)]
    matrix = sp.csr_array(sp.diags(values))
    assert_right(matrix, 1, world, values, aslinearoperator(matrix), method="lanczos", max_matvecs=40_000)


@pytest.mark.collective
@pytest.mark.parametrize("scale", [1e-320, 1.7e308])
def test_values_that_float64_cannot_hold_are_unverified(world, scale):
    matrix = np.array([[1.0, 1], [0, 1]])
    with pytest.warns(distnull.UncertifiedWarning, match="unverified: .* scale the matrix toward 1"):
        assert distnull.smallest_singular(scale * matrix, 2, comm=world).failure_probability is None


@pytest.mark.collective
@pytest.mark.parametrize("scale", [1e-310, 1e308])
def test_values_that_float64_just_holds_are_certified(world, scale):
    result = distnull.smallest_singular(scale * np.array([[1.0, 1], [0, 1]]), 2, comm=world)
    assert result.status == "certified"
    assert np.allclose(result.values / scale, (np.sqrt(5) + np.array([-1, 1])) / 2, rtol=1e-6, atol=0)


@pytest.mark.collective
def test_the_vectors_of_zero_columns_count_toward_the_memory(world):
    matrix = sp.csr_array(([1.0], ([0], [0])), (5, 10**5))
    with pytest.raises(distnull.InsufficientMemoryError, match=r"for 50000 vectors.* a smaller k"):
        distnull.smallest_singular(matrix, 50_000, comm=world, max_memory="2G")


@pytest.mark.collective
@pytest.mark.parametrize("k", [1, 3, 5])
def test_zero_columns(world, k):
    assert_right(sp.csr_array(np.diag([3.0, 0, 1, 0, 0])), k, world)
    assert not distnull.smallest_singular(np.zeros((2, 5)), k, comm=world).values.any()


@pytest.mark.collective
def test_normalize_and_laplacian_change_the_matrix(world):
    matrix, values = cycles(12, 1)
    stretched = matrix @ sp.diags(10.0 ** np.arange(12))
    assert_right(matrix / np.sqrt(2), 4, world, values / np.sqrt(2), stretched, normalize=True)
    adjacency = sp.csr_array(sp.eye(12) - matrix)
    assert_right(matrix.T @ matrix, 4, world, values**2, adjacency + adjacency.T, laplacian=True)


@pytest.mark.collective
def test_a_petsc_matrix(world):
    if world is None:
        pytest.skip("needs ranks")
    given = distnull.read_matrix("gallery:torus-6-6", world)
    result = assert_right(gallery.torus(6, 6), 8, world, given=given, method="lanczos")
    assert (result.rows.start, result.rows.stop) == given.getOwnershipRangeColumn()
    given.destroy()


@pytest.mark.collective
def test_a_limit_keeps_what_was_found(world):
    matrix, _ = cycles(200, 2)
    with pytest.warns(distnull.UncertifiedWarning, match="unconverged: .* raise max_matvecs"):
        result = distnull.smallest_singular(matrix, 9, comm=world, preconditioner="none", max_matvecs=300)
    assert len(result.values) == result.vectors.shape[1] < 9 and result.failure_probability is None


@pytest.mark.collective
def test_what_round_off_hides_is_unverified(world):
    matrix = np.random.default_rng(0).standard_normal((8, 10))
    with pytest.warns(distnull.UncertifiedWarning, match="unverified"):
        result = distnull.smallest_singular(matrix, 4, rcond=0, comm=world)
    assert np.allclose(result.values, np.r_[0, 0, la.svdvals(matrix)[::-1][:2]])


@pytest.mark.collective
@pytest.mark.parametrize("k", [0, 5, 2.5, True, None])
def test_a_bad_k_is_refused(world, k):
    with pytest.raises(distnull.InputError, match="k must be a whole number from 1 to 4"):
        distnull.smallest_singular(np.ones((6, 4)), k, comm=world)


@pytest.mark.collective
def test_ranks_may_hold_k_in_different_types(world):
    k = np.int64(2) if world is None or world.rank else 2
    assert distnull.smallest_singular(np.eye(3), k, comm=world).status == "certified"


def test_a_method_for_null_vectors_alone_is_refused():
    with pytest.raises(distnull.InputError, match="method must be one of auto, lanczos, dense"):
        distnull.smallest_singular(np.eye(3), 1, method="qr")


@pytest.mark.collective
@pytest.mark.parametrize("seed", range(2000, 2016))
def test_drawn_problems(world, seed):
    outcome = differential.run(seed, world, large_share=0)
    assert not outcome.fault and (outcome.succeeded or not outcome.has_gap), outcome


def test_the_judge_catches_wrong_answers():
    problem = problem_of(sp.csr_array(np.diag([1.0, 1, 2, 3])))
    result = distnull.smallest_singular(problem.matrix, 2)

    def fault(**changes):
        return differential.fault_in(problem, 2, replace(result, **changes))

    assert fault() == ""
    assert "value 1" in fault(values=np.array([1.0, 2.0]))
    assert "orthonormal" in fault(vectors=2 * result.vectors)
    assert "‖Av‖" in fault(vectors=np.eye(4)[:, 2:])


@pytest.mark.parametrize(
    "row", [one for one in expected_rows("matrices") if (one.values[0] or {"cols": 0})["cols"] < 500]
)
def test_real_matrices(row):
    options = row["options"]
    matrix = distnull.read_matrix(row["path"], variable=options[1] if "--variable" in options else None)
    assert_right(matrix, row["nullity"] + 20, None, psd="--psd" in options)


def test_the_command_writes_left_vectors_and_a_plot(tmp_path):
    pytest.importorskip("matplotlib")
    files = ["-o", tmp_path / "u.npy", "--plot", tmp_path / "values.svg"]
    report = report_of("smallest", "gallery:chessboard-3-4-1", "-k", 28, "--left", *files)
    matrix = gallery.chessboard(3, 4, 1).toarray()
    truth = np.sort(np.r_[la.svdvals(matrix), np.zeros(len(matrix) - matrix.shape[1])])[:28]
    assert report["status"] == "certified" and np.allclose(report["values"], truth) and truth[-1] > 1
    assert np.allclose(la.norm(matrix.T @ np.load(tmp_path / "u.npy"), axis=0), truth)
    assert "<svg" in (tmp_path / "values.svg").read_text(encoding="utf-8")


def test_the_command_at_a_limit_and_with_a_bad_k(tmp_path):
    limited = run_cli(
        "smallest", "gallery:torus-20-20", "-k", 9, "--max-matvecs", 5, "-o", tmp_path / "v.npy"
    )
    assert limited.returncode == 3 and "raise --max-matvecs" in limited.stdout
    refused = run_cli("smallest", "gallery:torus-3-3", "-k", 28)
    assert refused.returncode == 2 and refused.stderr.count("\n") == 1 and "from 1 to 27" in refused.stderr


def test_an_ambiguous_solve_points_here():
    with pytest.warns(distnull.UncertifiedWarning, match="smallest_singular"):
        distnull.null_space(np.diag([1.0, 3e-6]), rcond=1e-6)
