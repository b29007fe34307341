"""Sparse QR as all ranks see it. Rank 0 holds the whole matrix, factors it and solves with the factor.

Blocks are those of the problem's real matrix. A complex one is factored as such. Everything is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp

from distnull.linalg import blocks, ordering
from distnull.linalg.complex import as_complex
from distnull.linalg.ordering import Fill, Ordering
from distnull.methods.elimination import whole
from distnull.methods.root_solver import RootSolver, scattered, scattered_sparse
from distnull.methods.sparse_qr import analysis, vectors
from distnull.methods.sparse_qr.analysis import Plan, Sizes
from distnull.methods.sparse_qr.factor import Factor, Rules, Steps, factorize
from distnull.methods.sparse_qr.front import CAUTIOUS, Pivoting
from distnull.methods.sparse_qr.long_rows import TwoFactors, factorize_in_two
from distnull.problem.meter import FLOPS_PER_SECOND
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search

T = TypeVar("T")

_COST_BETWEEN_PAUSES = FLOPS_PER_SECOND / 10
_VALUES_AT_ONCE = 2**22
# What round-off leaves of a dependent column, as a share of its weight.
_ROUNDOFF = 8 * EPS


class SparseQR(RootSolver):
    """Of A, or with ``of_adjoint`` of Aᴴ. ``analyze``, then ``factorize``."""

    free_columns: np.ndarray  # of the matrix that is factored
    _plan: Plan  # these two on rank 0 alone
    _factor: Factor | TwoFactors

    def __init__(self, problem: Problem, search: Search, of_adjoint: bool) -> None:
        super().__init__(problem, search)
        self._search, self.of_adjoint = search, of_adjoint
        self._sizes: Sizes | None = None
        self._pivoting = CAUTIOUS
        matrix = problem.stored.rows.fetch(0, 0 if self._comm.rank else problem.matrix.shape[0])

        def prepare() -> None:
            # The real form's even rows hold each entry's real part, and its imaginary part negated.
            own = matrix[0::2, 0::2] - 1j * matrix[0::2, 1::2] if problem.is_complex else matrix
            self._matrix = sp.csr_array(own.conj().T if of_adjoint else own)
            lengths = np.diff(self._matrix.indptr)
            self._is_long = analysis.long_rows(lengths, self._matrix.shape[1]) & (not of_adjoint)
            self._short = self._matrix[np.flatnonzero(~self._is_long & (lengths > 0))]

        self._on_root(prepare)

    def sampled_fill(self, step: float) -> tuple[float, Fill]:
        """The entries of AᵀA, and R's fill from below, by a random one in ``step`` of the columns."""

        def sample() -> tuple[float, Fill]:
            chosen = np.flatnonzero(np.random.default_rng(0).random(self._short.shape[1]) < 1 / step)
            return ordering.fill_from_sample(analysis.normal_pattern(self._short[:, chosen]), step)

        return self._comm.broadcast(self._on_root(sample))

    def analyze(
        self, find: Callable[[sp.csr_array], Ordering | None], cost_of: Callable[[Sizes], float]
    ) -> Sizes | None:
        """Take the order that ``find`` gives. None if it is no cheaper than the one before."""

        def analyze() -> Sizes | None:
            pattern = analysis.normal_pattern(self._short)
            if (found := find(pattern)) is None:
                return None
            plan = analysis.plan_for(self._short, pattern, found.order)
            sizes = analysis.sizes_of(plan.fronts)
            if self._sizes and cost_of(sizes) >= cost_of(self._sizes):
                return None
            self._plan, self._sizes = plan, sizes
            return sizes

        self._monitor.phase = "order"
        return self._comm.broadcast(self._on_root(analyze))

    def factorize(self, pivoting: Pivoting) -> None:
        """Raises ``TooLarge`` if the factor does not fit, as ``sparse_basis`` does for a basis."""
        self.release()
        self._pivoting = pivoting
        problem, rules = self._problem, self._rules()

        def steps() -> Steps[None]:
            matrix = self._matrix
            lengths = np.sqrt(np.bincount(matrix.indices, np.abs(matrix.data) ** 2, matrix.shape[1]))
            # A column near the threshold must not look as good a pivot as any other.
            scales = np.maximum(lengths, math.sqrt(rules.rcond) * problem.norm)
            if self._is_long.any():
                self._factor = yield from factorize_in_two(matrix, self._is_long, self._plan, scales, rules)
            else:
                self._factor = yield from factorize(matrix, self._plan, scales, rules)

        self._monitor.phase = "factor"
        self._run(steps())
        self.free_columns = self._comm.on_root(lambda: self._factor.free_columns)
        self._monitor.expected = problem.parts * self.nullity

    def release(self) -> None:
        """Drop the factor. The analysis stays."""
        vars(self).pop("_factor", None)

    @property
    def nullity(self) -> int:
        """Of A, in the user's kind of scalar."""
        m, n = self._problem.matrix.shape
        return len(self.free_columns) + self.of_adjoint * (n - m) // self._problem.parts

    def sparse_basis(self) -> tuple[sp.csc_array, float]:
        """This rank's rows of Z, and an estimate of ‖AZ‖ in the Frobenius norm."""
        problem, rules = self._problem, self._rules()

        def steps() -> Steps[tuple[sp.csc_array, float]]:
            factor = self._factor
            expand = (
                factor.sparse_basis
                if isinstance(factor, TwoFactors)
                else partial(vectors.sparse_basis, factor)
            )
            basis, residual = yield from vectors.sparsest_accurate(
                self._matrix, partial(expand, room=rules.room), rules
            )
            basis.sort_indices()
            tidy = whole.snapped(basis)
            rounded = vectors.estimated_residual(self._matrix, tidy, rules.seed)
            return (tidy, rounded) if rounded <= max(residual, rules.target) else (basis, residual)

        self._monitor.phase = "basis"
        self._monitor.spend(self.nullity, 0.0)
        basis, residual = self._run(steps()) or (None, 0.0)
        return scattered_sparse(problem, basis, self.nullity), self._comm.broadcast(residual)

    def write_q(self, out: np.ndarray) -> None:
        """Fill this rank's rows of a block with the orthonormal null vectors in Q of Aᴴ."""
        offsets, comm = self._problem.matrix.column_offsets, self._comm
        width = max(1, out.shape[1] if comm.size == 1 else _VALUES_AT_ONCE // int(offsets[-1]))

        def steps(first: int, block: np.ndarray) -> Steps[None]:
            assert isinstance(self._factor, Factor)
            block[...] = 0
            yield from vectors.left_null_vectors(self._factor, first, self._scalars(block))

        self._monitor.phase = "basis"
        for first in range(0, out.shape[1], width):
            part = out[:, first : first + width]
            self._monitor.spend(part.shape[1], 0.0)
            block = part if comm.size == 1 else blocks.empty(0 if comm.rank else offsets[-1], part.shape[1])
            self._run(steps(first, block), in_thread=False)
            if comm.size > 1:
                part[...] = scattered(comm, block, offsets)

    def _solve_whole(self, block: np.ndarray, adjoint: bool) -> np.ndarray:
        return self._factor.solve(block) if adjoint == self.of_adjoint else self._factor.solve_adjoint(block)

    def _scalars(self, block: np.ndarray) -> np.ndarray:
        return as_complex(block) if self._problem.is_complex else block

    def _rules(self) -> Rules:
        problem, search = self._problem, self._search
        room = 0.8 * search.memory.spare()
        return Rules(
            problem.threshold,
            max(problem.rcond, _ROUNDOFF),
            0.8 * problem.target,
            room,
            search.options.seed,
            self._pivoting,
        )

    def _run(self, steps: Steps[T], in_thread: bool = True) -> T:
        """The result is rank 0's alone. Work that writes to the basis must not outlive a stop in a thread."""
        monitor, result = self._monitor, None

        def advance() -> float | None:
            nonlocal result
            cost = 0.0
            try:
                while cost < _COST_BETWEEN_PAUSES:
                    cost += next(steps)
            except StopIteration as end:
                result = end.value
                return None
            return cost

        while (
            cost := self._comm.broadcast(self._on_root(advance)) if in_thread else self._comm.on_root(advance)
        ):
            monitor.pause()
            monitor.meter.charge(monitor.meter.serial(cost))
        return cast(T, result)
