"""The distributed factorization, by MUMPS through PETSc. Every function is collective."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from distnull.kernels import panels
from distnull.linalg import petsc
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.direct import NotDefinite
from distnull.linalg.rows import RowBlock
from distnull.parallel.mpi import MpiCommunicator

# Values of INFOG(1). The first kind asks for a larger ICNTL(14), and no other is worth another try.
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_BAD_PIVOT = (-10, -40)
# Delayed pivots outgrow the workspace that MUMPS predicts, by an amount that only trying reveals.
_EXTRA_PERCENTS = (30, 200, 10**3, 10**4, 10**5, 10**6)


def mumps_solver(rows: RowBlock, definite: bool, memory: int) -> ArrayMap:
    """Factor a symmetric matrix in at most ``memory`` bytes on each rank.

    A matrix that should be ``definite`` and is not raises ``NotDefinite``.
    """
    comm = petsc.over_mpi(rows.comm)
    mat = comm.hold(petsc.to_aij(rows, rows.offsets, comm.mpi))
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    # Complex MUMPS counts no negative pivots, and PETSc refuses it a matrix that is marked definite.
    has_inertia = definite and not petsc.IS_COMPLEX
    if has_inertia:
        mat.setOption(PETSc.Mat.Option.SPD, True)
    factor = _factor(comm, mat, definite, memory)

    def solve(block: np.ndarray) -> np.ndarray:
        solution = np.zeros(block.shape, PETSc.ScalarType, order="F")
        arrays = np.asfortranarray(block), solution
        sides = [petsc.to_dense(array, rows.shape[0], comm.mpi) for array in arrays]
        factor.matSolve(*sides)
        for side in sides:
            side.destroy()
        return panels.copy(solution.real)

    if definite and (factor.getMumpsInfog(12) if has_inertia else _shows_negative_curvature(rows, solve)):
        raise NotDefinite("a pivot is negative")
    return solve


def _factor(comm: MpiCommunicator, mat: PETSc.Mat, definite: bool, memory: int) -> PETSc.Mat:
    for extra_percent in _EXTRA_PERCENTS:
        pc = comm.hold(PETSc.PC().create(comm.mpi))
        pc.setOperators(mat)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # without ScaLAPACK at the root, so that every pivot's sign is counted
        factor.setMumpsIcntl(14, extra_percent)
        factor.setMumpsIcntl(23, max(1, memory // 10**6))
        pc.setUp()
        error = factor.getMumpsInfog(1)
        if error >= 0:
            return comm.hold(factor)
        factor.destroy()
        pc.destroy()
        if error not in _WORKSPACE_TOO_SMALL:
            break
    if error in _OUT_OF_MEMORY + _WORKSPACE_TOO_SMALL:
        raise MemoryError(f"MUMPS ran out of memory, with error {error}")
    raise (NotDefinite if definite and error in _BAD_PIVOT else ArithmeticError)(f"MUMPS gave error {error}")


def _shows_negative_curvature(rows: RowBlock, solve: ArrayMap) -> bool:
    """Stands in for the inertia: whether the inverse is indefinite on a small block Krylov space.

    It sees the negative eigenvalues that are nearest to zero, which are those that a filter would keep.
    """
    comm = rows.comm
    x = np.random.default_rng(comm.rank).standard_normal((rows.local.shape[0], 8))
    for _ in range(3):
        image = solve(x)
        form = comm.sum(x.T @ image)
        values = comm.broadcast(np.linalg.eigvalsh(form + form.T))
        if values[0] < -1e-2 * values[-1]:
            return True
        x = image / np.sqrt(comm.sum(np.sum(image**2, axis=0)))
    return False
