"""What is known of a problem. Each fact is measured when a route first asks for it, and then kept."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

from distnull.certify.candidate import Failure
from distnull.methods.elimination.echelon import conversion_cost
from distnull.planning.steps import StepLog
from distnull.problem.memory import Need
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.symmetry import asymmetry, has_positive_diagonal

# What any route but the SVD spends in Python, in the ``Meter``'s dense flops.
OVERHEAD = 6e8


class Fact:
    """A fact whose price matters. ``Facts.of`` holds the one instance of each kind."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.problem, self.search, self.meter = facts, facts.problem, facts.search, facts.meter

    def release(self) -> None:
        """Give up work arrays, since another route is about to need the memory. What was measured stays."""


T = TypeVar("T", bound=Fact)


class Facts:
    """Every method is collective."""

    def __init__(self, problem: Problem, search: Search, log: StepLog, is_forecast: bool = False) -> None:
        """A forecast refuses nothing for want of memory."""
        self.problem, self.search, self.log, self.is_forecast = problem, search, log, is_forecast
        self.options, self.meter = search.options, search.monitor.meter
        m, n = problem.matrix.shape
        self.entries = (problem.matrix.nnz or 0) + m + n
        self.least_nullity = float(max(0, n - m))
        self.least_degree = 0  # of a polynomial filter
        self.measured_nullity: float | None = None
        self.failure: Failure | None = None  # the latest reason why a route came to nothing
        self.has_iteration_failed = False
        self.shortage: Need | None = None
        # For the report: how the latest route ran.
        self.preconditioner, self.column_groups = "none", 1
        self._known: dict[type[Fact], Fact] = {}

    def of(self, kind: type[T]) -> T:
        if kind not in self._known:
            self._known[kind] = kind(self)
        fact = self._known[kind]
        assert isinstance(fact, kind)
        return fact

    def release(self, but: Fact | None = None) -> None:
        for fact in self._known.values():
            if fact is not but:
                fact.release()

    @cached_property
    def is_semidefinite(self) -> bool:
        """A guess, unless the user has said so. No proof rests on it, and a route may correct it."""
        options = self.options
        may_guess = options.scale and options.epsilon is None and options.preconditioner_name == "auto"
        may_guess = may_guess or options.preconditioner_name == "multigrid"
        return options.psd or (
            may_guess
            and not options.has_custom_preconditioner
            and has_positive_diagonal(self.problem.matrix)
            and self.is_symmetric
        )

    @cached_property
    def is_symmetric(self) -> bool:
        """To round-off, for a square matrix."""
        return asymmetry(self.problem.matrix, self.search.random) < 1e-13

    def obstacle_to_structure(self, method: str) -> str | None:
        """Why a route that works from the pattern of the entries, and from nothing found, is closed."""
        if not self.problem.is_stored:
            return "it needs the entries of the matrix"
        if self.options.preconditioner_name != "auto" and self.options.method != method:
            return "a preconditioner was given"
        return "there are vectors to go on from" if self.search.basis.count else None

    @property
    def nullity(self) -> float:
        """As measured, or else from below."""
        return max(self.least_nullity, self.measured_nullity or 0)

    def learn_nullity(self, nullity: float, error: float) -> None:
        """Refuses at once a dense basis that cannot fit, by any route. ``error`` is a standard deviation."""
        self.measured_nullity, self.least_nullity = nullity, max(self.least_nullity, nullity - 2 * error)
        self.search.monitor.expected = round(nullity)
        self.admit()

    def admit(self) -> None:
        if self.options.basis == "orthonormal" and not self.is_forecast:
            self.search.admit(int(self.least_nullity))

    def fits(self, need: Need) -> bool:
        """If not, ``shortage`` keeps the least such need, for the error that ends a solve with no route."""
        if need.total <= self.search.memory.limit or self.is_forecast:
            return True
        self.shortage = min(self.shortage or need, need, key=lambda one: one.total)
        return False

    def orthogonalization_seconds(self) -> float:
        """Of the vectors that the basis still lacks."""
        squares = max(0.0, self.nullity**2 - self.search.basis.count**2)
        return self.meter.shared(2.4 * self.problem.matrix.shape[1] * squares)

    def conversion_seconds(self) -> float:
        """What a route pays if it finds a dense basis where a sparse one is wanted.

        Whole numbers do not survive that, so the overhead is set to let elimination go first.
        """
        if self.options.basis != "sparse":
            return 0.0
        return self.meter.serial(2 * OVERHEAD) + self.meter.shared(
            conversion_cost(self.problem.matrix.shape[1], self.nullity)
        )
