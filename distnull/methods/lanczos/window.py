"""Lets a stopped run go on from its last thick restart. Before any vector locks, that is all it has."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from distnull.linalg.random import Purpose
from distnull.methods.lanczos.krylov import Krylov, Restart
from distnull.methods.saved_work import OperatorWork
from distnull.operators.operator import Operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.unfinished import Work


class SavedWindow:
    """The kept Ritz vectors Z and the next block Q. Make it before the perturbation is drawn. Collective."""

    def __init__(self, problem: Problem, search: Search, operator: Operator) -> None:
        self._search, self._work = search, OperatorWork(problem, search, operator, "Lanczos")
        self._earlier = self._work.take("window")
        if self._earlier is not None and self._earlier.facts["run"] != self._run():
            self._earlier = None
        # What the loop around the factorization knew at the restart.
        self.loop: dict[str, Any] = {} if self._earlier is None else self._earlier.facts["loop"]
        if self._earlier is not None:
            # The window belongs to one B, so its perturbation is drawn again.
            search.random.draws[Purpose.PERTURBATION] = self._earlier.facts["perturbation"] - 1

    def keeping(self, krylov: Krylov) -> AbstractContextManager[None]:
        """Bring ``krylov`` to where the earlier run was, and save it with every checkpoint."""
        if self._earlier is not None:
            (facts, block), self._earlier = self._earlier, None
            assert block is not None
            krylov.resume(
                Restart(np.array(facts["values"]), np.array(facts["coupling"]), facts["defect"]), block
            )
        return self._work.keeping("window", lambda: self._snapshot(krylov))

    def _snapshot(self, krylov: Krylov) -> Work | None:
        restart, basis = krylov.last_restart, self._search.basis
        if restart is None:
            return None
        facts = {
            "run": self._run(),
            "loop": self.loop,
            "perturbation": self._search.random.draws[Purpose.PERTURBATION],
            "values": restart.values.tolist(),
            "coupling": restart.coupling.tolist(),
            "defect": restart.defect,
        }
        return Work(facts, basis.columns(basis.count, basis.count + len(restart.values) + krylov.block_size))

    def _run(self) -> dict[str, Any]:
        """All that must be as it was, beside the operator."""
        names = ("seed", "epsilon", "block_size", "krylov_dim")
        options = {name: getattr(self._search.options, name) for name in names}
        return {"locked": self._search.basis.count, **{name: str(value) for name, value in options.items()}}
