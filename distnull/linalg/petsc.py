"""Conversions to and from PETSc objects, and PETSc's solvers. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from distnull.errors import InputError
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator

if TYPE_CHECKING:
    from distnull.parallel.mpi import MpiCommunicator

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
IS_DOUBLE = np.dtype(PETSc.RealType) == np.float64
_UNSUPPORTED = 56  # PETSC_ERR_SUP


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def require_assembled(mat: PETSc.Mat) -> None:
    if not mat.handle or not mat.getType() or not mat.isAssembled():
        raise InputError("the PETSc matrix is not assembled; call its assemble() first")


def ownership(mat: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of rows and of columns."""
    require_assembled(mat)
    return mat.getOwnershipRanges().astype(np.int64), mat.getOwnershipRangesColumn().astype(np.int64)


def adjoint_product(mat: PETSc.Mat) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
    """A shell may lack it, which shows only once it is called."""

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            (mat.multHermitian if IS_COMPLEX else mat.multTranspose)(x, y)
        except PETSc.Error as error:
            # Newer releases wrap the error of a Python matrix in another.
            if _UNSUPPORTED not in (error.ierr, getattr(error.__cause__, "ierr", None)):
                raise
            raise InputError(
                "the PETSc matrix needs multTranspose, unless it is semi-definite and psd=True"
            ) from None

    return apply


def columnwise(
    comm: Any, apply: Callable[[PETSc.Vec, PETSc.Vec], None], rows_in: int, rows_out: int
) -> ArrayMap:
    """Turn a PETSc operation on one vector into a function of this rank's rows of several."""
    comm = over_mpi(comm)
    x, y = (comm.hold(PETSc.Vec().createMPI((rows, None), comm=comm.mpi)) for rows in (rows_in, rows_out))

    def function(block: np.ndarray) -> np.ndarray:
        result = np.empty((rows_out, block.shape[1]), PETSc.ScalarType)
        for index, column in enumerate(block.T):
            x.array[:] = column
            apply(x, y)
            result[:, index] = y.array_r
        return result if np.iscomplexobj(block) else result.real

    return function


def to_aij(rows: RowBlock, column_offsets: np.ndarray, mpi: MPI.Comm) -> PETSc.Mat:
    local = rows.local.sorted_indices()
    columns = int(np.diff(column_offsets)[rows.comm.rank])
    with rows.comm.together():
        if max(local.nnz, *rows.shape) > np.iinfo(PETSc.IntType).max:
            raise InputError("the matrix is too large for this PETSc's 32-bit indices; use more ranks")
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), _scalars(local.data)
    size = (local.shape[0], rows.shape[0]), (columns, rows.shape[1])
    mat = PETSc.Mat().createAIJ(size, csr=csr, comm=mpi)
    mat.assemble()
    return mat


def sharing_rows(
    comm: Any, local: sp.csr_array, row_offsets: np.ndarray, column_offsets: np.ndarray, columns: np.ndarray
) -> PETSc.Mat:
    """A Mat on the memory of ``local``, whose columns have the global numbers ``columns``; None if too large.

    MPIAIJ would split each row in two, which the fused kernels cannot use. MATIS keeps the rows whole.
    """
    shape = int(row_offsets[-1]), int(column_offsets[-1])
    if comm.any(not fits_indices(local.nnz, *shape)):
        return None
    indices = (array.astype(PETSc.IntType, copy=False) for array in (local.indptr, local.indices))
    part = PETSc.Mat().createAIJWithArrays(local.shape, (*indices, _scalars(local.data)), comm=MPI.COMM_SELF)
    rows = np.arange(*row_offsets[comm.rank : comm.rank + 2])
    maps = [PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=comm.mpi) for numbers in (rows, columns)]
    size = (len(rows), shape[0]), (int(np.diff(column_offsets)[comm.rank]), shape[1])
    mat = PETSc.Mat().createIS(size, lgmapr=maps[0], lgmapc=maps[1], comm=comm.mpi)
    mat.setISLocalMat(part)
    mat.assemble()
    for held in (part, *maps, mat):
        comm.hold(held)
    return mat


def sharing_block(comm: Any, block: np.ndarray, offsets: np.ndarray) -> PETSc.Mat:
    """A dense Mat on the memory of a real block. None if this PETSc is complex, or its indices too short."""
    rows, columns = int(offsets[-1]), block.shape[1]
    if IS_COMPLEX or not fits_indices(rows, int(np.diff(offsets).max()) * columns):
        return None
    mat = PETSc.Mat().createDense(((len(block), rows), (None, columns)), array=block, comm=comm.mpi)
    mat.assemble()
    return mat


def fits_indices(*counts: int) -> bool:
    """Not collective."""
    return max(counts) <= np.iinfo(PETSc.IntType).max


def multiply(comm: Any, mat: PETSc.Mat, block: np.ndarray, transposed: bool) -> np.ndarray:
    """``mat`` or its transpose times a real block, by MatMult on Vecs that share the columns' memory."""
    y, x = mat.createVecs() if transposed else mat.createVecs()[::-1]
    source = np.asfortranarray(block, PETSc.ScalarType)
    result = np.empty((y.getLocalSize(), block.shape[1]), PETSc.ScalarType, order="F")
    for column, image in zip(source.T, result.T, strict=True):
        x.placeArray(column)
        y.placeArray(image)
        (mat.multTranspose if transposed else mat.mult)(x, y)
        x.resetArray()
        y.resetArray()
    x.destroy()
    y.destroy()
    return np.asfortranarray(result.real)


def to_dense(local: np.ndarray, rows: int, mpi: MPI.Comm) -> PETSc.Mat:
    """A dense matrix that shares the memory of ``local``."""
    mpi = MPI.COMM_SELF if mpi is None else mpi
    if mpi.allreduce(local.size, MPI.MAX) > np.iinfo(PETSc.IntType).max:
        raise InputError("a rank's part of the basis is too large for 32-bit PETSc indices; use more ranks")
    mat = PETSc.Mat().createDense(
        ((len(local), rows), (None, local.shape[1])), array=_scalars(local), comm=mpi
    )
    mat.assemble()
    return mat


def to_nullspace(local: np.ndarray, rows: int, mpi: MPI.Comm) -> PETSc.NullSpace:
    mpi = MPI.COMM_SELF if mpi is None else mpi
    vectors = [PETSc.Vec().createMPI((len(local), rows), comm=mpi) for _ in local.T]
    for vector, column in zip(vectors, _scalars(local).T, strict=True):
        vector.array[:] = column
    return PETSc.NullSpace().create(vectors=vectors, comm=mpi)


def options_preconditioner(rows: RowBlock) -> ArrayMap:
    """The preconditioner that ``PETSC_OPTIONS`` describes, for a positive definite matrix."""
    comm = over_mpi(rows.comm)
    pc = comm.hold(PETSc.PC().create(comm.mpi))
    pc.setOperators(comm.hold(to_aij(rows, rows.offsets, comm.mpi)))
    pc.setType("sor")  # PETSc's own default, ILU, is not definite here
    try:
        pc.setFromOptions()
        pc.setUp()
    except PETSc.Error as error:
        raise InputError(
            f"PETSc could not set up the preconditioner in PETSC_OPTIONS: {_cause(error)}"
        ) from None
    return columnwise(comm, pc.apply, rows.local.shape[0], rows.local.shape[0])


def over_mpi(comm: Communicator) -> MpiCommunicator:
    """``comm`` as an MpiCommunicator. For one process, one that closes with it."""
    from distnull.parallel.mpi import MpiCommunicator

    if isinstance(comm, MpiCommunicator):
        return comm
    alone = MpiCommunicator(MPI.COMM_SELF, comm.profile)
    comm.on_close(alone.close)
    return alone


def _scalars(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values) and not IS_COMPLEX:
        raise InputError("this PETSc build is real and cannot hold complex numbers; use the NumPy basis")
    return values.astype(PETSc.ScalarType, copy=False)


def _cause(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
