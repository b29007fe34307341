"""Measures work in place of time, so that ranks agree, and a seed takes the same route twice."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# Costs are in dense flops, and this many are one second on one core of a typical machine.
FLOPS_PER_SECOND = 4e10


class Interruption(Exception):
    """Work ends at a point where the basis is in order. Raised on every rank."""


@dataclass
class Budget:
    allowance: float
    # Gets the seconds used, and returns a new allowance. What it does itself is not charged to this budget.
    extension: Callable[[float], float] | None = None
    used: float = 0.0  # since the last extension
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
        for depth, budget in enumerate(self._budgets):
            if budget.used >= budget.allowance and not self._extend(depth):
                budget.is_exceeded = True
                raise _OverBudget
        self.add(seconds)

    @contextmanager
    def budget(self, seconds: float, extension: Callable[[float], float] | None = None) -> Iterator[Budget]:
        """Leave the body once it has done that much work. Budgets nest."""
        budget, budgets = Budget(seconds, extension), self._budgets
        budgets.append(budget)
        try:
            yield budget
        except _OverBudget:
            if not budget.is_exceeded:
                raise
        finally:
            budgets.pop()

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """For a short piece of work on whose end much earlier work depends."""
        before = self.seconds
        with self._only(0):
            yield
        for budget in self._budgets:
            budget.used += self.seconds - before

    def add(self, seconds: float) -> None:
        """For work that is done."""
        self.seconds += seconds
        for budget in self._budgets:
            budget.used += seconds

    def _extend(self, depth: int) -> bool:
        budget = self._budgets[depth]
        if budget.extension is None:
            return False
        used, budget.used = budget.used, 0.0
        with self._only(depth):
            budget.allowance = budget.extension(used)
        return budget.allowance > 0

    @contextmanager
    def _only(self, outermost: int) -> Iterator[None]:
        budgets, self._budgets = self._budgets, self._budgets[:outermost]
        try:
            yield
        finally:
            self._budgets = budgets
