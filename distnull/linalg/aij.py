"""What petsc4py lacks, through PETSc's C interface: views of an AIJ matrix's arrays, and a matrix's parts."""

from __future__ import annotations

import copy
import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

_FUNCTIONS = (
    "MatMPIAIJGetSeqAIJ", "MatGetLocalSize", "MatGetRowIJ", "MatRestoreRowIJ",
    "MatSeqAIJGetArrayRead", "MatSeqAIJRestoreArrayRead",
)  # fmt: skip
_MATOP_GET_ROW = 1
_PART = "distnull_part"
_Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)


class Arrays(NamedTuple):
    diagonal: sp.csr_array  # this rank's rows in the columns that it owns
    off_diagonal: sp.csr_array  # and in its ghost columns
    ghosts: np.ndarray  # their global numbers, ascending


def is_readable(mat: PETSc.Mat) -> bool:
    """Whether ``arrays`` works, and gives the float64 values that the kernels read."""
    found = all(hasattr(_library(), name) for name in _FUNCTIONS)
    return found and mat.getType() in ("seqaij", "mpiaij") and np.dtype(PETSc.ScalarType) == np.float64


def arrays(comm: Any, mat: PETSc.Mat) -> Arrays:
    """Read-only, and good until ``comm`` closes."""
    handle = ctypes.c_void_p(comm.hold(copy.copy(mat)).handle)
    if mat.getType() == "seqaij":
        whole = _sequential(comm, handle)
        return Arrays(whole, sp.csr_array((whole.shape[0], 0)), np.zeros(0, np.int64))
    diagonal, rest, numbers = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    _call("MatMPIAIJGetSeqAIJ", handle, *map(ctypes.byref, (diagonal, rest, numbers)))
    off_diagonal = _sequential(comm, rest)
    ghosts = _view(numbers, _Int, off_diagonal.shape[1]).astype(np.int64)
    return Arrays(_sequential(comm, diagonal), off_diagonal, ghosts)


def has_rows(mat: PETSc.Mat) -> bool:
    """Whether the type has MatGetRow, by which PETSc converts it to AIJ."""
    if not hasattr(_library(), "MatHasOperation"):
        return False
    answer = ctypes.c_int()
    _call("MatHasOperation", ctypes.c_void_p(mat.handle), _MATOP_GET_ROW, ctypes.byref(answer))
    return bool(answer.value)


def inner_matrix(mat: PETSc.Mat, getter: str) -> PETSc.Mat | None:
    """The Mat that the C function ``getter`` finds inside ``mat``, or None if there is no such function."""
    if not hasattr(_library(), getter):
        return None
    handle, inner = ctypes.c_void_p(mat.handle), ctypes.c_void_p()
    _call(getter, handle, ctypes.byref(inner))
    return _wrapped(mat, inner)


def subdomain_maps(mat: PETSc.Mat) -> tuple[PETSc.LGMap, PETSc.LGMap]:
    """The global numbers of the rows and columns of a MATIS's local matrix.

    The maps that the user gave may hold negative and repeated numbers, which that matrix does not have.
    """
    rows, columns = ctypes.c_void_p(), ctypes.c_void_p()
    _call("MatISGetLocalToGlobalMapping", ctypes.c_void_p(mat.handle), *map(ctypes.byref, (rows, columns)))
    return _wrapped(mat, rows), _wrapped(mat, columns)


def _wrapped(owner: PETSc.Object, handle: ctypes.c_void_p) -> PETSc.Object:
    """petsc4py cannot wrap a handle, but it does wrap an object that is attached to another."""
    _call("PetscObjectCompose", ctypes.c_void_p(owner.handle), _PART.encode(), handle)
    part = owner.query(_PART)
    owner.compose(_PART, None)
    return part


def _sequential(comm: Any, handle: ctypes.c_void_p) -> sp.csr_array:
    rows, columns, done = _Int(), _Int(), ctypes.c_int()
    starts, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    _call("MatGetLocalSize", handle, ctypes.byref(rows), ctypes.byref(columns))
    # No shift, no symmetrizing and no compression: then PETSc hands out its own arrays.
    pattern = handle, _Int(0), 0, 0, *map(ctypes.byref, (rows, starts, indices, done))
    _call("MatGetRowIJ", *pattern)
    comm.on_close(lambda: _call("MatRestoreRowIJ", *pattern))
    _call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    comm.on_close(lambda: _call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values)))
    indptr = _view(starts, _Int, rows.value + 1)
    entries = _view(values, ctypes.c_double, indptr[-1]), _view(indices, _Int, indptr[-1]), indptr
    return sp.csr_array(entries, (rows.value, columns.value))


def _view(pointer: ctypes.c_void_p, kind: Any, count: int) -> np.ndarray:
    if not (count and pointer.value):
        return np.zeros(count, kind)
    array = np.ctypeslib.as_array(ctypes.cast(pointer, ctypes.POINTER(kind)), (int(count),))
    array.flags.writeable = False
    return array


@cache
def _library() -> ctypes.CDLL:
    """A look-up reaches the extension module's dependencies, and so the PETSc that is running."""
    return ctypes.PyDLL(PETSc.__file__)


def _call(name: str, *arguments: object) -> None:
    code = getattr(_library(), name)(*arguments)
    if code:
        raise PETSc.Error(code)
