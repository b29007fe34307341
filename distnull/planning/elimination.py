"""Elimination as a route. Peeling and the pivots of what it leaves over are its facts."""

from __future__ import annotations

from collections.abc import Iterator

from distnull.certify.candidate import Failure, Proposal
from distnull.errors import InputError
from distnull.kernels.elimination import Unpromising
from distnull.methods.elimination import propose as proposing
from distnull.methods.elimination import sparse
from distnull.methods.elimination.leftover import FIRST_PANEL
from distnull.methods.elimination.orthonormal import Inexact
from distnull.methods.elimination.pivots import PLAIN, Pivots, Sizes, Way
from distnull.methods.factoring import release_freed_memory
from distnull.planning import elimination_costs as costs
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate, Measurement
from distnull.problem.memory import Need

# How large the null vectors' entries may get: at first, and after a failed certificate.
_GROWTHS = (1e3, 30.0)
# A rank needs no accurate vectors, so it may risk this much to make a large core smaller.
_RISKED_GROWTH = 1e5
# A matrix that seems not to peel waits for a rival that is this many times dearer than peeling.
_UNLIKELY = 30
# A left-over rank that nothing has shown is taken for this many times the pivots so far.
_RANK_GROWTH = 8
# The other ways of peeling. Each is tried once the core looks so many times dearer than plain peeling.
_OTHER_WAYS = (
    ("peeling the transpose", Way(by_columns=True, looks_ahead=True), 8),
    ("peeling with look-ahead", Way(by_columns=False, looks_ahead=True), 16),
)
# Until then, they are trusted to save this factor.
_REPEELING_GAIN = 4
# A basis whose refinement costs less than this is refined without asking whether another route is cheaper.
_SMALL_REFINEMENT = 20 * OVERHEAD


class Peeling(Fact):
    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self.growths = list(_GROWTHS)  # the first is in use
        self.pivots: Pivots | None = None
        self.sizes: Sizes | None = None  # they outlast the pivots
        self.way, self.untried = PLAIN, _other_ways(self.facts)
        self.only_whole = False
        self.basis_entries: float | None = None
        self.needs_refinement = False
        self.is_insisted = facts.options.method == "eliminate" or facts.options.basis == "sparse"
        self.is_unlikely = facts.options.psd and not self.is_insisted
        self._may_risk = facts.options.basis == "none"

    @property
    def variant(self) -> str:
        if self.needs_refinement:
            return "refinement"
        first = _GROWTHS[0]
        return "less growth" if len(self.growths) == 1 else "more growth" if self.growths[0] > first else ""

    def peel(self) -> None:
        problem, search, growth = self.problem, self.search, self.growths[0]
        # A wide matrix has no surplus rows to judge by, and is sure to have many null vectors.
        may_give_up = (
            not (self.is_insisted or self.is_unlikely or self.sizes or self.variant)
            and not self.facts.least_nullity
        )
        only_whole = search.options.basis == "sparse" and not self.variant
        try:
            pivots = Pivots(problem, search, growth, only_whole, may_give_up, self.way)
        except Unpromising:
            self.is_unlikely = True
            return
        quick, sizes = OVERHEAD + 3 * costs.peeling(self.facts), pivots.sizes
        if pivots.only_whole and costs.core(self.facts, sizes, True, 0, sizes.most_missing) > quick:
            pivots = Pivots(problem, search, growth, way=self.way)
        self._adopt(pivots)

    def peel_another_way(self) -> None:
        """Keep whichever triangle leaves less to do."""
        assert self.sizes
        is_risk = self._may_risk and not self.variant
        growth = _RISKED_GROWTH if is_risk else self.growths[0]
        _, way, _ = self.untried[0]
        pivots, old = Pivots(self.problem, self.search, growth, way=way), self.sizes
        del self.untried[0]
        # Each further pivot of a triangle lowers the core's rank by one.
        nullity = max(sizes.free - sizes.rank - sizes.most_missing for sizes in (old, pivots.sizes))
        if self._most_cost(pivots.sizes, nullity) < self._most_cost(old, nullity):
            self.way, self.growths[:0], self._may_risk = way, [growth] * is_risk, False
            self._adopt(pivots)

    def may_peel_again(self, rank: float) -> bool:
        """Whether that is worth trying, if the core is to have this rank."""
        assert self.sizes
        if not self.untried or self.only_whole:
            return False
        core = costs.core(self.facts, self.sizes, False, self.sizes.rank, rank)
        return core > OVERHEAD + self.untried[0][2] * costs.peeling(self.facts)

    def extend(self) -> None:
        assert self.pivots
        self.pivots.extend()
        self._adopt(self.pivots)

    def sample(self) -> None:
        assert self.pivots
        self.pivots.finish()
        self.basis_entries = sparse.expected_entries(self.problem, self.pivots.null_vectors(as_triangle=True))

    def release(self) -> None:
        """Pivots that are complete stay, unless they have a large core."""
        if self.sizes and (
            self.sizes.most_missing or self.sizes.rank * self.sizes.active > self.facts.entries
        ):
            self.pivots = None

    def could_grow_less(self) -> bool:
        """Whether peeling again could mend a failure."""
        assert self.pivots
        return len(self.growths) > 1 and (self.only_whole or self.pivots.growth() > self.growths[-1])

    def discard(self, may_retry: bool) -> None:
        self.growths = self.growths[1:] if may_retry else []
        self.pivots = self.sizes = self.basis_entries = None
        self.way, self.untried = PLAIN, _other_ways(self.facts)
        self.is_unlikely = self.needs_refinement = self.only_whole = False

    def _most_cost(self, sizes: Sizes, least_nullity: int) -> float:
        facts, rank = self.facts, max(sizes.rank, sizes.free - least_nullity)
        coupling = 0.0 if facts.options.basis == "none" else costs.coupling(facts, sizes, rank)
        return costs.core(facts, sizes, False, sizes.rank, rank) + coupling

    def _adopt(self, pivots: Pivots) -> None:
        self.pivots, self.sizes, self.only_whole = pivots, pivots.sizes, pivots.only_whole
        sizes, facts = pivots.sizes, self.facts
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
    if facts.options.preconditioner_name == "factor" and facts.options.basis != "orthonormal":
        return "--preconditioner factor was given"
    peeling = facts.of(Peeling)
    if not peeling.growths:
        return "its pivots were not certified"
    sizes, needs, rank = peeling.sizes, None, _expected_rank(peeling)
    shared = _shared_seconds(peeling, rank)
    seconds = meter.serial(OVERHEAD) + _lone_seconds(peeling, rank) + shared
    if sizes and (sizes.most_missing or not peeling.pivots):
        done, threads = sizes.rank if peeling.pivots else 0, facts.search.share.root_threads
        core = meter.serial(costs.core(facts, sizes, peeling.only_whole, done, rank, threads))
        may_shrink = peeling.may_peel_again(rank)
        seconds += core / (_REPEELING_GAIN if may_shrink else 1)
        if not (fits := _core_fits(peeling, done, rank)):
            release_freed_memory()
            fits = _core_fits(peeling, done, rank)
        if may_shrink and (not fits or peeling.may_peel_again(_guessed_rank(sizes))):
            name, way, _ = peeling.untried[0]
            needs = Measurement(name, meter.serial(costs.peeling(facts, way)), peeling.peel_another_way)
        elif not fits:
            return "what peeling leaves over would not fit in memory"
        else:
            price = costs.core(facts, sizes, peeling.only_whole, done, done + sizes.next_width, threads)
            needs = Measurement("left-over pivots", meter.serial(price), peeling.extend)
    elif sizes and facts.options.basis == "sparse" and peeling.basis_entries is None:
        price = meter.serial(costs.sample(facts, sizes, peeling.only_whole, rank)) + _coupling_seconds(
            peeling, rank
        )
        needs = Measurement("sample of the sparse basis", price, peeling.sample)
    if peeling.pivots is None:
        if facts.options.method == "eliminate":
            memory.require(_peeling_need(facts), "elimination, for which rank 0 holds the whole matrix")
        if _peeling_need(facts).total > memory.limit:
            return "the matrix would not fit on one rank"
        price = meter.serial(costs.peeling(facts, peeling.way))
        seconds += price * (_UNLIKELY if peeling.is_unlikely and not sizes else 1)
        needs = Measurement("peeling", price, peeling.peel)
    if needs and peeling.variant:
        needs = needs._replace(name=f"{needs.name} with {peeling.variant}")
    need = _answer_need(peeling) if facts.is_forecast and not needs else None
    return Estimate(seconds, needs, peeling.variant, need, lone_seconds=seconds - shared)


def propose(facts: Facts) -> Iterator[Proposal]:
    peeling, problem, search = facts.of(Peeling), facts.problem, facts.search
    pivots = peeling.pivots
    assert pivots
    facts.release(but=peeling)
    pivots.finish()
    may_refine = peeling.needs_refinement or costs.refinement(facts, pivots.sizes.rank) < _SMALL_REFINEMENT
    try:
        yield from proposing.propose(problem, search, pivots, may_refine, peeling.basis_entries)
    except Inexact:
        if peeling.could_grow_less():
            peeling.discard(may_retry=True)
        else:
            peeling.needs_refinement = True
        yield Failure("the vectors of elimination were not accurate enough")
        return
    may_retry = peeling.could_grow_less()
    if not may_retry:
        yield from proposing.propose_dense_instead(problem, search, pivots)
    peeling.discard(may_retry)


def _other_ways(facts: Facts) -> list[tuple[str, Way, float]]:
    """Looking ahead can make a sparse basis several times denser."""
    if facts.options.basis == "sparse":
        name, way, worth = _OTHER_WAYS[0]
        return [(name, way._replace(looks_ahead=False), worth)]
    return list(_OTHER_WAYS)


def _guessed_rank(sizes: Sizes) -> float:
    """Of the core, from its own progress alone. So any number of ranks would guess the same."""
    return sizes.rank + min(_RANK_GROWTH * (sizes.rank + FIRST_PANEL), sizes.most_missing)


def _expected_rank(peeling: Peeling) -> float:
    sizes, nullity = peeling.sizes, peeling.facts.measured_nullity
    if sizes is None or nullity is None:
        return _guessed_rank(sizes) if sizes else 0
    missing = max(sizes.free - sizes.rank - nullity / peeling.problem.parts, sizes.rank / 8, FIRST_PANEL)
    return sizes.rank + min(missing, sizes.most_missing)


def _core_fits(peeling: Peeling, done: int, rank: float) -> bool:
    """Beside an orthonormal basis, whose certificate solves with it. A guessed rank rules out nothing."""
    facts, sizes = peeling.facts, peeling.sizes
    assert sizes
    if facts.measured_nullity is None:
        rank = sizes.rank + min(sizes.next_width, sizes.most_missing)
    memory = facts.search.memory
    need, factors = memory.for_bytes(0).total, costs.core_bytes(facts, sizes, rank - done)
    need += costs.panel_bytes(facts, sizes, peeling.only_whole, rank)
    if facts.options.basis == "orthonormal" and facts.options.method != "eliminate" and not facts.is_forecast:
        need = max(need, memory.for_basis(int(facts.least_nullity), facts.search.basis.count).total)
    return need + factors <= memory.limit


def _lone_seconds(peeling: Peeling, rank: float) -> float:
    """Rank 0's part of the answer."""
    facts, meter, sizes, kind = peeling.facts, peeling.meter, peeling.sizes, peeling.facts.options.basis
    # Until the matrix is peeled, the estimate errs as low as those of rivals that have measured nothing.
    if not sizes:
        return 0.0
    seconds = 0.0 if kind == "orthonormal" else meter.serial(costs.certificate(facts, rank))
    if kind != "none" and peeling.basis_entries is None:
        seconds += _coupling_seconds(peeling, rank)
        seconds += (kind == "sparse") * meter.serial(costs.sample(facts, sizes, peeling.only_whole, rank))
    return seconds


def _shared_seconds(peeling: Peeling, rank: float) -> float:
    """The part of the answer that all ranks share."""
    facts, meter, sizes = peeling.facts, peeling.meter, peeling.sizes
    if facts.options.basis == "none":
        return 0.0
    if facts.options.basis == "sparse":
        return meter.shared(sparse.ENTRY_COST * (peeling.basis_entries or facts.nullity))
    refinement = costs.refinement(facts, rank) if peeling.needs_refinement else 0.0
    return meter.shared(costs.orthonormal(facts, rank, sizes.active - rank if sizes else 0) + refinement)


def _coupling_seconds(peeling: Peeling, rank: float) -> float:
    assert peeling.sizes
    flops = costs.coupling(peeling.facts, peeling.sizes, rank)
    return peeling.meter.serial(flops) / peeling.search.share.root_threads


def _peeling_need(facts: Facts) -> Need:
    """On rank 0: the matrix in the user's order, its pattern by columns, the triangle and probes."""
    matrix = facts.problem.stored
    return facts.search.memory.for_bytes(48 * matrix.nnz + 200 * sum(matrix.shape))


def _answer_need(peeling: Peeling) -> Need:
    facts, problem, search, sizes = peeling.facts, peeling.problem, peeling.search, peeling.sizes
    assert sizes and peeling.pivots
    need = search.memory.for_bytes(400 * sum(problem.matrix.shape))
    if facts.options.basis == "orthonormal":
        peeling.pivots.finish()
        need = proposing.dense_need(problem, search, peeling.pivots)
    elif peeling.basis_entries is not None:
        need = Need(need.fixed, need.shared + sparse.bytes_for(problem, peeling.basis_entries))
    # However many ranks there are, rank 0 holds the matrix and the core, and all hold the triangle.
    core = costs.core_bytes(facts, sizes, sizes.rank)
    return Need(max(need.fixed, _peeling_need(facts).fixed) + core, max(0, need.shared - core))
