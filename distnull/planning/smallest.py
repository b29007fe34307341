"""The routes to the smallest singular values: those to the null space, and then three above it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

from distnull.certify.smallest import SmallestCandidate
from distnull.methods.smallest import dense
from distnull.methods.smallest.inverse import RestrictedInverse
from distnull.methods.smallest.lanczos import Lanczos
from distnull.methods.smallest.pairs import Pairs
from distnull.operators.filter import Indefinite
from distnull.operators.operator import plain_operator
from distnull.planning import dense as dense_route
from distnull.planning.factorization import Factorization
from distnull.planning.facts import OVERHEAD, Facts
from distnull.planning.filter_source import Pending
from distnull.planning.multigrid import MultigridPolynomial
from distnull.planning.scheduler import Estimate, Offer, Route, schedule
from distnull.planning.steps import StepLog
from distnull.problem.memory import Need
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search

# Above this, orthogonalizing a whole null space costs more than a sparse basis, or Lanczos for a few vectors.
_LARGEST_BASIS_COST = 1e11
# Solves for each pair, and for the proof.
_SOLVES_FOR_PAIR = 6
_SOLVES_FOR_PROOF = 150
# Block steps on AᵀA, with the proof's: at least these, and these for each time that σ goes into ‖A‖.
_LEAST_STEPS = 40
_STEPS_FOR_RATIO = 20


class ManyNullVectors(Exception):
    """Far more than are asked for. Raised on every rank."""


class NullFacts(Facts):
    """For a search that needs no more than ``count`` null vectors."""

    def __init__(self, problem: Problem, search: Search, log: StepLog, count: int) -> None:
        super().__init__(problem, search, log)
        self._count = count
        # Where multigrid pays, the values above need a factorization, which gives the null vectors too.
        self.of(MultigridPolynomial).give_up("it would not serve the values above the null space")

    def admit(self) -> None:
        self.refuse_many()
        super().admit()

    def fits(self, need: Need) -> bool:
        self.refuse_many()
        return super().fits(need)

    def refuse_many(self) -> None:
        nullity, memory = self.least_nullity, self.search.memory
        if self.options.basis == "orthonormal" and nullity > 2 * self._count:
            is_dear = self.problem.matrix.shape[1] * nullity**2 > _LARGEST_BASIS_COST
            if is_dear or memory.for_basis(int(nullity)).total > memory.limit:
                raise ManyNullVectors


class RoutesAbove:
    """Finds what ``pairs`` lacks, after a search for null vectors with these ``facts``. All is collective."""

    def __init__(self, facts: Facts, pairs: Pairs) -> None:
        self._facts, self._pairs, self._problem, self._search = facts, pairs, facts.problem, facts.search
        self._factorization = _unscaled_factorization(facts)
        # Where null vectors took a factorization, products alone are no rival.
        self._prefers_factor = facts.preconditioner == "factor"
        self._lanczos = Lanczos(facts.problem, facts.search, pairs)
        self.preconditioner = "none"

    def take(self, attempt: Callable[[Offer, Iterator[SmallestCandidate]], str | None], method: str) -> None:
        """Until ``attempt``, which gets a route's candidates, returns None."""
        # A route's own ``propose`` is for null vectors, so these have theirs beside them.
        routes = [
            Route("dense", dense_route.estimate, lambda _: ()),
            Route("lanczos", self._estimate_plain, lambda _: (), "products alone"),
            Route("lanczos", self._estimate_inverse, lambda _: (), "an inverse"),
        ]
        proposers = dict(zip(routes, (self._by_svd, self._by_products, self._by_inverse), strict=True))
        allowed = [route for route in routes if method in ("auto", route.name)]
        facts = self._facts
        schedule(
            allowed, facts, facts.meter, facts.log, lambda offer: attempt(offer, proposers[offer.route]())
        )

    def _estimate_plain(self, facts: Facts) -> Estimate | str:
        has_rival = not isinstance(self._factorization.state(), str)
        if has_rival and (self._prefers_factor or facts.options.preconditioner_name == "factor"):
            return "a factorization goes first"
        count, ratio = self._lanczos.count, self._problem.norm / self._lanczos.last_value
        operator, held = plain_operator(self._problem.matrix, psd=False), self._pairs.null_count + 2 * count
        cost = operator.cost + operator.overhead + 4 * self._problem.matrix.shape[1] * held
        products = self._lanczos.block_size * (_LEAST_STEPS + _STEPS_FOR_RATIO * ratio) + 4 * count
        return Estimate(facts.meter.shared(products * cost) + facts.meter.serial(OVERHEAD))

    def _estimate_inverse(self, facts: Facts) -> Estimate | str:
        source, state = self._factorization, self._factorization.state()
        if isinstance(state, str):
            return state
        setup, needs = (state.setup, state.needs) if isinstance(state, Pending) else (0.0, None)
        count = self._lanczos.count
        projections = facts.meter.shared(
            16 * self._problem.matrix.shape[1] * (self._pairs.null_count + count)
        )
        solving = (_SOLVES_FOR_PAIR * count + _SOLVES_FOR_PROOF) * (source.solving_seconds / 2 + projections)
        variant = source.variant and f"the inverse from {source.variant}"
        return Estimate(setup + solving + facts.meter.serial(OVERHEAD), needs, variant)

    def _by_svd(self) -> Iterator[SmallestCandidate]:
        self.preconditioner = "none"
        return dense.propose(self._problem, self._search, self._pairs)

    def _by_products(self) -> Iterator[SmallestCandidate]:
        self.preconditioner, facts = "none", self._facts
        try:
            yield from self._lanczos.propose(None, 1 if facts.is_semidefinite else 2)
        except Indefinite:
            if facts.options.psd:
                raise
            facts.is_semidefinite = False
            yield from self._by_products()

    def _by_inverse(self) -> Iterator[SmallestCandidate]:
        source, self.preconditioner = self._factorization, "factor"
        assert source.surveyed
        inverse = RestrictedInverse(self._problem.matrix, self._search.basis, source.surveyed.filter)
        yield from self._lanczos.propose(inverse, inverse.power)
        # Vectors that are null only at a loose rcond can be too rough to hide a zero from the inverse.
        residuals = self._problem.matrix.image_norms(self._search.basis.columns(0, self._pairs.null_count))
        if residuals.max(initial=0) > source.problem.threshold:
            self._pairs.clear()
            self._lanczos = Lanczos(self._problem, self._search, self._pairs)
            yield from self._lanczos.propose(inverse, inverse.power)

    def give_up(self, reason: str) -> None:
        """The latest route has failed. Another system may give a better inverse."""
        if self.preconditioner == "factor":
            self._factorization.give_up(reason)


def _unscaled_factorization(facts: Facts) -> Factorization:
    """One of A as it is, with a shift at the level of round-off. That of the null space often is one."""
    problem, source = facts.problem, facts.of(Factorization)
    rcond = min(problem.rcond, EPS * max(problem.matrix.shape))
    is_unscaled = source.surveyed and source.surveyed.operator.coordinates.column_scale is None
    # The user's default counts the zero rows and columns too.
    if is_unscaled and problem.rcond <= 100 * rcond:
        return source
    facts.release()
    source.give_up("the singular values need another")
    search = copy(facts.search)
    # Without psd, an A that rounding has left slightly indefinite gets another system, not an error.
    search.options = replace(facts.options, scale=False, psd=False, laplacian=False, basis="orthonormal")
    unscaled = Facts(replace(problem, rcond=rcond), search, facts.log, is_forecast=True)
    unscaled.is_semidefinite = facts.is_semidefinite
    return unscaled.of(Factorization)
