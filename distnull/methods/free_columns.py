"""Reads the dependent columns off a Cholesky factorization, for a rank or a sparse basis with no dense one.

A column that depends on those before it gets a pivot of the size of the shift. Without such columns the
system is definite, and back-substitution from one of them gives a null vector that lies in its subtree of the
elimination tree. Each rank holds the whole system and takes a share of the vectors. Everything is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Failure, PivotCandidate, SparseBasis
from distnull.kernels import panels
from distnull.linalg import blocks, direct
from distnull.linalg.groups import Layout
from distnull.linalg.rows import RowBlock
from distnull.methods.elimination.tidying import tidied
from distnull.methods.survey import Spectrum
from distnull.operators.factor_systems import Form, System
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search

# On the diagonal of a free column, this takes it out of the system without changing the pattern.
_PENALTY = 1e60
_LEAST_JUMP = 100
_BATCH = 256
_BYTES_PER_ENTRY = 64


def propose(
    problem: Problem,
    search: Search,
    system: System,
    order: np.ndarray,
    pivots: np.ndarray,
    spectrum: Spectrum,
) -> Iterator[PivotCandidate | Failure]:
    """``pivots`` are those of the system's factorization in that ``order``, by column."""
    free = problem.comm.broadcast(_smallest(pivots, spectrum))
    if free is None:
        return
    search.monitor.phase = "factor"
    diagonal = np.broadcast_to(-system.shift, len(pivots)).copy()
    diagonal[free] = _PENALTY
    try:
        factor = search.monitor.wait_for(partial(direct.Cholesky, system.rows.shifted(diagonal).local, order))
    except (direct.NotDefinite, MemoryError):
        yield Failure("the factorization did not reveal the rank")
        return
    solver = _Solver(system, factor)
    if search.options.basis != "sparse":
        yield PivotCandidate(free, solver)
        return
    computed = solver.basis(problem, search, free)
    yield PivotCandidate(free, solver, SparseBasis(tidied(problem, search, computed), free))
    yield PivotCandidate(free, solver, SparseBasis(computed, free))


def _smallest(pivots: np.ndarray, spectrum: Spectrum) -> np.ndarray | None:
    """The columns below the largest jump in the sorted pivots that is near the estimated nullity."""
    ascending, margin = np.sort(pivots), 5 * spectrum.nullity_error + 4
    counts = np.arange(
        max(1, int(spectrum.nullity - margin)), min(len(pivots), int(spectrum.nullity + margin))
    )
    jumps = ascending[counts] / ascending[counts - 1]
    if not jumps.max(initial=0) > _LEAST_JUMP:
        return None
    return np.flatnonzero(pivots < ascending[counts[np.argmax(jumps)]])


class _Solver:
    def __init__(self, system: System, factor: direct.Cholesky) -> None:
        self._matrix, self._at, self._factor = system.matrix, system.coordinates, factor
        self._is_normal = system.form is Form.COLUMNS

    def solve_pivots(self, block: np.ndarray) -> np.ndarray:
        at = self._at
        return self._map(self._least_squares, block, (at.rows, at.row_scale), (at.columns, at.column_scale))

    def solve_pivots_transposed(self, block: np.ndarray) -> np.ndarray:
        def least_norm(panel: np.ndarray) -> np.ndarray:
            return self._matrix.image(self._factor(panel)) if self._is_normal else self._factor(panel)

        at = self._at
        return self._map(least_norm, block, (at.columns, at.column_scale), (at.rows, at.row_scale))

    def basis(self, problem: Problem, search: Search, free: np.ndarray) -> sp.csc_array:
        """This rank's rows of Z."""
        comm = problem.comm
        parts: list[tuple[np.ndarray, ...]] = []
        # Neighbours in the order of elimination have much the same subtree.
        turns = np.argsort(self._factor.places[free])
        search.monitor.phase, search.monitor.expected = "basis", len(free)
        for start in range(0, len(free), _BATCH * comm.size):
            search.monitor.spend(len(turns[start : start + _BATCH * comm.size]))
            own = turns[start + _BATCH * comm.rank :][:_BATCH]
            found: dict[int, tuple[np.ndarray, ...]] = {}

            def work(first: int) -> None:
                numbers = own[first : first + panels.DOUBLE_WIDTH]  # noqa: B023
                found[first] = self._vectors(free, numbers)  # noqa: B023

            self._at.groups.each(work, range(0, len(own), panels.DOUBLE_WIDTH), True)
            parts += found.values()
            held = sum(len(part[0]) for part in parts)
            search.memory.require(search.memory.for_bytes(_BYTES_PER_ENTRY * held), "the sparse basis")
        own = np.arange(len(free))[comm.rank :: comm.size]
        parts.append((free[own], own, np.ones(len(own))))
        triplets = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        whole = RowBlock.assemble(comm, (problem.matrix.shape[1], len(free)), *triplets)
        return whole.redistributed(problem.matrix.column_offsets).local.tocsc()

    def _vectors(self, free: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        """The entries outside the free rows of those columns of Z."""
        z = self._factor.back_substitute(free[numbers])
        if self._is_normal:
            z -= (z != 0) * self._least_squares(self._matrix.image(z))
        z[free] = 0
        places = np.flatnonzero(np.abs(z) > EPS)
        (rows, lanes), values = np.divmod(places, z.shape[1]), z.ravel()[places]
        if (scale := self._at.column_scale) is not None:
            values *= scale[rows] / scale[free[numbers]][lanes]
        return rows, numbers[lanes], values

    def _least_squares(self, panel: np.ndarray) -> np.ndarray:
        if not self._is_normal:
            return self._factor(panel)
        product = panels.like(panel, self._matrix.shape[1])
        self._matrix.backward(panel, product)
        return self._factor(product)

    def _map(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        block: np.ndarray,
        source: tuple[Layout, np.ndarray | None],
        target: tuple[Layout, np.ndarray | None],
    ) -> np.ndarray:
        """Between two spaces, each given by its layout and its scale."""
        groups = self._at.groups
        given, local = groups.scatter(block, source[0]), groups.local_block(block.shape[1], target[0])

        def work(span: slice) -> None:
            panels.unpack(function(panels.pack(given[:, span], source[1])), local[:, span], target[1])

        groups.each(work, panels.spans(given.shape[1], panels.DOUBLE_WIDTH), True)
        result = blocks.empty(np.diff(target[0].world)[groups.comm.rank], block.shape[1])
        groups.gather(local, target[0], result)
        return result
