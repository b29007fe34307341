"""Sparse QR as a route. Its fact is the symbolic analysis, which goes in stages of rising price."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from distnull.certify.candidate import Failure, Proposal
from distnull.errors import InputError
from distnull.linalg import ordering
from distnull.methods.sparse_qr import analysis, vectors
from distnull.methods.sparse_qr import propose as proposing
from distnull.methods.sparse_qr.analysis import Sizes
from distnull.methods.sparse_qr.factor import TooLarge
from distnull.methods.sparse_qr.root import SparseQR
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate, Measurement

# For each entry of AᵀA: its bytes in all copies, and the cost of minimum degree and of nested dissection.
_PATTERN_BYTES = 40
_ORDERING_COST = 3e3
_DISSECTION_COST = 1.2e4
# An ordering cannot be interrupted, so it waits until the rivals look this many times dearer.
_ORDERING_WAIT = 5
# Nested dissection seldom beats minimum degree by more than this.
_DISSECTION_GAIN = 5
# If AᵀA may have this many entries, its fill is first bounded from a sample, for this share of the price.
_ENTRIES_TO_SAMPLE = 2e5
_SAMPLE_SHARE = 1 / 8
# The least that a column costs, and an entry of the matrix; and QR's cost for each of Cholesky's flops.
_COLUMN_COST = analysis.FRONT_COST / 40
_ENTRY_COST = 4e3
_TIMES_CHOLESKY = 4
# With one part in this many of the rank missing, the cost has tripled, and it grows no further.
_LOST_RANK_EFFECT = 4
# Cancellation and decay leave a null vector this share of its subtree, or more.
_FILLED_SHARE = 0.15
# Up to this nullity, and for a semi-definite matrix, a Cholesky factor serves better unless it fails.
# QR then waits for a rival that is that many times dearer.
_FEW_VECTORS = 48
_UNLIKELY = 10


class Stage(NamedTuple):
    name: str
    cost: float
    run: Callable[[], None]


class Analysis(Fact):
    """``stage`` is the next thing to measure, and ``sizes`` are from below until there is none."""

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self.sizes = Sizes(_COLUMN_COST * min(self.problem.matrix.shape), 0.0, 0.0)
        m, n = self.problem.matrix.shape
        self.of_adjoint = facts.options.basis == "orthonormal" and m <= n  # unless the columns prove long
        self.pattern_entries = float(facts.entries)
        self.stage: Stage | None = Stage("row lengths", _ENTRY_COST / 40 * facts.entries, self._choose_side)
        self.is_semidefinite = False
        self._qr: SparseQR | None = None

    @property
    def qr(self) -> SparseQR:
        self._qr = self._qr or SparseQR(self.problem, self.search, self.of_adjoint)
        return self._qr

    def release(self) -> None:
        if self._qr:
            self._qr.release()

    def cost_of(self, sizes: Sizes) -> float:
        """Of the factor and the sparse basis. A complex flop is four real ones, but runs faster."""
        has_sparse_basis = self.facts.options.basis != "none" and not self.of_adjoint
        entries = has_sparse_basis * _FILLED_SHARE * sizes.basis_entries
        m, n = self.problem.matrix.shape
        # The analysis takes the rank for full. A row that is no pivot's makes all the fronts above it taller.
        lost_rank = min(1.0, _LOST_RANK_EFFECT * (self.facts.nullity - max(0, n - m)) / min(m, n))
        growth = 1 + 2 * lost_rank * (m < 2 * n)
        return self.problem.parts * (growth * sizes.cost + 3 * vectors.ENTRY_COST * entries)

    def _choose_side(self) -> None:
        """Q of Aᴴ is an orthonormal basis, but for a tall matrix or one with long columns it is too dear."""
        comm, parts, local = self.problem.comm, self.problem.parts, self.problem.stored.rows.local
        m, n = (size // parts for size in self.problem.matrix.shape)
        rows = np.concatenate(comm.allgather(np.diff(local.indptr)))[::parts]
        columns = comm.sum(np.bincount(local.indices, minlength=parts * n))[::parts]
        work = float(np.sum(rows[~analysis.long_rows(rows, n)] ** 2.0))
        self.of_adjoint = self.of_adjoint and not analysis.long_rows(columns, m).any()
        if self.of_adjoint:
            work, n = float(np.sum(columns**2.0)), m
        self.is_semidefinite = self.facts.is_semidefinite
        # Rows that share columns give many of the products the same place.
        self.pattern_entries = min(work, n**2, 4.0 * self.facts.entries + work / 8) + 10 * n
        cost = _ORDERING_COST * self.pattern_entries
        self.stage, self._order_of_pattern = Stage("ordering", cost, self._order), n
        if work > _ENTRIES_TO_SAMPLE:
            step = ordering.sample_step((work - rows.sum()) / n)
            self.stage = Stage("sample of the fill", cost * _SAMPLE_SHARE, partial(self._sample, step))

    def _sample(self, step: float) -> None:
        entries, fill = self.qr.sampled_fill(step)
        self.pattern_entries = min(self.pattern_entries, entries + 10 * self._order_of_pattern)
        self.sizes = Sizes(self.sizes.cost + _TIMES_CHOLESKY * fill.flops, fill.entries, 0.0)
        self.stage = Stage("ordering", _ORDERING_COST * self.pattern_entries, self._order)

    def _order(self) -> None:
        sizes = self.qr.analyze(ordering.minimum_degree, self.cost_of)
        assert sizes
        self.sizes, self._by_degree, self.stage = sizes, sizes, None
        cost = _DISSECTION_COST * self.pattern_entries
        # A lower tree gives a sparser basis, which is worth more than the time it saves.
        is_deep = self.facts.options.basis == "sparse" and sizes.basis_entries > self.pattern_entries
        if is_deep or self.cost_of(sizes) > 3 * cost:
            self.stage = Stage("dissection", cost, self._dissect)
            self.sizes = Sizes(*(size / _DISSECTION_GAIN for size in sizes))

    def _dissect(self) -> None:
        self.sizes = self.qr.analyze(ordering.nested_dissection, self.cost_of) or self._by_degree
        self.stage = None


def estimate(facts: Facts) -> Estimate | str:
    problem, meter, memory = facts.problem, facts.meter, facts.search.memory
    if not problem.is_stored and facts.options.method == "qr":
        raise InputError("--method qr needs the entries of the matrix")
    if obstacle := facts.obstacle_to_structure("qr"):
        return obstacle
    known, is_dense = facts.of(Analysis), facts.options.basis == "orthonormal"
    held = 8 * problem.parts * known.sizes.values + _PATTERN_BYTES * (known.pattern_entries + facts.entries)
    need = memory.for_bytes(int(held))
    if is_dense:
        need = need._replace(shared=memory.for_basis(int(facts.least_nullity)).shared)
    if need.total > memory.limit:
        return "its factor would not fit on one rank"
    cost, needs = known.cost_of(known.sizes) + _ENTRY_COST * facts.entries, None
    if stage := known.stage:
        needs = Measurement(f"{stage.name} for sparse QR", meter.serial(stage.cost), stage.run)
        cost += max(
            _ORDERING_WAIT * stage.cost if stage.name == "ordering" else 2 * stage.cost,
            2 * _ORDERING_COST * known.pattern_entries,
        )
        cost *= _UNLIKELY if facts.nullity <= _FEW_VECTORS or known.is_semidefinite else 1
    seconds = meter.serial(2 * OVERHEAD + cost)
    if is_dense:
        seconds += meter.serial(vectors.VALUE_COST * problem.matrix.shape[1] * facts.nullity)
        seconds += 0 if known.of_adjoint else facts.orthogonalization_seconds()
    return Estimate(seconds, needs, memory=need)


def propose(facts: Facts) -> Iterator[Proposal]:
    known = facts.of(Analysis)
    facts.release(but=known)
    try:
        yield from proposing.propose(facts.problem, facts.search, known.qr)
    except TooLarge:
        yield Failure("sparse QR would not fit in memory", "raise --max-memory")
    finally:
        known.release()
