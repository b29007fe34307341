"""Bases of whole numbers, against Python's exact arithmetic."""

import csv
import pickle
from dataclasses import replace
from fractions import Fraction

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from differential import integer as differential
from scipy.sparse.linalg import aslinearoperator
from support import data_path, report_of, run_cli
from truth import solve, whole_sparse

import distnull
from distnull.certify.exact import is_exactly_null
from distnull.io.formats import matlab_output
from distnull.methods.integer.reconstruction import guesses
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.exact import exact_matrix
from distnull.problem.source import from_object

collective = pytest.mark.collective
# Its two null vectors have odd entries near 1e18, and are so nearly parallel that float64 cannot judge them.
LONG = np.array([[999999937, -999999929, 0, 0], [0, 999999893, -999999883, 5]])


def fractions_of(matrix):
    return np.array([[Fraction(str(entry)) for entry in row] for row in matrix])


def assert_exact(result, matrix, world):
    assert (result.status, result.basis_kind, result.residual) == ("certified", "integer", 0), result.message
    basis = whole_sparse(result, world)
    assert basis.nnz == result.basis_nnz and result.basis.format == "csc"
    assert not differential.fault_in(fractions_of(matrix), basis, result.free_columns, result.dependencies())
    return basis


def outcome(result):
    return next(step["outcome"] for step in result.steps if step["name"] == "integer basis")


@collective
@pytest.mark.parametrize("seed", range(20))
def test_drawn_problems(world, seed):
    assert not differential.run_integer(seed, world)[1]


def test_the_judge_catches_wrong_answers():
    exact, free, right = fractions_of([[2, 3]]), np.array([1]), {1: {0: Fraction(3, 2)}}

    def fault(vector, dependencies=right):
        return differential.fault_in(exact, sp.csc_array(np.array([vector]).T), free, dependencies)

    assert fault([-3, 2]) == ""
    assert "not zero" in fault([-3, 1]) and "factor" in fault([-6, 4]) and "positive" in fault([3, -2])
    assert "float64" in fault([-3.0, 2.0]) and "does not hold" in fault([-3, 2], {1: {0: Fraction(1)}})


@collective
@pytest.mark.parametrize(
    "matrix",
    [
        np.array([[0.1, 0.2, 0.3], [0.7, 1e-7, 2.5]]),
        np.array([[0.1, 0.2, 0.3], [0.7, 0.4, 2.5]], np.float32),
        np.array([[1e-200, 3e-200, 0]]),
        np.zeros((2, 3)),
        np.eye(3),
        LONG,
    ],
    ids=["decimals", "single", "tiny", "zero", "regular", "long"],
)
def test_decimals_stand_for_themselves(world, matrix):
    assert_exact(solve(matrix, world, basis="integer"), matrix, world)


@collective
def test_imaginary_zeros_do_no_harm(world):
    assert_exact(solve(LONG.astype(complex), world, basis="integer"), LONG, world)


@collective
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_laplacian_may_have_any_weights(world, dtype):
    weights = sp.coo_array(([np.pi, 0.1, 0.2, 0.1], ([0, 2, 3, 3], [1, 3, 4, 4])), (5, 5))
    weights.data = weights.data.astype(dtype)
    result = solve(weights, world, basis="integer", laplacian=True)
    assert result.status == "certified"
    assert sorted(whole_sparse(result, world).toarray().T.tolist()) == [[0, 0, 1, 1, 1], [1, 1, 0, 0, 0]]
    assert result.components.tolist() == [0, 0, 1, 1, 1]


@collective
@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        ([[1, 2], [1 / 3, 1]], {}, r"\[1, 0\], 0.333+, has more than 15 digits"),
        ([[1, 2], [1 / 3, 1]], {"left": True}, r"at \[1, 0\]"),
        (np.array([[1, 1 / 3]], np.float32), {}, "more than 6 digits"),
        (np.array([[10**17 + 1, 10**17]]), {}, "too large"),
        (np.array([[1.1e10, 1e10]], np.float32), {}, "too large for float32"),
        (np.array([[1e-42, 3e-42]], np.float32), {}, "too small for float32"),
        ([[1e-310, 7e-310]], {}, "too small for float64"),
        (sp.coo_array(([1e15, 0.01, 1e15], ([0, 0, 0], [0, 0, 1]))), {}, "lost digits"),
        ([[1, 1j]], {}, "complex"),
        (aslinearoperator(np.ones((2, 2))), {}, "needs the entries"),
        (np.eye(70, 71) - 2 * np.eye(70, 71, 1), {}, "does not fit 64 bits"),
        ([[1, 1], [1, 1.000001]], {"rcond": 1e-3}, "0 exact null vectors, but its nullity .* is 1"),
    ],
)
def test_the_error_says_why_there_is_none(world, matrix, options, cause):
    with pytest.raises(distnull.InputError, match=cause):
        solve(matrix, world, basis="integer", **options)


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 60, reason="needs extended precision")
def test_extended_precision_is_not_rounded_unseen():
    assert solve(np.array([[1, 2]], np.longdouble), basis="integer").status == "certified"
    with pytest.raises(distnull.InputError, match="lost digits"):
        solve(np.array([[1 + np.longdouble(2) ** -60, 1]]), basis="integer")


def test_an_entry_that_underflows_is_not_taken_for_zero(tmp_path):
    path = tmp_path / "a.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n1 2 1\n2 2 1e-400\n")
    with pytest.raises(distnull.InputError, match="lost digits"):
        solve(distnull.read_matrix(path), basis="integer")


def test_the_limit_is_that_of_int64():
    chain = np.eye(63, 64) - 2 * np.eye(63, 64, 1)
    assert abs(solve(chain[:62, :63], basis="integer").basis).max() == 2**62
    with pytest.raises(distnull.InputError, match="at least 65 bits"):
        solve(chain, basis="integer")


@collective
def test_an_uncertain_result_has_no_rounded_vectors(world):
    result = solve(np.diag([1, 0.002, 0.0005, 0]), world, basis="integer", rcond=1e-3)
    assert (result.status, result.basis, result.basis_kind) == ("ambiguous", None, "integer")
    assert "1 exact null vector," in result.notes[-1]
    with pytest.raises(distnull.InputError, match="ambiguous"):
        result.dependencies()


@collective
@pytest.mark.parametrize("status", ["unconverged", "stopped"])
def test_exact_elimination_can_be_stopped(world, shared_path, monkeypatch, status):
    monkeypatch.setattr("distnull.api.integer._SECONDS_BETWEEN_PAUSES", -1.0)
    options = {"basis": "integer", "checkpoint": shared_path / "run" if status == "stopped" else None}
    result = solve(LONG, world, callback=lambda progress: progress.phase == "integer", **options)
    assert (result.status, result.basis, result.nullity_bounds) == (status, None, (2, 2))
    assert_exact(solve(LONG, world, **options), LONG, world)


def test_denominators_are_read_off_rounded_vectors():
    vectors = np.array([[7 * 11 * 13, 1, 6], [-143, 0, 4], [91 * 5, 9, 0], [77 * 3, -2, -3]])
    assert np.array_equal(next(guesses(sp.csc_array(vectors / vectors[0] * (1 + 1e-14)))).toarray(), vectors)


def test_the_exact_check_is_not_fooled():
    def is_null(matrix, vectors):
        exact = exact_matrix(from_object(matrix, Communicator()), Options())
        return is_exactly_null(exact, sp.csc_array(np.array(vectors).T))

    assert is_null([[1, -1e-18]], [[1, 10**18]])
    assert not is_null([[1, -1e-18]], [[1, 10**18 + 1]])
    # These products are multiples of the first moduli.
    assert not is_null([[2**32]], [[2**32]])
    assert not is_null([[2**32 * 65535]], [[2**32 * 65533]])
    assert not is_null([[1, -1]], [[1, 1], [2, 2]])


def read_with_other_tools(path):
    if path.suffix == ".csv":
        return np.array([[*map(int, line.split(",")[1:])] for line in path.read_text().splitlines()[1:]])
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            stored = file["V"]
            if path.suffix == ".mat":
                assert stored.attrs["MATLAB_class"] == b"int64"
                return stored[()].T
            parts = tuple(stored[name][()] for name in ("data", "indices", "indptr"))
            return sp.csr_array(parts, tuple(stored.attrs["shape"])).toarray()
    readers = {".npy": np.load, ".npz": sp.load_npz, ".mtx": scipy.io.mmread}
    stored = readers.get(path.suffix, lambda name: scipy.io.loadmat(name)["V"])(str(path))
    return stored.toarray() if sp.issparse(stored) else stored


@collective
@pytest.mark.parametrize("name", ["z.npy", "z.npz", "z.csv", "z.h5", "z.mtx", "z.mat", "large.mat"])
def test_files_keep_every_digit(world, shared_path, monkeypatch, name):
    if name == "large.mat":
        monkeypatch.setattr(matlab_output, "LARGEST_V5_BYTES", 0)
    result = solve(LONG, world, basis="integer")
    vectors = whole_sparse(result, world).toarray()
    assert np.any(vectors.astype(float).astype(np.int64) != vectors)
    result.save(shared_path / name)
    stored = read_with_other_tools(shared_path / name)
    assert stored.dtype == np.int64 and np.array_equal(stored, vectors)
    verified = distnull.verify(LONG, shared_path / name, comm=world)
    assert verified.status == "certified"
    assert np.array_equal(whole_sparse(verified, world).toarray(), vectors)


@collective
def test_verify_rejects_wrong_whole_vectors(world):
    result = solve(LONG, world, basis="integer")
    vectors = whole_sparse(result, world).toarray()
    assert distnull.verify(LONG, result, comm=world).status == "certified"
    for wrong in (vectors[:, :1], vectors[:, [0, 0]], vectors + 10**14 * (vectors != 0)):
        with pytest.warns(distnull.UncertifiedWarning):
            assert distnull.verify(LONG, sp.csc_array(wrong), comm=world).status == "unconverged"


@collective
@pytest.mark.parametrize("form", ["matrix", "list", "frame"])
def test_verify_takes_whole_vectors_in_any_dense_form(world, form):
    vectors = sp.csc_matrix(solve(LONG, basis="integer").basis).todense()
    if form != "matrix":
        vectors = vectors.tolist() if form == "list" else pytest.importorskip("pandas").DataFrame(vectors)
    assert distnull.verify(LONG, vectors, comm=world).status == "certified"


def test_verify_does_not_round_a_list_into_a_null_vector():
    matrix = [[1, -1, 0, 0], [0, 1, -(2**30), -(2**30)]]
    vectors = [[2.0**60, 2**60 + 1], [2**60, 2**60], [2**30, 0], [0, 2**30]]
    with pytest.warns(distnull.UncertifiedWarning):
        assert distnull.verify(matrix, vectors, rcond=1e-20).basis_kind != "integer"


@collective
def test_verify_gathers_no_matrix_for_vectors_that_are_not_whole(world, monkeypatch):
    monkeypatch.delattr("distnull.api.verify_integer.exact_matrix")
    with pytest.warns(distnull.UncertifiedWarning, match="above the threshold"):
        distnull.verify([[1, 1]], np.array([[0.6], [0.8]]), comm=world)


@collective
def test_formats_of_doubles_take_only_what_they_can_hold(world, shared_path):
    short, long = (solve(matrix, world, basis="integer") for matrix in ([[2, 3, 0]], LONG))
    for path in (shared_path / "z.petsc", shared_path / "z.mat"):
        short.save(path)
        assert np.array_equal(distnull.read_matrix(path).toarray(), whole_sparse(short, world).toarray())
    with pytest.raises(distnull.InputError, match="would round"):
        long.save(shared_path / "z.petsc")
    gathered, vectors = long.gather(), whole_sparse(long, world)
    assert gathered is None or (gathered.dtype == np.int64 and not (gathered != vectors).nnz)


def lines_in(path, number):
    found = {}
    with open(path, encoding="utf-8") as file:
        for line in csv.DictReader(file):
            terms = found.setdefault(line["dependent"], {})
            terms.update({line["term"]: number(line["coefficient"])} if line["term"] else {})
    return found


def test_the_command_writes_exact_fractions(tmp_path):
    table, written = tmp_path / "a.csv", tmp_path / "d.csv"
    table.write_text("a,b,c,none\n3,0,1,0\n0,0.7,-2,0\n")
    report = report_of("solve", table, "--basis", "integer", "--dependencies", written)
    assert (report["basis_kind"], report["basis_nnz"]) == ("integer", 4)
    found = lines_in(written, Fraction)
    assert found == solve(distnull.read_matrix(table), basis="integer").dependencies()
    columns = dict(zip("abc", fractions_of([[3, 0], [0, 0.7], [1, -2]]), strict=True))
    assert found.pop("none") == {}
    ((dependent, terms),) = found.items()
    assert np.all(sum(share * columns[term] for term, share in terms.items()) == columns[dependent])
    assert run_cli("plan", table, "--basis", "integer").returncode == 0


def test_dependencies_leave_out_noise_as_the_command_does(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((30, 5))
    data = np.c_[data, data[:, 0] + 2 * data[:, 1] + 1e-6 * rng.standard_normal(30)]
    np.save(tmp_path / "a.npy", data)
    report_of("solve", tmp_path / "a.npy", "--rcond", 1e-4, "--dependencies", tmp_path / "d.csv")
    matrix = sp.csr_array(data)
    result = solve(matrix, basis="sparse", rcond=1e-4)
    matrix.data[:] = 1
    ((dependent, terms),) = result.dependencies().items()
    assert {dependent, *terms} == {0, 1, 5} and result.basis.nnz == 6
    assert lines_in(tmp_path / "d.csv", float) == {str(dependent): {str(k): v for k, v in terms.items()}}


@collective
@pytest.mark.parametrize("left", [False, True])
def test_complex_dependencies(world, left):
    lines = np.array([[1, 2j, 0, 3], [1j, 1, 1, 0]])
    lines = np.vstack([lines, (1 + 2j) * lines[0] - 1j * lines[1]])
    ((dependent, terms),) = (
        solve(lines if left else lines.T, world, basis="sparse", left=left).dependencies().items()
    )
    assert np.allclose(sum(share * lines[term] for term, share in terms.items()), lines[dependent])


def test_dependencies_need_free_columns_and_distinct_names():
    for basis in ("orthonormal", "none"):
        with pytest.raises(distnull.InputError, match='basis="sparse" or "integer"'):
            solve([[1, 2]], basis=basis).dependencies()
    result = solve([[1, 2]], basis="sparse")
    assert pickle.loads(pickle.dumps(result)).dependencies() == result.dependencies() != {}
    with pytest.raises(distnull.InputError, match="'x' is used more than once"):
        replace(result, labels=["x", "x"]).dependencies()


@pytest.mark.parametrize(
    ("name", "nullity", "how"),
    [("iJO1366", 817, "elimination"), ("lp_ship04s", 1146, "elimination"), ("GL7d12", 59, "read off")],
)
def test_shared_matrices(name, nullity, how):
    matrix = distnull.read_matrix(data_path(f"matrices/{name}.mat"))
    result = solve(matrix, basis="integer")
    assert (result.status, result.nullity) == ("certified", nullity) and how in outcome(result)
    # A random combination of the vectors is null only if all are.
    weights, vectors = np.random.default_rng(0).integers(1, 2**62, nullity).tolist(), result.basis.tocoo()
    x, image, entries = [0] * matrix.shape[1], [0] * matrix.shape[0], matrix.tocoo()
    for row, column, value in zip(vectors.row, vectors.col, vectors.data.tolist(), strict=True):
        x[row] += value * weights[column]
    for row, column, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        image[row] += Fraction(repr(value)) * x[column]
    assert not any(image)
