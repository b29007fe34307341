"""Every rounding between the user's entries and the solver's is counted or refused."""

from fractions import Fraction

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from truth import solve, with_singular_values

import distnull
from distnull.io.read import load_matrix
from distnull.linalg.sums import rounded_sums
from distnull.options import Options
from distnull.problem.source import from_object, pose

pytestmark = pytest.mark.collective

SINGLE, DOUBLE = np.finfo(np.float32).eps, np.finfo(float).eps
RANK_5 = with_singular_values(np.r_[0, np.linspace(0.5, 1, 5)]).astype(np.float32)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def write_hdf5(file, matrix):
    with h5py.File(file, "w") as group:
        group["A"] = matrix


def write_petsc(file, matrix):
    file.write(np.array([1211216, *matrix.shape, -1], ">i4").tobytes() + matrix.astype(">f4").tobytes())


WRITERS = {
    "npy": np.save,
    "npz": np.savez,
    "coo": lambda file, matrix: sp.save_npz(file, sp.coo_array(matrix)),
    "csr": lambda file, matrix: sp.save_npz(file, sp.csr_array(matrix)),
    "mat": lambda file, matrix: scipy.io.savemat(file, {"A": matrix}),
    "h5": write_hdf5,
}


@pytest.fixture
def saved(comm, shared_path):
    def save(content, write=lambda file, text: file.write(text.encode())):
        def work():
            with open(shared_path / "a", "w+b") as file:
                write(file, content)

        comm.on_root(work)
        return shared_path / "a"

    return save


@pytest.mark.parametrize("decades", [0, 3, 40, 300])
def test_sums_are_rounded_once(decades):
    rng = np.random.default_rng(decades)
    values = rng.standard_normal(200) * 10.0 ** rng.integers(-decades, decades + 1, 200)
    groups = rng.integers(30, size=200)
    values, groups = np.r_[values, -values[:150]], np.r_[groups, groups[:150]]
    exact = [sum(map(Fraction, values[groups == group])) for group in range(31)]
    sums, is_rounded = rounded_sums(groups, values, 31)
    assert sums.tolist() == [float(total) for total in exact] and is_rounded
    assert rounded_sums(np.zeros(3, int), np.array([0.1, 2.5, -0.1]), 1) == ([2.5], False)


@pytest.mark.parametrize(
    "terms",
    [np.array([2**61 + 3, -(2**61), 3]), np.array([1e30, 3, -1e30, 3]), np.array([1e30j, 3j, -1e30j, 3])],
    ids=["int64", "float", "complex"],
)
@pytest.mark.parametrize("as_file", [False, True])
def test_repeated_entries_that_cancel_keep_what_is_left(world, saved, terms, as_file):
    index = np.arange(len(terms)) // (len(terms) - 1)
    matrix = sp.coo_array((terms, (index, index)))
    result = solve(distnull.read_matrix(saved(matrix, sp.save_npz), world) if as_file else matrix, world)
    assert (result.status, result.rank, result.norm) == ("certified", 2, pytest.approx(3))


@pytest.mark.parametrize("kind", [*WRITERS, "table", "mtx", "sms", "frame"])
def test_integers_that_round_to_equal_are_not_proved_equal(world, saved, kind):
    def outcome(large):
        matrix = np.array([[large, large], [large, large + 1]])
        triplets = "".join(f"{i + 1} {j + 1} {value}\n" for (i, j), value in np.ndenumerate(matrix))
        texts = {
            "table": f"{large},{large}\n{large},{large + 1}\n",
            "mtx": f"{BANNER}2 2 4\n{triplets}",
            "sms": f"2 2 M\n{triplets}0 0 0\n",
        }
        if kind == "frame":
            given = pytest.importorskip("pandas").DataFrame(matrix).astype({0: float})
        else:
            path = saved(texts[kind]) if kind in texts else saved(matrix, WRITERS[kind])
            given = distnull.read_matrix(path, world)
        result = solve(given, world, rcond=1e-25, basis="sparse")
        return result.status, result.rank

    assert outcome(2**62) != ("certified", 1)
    assert outcome(2**20) == ("certified", 2)


@pytest.mark.parametrize(
    ("number", "is_exact"),
    [
        ("3", True),
        ("-0.375", True),
        ("1.200000000000000000e+01", True),
        ("999999999999999", True),
        ("0.1", False),
        ("3.00000000000000000001", False),
        ("2.99999999999999999999", False),
        ("9007199254740993", False),
    ],
)
def test_a_decimal_counts_as_rounded_unless_it_is_exact(comm, saved, number, is_exact):
    assert (Fraction(number) == Fraction(float(number))) == is_exact
    loaded = load_matrix(saved(f"{BANNER}2 2 2\n1 1 1\n2 2 {number}\n"), comm)
    assert (loaded.precision.relative == 0) == is_exact


def test_rounded_decimals_that_cancel_make_no_zero_column(world, saved):
    def matrix(first, second):
        return distnull.read_matrix(saved(f"{BANNER}2 2 3\n1 1 {first}\n1 1 {second}\n2 2 1e6\n"), world)

    with pytest.raises(distnull.InputError, match="reads as zero.*repeated entries"):
        solve(matrix(2**61 + 3, -(2**61)), world)
    with pytest.raises(distnull.InputError, match="normalize=True cannot tell"):
        solve(matrix("0.1", "-0.1"), world, normalize=True)
    result = solve(matrix("0.1", "-0.1"), world)
    assert (result.status, result.nullity) == ("certified", 1)


def test_a_column_that_underflows_is_not_normalized_as_zero(world, saved):
    with pytest.raises(distnull.InputError, match="normalize=True cannot tell"):
        solve(distnull.read_matrix(saved("0.5,1e-400\n2,3e-400\n"), world), world, normalize=True)


def test_the_degrees_of_a_laplacian_count_if_they_are_rounded(comm):
    def roundoff(weights):
        star = sp.coo_array((weights, ([0, 0], [1, 2])), shape=(3, 3))
        return pose(from_object(star, comm), Options(laplacian=True)).entry_roundoff

    assert roundoff([0.5, 3]) == 0 < roundoff([1e-30, 3])


@pytest.mark.parametrize("write", [*WRITERS.values(), write_petsc], ids=[*WRITERS, "petsc"])
def test_a_file_in_single_precision_has_its_arrays_rcond(world, saved, write):
    result = solve(distnull.read_matrix(saved(RANK_5, write), world), world)
    assert (result.status, result.rank, result.rcond) == ("certified", 5, 6 * SINGLE)
    whole = np.float32([[1e6, 0], [0, 1]])
    assert solve(distnull.read_matrix(saved(whole, write), world), world).rcond == 2 * DOUBLE
    assert solve(distnull.read_matrix(saved(1e20 * RANK_5, write), world), world).rank == 5


def test_a_checkpoint_made_in_double_precision_keeps_its_rcond(world, saved, shared_path):
    folder = shared_path / "saved"
    # Read from a file too, since a complex PETSc makes another problem of what it holds.
    solve(distnull.read_matrix(saved(RANK_5.astype(float), np.save), world), world, checkpoint=folder)
    for _ in range(2):
        result = solve(distnull.read_matrix(saved(RANK_5, np.save), world), world, checkpoint=folder)
        assert (result.resumed, result.rcond) == (True, 6 * DOUBLE) and "was kept" in result.notes[-1]


def test_a_petsc_in_single_precision_is_refused(world, monkeypatch):
    if world is None:
        pytest.skip("runs under mpiexec")
    monkeypatch.setattr("distnull.linalg.petsc.IS_DOUBLE", False)
    for call in (lambda: solve(np.eye(2), world), lambda: distnull.read_matrix("gallery:torus-3-3", world)):
        with pytest.raises(distnull.InputError, match="double precision"):
            call()


@pytest.mark.parametrize("size", [1e-316, 1e-320, 1e-323])
def test_an_operator_whose_products_underflow_is_refused(world, size):
    with pytest.raises(distnull.InputError, match="underflow"):
        solve(aslinearoperator(size * np.eye(3)), world)


@pytest.mark.parametrize("options", [{}, {"left": True}, {"laplacian": True}])
def test_a_basis_that_cannot_fit_is_refused_with_its_count(world, options):
    matrix = sp.coo_array(([1.0, 1], ([0, 5], [1, 6])), shape=(10**6, 10**6))
    with pytest.raises(distnull.InsufficientMemoryError, match='at least 999998 vectors.*basis="sparse"'):
        solve(matrix, world, max_memory="8G", **options)


def test_long_integers_in_a_list_with_floats_count_as_rounded(world):
    large = 2**62
    result = solve([[large, large], [large, large + 1], [0.0, 0]], world, rcond=1e-25, basis="sparse")
    assert result.status != "certified" or result.rank == 2
    # The difference of the two vectors is (1025, 1, 1024), which is not null.
    basis = [[large, large + 1025], [0.0, 1], [large, large + 1024]]
    with pytest.warns(distnull.UncertifiedWarning):
        assert distnull.verify([[1, 0, -1]], basis, comm=world).status == "unconverged"


def test_a_matrix_that_is_changed_in_place_forgets_the_files_precision(world, saved):
    matrix = distnull.read_matrix(saved(np.float32([[0.1, 0.2], [0.2, 0.4]]), np.save), world)
    assert solve(matrix, world).rcond == 2 * SINGLE
    if world is None:
        matrix.setdiag(matrix.diagonal() + 1e-9)
    else:
        matrix.shift(1e-9)
    result = solve(matrix, world)
    assert (result.status, result.rank, result.rcond) == ("certified", 2, 2 * DOUBLE)
    assert "changed after it was read" in result.notes[0]
    matrix = distnull.read_matrix(saved(f"{BANNER}2 2 3\n1 1 0.3\n1 1 -0.1\n2 2 1\n"), world)
    matrix *= 1e-20
    result = solve(matrix, world)
    assert (result.status, result.rank) == ("certified", 2)
