"""The table of routes. A new route gets its row here, and its name in ``options.METHODS``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

from distnull.certify.candidate import DenseCandidate, Failure, Proposal
from distnull.linalg import qr
from distnull.operators.filter import Indefinite, Unusable
from distnull.planning import blocks, components, dense, elimination, iteration, krylov, markov, sparse_qr
from distnull.planning.factorization import Factorization
from distnull.planning.facts import Facts
from distnull.planning.multigrid import MultigridPolynomial
from distnull.planning.polynomial import PlainPolynomial, Polynomial
from distnull.planning.scheduler import Offer, Route, schedule
from distnull.planning.steps import StepLog
from distnull.problem.problem import Problem
from distnull.problem.search import Search


def _solve_block(log: StepLog, problem: Problem, search: Search) -> DenseCandidate | None:
    """The first dense basis that a route proposes for one connected block of a matrix."""
    facts, found = Facts(problem, search, log), []

    def attempt(offer: Offer) -> str | None:
        found.append(next((one for one in proposals(facts, offer) if isinstance(one, DenseCandidate)), None))
        return None if found[-1] else "no candidate"

    routes = [route for route in ROUTES if route.name not in ("blocks", "components", "markov")]
    with log.within(f"block of {problem.matrix.shape[1]}"):
        return found[-1] if schedule(routes, facts, facts.meter, log, attempt) else None


ROUTES: tuple[Route[Facts], ...] = (
    Route("dense", dense.estimate, dense.propose),
    Route("components", components.estimate, components.propose),
    Route("markov", markov.estimate, markov.propose, is_special=True),
    Route("krylov", krylov.estimate, krylov.propose, is_special=True),
    Route("eliminate", elimination.estimate, elimination.propose),
    Route("eliminate", iteration.estimate_free_columns, iteration.propose_free_columns, "a factorization"),
    Route("qr", sparse_qr.estimate, sparse_qr.propose),
    Route("blocks", blocks.estimate, lambda facts: blocks.propose(facts, partial(_solve_block, facts.log))),
    iteration.route("filter", Polynomial),
    iteration.route("lanczos", Polynomial),
    iteration.route("filter", Factorization),
    iteration.route("lanczos", Factorization),
    iteration.route("filter", MultigridPolynomial),
    iteration.route("filter", PlainPolynomial),
    iteration.route("lanczos", PlainPolynomial),
)
_AS_IN_PAPER: Route[Facts] = Route("lanczos", iteration.estimate_as_in_paper, iteration.propose_as_in_paper)
# These can solve any problem, so no other route follows one that the user has chosen.
_FINAL = ("dense", "filter", "lanczos")


def take_routes(facts: Facts, attempt: Callable[[Offer], str | None]) -> Offer | None:
    """Schedule the routes that the options allow. One that the user has named goes first. Collective."""
    options, run = (
        facts.options,
        partial(schedule, facts=facts, meter=facts.meter, log=facts.log, attempt=attempt),
    )
    facts.admit()
    if options.is_paper_run and not facts.is_forecast:
        return run([_AS_IN_PAPER])
    method = "lanczos" if options.asks_for_lanczos else options.method
    if method != "auto":
        chosen = run([route for route in ROUTES if route.name == method])
        if chosen or method in _FINAL:
            return chosen
        facts.search.monitor.note(f"--method {method} could not be certified, so another method took over")
    allowed = ("filter", "lanczos") if options.asks_for_iteration else [route.name for route in ROUTES]
    return run([route for route in ROUTES if route.name in allowed and route.name != method])


def proposals(facts: Facts, offer: Offer) -> Iterator[Proposal]:
    """An operator that breaks down ends the route, not the solve. Collective."""
    basis = facts.search.basis
    basis.settle()
    facts.preconditioner, facts.column_groups = "none", 1
    try:
        yield from offer.route.propose(facts)
    except (Unusable, qr.NotFinite) as error:
        if isinstance(error, Indefinite):
            if facts.options.psd:
                raise
            facts.is_semidefinite = False
        basis.settle()
        if isinstance(error, qr.NotFinite):
            basis.truncate(0)
        yield Failure(str(error) or "the filter diverged")
