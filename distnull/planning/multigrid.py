"""Polynomial filters on a semi-definite matrix that multigrid preconditions."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Failure
from distnull.errors import InputError
from distnull.linalg import multigrid
from distnull.linalg.aggregation import VCycle
from distnull.methods.survey import step_cost
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.operator import SPARSE_FLOP, Operator, Outer, plain_operator
from distnull.planning.facts import Facts
from distnull.planning.filter_source import Operators
from distnull.planning.polynomial import Polynomial

# A cycle and a product take at least this many products.
_CYCLE = 3.5
_LEAST_DEGREE = 40
_IMPORT_COST = 4e9
# For each entry of the matrix.
_BUILDING_COST = 8e3
_BYTES_PER_ENTRY = 120
# Each rank has its own hierarchy, and the probes of the survey and the certificate keep this many busy.
_BUSY_RANKS = 2


class MultigridPolynomial(Polynomial):
    condition = "multigrid"
    most_steps = 1000
    most_fall = 1.1

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._slowness = max(1, self.problem.comm.size / _BUSY_RANKS)
        plain, factor = plain_operator(self.problem.matrix, psd=True), _CYCLE * self._slowness
        self.step_cost, self.filter_cost = factor * step_cost(plain), factor * plain.filter_cost / 2

    def unsuitability(self) -> str:
        options, is_given = self.facts.options, self.facts.options.preconditioner_name == "multigrid"
        if not is_given and (options.preconditioner_name != "auto" or options.has_custom_preconditioner):
            return "another preconditioner was given"
        reason = ""
        if not self.problem.is_stored:
            reason = "it needs the entries of the matrix"
        elif not self.facts.is_semidefinite:
            reason = "it needs a semi-definite matrix, which this does not seem to be"
        elif not self._has_library:
            reason = "it needs PyAMG, which the multigrid extra installs"
        if reason and is_given:
            raise InputError(f"--preconditioner multigrid cannot be used: {reason}")
        return reason

    def least_degree(self) -> int:
        return _LEAST_DEGREE

    def building_seconds(self) -> float:
        return self.meter.serial(_IMPORT_COST + _BUILDING_COST * self.facts.entries)

    @cached_property
    def _has_library(self) -> bool:
        """Importing it would take longer than many a solve."""
        return not self.problem.comm.any(find_spec("pyamg") is None)

    def survey(self, steps: int) -> None:
        """Whatever goes wrong with a hierarchy, another route may do."""
        try:
            super().survey(steps)
        except Indefinite:
            raise
        except Unusable as error:
            self.give_up(str(error))
            if self.facts.options.preconditioner_name == "multigrid":
                self.facts.failure = Failure(str(error), "drop --preconditioner")

    def give_up(self, reason: str) -> None:
        """The next route may need the hierarchy's memory."""
        super().give_up(reason)
        self._survey = self.surveyed = None

    def operator(self) -> Operator:
        comm, matrix = self.problem.comm, self.problem.stored
        if comm.any(not multigrid.is_available()):
            raise Unusable("multigrid needs PyAMG, which is installed but cannot be imported")
        room = self.search.memory.spare()
        if _BYTES_PER_ENTRY * self.facts.entries > room or matrix.nnz >= 2**31:
            raise Unusable("multigrid would not fit on one rank")
        operator, scaled = self.facts.of(Operators).factory.scaled_operator(True, comm.size)
        whole, scale = scaled.rows.local, operator.coordinates.column_scale
        if not np.all(whole.diagonal() > 0):
            raise Unusable("multigrid needs a positive diagonal")
        constant = np.ones(whole.shape[0]) if scale is None else 1 / scale
        # Filters are global, so a thread that a stopped run leaves behind must not hold one.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyamg|scipy|distnull.linalg")
            cycle = self.search.monitor.wait_for(partial(_cycle, whole, constant, room))
        cost = self._slowness * (operator.cost + SPARSE_FLOP * comm.max(cycle.flops))
        return replace(operator, name="multigrid", outer=Outer(cycle), cost=cost)


def _cycle(matrix: sp.csr_array, constant: np.ndarray, room: int) -> VCycle:
    """Not collective."""
    try:
        return VCycle(matrix, constant, room)
    except Exception as error:
        raise Unusable(f"multigrid could not be set up ({error!r})") from None
