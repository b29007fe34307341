"""Sets orthonormal bases on a PETSc matrix as its null spaces. Every function is collective."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from distnull.linalg import petsc

if TYPE_CHECKING:
    from mpi4py import MPI


def set_null_spaces(mat: PETSc.Mat, right: np.ndarray, left: np.ndarray) -> None:
    """Each basis is this rank's rows."""
    mpi, (rows, columns) = mat.getComm().tompi4py(), mat.getSize()
    make = _for_any_vectors if mat.getType() == "nest" else petsc.to_nullspace
    space = make(right, columns, mpi)
    mat.setNullSpace(space)
    mat.setTransposeNullSpace(space if left is right else make(left, rows, mpi))


def _for_any_vectors(local: np.ndarray, rows: int, mpi: MPI.Comm) -> PETSc.NullSpace:
    """A nested matrix is solved with plain vectors or with nested ones, and PETSc cannot mix the two."""
    basis = local.copy()

    def remove(_: PETSc.NullSpace, vector: PETSc.Vec) -> None:
        with vector as values:
            values -= basis @ vector.getComm().tompi4py().allreduce(values.conj() @ basis).conj()

    space = PETSc.NullSpace().create(comm=mpi)
    space.setFunction(remove)
    return space
