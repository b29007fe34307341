"""What Lanczos and the filter ask of a preconditioner while they are being priced."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple

import numpy as np

from distnull.methods.survey import Spectrum
from distnull.operators.filter import Filter
from distnull.operators.operator import Operator
from distnull.planning.facts import Fact
from distnull.planning.scheduler import Measurement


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


class FilterSource(Fact, ABC):
    condition: ClassVar[str]
    variant = ""
    surveyed: SurveyedFilter | None = None

    @abstractmethod
    def state(self) -> SurveyedFilter | Pending | str:
        """The filter, what it still takes, or why there is none."""

    @abstractmethod
    def in_use(self) -> AbstractContextManager[np.ndarray | None]:
        """If the body runs to its end, the filter has failed. It gets any vectors filtered already."""
