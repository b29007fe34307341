"""The forms in which a matrix can come, the problems that can be posed, and bad input."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import assert_certified, cycle_laplacian, solve, whole_basis, with_singular_values

import distnull
from distnull import gallery

pytestmark = pytest.mark.collective

METHODS = ["lanczos", "filter", "dense"]
PLANTED = gallery.planted(150, 60, 7)


@pytest.mark.parametrize(
    "form", [sp.coo_array, sp.csc_matrix, sp.lil_matrix, sp.bsr_matrix, sp.csr_matrix.toarray]
)
@pytest.mark.parametrize("dtype", [np.int8, np.float32, np.longdouble])
def test_formats_and_types(world, form, dtype):
    assert_certified(solve(form(PLANTED.astype(dtype)), world), PLANTED, 7, world)


@pytest.mark.parametrize("form", ["csr", "coo"])
def test_a_repeated_true_counts_once_as_in_scipy_and_the_input_is_untouched(world, form):
    matrix = sp.csr_matrix((np.ones(5, bool), [1, 0, 0, 1, 0], [0, 3, 5]), shape=(2, 2))
    assert_certified(solve(matrix.asformat(form), world), matrix.toarray().astype(float), 1, world)
    assert solve(sp.csr_matrix((np.ones(5, np.int8), matrix.indices, matrix.indptr)), world).nullity == 0
    assert matrix.indices.tolist() == [1, 0, 0, 1, 0]


def test_single_precision_brings_its_own_eps_as_in_scipy(world):
    matrix = with_singular_values(np.r_[0, 0, np.linspace(0.5, 1, 28)]).astype(np.float32)
    assert_certified(
        solve(matrix, world, method="filter"), matrix.astype(float), la.null_space(matrix).shape[1], world
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_left_complex_and_matrix_free(world, method, free, left, dtype):
    matrix = with_singular_values(np.r_[0, 0, 0, np.linspace(0.5, 1, 21)], 30, dtype=dtype)
    matrix = np.insert(matrix, 5, 0, axis=1)
    result = solve(aslinearoperator(matrix) if free else matrix, world, method=method, left=left)
    assert_certified(result, matrix.conj().T if left else matrix, 9 if left else 4, world)
    assert result.basis.dtype == dtype and result.shape == (30, 25)


@pytest.mark.parametrize("method", ["lanczos", "filter"])
def test_a_few_small_singular_values_are_deflated_without_the_entries(world, method):
    matrix = with_singular_values(np.r_[0, 0, 1e-8, 1e-4, np.linspace(0.5, 1, 56)])
    result = solve(aslinearoperator(matrix), world, method=method)
    assert_certified(result, matrix, 2, world)
    assert result.gap == pytest.approx(1e-8, rel=0.1)


def test_a_zero_operator_and_a_semidefinite_one_without_a_transpose(world):
    assert solve(LinearOperator((3, 4), lambda x: np.zeros(3), dtype=float), world).nullity == 4
    matrix = cycle_laplacian(30)
    operator = LinearOperator(matrix.shape, matrix.dot, dtype=float)
    assert_certified(solve(operator, world, psd=True, method="filter"), matrix, 1, world)
    with pytest.raises(distnull.InputError, match="rmatvec"):
        solve(operator, world)


@pytest.mark.parametrize("method", METHODS)
def test_graph_components(world, method):
    rng = np.random.default_rng(1)
    edges = sp.csr_matrix((rng.uniform(0.5, 2, 130), rng.integers(200, size=(2, 130))), shape=(200, 200))
    # Some edges are listed both ways, and some vertices have loops.
    adjacency = edges + sp.triu(edges).T + sp.diags(rng.integers(2, size=200), dtype=float)
    count, labels = connected_components(adjacency, directed=False)
    result = solve(adjacency, world, laplacian=True, method=method)
    assert (result.status, result.nullity) == ("certified", count)
    assert np.array_equal(result.components, labels)


def test_an_edge_listed_in_both_directions_counts_once(world):
    one_way = sp.csr_matrix([[0, 3.0], [0, 0]])
    for adjacency in (one_way, one_way + one_way.T):
        assert solve(adjacency, world, laplacian=True).norm == pytest.approx(6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("preconditioner", ["auto", "factor"])
@pytest.mark.parametrize("fault", ["unsymmetric", "indefinite"])
def test_psd_is_checked(world, method, preconditioner, fault):
    change = (
        sp.csr_matrix(([0.5], ([3], [9])), shape=(40, 40)) if fault == "unsymmetric" else -0.01 * sp.eye(40)
    )
    with pytest.raises(distnull.InputError, match=fault):
        solve(cycle_laplacian(40) + change, world, psd=True, method=method, preconditioner=preconditioner)


def test_an_indefinite_matrix_that_looks_semidefinite_is_solved(world):
    vectors = with_singular_values(np.ones(50))
    matrix = (vectors * np.r_[0, 0, -0.3, np.linspace(1, 2, 47)]) @ vectors.T
    assert_certified(solve((matrix + matrix.T) / 2, world, method="filter"), matrix, 2, world)


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        ([[1, 2], [3, np.nan]], {}, r"NaN or infinity at \[1, 1\]"),
        (np.ones(3), {}, "two dimensions"),
        ("matrix.mtx", {}, "read_matrix"),
        ([[1, 2], [3]], {}, "length|numeric"),
        (np.ones((2, 3)), {"psd": True}, "square"),
        ([[0, 1, -1], [0, 0, 0], [0, 0, 0]], {"laplacian": True}, "one sign"),
        (np.eye(2), {"rcond": -1}, "rcond"),
        (np.eye(2), {"rcond": float("nan")}, "rcond"),
        (np.eye(2), {"method": "guess"}, "method"),
        (np.eye(2), {"block_size": 0}, "block_size"),
        (np.eye(2), {"block_size": 8, "krylov_dim": 16}, "krylov_dim"),
        (np.eye(2), {"max_memory": "lots"}, "max_memory"),
        (np.eye(2), {"max_time": "1h"}, "max_time"),
        (np.eye(2), {"column_groups": 5}, "does not divide"),
        (np.eye(2), {"preconditioner": 3}, "preconditioner"),
        (aslinearoperator(np.eye(2)), {"preconditioner": "factor"}, "entries"),
        (LinearOperator((9, 9), np.cumsum, np.cumsum, dtype=float), {}, "not the adjoint"),
        (LinearOperator((9, 9), lambda x: x * np.nan, np.copy, dtype=float), {}, "NaN"),
    ],
)
def test_bad_input_is_named_on_every_rank(world, matrix, options, cause):
    with pytest.raises(distnull.InputError, match=cause):
        solve(matrix, world, **options)


def test_ranks_must_pass_the_same_problem(comm, world):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(distnull.InputError, match="different matrices"):
        solve(np.eye(3) * (1 + comm.rank), world)
    with pytest.raises(distnull.InputError, match="seed"):
        solve(np.eye(3), world, seed=comm.rank)


def test_an_error_in_one_ranks_callback_reaches_all(comm, world):
    def callback(progress):
        if comm.rank == comm.size - 1 and progress.phase == "filter":
            raise KeyError("from the callback")

    with pytest.raises(KeyError, match="from the callback"):
        solve(PLANTED, world, method="filter", callback=callback)


def test_the_library_is_silent_and_warns_only_when_uncertain(world, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        distnull.null_space(PLANTED, comm=world, method="filter")
    with pytest.warns(distnull.UncertifiedWarning, match="ambiguous"):
        distnull.null_space(np.diag([1, 3e-3]), 1e-3, comm=world)
    assert capfd.readouterr() == ("", "")


def test_rows_gather_and_save(comm, world, shared_path):
    result = solve(PLANTED, world)
    whole = whole_basis(result, world)
    assert np.array_equal(whole[result.rows], result.basis)
    assert len(result.basis) <= -(-60 // comm.size)
    gathered = result.gather()
    assert gathered is None if comm.rank else np.array_equal(gathered, whole)
    result.save(shared_path / "basis.npy")
    assert np.array_equal(np.load(shared_path / "basis.npy"), whole)


def test_a_run_that_cannot_fit_is_refused_with_the_ranks_that_would_do(world):
    wide = sp.csr_matrix(np.ones((1, 300_000)))
    with pytest.raises(distnull.InsufficientMemoryError, match=r"GB per rank.*max_memory.*; \d{3,} ranks"):
        solve(wide, world, max_memory="2G")


def test_a_graph_may_have_complex_weights_only_if_they_are_real(world):
    edges = sp.csr_array(np.diag([1, 2, 0, 3], 1).astype(complex))
    assert solve(edges, world, laplacian=True).components.tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(distnull.InputError, match="needs real edge weights"):
        solve(1j * edges, world, laplacian=True)
