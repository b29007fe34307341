"""Ties saved work to its operator. A preconditioner can change with the number of ranks, under one name."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from distnull.kernels import panels
from distnull.linalg import blocks
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.operators.operator import Operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.unfinished import Snapshot, Work

_SEARCHED = "searched"
# Other numbers of ranks round differently.
_SAME_OPERATOR = 1e-10


class OperatorWork:
    """One kind of work with one operator. Every method is collective."""

    def __init__(self, problem: Problem, search: Search, operator: Operator, kind: str) -> None:
        self._unfinished = search.monitor.unfinished
        self._name = f"{kind}, {operator.name}, power {operator.power}{', outer' * bool(operator.outer)}"
        self._sketch = _sketch(problem, operator) if self._unfinished.is_saved else []

    def take(self, part: str) -> Work | None:
        """What an earlier run saved, if its operator was this one."""
        if not self._unfinished.is_saved:
            return None
        work = self._unfinished.inherited.pop(f"{part} of {self._name}", None)
        if work is None or not np.allclose(work.facts["operator"], self._sketch, _SAME_OPERATOR, 0):
            return None
        return work

    def keep(self, part: str, facts: dict[str, Any]) -> None:
        self._unfinished.keep(f"{part} of {self._name}", self._marked(lambda: Work(facts)))

    def keeping(self, part: str, snapshot: Snapshot) -> AbstractContextManager[None]:
        return self._unfinished.keeping(f"{part} of {self._name}", self._marked(snapshot))

    def _marked(self, snapshot: Snapshot) -> Callable[[], Work | None]:
        def marked() -> Work | None:
            work = snapshot()
            return None if work is None else Work({**work.facts, "operator": self._sketch}, work.block)

        return marked


def after_search(search: Search) -> AbstractContextManager[None]:
    """Tells a run that resumes from inside the body that the basis only awaits its certificate."""
    search.monitor.unfinished.discard_inherited_blocks()
    return search.monitor.unfinished.keeping(_SEARCHED, lambda: Work({"vectors": search.basis.count}))


def resumes_after_search(search: Search) -> bool:
    work = search.monitor.unfinished.inherited.get(_SEARCHED)
    return (
        search.monitor.unfinished.is_saved
        and work is not None
        and work.facts["vectors"] == search.basis.count
    )


def _sketch(problem: Problem, operator: Operator) -> list[float]:
    """Sums of squares, which do not cancel."""

    def multiply(columns: np.ndarray, place: np.ndarray) -> None:
        x = panels.pack(columns)
        image = panels.like(x)
        operator.preconditioned(x, image)
        panels.unpack(image, place)

    probe = RandomBlocks(0, problem.matrix.column_offsets, problem.comm.rank).centred(Purpose.MEASURE, 1)
    image = probe.copy(order="F")
    operator.map(multiply, image, image)
    return [float(blocks.column_norms(problem.comm, block)[0]) for block in (image, image * probe)]
