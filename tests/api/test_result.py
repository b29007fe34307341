"""What a Result does with each kind of basis, and how it shows itself."""

import io
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from truth import norm, solve

import distnull
from distnull import gallery

MATRIX = gallery.planted(90, 40, 4)


@pytest.fixture(scope="module")
def result():
    return solve(MATRIX)


@pytest.fixture
def PETSc(world):
    if world is None:
        pytest.skip("runs under mpiexec")
    return pytest.importorskip("petsc4py.PETSc")


def test_repr_is_a_few_lines_and_html_is_a_table(result):
    lines = repr(result).splitlines()
    assert len(lines) <= 7 and {"nullity   4", "rank      36"} <= {line.strip() for line in lines}
    result = pickle.loads(pickle.dumps(result))
    result.message = "<b>"
    assert result._repr_html_().count("<tr>") == 5 and "certified: &lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    "habit",
    [
        lambda V: MATRIX @ V,
        lambda V: sp.csr_array(MATRIX) @ V,
        lambda V: MATRIX.toarray() @ V,
        lambda V: aslinearoperator(MATRIX) @ V,
        lambda V: pytest.importorskip("pandas").DataFrame(MATRIX.toarray()) @ V,
        lambda V: MATRIX.dot(V),
        lambda V: V @ np.ones(4),
        lambda V: V[:, 0],
        lambda V: V.T,
        np.linalg.norm,
    ],
)
def test_a_scipy_habit_is_told_where_the_basis_is(result, habit):
    with pytest.raises((TypeError, AttributeError), match=r"result\.basis"):
        habit(result)


def test_results_can_still_be_kept_in_containers(result):
    assert np.array([result, result], dtype=object)[1] is result
    table = pytest.importorskip("pandas").DataFrame({"result": [result, result]})
    assert table["result"][0] is result and "Result" in str(table)


def test_progress_draws_a_bar_and_erases_it(monkeypatch):
    seen, screen = [], io.StringIO()
    monkeypatch.setattr("sys.stderr", screen)
    solve(MATRIX, method="filter")
    assert not screen.getvalue()
    solve(MATRIX, method="filter", progress=True, callback=seen.append)
    *drawn, blank, rest = screen.getvalue().split("\r")
    assert seen and any(line.startswith("[###") and "certify: 4" in line for line in drawn)
    assert blank == " " * len(drawn[-1]) and not rest


@pytest.mark.collective
@pytest.mark.parametrize("matrix", [MATRIX, 1j * MATRIX, sp.identity(2), sp.csr_matrix((1, 2))])
def test_a_sparse_basis_is_gathered_and_saved(world, comm, shared_path, matrix):
    result = solve(matrix, world, basis="sparse")
    whole = comm.broadcast(result.gather())
    assert whole.format == "csc" and (whole != sp.vstack(comm.allgather(result.basis))).nnz == 0
    assert np.array_equal(whole.toarray()[result.free_columns], np.eye(result.nullity))
    assert whole.nnz == result.basis_nnz and (comm.rank == 0) == (result.gather() is not None)
    result.save(shared_path / "Z.npz")
    assert (sp.load_npz(shared_path / "Z.npz") != whole).nnz == 0


@pytest.mark.collective
def test_a_sparse_basis_goes_to_petsc(PETSc, world):
    mat = distnull.read_matrix("gallery:planted-90-40-4", world)
    result = solve(mat, basis="sparse")
    basis = result.to_petsc()
    assert "aij" in basis.getType() and basis.getSize() == (40, 4)
    assert basis.norm() >= 2 and mat.matMult(basis).norm() < 1e-11
    pieces = np.column_stack([vector.array_r for vector in result.to_petsc_nullspace().getVecs()])
    vectors = np.vstack(world.allgather(pieces))
    assert norm(vectors.T @ vectors - np.eye(4)) < 1e-14 and norm(MATRIX @ vectors) < 1e-12


@pytest.mark.collective
def test_no_basis_says_how_to_get_one(world, shared_path):
    result = solve(MATRIX, world, basis="none")
    assert (result.rank, result.basis, result.gather()) == (36, None, None) and "none" in repr(result)
    for call in (lambda: result.save(shared_path / "V.npy"), result.to_petsc, result.to_petsc_nullspace):
        with pytest.raises(distnull.InputError, match='basis="sparse"'):
            call()


@pytest.mark.collective
@pytest.mark.parametrize("groups", [1, 2])
def test_a_result_outlives_its_matrix_and_communicator(PETSc, world, shared_path, groups):
    color = world.rank % groups
    own = world.Split(color, -world.rank)
    mat, is_first, path = distnull.read_matrix("gallery:planted-90-40-4", own), own.rank == 0, f"{color}.npy"
    result = solve(mat)
    mat.destroy()
    PETSc.garbage_cleanup(own)
    own.Free()
    result.save(shared_path / path)
    whole = result.gather()
    assert (whole is not None) == is_first and result.to_petsc().norm() == pytest.approx(2)
    assert not is_first or np.array_equal(np.load(shared_path / path), whole)


@pytest.mark.collective
def test_a_pickled_result_keeps_its_rows(world, comm):
    result = solve(MATRIX, world)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.report() == result.report() and np.array_equal(copy.basis, result.basis)
    if comm.size > 1:
        with pytest.raises(distnull.InputError, match="pickled"):
            copy.gather()
