"""A sparse basis from an orthonormal one, for a matrix that does not peel: Z = V V_F⁻¹. Collective."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.certify.candidate import SparseBasis
from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.methods.elimination.sparse import bytes_for
from distnull.methods.elimination.tidying import DISTANCES, rounded, tidied
from distnull.parallel.comm import Communicator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_BLOCK = 128
# Of testing, rounding and storing one entry.
_ENTRY_COST = 2e3


def conversion_cost(length: int, count: float) -> float:
    return length * count * (2 * count + _ENTRY_COST)


def sparse_bases(problem: Problem, search: Search, may_stop: bool) -> Iterator[SparseBasis]:
    """The tidiest first. They use up ``search.basis``, whose complex vectors must be paired."""
    vectors = search.basis.vectors
    vectors = as_complex(vectors[:, : search.basis.count // 2]) if problem.is_complex else vectors
    offsets = problem.matrix.column_offsets // problem.parts
    search.monitor.phase = "eliminate"
    free = _reduce(search, vectors, offsets, may_stop)
    order = np.argsort(free)
    if may_stop:
        _admit(problem, search, vectors, DISTANCES[0])
        yield SparseBasis(tidied(problem, search, vectors)[:, order], free[order])
    # A vector may be null enough for the certificate, though not for its equal share of the threshold.
    for distance in (*DISTANCES, 0.0):
        if may_stop:
            search.monitor.pause()
        yield SparseBasis(_to_sparse(problem, search, vectors, order, distance), free[order])


def _reduce(search: Search, vectors: np.ndarray, offsets: np.ndarray, may_stop: bool) -> np.ndarray:
    """Gauss-Jordan elimination on the columns, in place. Returns the rows that now hold the identity."""
    comm, count = search.comm, vectors.shape[1]
    gemm = la.get_blas_funcs("gemm", (vectors,))
    free = np.zeros(count, np.int64)
    # Among equals, the later column is the dependent one, as in a regression.
    favour = 1 + 0.01 * np.arange(*offsets[comm.rank : comm.rank + 2])[:, None] / max(1, offsets[-1])
    # A second free row inside a local vector would spread it. Its rows are long, so such rows count less.
    squares = sum((np.abs(column) ** 2 for column in vectors.T), np.zeros(len(vectors)))
    favour /= np.maximum(1, squares[:, None] * offsets[-1] / max(1, count)) ** 0.25
    for start in range(0, count, _BLOCK):
        if may_stop:
            search.monitor.pause()
        else:
            search.monitor.announce(search.monitor.phase)
        span = slice(start, min(start + _BLOCK, count))
        free[span] = _pivot_rows(comm, vectors[:, span] * favour, int(offsets[comm.rank]))
        own = free[span] - offsets[comm.rank]
        mine = (own >= 0) & (own < len(vectors))
        pivot_rows = np.zeros((len(own), count), vectors.dtype, "F")
        pivot_rows[mine] = vectors[own[mine]]
        pivot_rows = comm.sum(pivot_rows)
        (inverse,) = comm.agreed(la.inv(pivot_rows[:, span], check_finite=False))
        reduced = blocks.times(vectors[:, span], inverse)
        if len(vectors):
            gemm(-1.0, reduced, pivot_rows, 1.0, vectors, overwrite_c=True)
        vectors[:, span] = reduced
        vectors[own[mine]] = np.eye(len(own), count, start)[mine]
    return free


def _pivot_rows(comm: Communicator, block: np.ndarray, first: int) -> np.ndarray:
    """By a tournament: each rank's partial pivoting names its best rows, and one more round decides."""
    own = _partial_pivots(block)
    if comm.size == 1:
        return own
    numbers, rows = zip(*comm.allgather((own + first, block[own])), strict=True)
    return comm.on_root(lambda: np.concatenate(numbers)[_partial_pivots(np.vstack(rows))])


def _partial_pivots(block: np.ndarray) -> np.ndarray:
    rows = np.arange(len(block))
    swaps = la.get_lapack_funcs("getrf", (block,))(block)[1] if len(block) else []
    for step, other in enumerate(swaps):
        rows[step], rows[other] = rows[other], rows[step]
    return rows[: len(swaps)]


def _admit(problem: Problem, search: Search, vectors: np.ndarray, distance: float) -> None:
    entries = problem.comm.sum(sum(int(np.count_nonzero(np.abs(column) > distance)) for column in vectors.T))
    search.memory.require(search.memory.for_bytes(0, bytes_for(problem, entries)), "the sparse basis")


def _to_sparse(
    problem: Problem, search: Search, vectors: np.ndarray, order: np.ndarray, distance: float
) -> sp.csc_array:
    _admit(problem, search, vectors, distance)
    indices, values = [np.zeros(0, np.int32)], [np.zeros(0, vectors.dtype)]
    for column in order:
        rows = np.flatnonzero(np.abs(vectors[:, column]) > distance)
        indices.append(rows.astype(np.int32))
        values.append(rounded(vectors[rows, column], distance))
    starts = np.cumsum([len(rows) for rows in indices])
    return sp.csc_array((np.concatenate(values), np.concatenate(indices), starts), vectors.shape)
