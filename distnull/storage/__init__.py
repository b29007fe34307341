"""Matrices and bases, in one process or across ranks. Only this package imports MPI and PETSc."""
