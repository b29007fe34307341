"""What Lanczos and the filter ask of a preconditioner while they are being priced."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from distnull.methods.survey import Spectrum, Survey
from distnull.operators.factory import OperatorFactory
from distnull.operators.filter import Filter
from distnull.operators.operator import Operator
from distnull.planning.facts import Fact, Facts
from distnull.planning.scheduler import Measurement

_GROUPING_STEPS = 40


class SurveyedFilter(NamedTuple):
    filter: Filter
    spectrum: Spectrum

    @property
    def operator(self) -> Operator:
        return self.filter.operator


class Pending(NamedTuple):
    """Seconds until the filter is ready and for each vector then, both from below."""

    setup: float
    per_vector: float
    needs: Measurement


class Operators(Fact):
    """The scaling and the column groups, which all sources share."""

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        problem, options = self.problem, facts.options
        # A run as in the paper spends no products on a survey.
        nullity = None if options.is_paper_run else self._rough_nullity
        self.factory = OperatorFactory(
            problem.stored, self.search.share, options.group_count, problem.rcond, options.scale, nullity
        )

    def release(self) -> None:
        self.factory.release()

    def _rough_nullity(self, operator: Callable[[bool], Operator]) -> float:
        """From above, since the probes only shrink toward the null space."""
        with self.meter.unlimited():
            return (
                Survey(self.problem, self.search, operator(self.facts.options.psd))
                .run(_GROUPING_STEPS)
                .nullity
            )


class FilterSource(Fact, ABC):
    condition: ClassVar[str]
    variant = ""
    surveyed: SurveyedFilter | None = None

    @abstractmethod
    def state(self) -> SurveyedFilter | Pending | str:
        """The filter, what it still takes, or why there is none."""

    def begin(self) -> np.ndarray | None:
        """A route is about to use the filter. Returns any vectors that have been through it already."""
        return None

    @abstractmethod
    def give_up(self, reason: str) -> None:
        """The filter has failed."""
