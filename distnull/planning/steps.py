"""The record of what the scheduler did and did not do, for ``--explain`` and the report's ``steps``."""

from __future__ import annotations

import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any


@dataclass
class Step:
    name: str
    outcome: str
    predicted_seconds: float | None
    seconds: float | None


class StepLog:
    def __init__(self) -> None:
        self._taken: list[Step] = []
        self._timed, self._prefix = 0.0, ""
        self._passed_over: dict[Hashable, Step] = {}

    @contextmanager
    def taking(self, name: str, predicted: float | None) -> Iterator[Step]:
        """Times the body, which sets the outcome. A step that goes on without a break stays one entry."""
        name = self._prefix + name
        if not self._taken or self._taken[-1].name != name:
            self._taken.append(Step(name, "", None, None))
        step, began, timed = self._taken[-1], time.perf_counter(), self._timed
        if predicted is not None:
            step.predicted_seconds = (step.predicted_seconds or 0.0) + predicted
        try:
            yield step
        except BaseException:
            step.outcome = "interrupted"
            raise
        finally:
            # Without the steps that ran inside it.
            own = time.perf_counter() - began - (self._timed - timed)
            step.seconds, self._timed = (step.seconds or 0.0) + own, self._timed + own

    @contextmanager
    def within(self, part: str) -> Iterator[None]:
        """For the schedule of a part of the matrix, of which only the steps taken are kept."""
        self._prefix = f"{part}: "
        try:
            yield
        finally:
            self._prefix = ""

    def pass_over(self, route: Hashable, name: str, reason: str, predicted: float | None) -> None:
        """The latest reason stands, unless the route is taken after all."""
        if not self._prefix:
            self._passed_over[route] = Step(name, f"passed over: {reason}", predicted, None)

    def report(self) -> list[dict[str, Any]]:
        taken = {step.name for step in self._taken}
        others = [step for step in self._passed_over.values() if step.name not in taken]
        return [asdict(step) for step in self._taken + others]
