"""PETSc's vectors as blocks, and functions on blocks as PETSc matrices. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from distnull.errors import InputError
from distnull.linalg import petsc
from distnull.linalg.blocks import ArrayMap
from distnull.parallel.comm import Communicator


class Shell(PETSc.Mat):
    """A matrix that can carry attributes."""

    status: str
    message: str


class _Products:
    """PETSc calls these by name."""

    def __init__(self, forward: ArrayMap, adjoint: ArrayMap, close: Callable[[], object]) -> None:
        self._forward, self._adjoint, self._close = forward, adjoint, close

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._forward(x.array_r[:, None])[:, 0]

    def multHermitian(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._adjoint(x.array_r[:, None])[:, 0]

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._adjoint(x.array_r[:, None].conj())[:, 0].conj()

    def destroy(self, mat: PETSc.Mat) -> None:
        self._close()


def shell(
    comm: Communicator,
    offsets: tuple[np.ndarray, np.ndarray],
    forward: ArrayMap,
    adjoint: ArrayMap,
    close: Callable[[], object],
) -> Shell:
    """``offsets`` are those of its rows and of its columns. Destroying it calls ``close``."""
    sizes = [(int(np.diff(layout)[comm.rank]), int(layout[-1])) for layout in offsets]
    mat = Shell().createPython(sizes, _Products(forward, adjoint, close), comm=comm.parent)
    mat.setUp()
    return mat


def local_rows(vectors: PETSc.Vec | PETSc.Mat, comm: Communicator, name: str) -> np.ndarray:
    """A copy of this rank's rows."""
    ours = MPI.COMM_SELF if comm.parent is None else comm.parent
    with comm.together():
        if not vectors.handle or not vectors.getType():
            raise InputError(f"{name} is a PETSc object that has not been set up")
        if MPI.Comm.Compare(vectors.getComm().tompi4py(), ours) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"{name} must be on the same ranks as the matrix")
    if isinstance(vectors, PETSc.Vec):
        return vectors.array_r[:, None].copy()
    petsc.require_assembled(vectors)
    if "dense" not in vectors.getType() and "aij" not in vectors.getType():
        raise InputError(f"{name} must be a dense or AIJ matrix, not one of type {vectors.getType()}")
    rows, columns = np.arange(*vectors.getOwnershipRange()), np.arange(vectors.getSize()[1])
    # Left to make the array, petsc4py 3.24 shapes it in a way that NumPy 2.5 deprecates.
    values = np.empty((len(rows), len(columns)), PETSc.ScalarType)
    vectors.getValues(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
    return values


def like(vectors: PETSc.Vec | PETSc.Mat, local: np.ndarray, length: int) -> PETSc.Vec | PETSc.Mat:
    """A new Vec or dense Mat of that ``length`` with this rank's rows."""
    if np.iscomplexobj(local) and not petsc.IS_COMPLEX:
        raise InputError("this PETSc build is real and cannot hold the complex answer; pass a NumPy array")
    if not isinstance(vectors, PETSc.Vec):
        return petsc.to_dense(np.asfortranarray(local), length, vectors.getComm().tompi4py())
    result = PETSc.Vec().create(vectors.getComm())
    result.setSizes((len(local), length))
    result.setUp()
    result.array[:] = local[:, 0]
    return result
