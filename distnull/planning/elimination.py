"""Elimination as a route. Peeling and the pivots of what it leaves over are its facts."""

from __future__ import annotations

from collections.abc import Iterator

from distnull.certify.candidate import Proposal
from distnull.errors import InputError
from distnull.kernels.elimination import Unpromising
from distnull.methods.elimination import propose as proposing
from distnull.methods.elimination import sparse
from distnull.methods.elimination.leftover import FIRST_PANEL as FIRST_BATCH, WHOLE_PANEL as LAST_BATCH
from distnull.methods.elimination.pivots import Pivots, Sizes
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate, Measurement
from distnull.problem.memory import Need

# How large the null vectors' entries may get: at first, and after a failed certificate.
_GROWTHS = (1e3, 30.0)
# Each for one entry of the matrix; the second also for one vector.
_PEELING_COST = 4e3
_SOLVE_COST = 30.0
# A matrix that seems not to peel waits for a rival that is this many times dearer than peeling.
_UNLIKELY = 30
# A left-over rank that nothing has shown is taken for this many times the pivots so far.
_RANK_GROWTH = 8


class Peeling(Fact):
    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self.growths = list(_GROWTHS)
        self.pivots: Pivots | None = None
        self.sizes: Sizes | None = None  # they outlast the pivots
        self.is_insisted = facts.options.method == "eliminate" or facts.options.basis == "sparse"
        self.is_unlikely = facts.options.psd and not self.is_insisted

    def peel(self) -> None:
        problem, search, growth = self.problem, self.search, self.growths[0]
        # A wide matrix has no surplus rows to judge by, and is sure to have many null vectors.
        may_give_up = (
            not (self.is_insisted or self.is_unlikely or self.sizes) and not self.facts.least_nullity
        )
        only_whole = search.options.basis == "sparse" and growth == _GROWTHS[0] and self.sizes is None
        try:
            pivots = Pivots(problem, search, growth, only_whole, may_give_up)
        except Unpromising:
            self.is_unlikely = True
            return
        quick = self.meter.serial(OVERHEAD + 3 * _PEELING_COST * self.facts.entries)
        if pivots.only_whole and self.left_over_seconds(pivots.sizes, pivots.sizes.most_missing) > quick:
            pivots = Pivots(problem, search, growth)
        self.pivots = pivots
        self._learn(pivots.sizes)

    def extend(self) -> None:
        assert self.pivots
        self.pivots.extend()
        self._learn(self.pivots.sizes)

    def release(self) -> None:
        if self.sizes and self.sizes.most_missing:
            self.pivots = None

    def left_over_seconds(self, sizes: Sizes, rank: float) -> float:
        """Each pivot takes two solves, a share of a sketch, and elimination in its batch and outside."""
        dense = (
            70 * min(rank, LAST_BATCH) + 8 * (rank + 2 * sizes.rank)
        ) * sizes.active + 10 * LAST_BATCH * sizes.unsatisfied
        return self.meter.serial(
            rank * (2 * _SOLVE_COST * self.facts.entries + self.problem.parts**2 * dense)
        )

    def _learn(self, sizes: Sizes) -> None:
        self.sizes, facts = sizes, self.facts
        if not sizes.most_missing and facts.is_forecast:
            facts.learn_nullity(self.problem.parts * (sizes.free - sizes.rank), 0)
        facts.least_nullity = max(
            facts.least_nullity, self.problem.parts * (sizes.free - sizes.rank - sizes.most_missing)
        )


def estimate(facts: Facts) -> Estimate | str:
    problem, meter, memory = facts.problem, facts.meter, facts.search.memory
    if not problem.is_stored:
        if facts.options.method == "eliminate":
            raise InputError("--method eliminate needs the entries of the matrix")
        return "it needs the entries of the matrix"
    if facts.options.preconditioner == "factor" and facts.options.basis != "orthonormal":
        return "--preconditioner factor was given"
    peeling = facts.of(Peeling)
    if not peeling.growths:
        return "its pivots were not certified"
    variant = "" if len(peeling.growths) == len(_GROWTHS) else "less growth"
    sizes, needs, seconds = peeling.sizes, None, meter.serial(OVERHEAD) + _answer_seconds(facts)
    if sizes and sizes.most_missing:
        batch = 8 * LAST_BATCH * (5 * sizes.active + sizes.unsatisfied)
        if problem.parts * (batch + (8 * sizes.rank + 24 * sizes.active) * sizes.rank) > memory.spare():
            return "what peeling leaves over would not fit in memory"
        rank: float = _RANK_GROWTH * (sizes.rank + FIRST_BATCH)
        if facts.measured_nullity is not None:
            rank = max(
                sizes.free - sizes.rank - facts.measured_nullity / problem.parts, sizes.rank / 8, FIRST_BATCH
            )
        seconds += peeling.left_over_seconds(sizes, min(rank, sizes.most_missing))
        price = peeling.left_over_seconds(sizes, min(LAST_BATCH, sizes.most_missing))
        needs = Measurement(
            "left-over pivots" + (f" with {variant}" if variant else ""), price, peeling.extend
        )
    if peeling.pivots is None:
        if facts.options.method == "eliminate":
            memory.require(_peeling_need(facts), "elimination, for which rank 0 holds the whole matrix")
        if _peeling_need(facts).total > memory.limit:
            return "the matrix would not fit on one rank"
        price = meter.serial(_PEELING_COST * facts.entries)
        seconds += price * (_UNLIKELY if peeling.is_unlikely and not sizes else 1)
        needs = Measurement("peeling" + (f" with {variant}" if variant else ""), price, peeling.peel)
    return Estimate(seconds, needs, variant, _answer_need(facts) if facts.is_forecast and not needs else None)


def propose(facts: Facts) -> Iterator[Proposal]:
    peeling = facts.of(Peeling)
    assert peeling.pivots
    facts.release(but=peeling)
    peeling.pivots.finish()
    yield from proposing.propose(
        facts.problem, facts.search, peeling.pivots, is_last=len(peeling.growths) == 1
    )
    del peeling.growths[0]
    peeling.pivots, peeling.sizes, peeling.is_unlikely = None, None, False


def _answer_seconds(facts: Facts) -> float:
    if facts.options.basis != "orthonormal":
        return 0.0
    cubes = max(0.0, facts.nullity**3 - facts.search.basis.count**3) / facts.problem.parts
    return facts.meter.shared(4 / 3 * cubes + 2 * facts.nullity * _SOLVE_COST * facts.entries)


def _peeling_need(facts: Facts) -> Need:
    """On rank 0: the matrix in the user's order, its pattern by columns, the triangle and probes."""
    matrix = facts.problem.stored
    return facts.search.memory.for_bytes(48 * matrix.nnz + 200 * sum(matrix.shape))


def _answer_need(facts: Facts) -> Need:
    problem, search, pivots = facts.problem, facts.search, facts.of(Peeling).pivots
    assert pivots
    need = search.memory.for_bytes(400 * sum(problem.matrix.shape))
    if facts.options.basis == "orthonormal":
        need = proposing.dense_need(problem, search, pivots.sizes.free - pivots.sizes.rank)
    elif facts.options.basis == "sparse":
        pivots.finish()
        entries = sparse.expected_entries(problem, pivots.null_vectors(True))
        need = Need(need.fixed, need.shared + sparse.bytes_for(problem, entries))
    # However many ranks there are, rank 0 holds the matrix, and all hold the triangle.
    return Need(max(need.fixed, _peeling_need(facts).fixed), need.shared)
