"""Takes the cheapest next step until a route succeeds. It knows nothing of matrices.

Estimates err low, and each step has a budget. So a wrong estimate costs a constant factor.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from distnull.certify.candidate import Proposal
from distnull.planning.steps import StepLog
from distnull.problem.memory import Need
from distnull.problem.meter import Meter

F = TypeVar("F")

# A step's budget is this many times its estimate.
PATIENCE = 3
# Of such a budget. A route that waits loses nothing, so its rivals are asked often.
_EXTENSION = 1 / 8
_SET_ASIDE = "set aside: it used up its budget"
# All the other routes together get this share of the time that a sure one takes.
_SHARE_BEFORE_SURE = 0.6


class Measurement(NamedTuple):
    """Of a fact. One that is asked for again goes on where it was."""

    name: str
    seconds: float
    run: Callable[[], None]


@dataclass(frozen=True)
class Estimate:
    seconds: float  # of all that the route has yet to do, by the ``Meter``
    needs: Measurement | None = None  # before the route can propose
    variant: str = ""  # a route that has failed gets another turn as another variant
    memory: Need | None = None
    is_sure: bool = False  # its time is known, and it ends the solve
    limits_itself: bool = False  # by a schedule of its own
    lone_seconds: float = 0.0  # of ``seconds``, what further nodes would not shorten


@dataclass(frozen=True)
class Route(Generic[F]):
    """``name`` is what ``--method`` takes. ``estimate`` gives a string if the route does not apply."""

    name: str
    estimate: Callable[[F], Estimate | str]
    propose: Callable[[F], Iterable[Proposal]]
    condition: str = ""  # tells it from the other routes of that name
    is_special: bool = False  # that it did not suit the matrix is no reason to give for an unconverged solve


class Offer(NamedTuple):
    route: Route
    estimate: Estimate

    @property
    def title(self) -> str:
        detail = self.estimate.variant or self.route.condition
        return f"{self.route.name} with {detail}" if detail else self.route.name

    @property
    def step(self) -> str:
        """The name of what it would do next."""
        return self.estimate.needs.name if self.estimate.needs else self.title

    @property
    def account(self) -> str:
        """Routes that work with the same preconditioner are slow or quick together."""
        return (
            self.step
            if self.estimate.needs or not self.estimate.variant
            else f"using {self.estimate.variant}"
        )


# Runs a route. It returns None if that ends the solve, or else what went wrong.
Attempt = Callable[[Offer], str | None]


def schedule(
    routes: Sequence[Route[F]], facts: F, meter: Meter, log: StepLog, attempt: Attempt
) -> Offer | None:
    """Returns the offer that ended the solve. Collective."""
    spent: dict[str, float] = defaultdict(float)
    failed: set[str] = set()

    def offers() -> list[Offer]:
        return [offer for offer in _offers(routes, facts, log) if offer.title not in failed]

    def measure(offer: Offer, fact: Measurement, allowance: float) -> None:
        with log.taking(fact.name, fact.seconds) as step, meter.budget(allowance) as budget:
            step.outcome = _SET_ASIDE
            fact.run()
            step.outcome = f"measured for {offer.title}"
        # A library's call cannot count its own work.
        spent[offer.account] += max(budget.used, fact.seconds)

    def extension(running: Offer, used: float) -> float:
        """At the end of a budget, rivals measure their facts while the route waits. It loses nothing."""
        spent[running.account] += used
        while True:
            others = offers()
            running = next((one for one in others if one.title == running.title), running)
            offer, allowance = _choose(
                [running, *(one for one in others if one.account != running.account)], spent
            )
            if offer is running or not offer.estimate.needs:
                return _EXTENSION * allowance if offer is running else 0
            measure(offer, offer.estimate.needs, allowance)

    while candidates := offers():
        offer, allowance = _choose(candidates, spent)
        if offer.estimate.needs:
            measure(offer, offer.estimate.needs, allowance)
            continue
        allowance = math.inf if offer.estimate.limits_itself else allowance
        with (
            log.taking(offer.title, offer.estimate.seconds) as step,
            meter.budget(allowance, partial(extension, offer)) as budget,
        ):
            step.outcome = _SET_ASIDE
            fault = attempt(offer)
            step.outcome = "chosen" if fault is None else f"failed: {fault}"
            if fault is None:
                return offer
            failed.add(offer.title)
        spent[offer.account] += budget.used
    return None


def _offers(routes: Sequence[Route[F]], facts: F, log: StepLog) -> list[Offer]:
    offers = []
    for route in routes:
        estimate = route.estimate(facts)
        if isinstance(estimate, str):
            log.pass_over(route, Offer(route, Estimate(0)).title, estimate, None)
        else:
            offers.append(Offer(route, estimate))
            log.pass_over(route, offers[-1].title, "another route was cheaper", estimate.seconds)
    return offers


def _choose(offers: list[Offer], spent: dict[str, float]) -> tuple[Offer, float]:
    """The cheapest offer, and its budget."""

    def price(offer: Offer) -> float:
        """A step that has run for long is taken to need as long again."""
        return max(offer.estimate.seconds, spent[offer.account])

    best = min(offers, key=price)
    rival = min((price(offer) for offer in offers if offer.account != best.account), default=math.inf)
    # It is not set aside only to be chosen again.
    allowance = max(PATIENCE * price(best), 2 * rival)
    sure = min((offer for offer in offers if offer.estimate.is_sure), key=price, default=None)
    if sure is None:
        return best, allowance
    left = _SHARE_BEFORE_SURE * price(sure) - sum(spent.values())
    return (best, min(allowance, left)) if best is not sure and price(best) < left else (sure, math.inf)
