"""Writes out Z as a sparse matrix. The ranks compute a share of its columns, and keep rows. Collective."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.kernels.elimination import FORWARD
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# A sum that falls to this share of its terms is round-off.
_CANCELLED = 2.0**-47
_SAMPLE = 32
# Of forming, tidying and certifying one entry, in dense flops.
ENTRY_COST = 5e3
_ENTRIES_AT_ONCE = 2**23
# The basis, its parts while they are joined, and the certificate's copy.
_COPIES = 3


def expected_entries(problem: Problem, null_vectors: NullVectors) -> float:
    """From a sample of the columns."""
    triangle = null_vectors.triangle
    sample = np.random.default_rng(0).permutation(triangle.free)[:_SAMPLE]
    seen = 0
    for part in np.array_split(sample, _SAMPLE // 8)[problem.comm.rank :: problem.comm.size]:
        columns = triangle.solve(FORWARD, np.eye(len(part)), part, np.arange(triangle.order))
        seen += int(np.count_nonzero(columns))
    return problem.comm.sum(seen) / max(1, len(sample)) * triangle.free


def bytes_for(problem: Problem, entries: float) -> int:
    """On each rank."""
    return int(_COPIES * (20 if problem.is_complex else 12) * entries / problem.comm.size)


def expand(problem: Problem, search: Search, null_vectors: NullVectors, entries: float) -> sp.csc_array:
    """This rank's rows. ``entries`` are those that are expected in all."""
    comm, triangle = problem.comm, null_vectors.triangle
    offsets = problem.matrix.column_offsets // problem.parts
    rounds = max(1, math.ceil(entries / (comm.size * _ENTRIES_AT_ONCE)))
    cuts, pieces = even_offsets(triangle.free, rounds * comm.size), []
    for turn in range(rounds):
        need = search.memory.for_bytes(0, bytes_for(problem, entries * (1 - turn / (_COPIES * rounds))))
        search.memory.require(need, "the sparse basis", "`distnull rank` needs no basis")
        first, stop = cuts[turn * comm.size + comm.rank :][:2]
        count = int(cuts[(turn + 1) * comm.size] - cuts[turn * comm.size])
        search.monitor.spend(count, ENTRY_COST * entries / max(1, triangle.free))
        with comm.together():
            columns = triangle.null_vectors(first, stop, _CANCELLED, int(1.2 * entries / (len(cuts) - 1)))
            parts = [columns[rows].tocsc() for rows in np.split(null_vectors.position, offsets[1:-1])]
        pieces += _exchange(comm, parts)
    return sp.csc_array(pieces[0] if len(pieces) == 1 else sp.hstack(pieces, "csc"))


def _exchange(comm: Communicator, parts: list[Any]) -> list[Any]:
    """Send each rank its rows of this rank's columns."""
    if comm.size == 1:
        return parts
    values = comm.exchange([part.data for part in parts])
    indices = comm.exchange([part.indices.astype(np.int32, copy=False) for part in parts])
    starts = comm.exchange([part.indptr.astype(np.int64) for part in parts])
    rows = parts[comm.rank].shape[0]
    return [
        sp.csc_array(arrays, (rows, len(arrays[2]) - 1))
        for arrays in zip(values, indices, starts, strict=True)
    ]
