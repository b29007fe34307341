"""What the methods share whose factors lie on rank 0. Everything is collective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp

from distnull.linalg import blocks
from distnull.linalg.complex import as_complex, as_real
from distnull.linalg.rows import RowBlock
from distnull.parallel.blas_threads import blas_threads
from distnull.parallel.comm import Communicator
from distnull.parallel.lending import lent_cores
from distnull.problem.problem import Problem
from distnull.problem.search import Search

T = TypeVar("T")

# Less dense work than this would not repay putting the other ranks to sleep.
_WORTH_LENDING = 1e9


class RootSolver(ABC):
    """The certificate's solver, from solves with whole vectors. Blocks are those of the real matrix."""

    power = 2

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._monitor, self._comm = problem, search.monitor, problem.comm
        self._share, self._follows_load = search.share, not search.options.threads

    @abstractmethod
    def _solve_whole(self, block: np.ndarray, adjoint: bool) -> np.ndarray:
        """On rank 0, with A's pivot columns or their adjoint, in the user's kind of scalar."""

    def solve_pivots(self, block: np.ndarray) -> np.ndarray:
        return self._solve(block, False, self._problem.matrix.column_offsets)

    def solve_pivots_transposed(self, block: np.ndarray) -> np.ndarray:
        return self._solve(block, True, self._problem.matrix.row_offsets)

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        """A block that is orthogonal to the null space satisfies the free columns' equations by itself."""
        self._monitor.spend(block.shape[1])
        dual = self.solve_pivots_transposed(block)
        return self.solve_pivots(dual), dual

    def _solve(self, block: np.ndarray, adjoint: bool, offsets: np.ndarray) -> np.ndarray:
        def solve() -> np.ndarray:
            if not self._problem.is_complex:
                return self._solve_whole(whole, adjoint)
            return as_real(self._solve_whole(as_complex(whole), adjoint))

        with self._comm.profile.phase("products"):
            whole = gathered(self._comm, block)
            return scattered(self._comm, self._on_root(solve), offsets)

    def _on_root(self, work: Callable[[], T]) -> T:
        """The other ranks get None."""
        return self._monitor.wait_for(lambda: cast(T, None) if self._comm.rank else work())

    def _on_node(self, work: Callable[[int], T], flops: float) -> T:
        """The same, with the cores of its node if that pays. ``work`` is told the number of threads."""
        share = self._share
        if flops < _WORTH_LENDING or share.root_threads == share.threads:
            return self._on_root(lambda: work(share.threads))

        def threaded() -> T:
            # Some libraries keep a limit for each thread.
            with limit:
                limit.enter_context(blas_threads(threads))
                return work(threads)

        # A run that stops leaves the work behind, which must not keep the process at the lent threads.
        with lent_cores(self._comm, share, self._follows_load) as threads, ExitStack() as limit:
            return self._on_root(threaded)


def gathered(comm: Communicator, block: np.ndarray) -> np.ndarray:
    """Rank 0 gets all rows of the block, and the others get none."""
    if comm.size == 1:
        return np.asfortranarray(block)
    width, pieces = block.shape[1], comm.exchange([block.T, *[np.zeros(0)] * (comm.size - 1)])
    columns = [piece.reshape(width, len(piece) // max(1, width)) for piece in pieces]
    return np.concatenate(columns, axis=1).T


def scattered(comm: Communicator, whole: np.ndarray | None, offsets: np.ndarray) -> np.ndarray:
    """This rank's rows of the block that rank 0 brings."""
    width = comm.largest(0 if whole is None else whole.shape[1])[0]
    whole = blocks.empty(0, width) if whole is None else whole
    own = comm.exchange([part.T for part in np.split(whole, offsets[1:-1])])[0]
    return own.reshape((np.diff(offsets)[comm.rank], width), order="F")


def scattered_sparse(problem: Problem, whole: sp.sparray | None, count: int) -> sp.csc_array:
    """This rank's rows of the ``count`` vectors that rank 0 brings, in the user's kind of scalar."""
    comm, dtype = problem.comm, complex if problem.is_complex else float
    if comm.size == 1:
        return sp.csc_array(whole)
    local = sp.csr_array((0, count), dtype=dtype) if whole is None else sp.csr_array(whole)
    rows = RowBlock(local, comm.offsets(local.shape[0]), comm)
    return sp.csc_array(rows.redistributed(problem.matrix.column_offsets // problem.parts).local)
