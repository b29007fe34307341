"""What the certificate keeps from one candidate to the next. No method sees it."""

from __future__ import annotations

import numpy as np

from distnull.certify import chance
from distnull.certify.products import TRANSPOSE_PROBES, CheckedProducts, FreeProducts, StoredProducts
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.problem.memory import MemoryBudget
from distnull.problem.monitor import Monitor
from distnull.problem.problem import Problem


class Certifier:
    """``monitor`` and ``memory`` are the run's limits, which bind the certificate too."""

    def __init__(self, problem: Problem, seed: int, monitor: Monitor, memory: MemoryBudget) -> None:
        self.problem = problem  # gives way to a copy with closer bounds on the norm
        self.norm_is_tight = False
        self.comm, self.monitor, self.memory = problem.comm, monitor, memory
        self.random = RandomBlocks(seed, problem.matrix.column_offsets, self.comm.rank)
        self.random_tests = 0
        self._stored: StoredProducts | None = None

    def products(self) -> CheckedProducts:
        """Collective."""
        problem = self.problem
        if problem.is_stored:
            self._stored = self._stored or StoredProducts(problem.stored, problem.entry_roundoff)
            return self._stored
        self.monitor.spend(TRANSPOSE_PROBES)
        probes = self.gaussian(TRANSPOSE_PROBES)
        return FreeProducts(problem.matrix, problem.product_roundoff, probes, self.next_level())

    def gaussian(self, columns: int) -> np.ndarray:
        """This rank's rows of fresh probes. A process alone need not skip rows, so it samples faster."""
        if self.comm.size == 1:
            return self.random.replicated_gaussian(Purpose.CERTIFICATE, self.problem.matrix.shape[1], columns)
        return self.random.gaussian(Purpose.CERTIFICATE, columns)

    def next_level(self) -> float:
        """Count one more test, and return the chance of error that it is allowed."""
        self.random_tests += 1
        return chance.share_of(chance.BUDGET, self.random_tests)

    def least_length(self, probes: int) -> float:
        """Of Gᵀu, in one more test with that many probes."""
        return chance.least_length(probes, self.next_level())

    @property
    def failure_probability(self) -> float:
        """The sum of the levels so far."""
        return chance.BUDGET * self.random_tests / (self.random_tests + 1)
