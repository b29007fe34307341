"""Hands the rigid-body modes of a free elastic block to a PETSc solve. Run it under mpiexec."""

from petsc4py import PETSc

import distnull

stiffness = distnull.read_matrix("gallery:elasticity-6-5-4", PETSc.COMM_WORLD)
result = distnull.null_space(stiffness, psd=True)
modes = result.to_petsc_nullspace()
stiffness.setNullSpace(modes)

displacement, load = stiffness.createVecs()
load.setRandom()
modes.remove(load)  # a free body can only bear a load that is in equilibrium

solver = PETSc.KSP().create()
solver.setOperators(stiffness)
solver.setType("cg")
solver.getPC().setType("jacobi")
solver.solve(load, displacement)
PETSc.Sys.Print(f"{result.nullity} rigid-body modes; solve converged: {solver.getConvergedReason() > 0}")
