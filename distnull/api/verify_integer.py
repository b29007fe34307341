"""Judges whole vectors in exact arithmetic, however nearly parallel they are. All is collective."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.certify.exact import is_exactly_null
from distnull.errors import InputError
from distnull.io.integer_basis import as_integers, load_integers
from distnull.linalg import whole
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.problem import frames
from distnull.problem.exact import exact_matrix
from distnull.problem.source import Source
from distnull.result import Result

# Floating point settles vectors with shorter entries, and needs no process to hold them all.
_LONG = 2**13


def has_long_integers(rows: RowBlock) -> bool:
    values = rows.local.data
    return rows.comm.any(np.any(np.abs(values) > _LONG)) and not rows.comm.any(
        np.any(values != values.round())
    )


def exactly_null_rows(source: Source, basis: Any, options: Options, offsets: np.ndarray) -> RowBlock | None:
    """The basis as int64, with its rows laid out by ``offsets``, if that proves it independent and null."""
    comm = source.comm
    if isinstance(basis, Result):
        basis = basis.gather() if sp.issparse(basis.basis) else None
    with comm.together():
        vectors = None if comm.rank else _integers(basis)
    # Only for whole vectors does one rank have to hold the matrix.
    if not comm.broadcast(vectors is not None):
        return None
    try:
        matrix = exact_matrix(source, options)
    except InputError:
        return None
    is_null = comm.on_root(lambda: matrix is not None and is_exactly_null(matrix, vectors))
    return whole.scattered(comm, vectors, offsets) if is_null else None


def _integers(basis: Any) -> sp.coo_array | None:
    """Not collective."""
    if isinstance(basis, str | os.PathLike):
        return load_integers(basis)
    if isinstance(basis, list | tuple) or frames.is_frame(basis):
        basis = np.asarray(basis)
        # Beside a float, NumPy has rounded the long integers.
        return as_integers(basis) if basis.dtype.kind in "iu" else None
    if isinstance(basis, np.ndarray):
        return as_integers(np.asarray(basis))
    return as_integers(basis) if sp.issparse(basis) else None
