"""The routes to a splitter. Those that need no basis go first, on the matrix with no scaling. Collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

from distnull.certify.candidate import Failure, Proposal
from distnull.methods.splitting.inverses import FilterSplitter
from distnull.methods.splitting.normal_equations import PlainSplitter
from distnull.methods.splitting.splitter import Splitter
from distnull.methods.survey import PROBES, step_cost
from distnull.operators import chebyshev
from distnull.operators.operator import plain_operator
from distnull.options import Options
from distnull.planning import dense, iteration
from distnull.planning.factorization import Factorization
from distnull.planning.facts import OVERHEAD, Facts
from distnull.planning.filter_source import FilterSource, Pending, SurveyedFilter
from distnull.planning.multigrid import MultigridPolynomial
from distnull.planning.polynomial import Polynomial
from distnull.planning.routes import proposals, take_routes
from distnull.planning.scheduler import Estimate, Offer, Route, schedule
from distnull.planning.steps import StepLog
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Up to this nullity, a basis costs about as much as the probes that would do without it.
_FEW_VECTORS = 48
# Their candidates bring no solver that could serve a right-hand side.
_WITHOUT_SOLVER = ("components", "markov", "krylov")

# Gets a route's name and what it proposes. It returns None if that ends the search, or else what went wrong.
Trial = Callable[[str, Facts, Iterator[Proposal | Splitter]], str | None]


class _UnscaledFacts(Facts):
    """Filters on the matrix as it is are functions of its singular values, so their sense is Euclidean."""

    def __init__(
        self, problem: Problem, search: Search, log: StepLog, vectors: int, seen_gap: float | None
    ) -> None:
        super().__init__(problem, search, log)
        # A guess that is made only where scaling is allowed.
        self.is_semidefinite = self.is_semidefinite
        self.options = replace(self.options, scale=False)
        self.splits, self.seen_gap = PROBES // 2 + 2 * vectors, seen_gap
        self.has_tried_plain = False


class _EvenFactorization(Factorization):
    def _choose_system(self) -> None:
        super()._choose_system()
        assert self.factoring
        self.factoring.has_even_shift = True


def find_splitter(
    problem: Callable[[], Problem],
    search: Search,
    log: StepLog,
    vectors: int,
    seen_gap: float | None,
    trial: Trial,
) -> Failure | None:
    """Offer ``trial`` the routes, priced for that many ``vectors``. Returns the last failure, if any."""

    def attempt(facts: Facts, offer: Offer) -> str | None:
        if offer.route.name in _WITHOUT_SOLVER:
            return "it brings no solver"
        return trial(offer.route.name, facts, proposals(facts, offer))

    options, failure, scalings = search.options, None, [False, True] if search.options.scale else [False]
    if _may_need_no_basis(options):
        unscaled = _UnscaledFacts(problem(), search, log, vectors, seen_gap)
        may_be_dense = options.method == "auto" and not options.asks_for_iteration
        routes = [route for route in _ROUTES if may_be_dense or route.name != "dense"]
        if schedule(routes, unscaled, unscaled.meter, log, partial(attempt, unscaled)):
            return None
        failure, scalings = unscaled.failure, [options.scale]
        del unscaled
    # Scaled rows make a poor preconditioner for least squares, so scaling comes last.
    for scale in scalings:
        search.options = replace(options, basis="orthonormal", scale=scale)
        facts = Facts(problem(), search, log)
        if take_routes(facts, partial(attempt, facts)):
            return facts.failure
        failure = facts.failure or failure
    if facts.shortage:
        search.memory.require_basis(facts.shortage)
    return failure


def _may_need_no_basis(options: Options) -> bool:
    return (
        options.method in ("auto", "filter")
        and options.preconditioner_name in ("auto", "none", "factor", "multigrid")
        and not (options.has_custom_preconditioner or options.asks_for_lanczos)
    )


def _estimate_plain(facts: _UnscaledFacts) -> Estimate | str:
    """A matrix whose gap showed while its norm was measured needs no survey."""
    if facts.options.asks_for_iteration:
        return "a preconditioner was given"
    if not facts.seen_gap:
        return "no gap has shown"
    steps = chebyshev.degree(facts.seen_gap**2, 1.03 * facts.problem.norm**2, 1e-14) / 2
    cost = facts.splits * steps * step_cost(plain_operator(facts.problem.matrix, psd=False))
    return Estimate(facts.meter.shared(cost) + facts.meter.serial(OVERHEAD))


def _propose_plain(facts: _UnscaledFacts) -> Iterator[Splitter]:
    if not facts.has_tried_plain:
        yield PlainSplitter(facts.problem, facts.search)
    facts.has_tried_plain = True


def _estimate(kind: type[FilterSource], facts: _UnscaledFacts) -> Estimate | str:
    source, meter = facts.of(kind), facts.meter
    state = source.state()
    if isinstance(state, str):
        return state
    # Multigrid needs a basis and its certificate, and two solves for each step of a solution.
    vectors = 3 * PROBES + 2 * facts.splits if kind is MultigridPolynomial else PROBES + facts.splits
    if isinstance(state, Pending):
        seconds = state.setup + vectors * state.per_vector
        return Estimate(seconds + meter.serial(OVERHEAD), state.needs, source.variant)
    cost = vectors * state.operator.filter_cost * state.filter.products(1e-14)
    return Estimate(meter.shared(cost) + meter.serial(OVERHEAD), None, source.variant)


def _propose(kind: type[FilterSource], facts: _UnscaledFacts) -> Iterator[Proposal | Splitter]:
    source = facts.of(kind)
    surveyed = source.state()
    assert isinstance(surveyed, SurveyedFilter)
    # Multigrid would make the projection oblique.
    if surveyed.spectrum.nullity > _FEW_VECTORS and kind is not MultigridPolynomial:
        facts.release(but=source)
        facts.preconditioner = surveyed.operator.name
        # Conjugate gradients adapt to the spectrum, as no fixed polynomial on AᵀA can.
        if kind is Polynomial and surveyed.operator.power == 2:
            yield from _propose_plain(facts)
        else:
            yield FilterSplitter(facts.problem, facts.search, surveyed.filter)
    with_basis = iteration.route("filter", kind)
    if isinstance(obstacle := with_basis.estimate(facts), str):
        source.give_up(obstacle)
    else:
        yield from with_basis.propose(facts)


def _as_proposer(
    propose: Callable[[_UnscaledFacts], Iterator[Proposal | Splitter]],
) -> Callable[[_UnscaledFacts], Iterator[Proposal]]:
    """The scheduler hands on whatever a route proposes, and a ``Trial`` takes splitters too."""
    return cast(Callable[[_UnscaledFacts], Iterator[Proposal]], propose)


_ROUTES: tuple[Route[_UnscaledFacts], ...] = (
    Route("dense", dense.estimate, dense.propose),
    Route("filter", _estimate_plain, _as_proposer(_propose_plain), "conjugate gradients"),
    *(
        Route("filter", partial(_estimate, kind), _as_proposer(partial(_propose, kind)), kind.condition)
        for kind in (Polynomial, _EvenFactorization, MultigridPolynomial)
    ),
)
