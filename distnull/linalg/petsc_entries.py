"""Finds the entries of a PETSc matrix of any type that has them. Every function is collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from distnull.linalg import aij, petsc

if TYPE_CHECKING:
    from mpi4py import MPI

# Rows, columns and values. Any rank may hold any entry, and repeated ones add up.
Listed = tuple[np.ndarray, np.ndarray, np.ndarray]

_STORED_FAMILIES = ("aij", "dense", "sell", "diagonal")
_TRANSPOSES = {"transpose": "MatTransposeGetMat", "hermitiantranspose": "MatHermitianTransposeGetMat"}


def entries(mat: PETSc.Mat) -> Listed | None:
    """None if the matrix, or a part of it, is known by its products alone.

    PETSc's own conversion would round the sums of a MATIS, and take a product for each column of a shell.
    """
    petsc.require_assembled(mat)
    kind = mat.getType()
    if kind == "nest":
        return _of_nest(mat)
    if kind == "is":
        return _of_subdomains(mat)
    if kind in _TRANSPOSES:
        return _of_transpose(mat)
    return _converted(mat) if any(name in kind for name in _STORED_FAMILIES) or aij.has_rows(mat) else None


def _converted(mat: PETSc.Mat) -> Listed | None:
    """Through AIJ, since symmetric block storage holds one triangle."""
    try:
        plain = mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None
    starts, columns, values = plain.getValuesCSR()
    rows = np.repeat(np.arange(*plain.getOwnershipRange()), np.diff(starts))
    if plain is not mat:
        plain.destroy()
    return rows, columns, values


def _of_nest(mat: PETSc.Mat) -> Listed | None:
    mpi = mat.getComm().tompi4py()
    row_sets, column_sets = mat.getNestISs()
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, PETSc.ScalarType))]
    for down, across in np.ndindex(*mat.getNestSize()):
        block = mat.getNestSubMatrix(down, across)
        if block is None or not block.handle:
            continue
        listed = entries(block)
        if listed is None:
            return None
        rows = _looked_up(mpi, row_sets[down].getIndices(), listed[0])
        parts.append((rows, _looked_up(mpi, column_sets[across].getIndices(), listed[1]), listed[2]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def _looked_up(mpi: MPI.Comm, own: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The items at ``positions`` of the array of which each rank holds the run ``own``."""
    wanted, places = np.unique(positions, return_inverse=True)
    starts = np.cumsum([0, *mpi.allgather(len(own))])
    asked = mpi.alltoall(np.split(wanted, np.searchsorted(wanted, starts[1:-1])))
    return np.concatenate(mpi.alltoall([own[part - starts[mpi.rank]] for part in asked]))[places]


def _of_subdomains(mat: PETSc.Mat) -> Listed | None:
    listed = entries(mat.getISLocalMat())
    if mat.getComm().tompi4py().allreduce(listed is None) or listed is None:
        return None
    row_map, column_map = aij.subdomain_maps(mat)
    return row_map.getIndices()[listed[0]], column_map.getIndices()[listed[1]], listed[2]


def _of_transpose(mat: PETSc.Mat) -> Listed | None:
    inner, conjugated = aij.inner_matrix(mat, _TRANSPOSES[mat.getType()]), mat.getType() != "transpose"
    listed = None if inner is None else entries(inner)
    if inner is None or listed is None:
        return None
    # Since PETSc 3.21 a transpose can be scaled and shifted apart from its matrix.
    if not _have_equal_products(mat, inner.multHermitian if conjugated else inner.multTranspose):
        return None
    return listed[1], listed[0], listed[2].conj() if conjugated else listed[2]


def _have_equal_products(mat: PETSc.Mat, product: Callable[[PETSc.Vec, PETSc.Vec], None]) -> bool:
    x, image = mat.createVecs()
    other = image.duplicate()
    x.array[:] = np.random.default_rng(mat.getComm().rank).standard_normal(x.getLocalSize())
    mat.mult(x, image)
    product(x, other)
    size = image.norm(PETSc.NormType.INFINITY)
    other.axpy(-1, image)
    # Messages may arrive in another order, and so change the last bits.
    equal = other.norm(PETSc.NormType.INFINITY) <= 4 * np.finfo(float).eps * size
    for vector in (x, image, other):
        vector.destroy()
    return bool(equal)
