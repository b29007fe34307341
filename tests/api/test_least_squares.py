"""lstsq, pinv and projector against SciPy's dense pseudo-inverse."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from differential import least_squares as differential
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import distnull
from distnull import DistnullError, InputError, UncertifiedWarning, gallery
from distnull.methods.splitting.splitter import Splitter
from distnull.problem.memory import MemoryBudget, Need

pytestmark = pytest.mark.collective


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def with_values(values, rows=None):
    rows, n = rows or len(values), len(values)
    left, right = (
        la.qr(gaussian(size, n, seed=seed), mode="economic")[0] for seed, size in ((1, rows), (2, n))
    )
    return (left * values) @ right.T


def distance(x, truth):
    return np.linalg.norm(x - truth, axis=0) / np.linalg.norm(truth, axis=0)


def assert_solves(matrix, b, world, given=None, **options):
    solution = distnull.lstsq(matrix if given is None else given, b, comm=world, **options)
    assert solution.status == "certified", solution.message
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    truth = la.pinv(dense, rtol=options.get("rcond")) @ b
    assert solution.x.shape == truth.shape and np.all(distance(solution.x, truth) < 1e-10)
    assert np.all(np.linalg.norm(solution.x - truth, axis=0) <= solution.error_bound)
    assert np.allclose(solution.residual_norm, np.linalg.norm(b - dense @ truth, axis=0), 1e-9, 1e-9)
    assert solution.failure_probability <= 1e-10
    return solution


def unevenly_scaled(rows, columns, nullity):
    matrix = gallery.planted(rows, columns, nullity, 0)
    return sp.csr_array(sp.diags(np.linspace(1, 4, rows)) @ matrix @ sp.diags(np.linspace(4, 1, columns)))


def path_laplacian(size):
    differences = np.diff(np.eye(size), axis=0)
    return differences.T @ differences


WITHOUT_BASIS = {
    "conjugate gradients": (lambda: gallery.generate("chessboard-5-5-3"), {"method": "filter"}),
    "AᵀA": (lambda: unevenly_scaled(400, 200, 80), {"preconditioner": "factor"}),
    "AAᵀ": (lambda: sp.csr_array(unevenly_scaled(300, 150, 20).T), {"preconditioner": "factor"}),
    "A + δI": (lambda: gallery.generate("curl_curl-6"), {"preconditioner": "factor", "psd": True}),
    "long columns": (lambda: gallery.generate("fixed_effects-300-100-70"), {"preconditioner": "factor"}),
    "a polynomial": (lambda: sp.block_diag([path_laplacian(12)] * 60), {"method": "filter", "psd": True}),
}


@pytest.mark.parametrize("name", WITHOUT_BASIS)
def test_a_large_null_space_needs_no_basis(world, name):
    make, options = WITHOUT_BASIS[name]
    matrix = make()
    solution = assert_solves(matrix, gaussian(matrix.shape[0], 3), world, **options)
    assert solution.nullity is None


@pytest.mark.parametrize("method", ["dense", "filter", "lanczos", "eliminate", "qr"])
def test_every_kind_of_route_gives_the_euclidean_solution(world, method):
    solution = assert_solves(unevenly_scaled(60, 40, 5), gaussian(60), world, method=method)
    assert solution.method == method and solution.nullity in (5, None)
    assert isinstance(solution.residual_norm, float) and isinstance(solution.error_bound, float)


def test_multigrid_serves_a_floating_body(world):
    pytest.importorskip("pyamg")
    matrix = gallery.generate("elasticity-6-5-4")
    solution = assert_solves(matrix, gaussian(360), world, preconditioner="multigrid")
    assert (solution.preconditioner, solution.nullity) == ("multigrid", 6)


@pytest.mark.parametrize(("of_matrix", "of_b"), [(1j, 1j), (1j, 0), (0, 1j)])
@pytest.mark.parametrize("free", [False, True])
def test_complex_and_matrix_free(world, of_matrix, of_b, free):
    matrix = (gaussian(12, 4) + of_matrix * gaussian(12, 4, seed=1)) @ gaussian(4, 9)
    b = gaussian(12, 10, seed=2) + of_b * gaussian(12, 10, seed=3)
    assert_solves(matrix, b, world, aslinearoperator(matrix) if free else None)


@pytest.mark.parametrize("psd", [False, True])
def test_zero_rows_and_columns(world, psd):
    matrix = np.zeros((9, 9))
    matrix[np.ix_([1, 2, 7], [1, 2, 7])] = [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]
    assert_solves(matrix, gaussian(9, 2), world, psd=psd)
    projector = distnull.projector(matrix, psd=psd, comm=world)
    assert np.allclose(projector @ np.eye(9), np.eye(9) - la.pinv(matrix) @ matrix, atol=1e-14)
    projector.close()


@pytest.mark.parametrize("shape", [(3, 2), (0, 2), (3, 0)])
def test_the_zero_matrix(world, shape):
    solution = distnull.lstsq(np.zeros(shape), np.ones(shape[0]), comm=world)
    assert solution.status == "certified" and np.array_equal(solution.x, np.zeros(shape[1]))
    assert solution.residual_norm == pytest.approx(shape[0] ** 0.5)
    projector = distnull.projector(np.zeros(shape), comm=world)
    assert np.array_equal(projector @ np.ones(shape[1]), np.ones(shape[1]))
    projector.close()


def test_extreme_sizes(world):
    matrix, b = with_values([0, 1, 2.0], 5), gaussian(5)
    solution = distnull.lstsq(1e-150 * matrix, np.c_[1e150 * b, 1e-300 * b], comm=world)
    assert np.all(distance(solution.x / [1e300, 1e-150], (la.pinv(matrix) @ b)[:, None]) < 1e-13)
    with pytest.raises(InputError, match="beyond the range"):
        distnull.lstsq(1e-200 * matrix, 1e200 * b, comm=world)


def test_noise_below_the_threshold_is_left_out(world):
    assert_solves(with_values([1e-9, 1e-8, 0.1, 0.5, 1], 8), gaussian(8), world, rcond=1e-6)


@pytest.mark.parametrize("options", [{"method": "filter"}, {"preconditioner": "factor"}])
def test_a_value_just_below_the_threshold_is_not_partly_inverted(world, options):
    matrix, b = with_values([*[0] * 55, 9e-7, *np.linspace(0.3, 1, 30)], 100), gaussian(100)
    solution = distnull.lstsq(matrix, b, 1e-6, comm=world, **options)
    assert solution.status == "certified" and distance(solution.x, la.pinv(matrix, rtol=1e-6) @ b) < 2e-5


def test_an_inexact_transpose_is_named(world):
    matrix = with_values([0, 1, 2.0], 5)
    other = matrix + 1e-9 * gaussian(5, 3)
    operator = LinearOperator(matrix.shape, matrix.dot, other.T.dot, dtype=float)
    with pytest.warns(UncertifiedWarning, match="rmatvec"):
        assert distnull.lstsq(operator, gaussian(5), comm=world, method="dense").status == "unconverged"


def test_operators_and_their_adjoints(world):
    matrix = unevenly_scaled(200, 120, 70) * (1 + 2j)
    truth = la.pinv(matrix.toarray())
    b, g = gaussian(200, 9), gaussian(120)
    inverse = distnull.pinv(matrix, comm=world, preconditioner="factor")
    assert (inverse.status, inverse.shape) == ("certified", (120, 200))
    assert np.all(distance(inverse @ b, truth @ b) < 1e-10)
    assert distance(inverse.H @ g, truth.conj().T @ g) < 1e-10
    left = distnull.projector(matrix, left=True, comm=world, method="filter")
    assert np.all(distance(left @ b, b - matrix @ (truth @ b)) < 1e-10)
    for operator in (inverse, left):
        operator.close()
    with pytest.raises(DistnullError, match="closed"):
        inverse @ b


@pytest.mark.parametrize("method", ["auto", "filter"])
def test_a_crowded_threshold_is_said_and_the_solution_is_tame(world, method):
    matrix = with_values([0, 3e-8, *np.linspace(0.5, 1, 20)])
    with pytest.warns(UncertifiedWarning, match="crowd the threshold"):
        solution = distnull.lstsq(matrix, gaussian(22), 1e-8, comm=world, method=method)
    assert (solution.status, solution.error_bound) == ("ambiguous", np.inf)
    assert distance(solution.x, la.pinv(matrix, rtol=1e-6) @ gaussian(22)) < 1e-6


def test_a_crowded_threshold_is_said_where_no_basis_would_fit(world, monkeypatch):
    monkeypatch.setattr(MemoryBudget, "for_basis", lambda self, columns, held=0: Need(0, 2**60 * columns))
    matrix = sp.block_diag([with_values([0, 3e-8, 1])] * 100)
    with pytest.warns(UncertifiedWarning, match="may crowd the threshold"):
        solution = distnull.lstsq(matrix, np.ones(300), 1e-8, comm=world, method="filter")
    assert (solution.status, solution.x) == ("unconverged", None)


def test_a_product_that_fails_its_check_warns(world, monkeypatch):
    inverse, honest = distnull.pinv([[1, 1], [1, 1]], comm=world), Splitter.least_squares

    def too_long(*arguments):
        claim = honest(*arguments)
        return claim._replace(x=1.001 * claim.x)

    monkeypatch.setattr(Splitter, "least_squares", too_long)
    with pytest.warns(UncertifiedWarning, match="1 of 1 vectors did not reach"):
        inverse @ [1, 2]
    inverse.close()


def test_limits_end_a_run_and_hold_anew_for_each_product(world):
    matrix = gallery.generate("chessboard-5-5-3")
    b, options = gaussian(matrix.shape[0], 200), {"comm": world, "method": "filter"}
    with pytest.warns(UncertifiedWarning, match="limit of 20 products"):
        solution = distnull.lstsq(matrix, b, max_matvecs=20, **options)
    assert (solution.status, solution.x) == ("unconverged", None)
    inverse = distnull.pinv(matrix, max_matvecs=400, **options)
    with pytest.raises(DistnullError, match="limit of 400 products"):
        inverse @ b
    assert la.norm(matrix.T @ (b[:, 0] - matrix @ (inverse @ b[:, 0]))) < 1e-11
    inverse.close()


@pytest.mark.parametrize(
    ("b", "options", "cause"),
    [
        (np.ones(2), {}, "length of b is 2, but the matrix has 3 rows"),
        (np.ones(3), {"left": True}, "length of b is 3, but the matrix has 2 columns"),
        ([1, 2, np.nan], {}, r"b holds NaN or infinity at \[2\]"),
        (np.ones((3, 1, 1)), {}, "one or two dimensions"),
        ("b.npy", {}, "numeric array"),
        (np.ones(3), {"normalize": True}, "which vector is the shortest"),
        (np.ones(3), {"checkpoint": "saved"}, "checkpoint applies"),
    ],
)
def test_bad_input(world, b, options, cause):
    with pytest.raises(InputError, match=cause):
        distnull.lstsq(np.ones((3, 2)), b, comm=world, **options)


def test_names_carry_through_and_must_agree(world):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame([[1, 1], [1, 1], [0, 0]], list("abc"), ["left", "right"])
    b = pandas.Series([1, 3, 0], list("abc"))
    solution = distnull.lstsq(frame, b, comm=world)
    assert solution.labels == ["left", "right"] and np.allclose(solution.x, [1, 1])
    with pytest.raises(InputError, match="b has 'c' where the matrix has the row 'a'"):
        distnull.lstsq(frame, b[::-1], comm=world)


def test_operators_check_names_masks_and_lengths(world):
    pandas = pytest.importorskip("pandas")
    inverse = distnull.pinv(pandas.DataFrame([[1, 1], [1, 1], [0, 0]], list("abc"), list("xy")), comm=world)
    b = pandas.Series([1, 3, 0], list("abc"))
    assert np.allclose(inverse @ b, 1) and np.allclose(inverse @ sp.csr_array(b.to_frame()), 1)
    assert (inverse.labels, inverse.T.labels, inverse.H.status) == (list("xy"), list("abc"), "certified")
    for product, vector, cause in [
        (inverse.dot, b[::-1], "has 'c' where the matrix has the row 'a'"),
        (inverse.matvec, np.ma.array(b, mask=[0, 1, 0]), "masked entries"),
        (inverse.T.dot, pandas.Series([1, 2], list("yx")), "has 'y' where the matrix has the column 'x'"),
        (inverse.rmatvec, np.ones(3), "is 3, but the matrix has 2 columns"),
    ]:
        with pytest.raises(InputError, match=cause):
            product(vector)
    inverse.close()


def test_conjugate_gradients_on_rows_of_many_lengths(world):
    half = sp.random(150, 60, 0.06, random_state=1).toarray()
    matrix, b = np.c_[half, half + np.roll(half, 1, axis=1)], gaussian(150, 3)
    inverse, truth = distnull.pinv(matrix, comm=world, method="filter"), la.pinv(matrix)
    assert np.all(distance(inverse @ b, truth @ b) < 1e-10)
    assert np.all(distance(inverse.H @ b[:120], truth.T @ b[:120]) < 1e-10)
    inverse.close()


def test_operators_transpose_and_compose(world):
    matrix = gaussian(4, 3) + 1j * gaussian(4, 3, seed=1)
    inverse, truth, b = distnull.pinv(matrix, comm=world), la.pinv(matrix), gaussian(4) + 1j
    assert np.allclose(inverse.T @ b[:3], truth.T @ b[:3]) and np.allclose(inverse.T.H @ b, truth.conj() @ b)
    assert np.allclose((2 * inverse @ inverse.H) @ b[:3], 2 * truth @ truth.conj().T @ b[:3])
    inverse.close()


def test_projections_at_the_ends_of_the_range(world):
    projector = distnull.projector([[1, 2, 3], [4, 5, 6.1]], comm=world)
    assert np.abs(projector @ [1e-310, 2e-310, 3e-310]).max() < 1e-322
    assert np.allclose(projector @ [1e308, -1.5e308, 1e308] / 1e308, projector @ [1, -1.5, 1])
    projector.close()


def test_petsc_vectors_and_shell_matrices(world):
    if world is None:
        pytest.skip("runs on ranks")
    from petsc4py import PETSc

    def whole(vector):
        return np.concatenate(world.allgather(vector.array_r.copy()))

    spec = "gallery:planted-50-30-7"
    dense, mat = distnull.read_matrix(spec).toarray(), distnull.read_matrix(spec, world)
    truth, (x, b) = la.pinv(dense), mat.createVecs()
    b.array[:] = gaussian(50)[slice(*b.getOwnershipRange())]
    solution = distnull.lstsq(mat, b)
    assert solution.x.getSizes() == x.getSizes() and distance(whole(solution.x), truth @ whole(b)) < 1e-12
    block = PETSc.Mat().createDense((50, 2), comm=world)
    block.setUp()
    block.setRandom()
    block.assemble()
    both = [np.vstack(world.allgather(one.getDenseArray())) for one in (distnull.lstsq(mat, block).x, block)]
    assert np.all(distance(both[0], truth @ both[1]) < 1e-12)

    inverse, projector = distnull.pinv(mat), distnull.projector(mat, left=True)
    mat.scale(2)
    mat.destroy()
    assert inverse.status == projector.status == "certified"
    inverse.mult(b, x)
    assert distance(whole(x), truth @ whole(b)) < 1e-12
    assert distance(whole(projector * b), whole(b) - dense @ whole(x)) < 1e-12
    inverse.multTranspose(x, b)
    assert distance(whole(b), truth.T @ whole(x)) < 1e-12
    for shell in (inverse, projector):
        shell.destroy()


@pytest.mark.parametrize("seed", [*range(420, 440), 575])
def test_differential(world, seed):
    outcome = differential.run(seed, world)
    assert not outcome.fault and (outcome.succeeded or not outcome.has_gap), outcome
