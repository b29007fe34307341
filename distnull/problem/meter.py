"""Measures work in place of time, so that ranks agree, and a seed takes the same route twice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# Costs are in dense flops, and this many are one second on one core of a typical machine.
FLOPS_PER_SECOND = 4e10


class Interruption(Exception):
    """Work ends at a point where the basis is in order. Raised on every rank."""


@dataclass
class Budget:
    limit: float
    is_exceeded: bool = False


class _OverBudget(Interruption):
    pass


class Meter:
    """``seconds`` is the time that the work so far would take on a typical machine."""

    def __init__(self, ranks: int = 1, threads: int = 1) -> None:
        self.seconds = 0.0
        self._ranks, self._threads = ranks, threads
        self._budgets: list[Budget] = []

    def serial(self, cost: float) -> float:
        """The seconds of work that one core does alone."""
        return cost / FLOPS_PER_SECOND

    def threaded(self, cost: float) -> float:
        """The seconds of work that one rank does alone."""
        return self.serial(cost) / self._threads

    def shared(self, cost: float) -> float:
        """The seconds of work that all ranks share."""
        return self.threaded(cost) / self._ranks

    def charge(self, seconds: float) -> None:
        """For work that is about to begin. If a budget is used up already, it does not begin."""
        for budget in self._budgets:
            if self.seconds >= budget.limit:
                budget.is_exceeded = True
                raise _OverBudget
        self.seconds += seconds

    @contextmanager
    def budget(self, seconds: float) -> Iterator[Budget]:
        """Leave the body once it has done that much work. Budgets nest."""
        budget = Budget(self.seconds + seconds)
        self._budgets.append(budget)
        try:
            yield budget
        except _OverBudget:
            if not budget.is_exceeded:
                raise
        finally:
            self._budgets.pop()

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """For a short piece of work on whose end much earlier work depends."""
        budgets, self._budgets = self._budgets, []
        try:
            yield
        finally:
            self._budgets = budgets
