"""SuiteSparse's CHOLMOD, with its AMD and METIS orderings, if the machine has the library.

It is loaded through ctypes, which needs no headers and lets other threads run during a call. Matrices are
symmetric CSR with both triangles.
"""

from __future__ import annotations

import ctypes
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.kernels.binding import readable
from distnull.kernels.cholesky import Simplicial, Supernodes
from distnull.kernels.csr import from_arrays
from distnull.linalg import library_paths
from distnull.parallel.blas_threads import notice_new_libraries
from distnull.parallel.signal_handlers import sheltered_from_metis

_INT64, _REAL = 2, 1


def _fields(kind: type, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


# CHOLMOD 3 to 5 agree on the fields that are declared here.
class _Common(ctypes.Structure):
    _fields_ = [
        *_fields(c_double, "dbound grow0 grow1"),
        *_fields(c_size_t, "grow2 maxrank"),
        ("supernodal_switch", c_double),
        *_fields(c_int, "supernodal final_asis final_super final_ll final_pack final_monotonic resymbol"),
        ("zrelax", c_double * 3),
        ("nrelax", c_size_t * 3),
        *_fields(c_int, "prefer_zomplex prefer_upper quick_return prefer_binary print precise try_catch"),
        ("error_handler", c_void_p),
        ("nmethods", c_int),
        ("rest", ctypes.c_char * 2**14),
    ]


class _Sparse(ctypes.Structure):
    _fields_ = [
        *_fields(c_size_t, "nrow ncol nzmax"),
        *_fields(c_void_p, "p i nz x z"),
        *_fields(c_int, "stype itype xtype dtype sorted packed"),
    ]


class _Factor(ctypes.Structure):
    _fields_ = [
        *_fields(c_size_t, "n minor"),
        *_fields(c_void_p, "Perm ColCount IPerm"),
        ("nzmax", c_size_t),
        *_fields(c_void_p, "p i x z nz next prev"),
        *_fields(c_size_t, "nsuper ssize xsize maxcsize maxesize"),
        *_fields(c_void_p, "super pi px s"),
        *_fields(c_int, "ordering is_ll is_super"),
    ]


def is_available() -> bool:
    return obstacle() is None


def obstacle() -> str | None:
    """Why CHOLMOD cannot be used. If it is the library in ``DISTNULL_CHOLMOD`` that fails, that is raised."""
    library = _library()
    return library if isinstance(library, str) else None


def version() -> str | None:
    if isinstance(library := _library(), str):
        return None
    numbers = (c_int * 3)()
    library.cholmod_l_version(numbers)
    return ".".join(map(str, numbers))


def minimum_degree(pattern: sp.csr_array) -> np.ndarray:
    """AMD, which sets dense rows aside by itself."""
    order = np.empty(pattern.shape[0], np.int64)
    with _session() as (library, common):
        if not library.cholmod_l_amd(byref(_view(pattern)), None, c_size_t(0), _address(order), common):
            raise MemoryError
    return order


def nested_dissection(pattern: sp.csr_array) -> np.ndarray | None:
    """METIS. None if CHOLMOD was built without it, or the graph is too large for it."""
    order = np.empty(pattern.shape[0], np.int64)
    with _session() as (library, common), sheltered_from_metis():
        metis = getattr(library, "cholmod_l_metis", None)
        done = metis and metis(byref(_view(pattern)), None, c_size_t(0), 0, _address(order), common)
    return order if done else None


def cholesky(matrix: sp.csr_array, order: np.ndarray) -> tuple[Supernodes | Simplicial, np.ndarray] | None:
    """The factor, and ``order`` as CHOLMOD has regrouped it. None if the matrix is not positive definite."""
    n, view = matrix.shape[0], _view(matrix, values=True)
    order = readable(order, np.int64)
    with _session() as (library, common):
        address = library.cholmod_l_analyze_p(byref(view), _address(order), None, c_size_t(0), common)
        if not address:
            raise MemoryError
        factor = _Factor.from_address(address)
        weakref.finalize(factor, _free, address).atexit = False
        if not library.cholmod_l_factorize(byref(view), byref(factor), common) or not factor.x:
            raise MemoryError
    if factor.minor < n:
        return None
    order = _array(factor, "Perm", n).copy()
    if factor.is_super:
        size = factor.nsuper + 1
        columns, row_starts, value_starts = (_array(factor, name, size) for name in ("super", "pi", "px"))
        rows, values = _array(factor, "s", factor.ssize), _array(factor, "x", factor.xsize)
        return Supernodes(columns, row_starts, value_starts, rows, values, owner=factor), order
    starts = _array(factor, "p", n + 1)
    # Copies, since the factor's memory is freed.
    values, indices = _array(factor, "x", starts[-1]).copy(), _array(factor, "i", starts[-1]).astype(np.int32)
    return Simplicial(from_arrays(values, indices, starts.copy(), (n, n))), order


@cache
def _library() -> ctypes.CDLL | str:
    """The library, or why there is none."""
    chosen = os.environ.get("DISTNULL_CHOLMOD")
    if chosen == "0":
        return "DISTNULL_CHOLMOD=0 turns it off"
    faults = []
    for name in [chosen] if chosen else library_paths.candidates("cholmod", library_paths.CHOLMOD_VERSIONS):
        try:
            return _load(name)
        except (OSError, AttributeError) as error:
            if chosen:
                cause = f"which is not a library of CHOLMOD 3, 4 or 5 ({error})"
                raise InputError(f"DISTNULL_CHOLMOD is {chosen!r}, {cause}") from None
            if not library_paths.is_absent(name, error):
                faults.append(f"{name} does not load ({error})")
    cure = "install SuiteSparse, or set DISTNULL_CHOLMOD to the library's path"
    return f"{faults[0] if faults else 'no library of version 3, 4 or 5 was found'}; {cure}"


def _load(name: str) -> ctypes.CDLL:
    library, common = ctypes.CDLL(name), _Common()
    library.cholmod_l_start(byref(common))
    # The documented defaults show that the fields lie where they are declared.
    if (common.supernodal_switch, common.nrelax[2], common.print) != (40, 48, 3):
        raise OSError("its structures have an unknown layout")
    library.cholmod_l_analyze_p.restype = c_void_p
    notice_new_libraries()
    return library


@contextmanager
def _session() -> Iterator[tuple[ctypes.CDLL, object]]:
    library, common = _library(), _Common()
    assert not isinstance(library, str)
    library.cholmod_l_start(byref(common))
    common.print = common.final_asis = common.grow2 = 0
    common.nmethods = common.final_ll = common.quick_return = 1
    # CHOLMOD starts four OpenMP threads whatever the machine has, and they would compete with the BLAS's.
    serial = hasattr(library, "omp_get_max_active_levels") and not _blas_needs_openmp(library)
    # An old OpenMP has one setting for all threads, so a 0 may be another session's, and is not put back.
    levels = library.omp_get_max_active_levels() if serial else 0
    if levels:
        library.omp_set_max_active_levels(0)
    try:
        yield library, byref(common)
    finally:
        library.cholmod_l_finish(byref(common))
        if levels:
            library.omp_set_max_active_levels(levels)


def _blas_needs_openmp(library: ctypes.CDLL) -> bool:
    return not hasattr(library, "openblas_get_parallel") or library.openblas_get_parallel() == 2


def _view(matrix: sp.csr_array, values: bool = False) -> _Sparse:
    starts, indices = (readable(array, np.int64) for array in (matrix.indptr, matrix.indices))
    view = _Sparse(*matrix.shape, max(matrix.nnz, 1), _address(starts), _address(indices))
    view.stype, view.itype, view.packed, view.arrays = 1, _INT64, 1, [starts, indices]
    if values:
        view.arrays.append(readable(matrix.data, np.float64))
        view.x, view.xtype = _address(view.arrays[-1]), _REAL
    return view


def _address(array: np.ndarray) -> c_void_p:
    return c_void_p(array.ctypes.data)


def _array(factor: _Factor, field: str, count: int) -> np.ndarray:
    kind: Any = c_double if field == "x" else ctypes.c_int64
    return np.frombuffer((kind * int(count)).from_address(getattr(factor, field)), kind)


def _free(address: int) -> None:
    with _session() as (library, common):
        library.cholmod_l_free_factor(byref(c_void_p(address)), common)
