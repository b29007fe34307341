"""PETSc objects in and out."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import assert_certified, solve

import distnull
from distnull import gallery
from distnull.options import Options
from distnull.problem.reduction import Reduction
from distnull.problem.source import from_object

pytestmark = pytest.mark.collective


@pytest.fixture
def PETSc(world):
    if world is None:
        pytest.skip("runs under mpiexec")
    return pytest.importorskip("petsc4py.PETSc")


def build(PETSc, matrix, comm):
    """Nearly all rows and columns go to the last rank, which is not PETSc's default layout."""
    sizes = [(2 if comm.rank < comm.size - 1 else size - 2 * (comm.size - 1), size) for size in matrix.shape]
    rows = matrix[2 * comm.rank : 2 * comm.rank + sizes[0][0]].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float)
    mat = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    mat.assemble()
    return mat


class Shell:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _, x, y):
        self.mat.mult(x, y)

    def multTranspose(self, _, x, y):
        self.mat.multTranspose(x, y)


@pytest.mark.parametrize("shell", [False, True])
@pytest.mark.parametrize("left", [False, True])
def test_the_basis_follows_the_matrixs_layout(PETSc, world, shell, left):
    matrix = gallery.planted(70, 60, 7)
    mat = stored = build(PETSc, matrix, world)
    if shell:
        mat = PETSc.Mat().createPython(stored.getSizes(), Shell(stored), comm=world)
        mat.setUp()
    before = stored.norm()
    result = solve(mat, method="filter", left=left)
    assert_certified(result, matrix.T if left else matrix, 17 if left else 7, world)
    assert result.rows == range(*(stored.getOwnershipRange() if left else stored.getOwnershipRangeColumn()))
    assert stored.norm() == before


def test_a_shell_without_a_transpose_is_refused(PETSc, world):
    class Identity:
        def mult(self, _, x, y):
            x.copy(y)

    mat = PETSc.Mat().createPython((9, 9), Identity(), comm=world)
    mat.setUp()
    with pytest.raises(distnull.InputError, match="needs multTranspose"):
        distnull.null_space(mat)
    assert distnull.null_space(mat, psd=True).nullity == 0
    mat.destroy()


def test_conversions_and_a_petsc_preconditioner(PETSc, world):
    matrix = gallery.lattice(3, 3, 3)
    mat = build(PETSc, matrix, world)
    pc = PETSc.PC().create(world)
    pc.setOperators(mat)
    pc.setType("jacobi")
    result = solve(mat, psd=True, preconditioner=pc)
    assert_certified(result, matrix, 6, world)
    assert result.to_petsc_nullspace().test(mat)
    dense = result.to_petsc()
    assert dense.norm() == pytest.approx(np.sqrt(6)) and mat.matMult(dense).norm() < 1e-11


def test_each_half_of_a_split_communicator_solves_its_own_matrix(PETSc, world):
    half = world.Split(world.rank % 2)
    nullity = 3 + world.rank % 2
    matrix = gallery.planted(90, 40, nullity)
    assert_certified(solve(build(PETSc, matrix, half), method="lanczos"), matrix, nullity, half)


def test_read_matrix_gives_a_distributed_matrix(PETSc, world):
    mat = distnull.read_matrix("gallery:planted-90-40-4", world)
    assert mat.getLocalSize()[0] == 90 // world.size
    assert_certified(solve(mat), gallery.planted(90, 40, 4), 4, world)


def test_an_unassembled_matrix_is_refused(PETSc, world):
    with pytest.raises(distnull.InputError, match="not assembled"):
        solve(PETSc.Mat().createAIJ((4, 4), nnz=1, comm=world))


def with_zeros(matrix):
    """An empty row, an empty column, and a row and a column of stored zeros."""
    matrix = sp.coo_matrix(matrix, dtype=float)
    values = np.where((matrix.row == 9) | (matrix.col == 20), 0, matrix.data)
    kept = (matrix.row != 1) & (matrix.col != 3)
    return sp.csr_matrix((values[kept], (matrix.row[kept], matrix.col[kept])), matrix.shape)


@pytest.mark.parametrize(("shape", "size"), [((70, 60), 1.0), ((40, 60), 3e40), ((60, 60), 1e-290)])
def test_a_users_matrix_with_zero_rows_and_columns_is_solved(PETSc, world, shape, size):
    matrix = with_zeros(gallery.planted(*shape, 25))
    mat = build(PETSc, size * matrix, world)
    nullity = shape[1] - np.linalg.matrix_rank(matrix.toarray())
    result = solve(mat, method="lanczos")
    basis = np.vstack(world.allgather(result.basis))
    assert (result.status, result.nullity) == ("certified", nullity)
    assert np.abs(matrix @ basis).max() < 1e-12 and np.allclose(basis.conj().T @ basis, np.eye(nullity))


def test_a_users_matrix_is_multiplied_where_it_lies(PETSc, world, comm):
    if PETSc.ScalarType != np.float64:
        pytest.skip("the kernels read float64")
    matrix = with_zeros(gallery.planted(70, 60, 7))
    mat = build(PETSc, matrix, world)
    problem = Reduction(from_object(mat, comm), Options(), 0.0).problem
    reduced = problem.matrix
    assert reduced.mat.handle == mat.handle
    mat.scale(5)  # a copy would not follow
    dense = np.vstack(world.allgather(reduced.rows.local.toarray()))
    assert np.allclose(la.svdvals(dense)[:50], 5 * problem.unit * la.svdvals(matrix.toarray())[:50])
    for product, reference, truth, offsets in (
        (reduced.times, reduced.reference_times, dense, reduced.column_offsets),
        (reduced.transposed_times, reduced.reference_transposed_times, dense.T, reduced.row_offsets),
    ):
        block = np.random.default_rng(0).random((truth.shape[1], 9))
        own = np.asfortranarray(block[offsets[world.rank] : offsets[world.rank + 1]])
        for image in (product(own), reference(own)):
            assert np.allclose(np.vstack(world.allgather(image)), truth @ block)
    lengths = np.linalg.norm(dense, axis=0)
    own = np.eye(len(lengths), order="F")[slice(*reduced.column_offsets[world.rank : world.rank + 2])]
    assert np.allclose(reduced.image_norms(own), lengths)


def test_the_certificate_shows_in_petscs_log(PETSc, world):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatMult", "MatMultTranspose")]
    before = [event.getPerfInfo()["count"] for event in events]
    matrix = gallery.planted(90, 40, 4)
    assert_certified(solve(matrix, comm=world, method="lanczos"), matrix, 4, world)
    assert all(event.getPerfInfo()["count"] > count for event, count in zip(events, before, strict=True))


def entries_by_products(mat, world):
    x, y = mat.createVecs()
    columns = []
    for unit in np.eye(x.getSize()):
        x.array[:] = unit[slice(*x.getOwnershipRange())]
        mat.mult(x, y)
        columns.append(np.concatenate(world.allgather(y.array_r.real)))
    return np.column_stack(columns)


def of_subdomains(PETSc, world):
    """A path's Laplacian. Neighbouring ranks share a vertex, and each has a slot that is not used."""
    numbers = PETSc.LGMap().create([-1, *range(4 * world.rank, 4 * world.rank + 5)], comm=world)
    mat = PETSc.Mat().create(world)
    mat.setSizes(4 * world.size + 1)
    mat.setType("is")
    mat.setLGMap(numbers, numbers)
    path = sp.diags([-1.0, [1, 2, 2, 2, 1], -1], [-1, 0, 1], (5, 5), "csr")
    mat.setISLocalMat(build(PETSc, path, PETSc.COMM_SELF))
    mat.assemble()
    return mat


def composed(PETSc, world, kind):
    square, wide = (build(PETSc, gallery.planted(rows, 12, 5), world) for rows in (12, 9))
    if kind == "subdomains":
        return of_subdomains(PETSc, world)
    if kind == "hermitian":
        return PETSc.Mat().createHermitianTranspose(wide)
    if kind == "shell inside":
        square = PETSc.Mat().createPython(square.getSizes(), Shell(square), comm=world)
        square.setUp()
    saddle = PETSc.Mat().createNest([[square, PETSc.Mat().createTranspose(wide)], [wide, None]], comm=world)
    saddle.assemble()
    if kind != "deep":
        return saddle
    outer = PETSc.Mat().createNest([[None, saddle], [of_subdomains(PETSc, world), None]], comm=world)
    outer.assemble()
    return PETSc.Mat().createTranspose(outer)


@pytest.mark.parametrize("kind", ["nest", "subdomains", "hermitian", "deep", "shell inside"])
@pytest.mark.parametrize("left", [False, True])
def test_a_matrix_that_is_made_of_others_is_solved_by_its_entries(PETSc, world, kind, left):
    mat = composed(PETSc, world, kind)
    matrix = entries_by_products(mat, world)
    result, posed = solve(mat, left=left), matrix.T if left else matrix
    assert result.nnz == (None if kind == "shell inside" else np.count_nonzero(matrix))
    assert_certified(result, posed, la.null_space(posed).shape[1], world)
    assert result.rows == range(*(mat.getOwnershipRange() if left else mat.getOwnershipRangeColumn()))


def test_a_normalized_basis_follows_the_matrixs_layout(PETSc, world):
    matrix = sp.csr_matrix(gallery.planted(70, 60, 7) @ sp.diags(np.linspace(1, 3, 60)))
    mat = build(PETSc, matrix, world)
    result = solve(mat, normalize=True)
    assert_certified(result, matrix, 7, world)
    assert result.rows == range(*mat.getOwnershipRangeColumn())
