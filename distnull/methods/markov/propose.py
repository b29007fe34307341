"""Proposes one null vector for each closed class of a Markov chain. Rank 0 does the work. Collective."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import ChainCandidate, Failure, SlowMode, SparseBasis
from distnull.linalg import blocks
from distnull.methods import refinement
from distnull.methods.markov.chain import Convention, read_chain
from distnull.methods.markov.root_work import RootWork
from distnull.methods.markov.vectors import Stationary
from distnull.methods.root_solver import gathered, scattered, scattered_sparse
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# On rank 0, for the chain, the triangles of Gauss-Seidel and the work vectors.
BYTES_PER_ENTRY = 60
BYTES_PER_STATE = 250
# From here on the gap gets one step, since each takes a third as long as the solve.
_MANY_ENTRIES = 300_000


class Outline(NamedTuple):
    """What the price depends on."""

    classes: int  # the closed ones that have columns
    depth: int
    has_transient_states: bool


class ChainMethod:
    """Making one reads the chain. If ``propose`` is set aside, the next call goes on where it was."""

    def __init__(self, problem: Problem, search: Search, convention: Convention) -> None:
        self._problem, self._search = problem, search
        comm, (m, n), spare = problem.comm, problem.matrix.shape, search.memory.spare()
        whole = problem.stored.rows.fetch(0, 0 if comm.rank else m)
        chain = search.monitor.wait_for(lambda: None if comm.rank else read_chain(whole, convention))
        self._stationary = None if chain is None else Stationary(problem, chain, spare)
        self._work = RootWork(search.monitor, lambda: self._on_root.run())
        # It is None if the matrix is no generator after all.
        self.outline = comm.broadcast(
            chain
            and Outline(int(chain.classes.max()) + 1 - max(0, m - n), chain.depth, chain.classes.min() < 0)
        )

    def propose(self) -> Iterator[ChainCandidate | Failure]:
        """Vectors that were not certified stay in the basis, for another method to go on from."""
        problem, search, found = self._problem, self._search, self._stationary
        search.monitor.phase = "markov"
        if fault := problem.comm.broadcast(self._work.finish()):
            yield Failure(fault)
            return
        free = problem.comm.broadcast(found.free_columns if found else np.zeros(0))
        local = scattered_sparse(problem, found.basis if found else None, len(free))
        dominance = found.dominance if found else None
        # What is left is short, and all the work so far depends on it.
        with search.monitor.meter.unlimited():
            if search.options.basis != "orthonormal":
                yield ChainCandidate(dominance, SparseBasis(local, free))
                return
            self._fill_basis(local)
            start = self._from_root(dominance.right if dominance else None)
            mode = SlowMode(start, self._inverse, 1 if problem.stored.nnz > _MANY_ENTRIES else 3)
            yield ChainCandidate(dominance, search.basis, mode)

    @property
    def _on_root(self) -> Stationary:
        assert self._stationary
        return self._stationary

    def _fill_basis(self, local: sp.csc_array) -> None:
        basis, comm, count = self._search.basis, self._problem.comm, local.shape[1]
        basis.reserve(count)
        basis.truncate(0)
        vectors = basis.columns(0, count)
        if vectors.size:
            local.toarray(out=vectors)
        vectors /= blocks.column_norms(comm, vectors)
        basis.count = count
        if comm.any(np.bincount(local.indices).max(initial=0) > 1):
            refinement.orthonormalize(self._search)
        else:
            basis.orthonormal = count

    def _inverse(self, block: np.ndarray) -> np.ndarray:
        whole = gathered(self._problem.comm, block)[:, 0]
        return self._from_root(RootWork(self._search.monitor, lambda: self._on_root.inverse(whole)).finish())

    def _from_root(self, vector: np.ndarray | None) -> np.ndarray:
        """A copy, since the estimate of the gap works in place."""
        whole = None if vector is None else vector[:, None].copy()
        return scattered(self._problem.comm, whole, self._problem.matrix.column_offsets)
