"""Elimination as all ranks see it. Rank 0 holds the whole matrix, finds the pivots and solves with them.

Blocks are those of the problem's real matrix. A complex one is eliminated as such, since its real form does
not peel. Every method is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from distnull.kernels.elimination import PivotRules
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.rows import RowBlock
from distnull.methods.elimination.factor import Factor
from distnull.methods.elimination.leftover import LeftOver
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.methods.elimination.peeling import Peeled, inverse_permutation
from distnull.methods.factoring import release_freed_memory
from distnull.methods.root_solver import RootSolver
from distnull.problem.problem import Problem
from distnull.problem.search import Search

T = TypeVar("T")

# Pivots must stay this far above the least singular value that counts as not null.
_PIVOT_MARGIN = 3.0
# The share of the columns, and the least number, that are declared free before peeling may give up.
_PATIENCE = 0.02
_LEAST_PATIENCE = 200
_LARGE_CORE = 2**25


class Way(NamedTuple):
    """Of peeling."""

    by_columns: bool
    looks_ahead: bool


PLAIN = Way(by_columns=False, looks_ahead=False)


class Sizes(NamedTuple):
    """Of the left-over matrix S, in the user's kind of scalar."""

    free: int  # its columns
    rest: int  # its rows
    active: int  # columns that are not zero
    unsatisfied: int  # rows that its pivots do not account for
    rank: int  # its pivots so far
    most_missing: int
    entries: int  # of the pivot rows
    next_width: int  # the rows that the next panel will try


class Pivots(RootSolver):
    """Peels at once. ``extend`` until ``sizes.most_missing`` is 0, then ``finish``."""

    free_columns: np.ndarray
    peeled: Peeled  # these three on rank 0 alone
    _left_over: LeftOver
    _factor: Factor

    def __init__(
        self,
        problem: Problem,
        search: Search,
        growth: float,
        only_whole: bool = False,
        may_give_up: bool = False,
        way: Way = PLAIN,
    ) -> None:
        """With ``only_whole``, a matrix of whole numbers avoids the pivots that would bring fractions.

        With ``may_give_up``, a matrix whose first free columns seem not to be null raises ``Unpromising``.
        """
        super().__init__(problem, search)
        self.parts = problem.parts
        self._null_vectors: dict[bool, NullVectors] = {}
        search.monitor.phase = "eliminate"
        search.monitor.pause()
        matrix, stored_at = _whole_matrix(problem)

        def peel() -> Sizes:
            one = problem.unit if _is_whole(matrix.data, problem.unit) else 0.0
            n = matrix.shape[1]
            patience = max(_LEAST_PATIENCE, int(_PATIENCE * n)) if may_give_up else sum(matrix.shape)
            least = _PIVOT_MARGIN * problem.gap_threshold
            # Orthogonality is lost in proportion to the growth.
            is_cautious = search.options.basis == "orthonormal"
            rules = PivotRules(
                growth, least, one, only_whole and one > 0, patience, way.looks_ahead, is_cautious
            )
            self.peeled = Peeled(matrix, rules, search.options.seed, search.share.threads, way.by_columns)
            self.peeled.rows = stored_at[self.peeled.rows]
            self._left_over = LeftOver(self.peeled, problem.threshold, search.options.seed)
            return self._sizes()

        self.sizes = self._from_root(peel)
        self.is_whole = self._comm.on_root(lambda: self.peeled.rules.one > 0)
        self.only_whole = only_whole and self.is_whole

    def extend(self) -> None:
        def extend() -> Sizes:
            self._left_over.extend()
            return self._sizes()

        self._monitor.pause()
        before = self.sizes
        self.sizes = self._comm.broadcast(self._with_core(extend, before.next_width))
        self._monitor.spend(self.sizes.rank - before.rank, cost=0)

    def finish(self) -> None:
        def finish() -> np.ndarray:
            self._factor = Factor(self.peeled, self._left_over)
            return self._factor.free_columns

        if not hasattr(self, "free_columns"):
            self.free_columns = self._from_root(finish)

    def growth(self) -> float:
        return self._from_root(lambda: self._left_over.growth())

    def null_vectors(self, as_triangle: bool) -> NullVectors:
        """A copy for each rank."""
        if as_triangle not in self._null_vectors:
            count = as_triangle * (self.sizes.active - self.sizes.rank)
            found = self._with_core(lambda: self._factor.null_vectors(as_triangle), count)
            self._null_vectors = {as_triangle: self._comm.broadcast(found)}
        return self._null_vectors[as_triangle]

    def coupling(self, start: int, stop: int) -> np.ndarray | None:
        """Rank 0 gets those columns of the core's K."""
        self.release_work()
        coupling = self._with_core(lambda: self._left_over.coupling(start, stop), stop - start)
        self.release_work()
        return coupling

    def release_work(self) -> None:
        """The work arrays of a large core leave much freed memory behind, which a basis may need."""
        if self.sizes.rank * self.sizes.active > _LARGE_CORE:
            release_freed_memory()

    def _solve_whole(self, block: np.ndarray, adjoint: bool) -> np.ndarray:
        return self._factor.solve_adjoint(block) if adjoint else self._factor.solve(block)

    def _sizes(self) -> Sizes:
        left, peeled = self._left_over, self.peeled
        entries = int(peeled.triangle.starts[peeled.shape[1] - peeled.free])
        counts = len(left.core.columns), len(left.unsatisfied), left.core.rank, left.most_missing
        return Sizes(peeled.free, peeled.rest, *counts, entries, left.next_width)

    def _with_core(self, work: Callable[[], T], vectors: int) -> T:
        """Work that takes so many vectors through the core, on rank 0. The other ranks get None."""
        comm, sizes = self._comm, self.sizes
        flops = self.parts**2 * vectors * sizes.rank * sizes.active

        def counted(threads: int) -> T:
            core, own = self._left_over.core, self.peeled.threads
            before, self.peeled.threads = core.flops, threads
            try:
                result = work()
            finally:
                self.peeled.threads = own
            comm.profile.counts["core_flops"] += self.parts**2 * (core.flops - before)
            return result

        return self._on_node(counted, flops)

    def _from_root(self, work: Callable[[], T]) -> T:
        return self._comm.broadcast(self._on_root(work))


def _whole_matrix(problem: Problem) -> tuple[sp.csr_array, np.ndarray]:
    """Rank 0 gets the rows, and where the problem has each.

    They come in the user's order: it peels faster than a shuffled one, and alike on any number of ranks.
    """
    assert isinstance(problem.matrix, SparseMatrix)
    comm, rows, parts = problem.comm, problem.matrix.rows, problem.parts
    count = problem.matrix.local_shape[0] // parts
    own = np.arange(count) if problem.row_order is None else inverse_permutation(problem.row_order)
    if problem.row_order is not None or problem.is_complex:
        # The real form's even rows hold each entry's real part, and its imaginary part negated.
        local = rows.local[parts * own]
        local = sp.csr_array(local[:, 0::2] - 1j * local[:, 1::2]) if problem.is_complex else local
        rows = RowBlock(local, rows.offsets // parts, comm)
    stored_at = comm.exchange([(own + rows.start)[: 0 if rank else count] for rank in range(comm.size)])
    return rows.fetch(0, 0 if comm.rank else rows.shape[0]), np.concatenate(stored_at)


def _is_whole(values: np.ndarray, one: float) -> bool:
    if not 2.0**-40 <= one <= 1:
        return False
    first = values[:64] / one
    return np.array_equal(first, np.rint(first)) and np.array_equal(whole := values / one, np.rint(whole))
