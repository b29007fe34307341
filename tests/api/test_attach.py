"""After attach_null_spaces, PETSc's own solvers converge on singular systems."""

import numpy as np
import pytest
import scipy.sparse as sp
from differential import integer as differential
from truth import cycle_laplacian

import distnull

pytestmark = pytest.mark.collective

N = 24
SYMMETRIC = cycle_laplacian(N).toarray()
# The generator of a chain with drift. Its two null spaces differ.
UNSYMMETRIC = (SYMMETRIC + np.eye(N) - np.roll(np.eye(N), 1, 1)) * np.linspace(1, 3, N)
GIVEN = np.random.default_rng(0).standard_normal(N) + 1


@pytest.fixture
def PETSc(world):
    if world is None:
        pytest.skip("runs under mpiexec")
    return pytest.importorskip("petsc4py.PETSc")


def own(count, world):
    return np.array_split(np.arange(count), world.size)[world.rank]


def stored(PETSc, matrix, world):
    local = sp.csr_array(matrix[own(len(matrix), world)])
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=world)
    mat.assemble()
    return mat


def solved(PETSc, mat, b, x, kind="gmres", preconditioner="none", approximation=None):
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat, approximation)
    ksp.setType(kind)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(rtol=1e-11, max_it=300)
    ksp.solve(b, x)
    reason = ksp.getConvergedReason()
    ksp.destroy()
    return reason > 0


@pytest.mark.parametrize("seed", range(8))
def test_drawn_problems(PETSc, world, seed):
    assert not differential.run_attached(seed, world)[1]


@pytest.mark.parametrize(
    ("matrix", "kind"), [(SYMMETRIC, "cg"), (UNSYMMETRIC, "gmres")], ids=["symmetric", "unsymmetric"]
)
def test_an_inconsistent_system_gets_its_least_squares_solution(PETSc, world, matrix, kind):
    mat, rows = stored(PETSc, matrix, world), own(N, world)
    (x, b), expected = mat.createVecs(), np.linalg.pinv(matrix, 1e-10) @ GIVEN
    b.array[:] = GIVEN[rows]
    solved(PETSc, mat, b, x, kind, "jacobi")
    assert not np.allclose(np.concatenate(world.allgather(x.array_r)), expected, atol=1e-2)
    right, left = distnull.attach_null_spaces(mat)
    assert [(result.status, result.nullity) for result in (right, left)] == [("certified", 1)] * 2
    assert np.allclose(matrix.T @ np.vstack(world.allgather(left.basis)), 0)
    assert len(left.to_petsc_nullspace().getVecs()) == 1 and mat.getNullSpace().test(mat)
    assert solved(PETSc, mat, b, x, kind, "jacobi")
    assert np.allclose(x.array_r, expected[rows], atol=1e-7) and np.array_equal(b.array_r, GIVEN[rows])


@pytest.mark.parametrize("nested_vectors", [False, True])
@pytest.mark.parametrize("matrix", [SYMMETRIC, UNSYMMETRIC], ids=["symmetric", "unsymmetric"])
def test_a_nested_matrix(PETSc, world, matrix, nested_vectors):
    fields = np.arange(15), np.arange(15, N)
    blocks = [[stored(PETSc, matrix[np.ix_(down, across)], world) for across in fields] for down in fields]
    mat = PETSc.Mat().createNest(blocks, comm=world)
    mat.assemble()
    rows = np.concatenate([field[own(len(field), world)] for field in fields])
    x, b = (
        PETSc.Vec().createNest([row[0].createVecLeft() for row in blocks], comm=world)
        if nested_vectors
        else PETSc.Vec().createMPI((len(rows), N), comm=world)
        for _ in range(2)
    )
    b.array = GIVEN[rows]
    distnull.attach_null_spaces(mat)
    assert solved(PETSc, mat, b, x)
    assert np.allclose(x.array_r, (np.linalg.pinv(matrix, 1e-10) @ GIVEN)[rows], atol=1e-7)


def test_a_preconditioner_from_a_second_matrix(PETSc, world):
    mat, other = (stored(PETSc, UNSYMMETRIC + shift * np.eye(N), world) for shift in (0, 1))
    distnull.attach_null_spaces(mat)
    other.setTransposeNullSpace(mat.getTransposeNullSpace())
    (x, b), rows = mat.createVecs(), own(N, world)
    b.array[:] = GIVEN[rows]
    assert solved(PETSc, mat, b, x, "gmres", "jacobi", other)
    assert np.allclose(x.array_r, (np.linalg.pinv(UNSYMMETRIC, 1e-10) @ GIVEN)[rows], atol=1e-7)


def test_a_rectangular_matrix(PETSc, world):
    mat = stored(PETSc, UNSYMMETRIC[:20], world)
    assert [result.nullity for result in distnull.attach_null_spaces(mat)] == [4, 0]
    assert [len(space.getVecs()) for space in (mat.getNullSpace(), mat.getTransposeNullSpace())] == [4, 0]


def test_a_second_call_replaces_the_first(PETSc, world):
    mat = stored(PETSc, SYMMETRIC, world)
    distnull.attach_null_spaces(mat)
    mat.shift(1)
    distnull.attach_null_spaces(mat)
    assert not mat.getNullSpace().getVecs() and not mat.getTransposeNullSpace().getVecs()


def test_an_unfinished_solve_attaches_nothing(PETSc, world):
    mat = stored(PETSc, UNSYMMETRIC, world)
    with pytest.warns(distnull.UncertifiedWarning):
        distnull.attach_null_spaces(mat, method="filter", max_matvecs=1)
    assert not mat.getNullSpace().handle and not mat.getTransposeNullSpace().handle
    with pytest.raises(TypeError, match="'left'"):
        distnull.attach_null_spaces(mat, left=True)


def test_only_a_petsc_matrix_is_taken():
    with pytest.raises(distnull.InputError, match="needs a PETSc.Mat, not ndarray"):
        distnull.attach_null_spaces(SYMMETRIC)
