"""Polynomial filters, which a survey of the operator's spectrum prices ever more closely."""

from __future__ import annotations

import math
from functools import partial

from distnull.certify.candidate import Failure
from distnull.errors import InputError
from distnull.methods.survey import PROBES, Spectrum, Survey, step_cost
from distnull.operators import chebyshev
from distnull.operators.custom import custom_operator
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.operator import Operator, plain_operator
from distnull.planning.factorization import Factorization
from distnull.planning.facts import Facts
from distnull.planning.filter_source import FilterSource, Operators, Pending, SurveyedFilter
from distnull.planning.scheduler import Measurement

# Steps of a survey before its first estimate.
_FIRST_LOOK = 6
# What is assumed of a matrix that has not been surveyed.
_LEAST_DEGREE = 16
# Of an operator, for each entry.
_BUILDING_COST = 4e3
_FEW_RANKS = 4


class Polynomial(FilterSource):
    """On the best operator that the options allow and that takes no complete factorization."""

    condition = "a polynomial"
    most_steps = 20_000
    most_fall = 2.5  # that is expected of the lowest Ritz value from one look to the next

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        options = facts.options
        if options.preconditioner_name in ("ichol", "factor", "petsc") and not self.problem.is_stored:
            raise InputError(f"--preconditioner {options.preconditioner} needs the entries of the matrix")
        self.obstacle = ""
        self.has_failed = False  # although its survey converged
        self._survey: Survey | None = None
        self._spectrum: Spectrum | None = None
        self._assumes_semidefinite, self._further_fall = False, 1.0
        plain = plain_operator(self.problem.matrix, options.psd)
        self.step_cost, self.filter_cost = step_cost(plain), plain.filter_cost / 2

    def unsuitability(self) -> str:
        name = self.facts.options.preconditioner_name
        return f"--preconditioner {name} was given" if name in ("factor", "multigrid") else ""

    def least_degree(self) -> int:
        return max(_LEAST_DEGREE, self.facts.least_degree)

    def building_seconds(self) -> float:
        """On a few ranks, each scales and shuffles a copy of its own."""
        cost = _BUILDING_COST * self.facts.entries / (4 if self.facts.options.psd else 1)
        return self.meter.serial(cost) / max(1, self.problem.comm.size / _FEW_RANKS)

    def operator(self) -> Operator:
        problem, options, psd = self.problem, self.facts.options, self.facts.is_semidefinite
        if options.has_custom_preconditioner:
            outer = None if isinstance(options.preconditioner, str) else options.preconditioner
            return custom_operator(
                problem.matrix, psd, outer, options.inner_preconditioner, problem.is_complex
            )
        if not problem.is_stored:
            return plain_operator(problem.matrix, psd)
        factory = self.facts.of(Operators).factory
        builders = {"auto": factory.cheap, "ichol": factory.ichol, "petsc": factory.petsc}
        return builders.get(options.preconditioner_name, factory.diagonal)(psd)

    def state(self) -> SurveyedFilter | Pending | str:
        if self._assumes_semidefinite and not self.facts.is_semidefinite:
            self._assumes_semidefinite, self.has_failed, self.variant = False, False, ""
            self._survey, self._spectrum, self.surveyed, self.obstacle = None, None, None, ""
        if known := self.unsuitability() or self.obstacle or self.surveyed:
            return known
        spectrum, shared = self._spectrum, self.meter.shared
        done, degree = 0, self.least_degree()
        if spectrum:
            done, low = spectrum.steps, _cut(spectrum) / self._further_fall
            degree = max(degree, spectrum.steps, _degree(low, spectrum))
        steps = min(max(_FIRST_LOOK, 3 * done // 2), self.most_steps)
        price = shared((steps - done) * PROBES * self.step_cost)
        building = self.building_seconds() if self._survey is None and self.problem.is_stored else 0.0
        needs = Measurement(f"survey for {self.condition}", building + price, partial(self.survey, steps))
        surveying = shared(max(0, degree / 2 - done) * PROBES * self.step_cost)
        return Pending(building + surveying, shared(degree * self.filter_cost), needs)

    def give_up(self, reason: str) -> None:
        self.obstacle, self.has_failed = reason, True

    def release(self) -> None:
        self._survey = None

    def survey(self, steps: int) -> None:
        self.search.monitor.phase = "survey"
        try:
            if self._survey is None:
                self._assumes_semidefinite = self.facts.is_semidefinite and not self.facts.options.psd
                self._survey = Survey(self.problem, self.search, self.operator())
            operator = self._survey.operator
            self.variant = f"{operator.name} on {'A' if operator.power == 1 else 'AᵀA'}"
            self.step_cost, self.filter_cost = step_cost(operator), operator.filter_cost
            before, self._spectrum = self._spectrum, (spectrum := self._survey.run(steps))
        except Indefinite:
            if self.facts.options.psd or not self._assumes_semidefinite:
                raise
            self.facts.is_semidefinite = False
            return
        # The lowest Ritz value is taken to fall for three more looks as it did in the last.
        fall = before.lowest[0] / spectrum.lowest[0] if before else 2
        self._further_fall = float(min(max(fall, 1.2), self.most_fall) ** 3)
        if spectrum.converged:
            self._survey = None
            self.facts.learn_nullity(spectrum.nullity, spectrum.nullity_error)
            self._make_filter(operator, spectrum)
        elif spectrum.steps >= self.most_steps:
            self._rule_out(f"the matrix is too ill-conditioned for {spectrum.steps} Lanczos steps")

    def _make_filter(self, operator: Operator, spectrum: Spectrum) -> None:
        interval = _cut(spectrum), min(1.03 * spectrum.highest, operator.ceiling or math.inf)
        outliers = [0.97 * float(value) for value in spectrum.lowest if value < interval[0]]
        spend = partial(self.search.monitor.spend, cost=operator.filter_cost)
        is_overdue = (
            (lambda: self.search.monitor.seconds_left <= 0) if self.search.monitor.has_time_limit else None
        )
        polynomial = chebyshev.ChebyshevFilter(
            operator,
            self.problem.matrix,
            interval,
            outliers,
            self.problem.product_roundoff,
            spend,
            is_overdue,
        )
        try:
            if self.facts.options.refine:
                polynomial.check_degree()
        except Unusable as error:
            self.has_failed = True
            self._rule_out(str(error))
        else:
            self.surveyed = SurveyedFilter(polynomial, spectrum)

    def _rule_out(self, reason: str) -> None:
        self.obstacle, self._survey, self.facts.has_iteration_failed = reason, None, True
        too_large = self.facts.of(Factorization).is_too_large
        self.facts.failure = Failure(reason + ", and a factorization may not fit in memory" * too_large)


class PlainPolynomial(Polynomial):
    """A vector that is null but no exact zero is found only with no preconditioner to weigh its image."""

    condition = "no preconditioner"
    most_steps = 2000

    def operator(self) -> Operator:
        return plain_operator(self.problem.matrix, self.facts.options.psd)

    def state(self) -> SurveyedFilter | Pending | str:
        first = self.facts.of(Polynomial)
        if not first.has_failed or first.variant.startswith("none"):
            return "no preconditioned polynomial has failed"
        if not isinstance(self.facts.of(Factorization).state(), str):
            return "a factorization does the same"
        return super().state()

    def begin(self) -> None:
        self.search.monitor.note("the preconditioned vectors were not certified, so it went on without")


def _degree(low: float, spectrum: Spectrum) -> int:
    """Of a filter to full accuracy."""
    return chebyshev.degree(low, 1.03 * spectrum.highest, 1e-14)


def _cut(spectrum: Spectrum) -> float:
    """The low end of the filter. A few outliers are cheaper to deflate than to damp."""
    values = spectrum.lowest
    # Deflation costs one more pass, and a Rayleigh-Ritz step on the whole basis.
    worth = 9 * (1 + spectrum.nullity / 100)
    apart = [index for index in range(1, len(values)) if values[index] > 4 * values[index - 1]]
    best = apart[-1] if apart and values[apart[-1]] > worth * values[0] else 0
    return 0.97 * float(values[best])
