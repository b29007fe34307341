"""The parts of one solve, verification or forecast."""

from __future__ import annotations

import math
from dataclasses import replace

from distnull.certify import norm
from distnull.certify.certifier import Certifier
from distnull.estimates.gap import GapWatch
from distnull.linalg.random import Purpose
from distnull.methods.survey import estimate_norm
from distnull.planning.steps import StepLog
from distnull.problem.problem import Problem
from distnull.problem.reduction import Reduction


class Run:
    def __init__(self, reduction: Reduction) -> None:
        self.reduction, self.search, self.options = reduction, reduction.search, reduction.options
        self.certifier = Certifier(
            reduction.problem, self.options.seed, self.search.monitor, self.search.memory
        )
        self.log = StepLog()
        self.seen_gap: float | None = None  # if it showed while the norm was measured
        # For the report: the latest route, and how it ran.
        self.method, self.preconditioner, self.column_groups = self.options.method, "none", 1

    @property
    def problem(self) -> Problem:
        """With the closest bounds on its norm so far."""
        return self.certifier.problem

    def measure_norm(self) -> None:
        """Unless it is known. Collective."""
        problem, certifier = self.problem, self.certifier
        if not math.isnan(problem.norm):
            return
        with self.log.taking("norm", None) as step:
            if not problem.matrix.shape[1]:
                certifier.problem = replace(problem, norm=0.0)
            elif self.options.refine:
                watch = GapWatch(problem)
                norm.measure_norm(certifier, self.search.random.gaussian(Purpose.MEASURE, 1), watch)
                self.seen_gap = watch.gap
            else:
                size, self.seen_gap = estimate_norm(problem, self.search)
                certifier.problem = replace(problem, norm=size)
            step.outcome = "measured for the threshold"
