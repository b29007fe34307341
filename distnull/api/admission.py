"""What is settled about a solve before its matrix is prepared, which for a huge one takes long."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distnull.io.checkpoint import stored_rcond
from distnull.options import Options
from distnull.parallel import machine
from distnull.problem.memory import require_vectors
from distnull.problem.precision import DOUBLE_EPS
from distnull.problem.reduction import check_agreement
from distnull.problem.source import Source

# With fewer columns, the solve itself refuses a basis soon enough.
_QUICKLY_PREPARED = 20_000


def admitted(source: Source, options: Options) -> Source:
    """The source to solve, unless its basis plainly cannot fit. Collective."""
    # The steps below are collective, and which of them run depends on the options.
    check_agreement(source, options)
    if options.basis == "orthonormal":
        _require_room(source, options)
    return _as_in_checkpoint(source, options)


def _require_room(source: Source, options: Options) -> None:
    comm, length = source.comm, source.shape[0 if options.left else 1]
    column_bytes = length * (16 if source.is_complex else 8)
    if length < _QUICKLY_PREPARED:
        return
    share = machine.share(comm, options.threads, options.max_memory)
    if length * column_bytes > share.memory * comm.size:
        require_vectors(comm, share, length - _most_rank(source, options.laplacian), column_bytes)


def _most_rank(source: Source, laplacian: bool) -> int:
    """No more than there are nonzero rows, or columns. In a graph, each edge adds at most 1."""
    if source.rows is None:
        return min(source.shape)
    comm, local = source.comm, source.rows.local
    if laplacian:
        return min(int(comm.sum(local.nnz)), *source.shape)
    columns = np.zeros(local.shape[1], bool)
    columns[local.indices] = True
    filled = np.count_nonzero(local.indptr[1:] != local.indptr[:-1]), np.count_nonzero(columns)
    return min(*map(int, comm.sum(np.array(filled))), *source.shape)


def _as_in_checkpoint(source: Source, options: Options) -> Source:
    """Up to version 0.2, a file in single precision had the default rcond of double precision."""
    if (
        options.checkpoint is None
        or options.rcond is not None
        or options.laplacian
        or source.eps == DOUBLE_EPS
    ):
        return source
    double = replace(source, precision=replace(source.precision, eps=DOUBLE_EPS))
    rcond = double.rcond(None)
    if stored_rcond(options.checkpoint, source.comm) != rcond:
        return source
    note = f"the checkpoint's rcond, {rcond:.2g}, was kept; a new run would use {source.rcond(None):.2g}"
    return replace(double, notes=(*source.notes, f"{note}, since the entries have single precision"))
