"""The rational filter's factorization, which each ordering prices more closely. All is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Failure
from distnull.linalg import ordering
from distnull.linalg.ordering import Fill, Ordering
from distnull.methods.calibration import calibrate
from distnull.methods.factoring import Factoring
from distnull.methods.survey import PROBES, Spectrum
from distnull.operators import factor_systems as systems
from distnull.operators.factor_systems import Form
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.grouping import BYTES_PER_NONZERO
from distnull.planning.factor_costs import RANKS_FOR_MUMPS, FactorCosts, Shape, shapes
from distnull.planning.facts import OVERHEAD, Facts
from distnull.planning.filter_source import FilterSource, Operators, Pending, SurveyedFilter
from distnull.planning.scheduler import Measurement

T = TypeVar("T")

# For each entry of the system: its bytes in all copies, and what it costs to order.
_SYSTEM_BYTES = 56
_ORDERING_COST = 3e3
_ORDERING_MARGIN = 3
_DISSECTION_COST = 1.5e4
# Nested dissection seldom beats minimum degree by more than this.
_DISSECTION_GAIN = 10
# The fill of a system with this many entries is first bounded from a sample, for this share of the price.
_ENTRIES_TO_SAMPLE = 3e5
_SAMPLE_SHARE = 1 / 8


class Factorization(FilterSource):
    """Goes through the systems that suit the matrix. ``_stage`` is the next thing to do with the first."""

    condition = "a factorization"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self.factoring: Factoring | None = None
        self.is_too_large = False
        self._shapes: list[Shape] | None = None
        self._survivors: np.ndarray | None = None
        self._obstacle = ""
        if (
            facts.options.preconditioner_name not in ("auto", "factor")
            or facts.options.has_custom_preconditioner
        ):
            self._obstacle = "another preconditioner was given"
        elif not self.problem.is_stored:
            self._obstacle = "it needs the entries of the matrix"
        size = min(self.problem.matrix.shape)
        self._entries, self._fill = float(facts.entries), Fill(0, 0, 0)
        self._shape, self._costs = Shape(Form.SHIFTED, size, 0), FactorCosts(self.problem.comm, Form.SHIFTED)
        self._by_mumps, self._stage = False, self._choose_system

    def state(self) -> SurveyedFilter | Pending | str:
        if self.factoring and self.factoring.form is Form.SHIFTED and not self.facts.is_semidefinite:
            self.give_up("the matrix is indefinite")
        if self._obstacle or self.surveyed:
            return self._obstacle or self.surveyed or ""
        setup, solving = self.factoring_seconds + self.meter.serial(OVERHEAD), self.solving_seconds
        if self._stage == self._build:
            return Pending(setup, solving, Measurement(self.variant, setup, self._stage))
        if self._stage == self._dissect:
            price, gain = self._dissection_seconds, _DISSECTION_GAIN if self._ordering else 1
            needs = Measurement(f"dissection for {self.variant}", price, self._stage)
            return Pending(price + setup / gain, solving / math.sqrt(gain), needs)
        price = self._ordering_seconds
        needs = Measurement(f"ordering for {self.variant}", price, self._stage)
        if self._stage != self._order:
            needs = Measurement("size of a factorization", price * _SAMPLE_SHARE, self._stage)
        # An ordering cannot be interrupted, so it waits until the rivals look much dearer.
        return Pending(setup + _ORDERING_MARGIN * price, solving, needs)

    def begin(self) -> np.ndarray | None:
        if self.facts.options.preconditioner_name == "auto":
            self.search.monitor.note("a polynomial filter would not do, so the preconditioner became factor")
        survivors, self._survivors = self._survivors, None
        return survivors

    def release(self) -> None:
        if self.factoring:
            self.factoring.release()

    @property
    def reveals_columns(self) -> bool:
        if self.factoring is None:
            return not self.problem.is_complex
        return self.factoring.reveals_columns and not self._by_mumps

    @property
    def factoring_seconds(self) -> float:
        meter, costs, fill = self.meter, self._costs, self._fill
        if self._by_mumps:
            return RANKS_FOR_MUMPS * meter.shared(costs.arithmetic(fill, True) + costs.assembly(fill))
        return meter.threaded(costs.arithmetic(fill)) + meter.serial(costs.assembly(fill))

    @property
    def solving_seconds(self) -> float:
        """For one vector."""
        return 2 * self.meter.shared(self._costs.step(self._fill, self.problem.stored.nnz))

    @property
    def _ordering_seconds(self) -> float:
        return self.meter.serial(_ORDERING_COST * (self._entries + 10 * self._shape.size))

    @property
    def _dissection_seconds(self) -> float:
        return self._ordering_seconds * _DISSECTION_COST / _ORDERING_COST

    def _choose_system(self) -> None:
        matrix, facts = self.problem.stored, self.facts
        if self._shapes is None:
            self._shapes = [] if facts.options.psd else shapes(matrix)
            if facts.is_semidefinite:
                self._shapes.insert(0, Shape(Form.SHIFTED, matrix.shape[0], matrix.nnz))
        self._shape = shape = self._shapes.pop(0)
        self.factoring = Factoring(
            self.problem, self.search, facts.of(Operators).factory, shape.form, shape.sets_dense_rows_aside
        )
        self.variant, self._costs = shape.name, FactorCosts(matrix.comm, shape.form)
        # Rows of A that share columns give many of the products the same place.
        self._entries = min(shape.work, shape.size**2, 4.0 * matrix.nnz + shape.work / 8)
        self._fill, self._by_mumps = Fill(self._entries / 2, 0, 0), False
        self._ordering: Ordering | None = None
        self._stage = self._sample if shape.work > _ENTRIES_TO_SAMPLE else self._order

    def _sample(self) -> None:
        """Any order of the whole, kept to a random sample, leaves columns that are shorter in proportion."""
        shape, matrix = self._shape, self.problem.stored
        self._stage, diagonal = self._order, shape.size if shape.form is Form.SHIFTED else matrix.nnz
        step = ordering.sample_step((shape.work - diagonal) / shape.size)
        if shape.form is not Form.AUGMENTED and shape.work / step**2 * _SYSTEM_BYTES < self._room:
            part = systems.sampled_pattern(matrix.rows, shape.form, step, shape.sets_dense_rows_aside)
            entries, fill = self._on_root(partial(ordering.fill_from_sample, part, step))
            self._entries, self._fill = entries, fill._replace(entries=max(fill.entries, entries / 2))
        if not self._holds_system or not self._fits_one_rank(
            self._fill._replace(entries=self._fill.entries / 3)
        ):
            self._place(may_copy=False)
        elif self.factoring_seconds > self._dissection_seconds and not self._costs.uses_superlu:
            self._stage = self._dissect

    def _order(self) -> None:
        if not self._holds_system:
            self._place(may_copy=False)
            return
        self._ordering = self._ordered(ordering.minimum_degree)
        assert self._ordering
        self._fill = self._ordering.fill
        if not self._fits_one_rank(self._fill) or self.factoring_seconds > 1.5 * self._dissection_seconds:
            self._stage = self._dissect
        else:
            self._place(may_copy=True)

    def _dissect(self) -> None:
        other = self._ordered(ordering.nested_dissection)
        if other is None and self._ordering is None:
            other = self._ordered(ordering.minimum_degree)
        if other and (self._ordering is None or other.fill.flops < self._fill.flops):
            self._ordering, self._fill = other, other.fill
        self._place(may_copy=True)

    def _place(self, may_copy: bool) -> None:
        """Each rank factors its own copy, or MUMPS spreads one, or there is no room."""
        copies_fit = may_copy and self._fits_one_rank(self._fill)
        wanted = not copies_fit or self._costs.mumps_is_faster(self._fill)
        self._by_mumps, self._stage = wanted and self._mumps_has_room, self._build
        if not (copies_fit or self._by_mumps):
            self.is_too_large = True
            if self.facts.options.preconditioner_name == "factor":
                self.facts.failure = Failure(
                    "a factorization may not fit in memory", "use more ranks, or drop --preconditioner"
                )
            self.give_up("it would not fit in memory")

    def _build(self) -> None:
        assert self.factoring
        self.facts.release(but=self)
        try:
            step_cost = self._costs.step(self._fill, self.problem.stored.nnz)
            null_filter = self.factoring.build(None if self._by_mumps else self._ordering, step_cost)
            # A factor is not given up for the few solves that make it usable.
            with self.meter.unlimited():
                nullity, self._survivors = calibrate(self.problem, self.search, null_filter, PROBES)
        except Unusable as error:
            if not isinstance(error, Indefinite):
                self.facts.failure = Failure(str(error))
            elif self.facts.options.psd:
                raise
            else:
                self.facts.is_semidefinite = False
            self.give_up(str(error) or "the matrix is indefinite")
            return
        error_of_nullity = math.sqrt(2 * nullity / PROBES)
        self.surveyed = SurveyedFilter(
            null_filter, Spectrum(np.ones(1), 1.0, nullity, error_of_nullity, 2, True)
        )
        self.facts.learn_nullity(nullity, error_of_nullity)

    def give_up(self, reason: str) -> None:
        self.factoring, self.surveyed, self.variant = None, None, ""
        self._entries, self._fill, self._by_mumps = float(self.facts.entries), Fill(0, 0, 0), False
        self._stage = self._choose_system
        if not self._shapes:
            self._obstacle = reason

    def _ordered(self, find: Callable[[sp.csr_array], Ordering | None]) -> Ordering | None:
        assert self.factoring
        pattern = self.factoring.whole_system().rows.local
        self._entries = float(pattern.nnz)
        return self._on_root(partial(find, pattern))

    def _on_root(self, work: Callable[[], T]) -> T:
        """All ranks must decide alike."""
        comm, monitor = self.problem.comm, self.search.monitor
        monitor.phase = "order"
        return comm.broadcast(monitor.wait_for(lambda: cast(T, None) if comm.rank else work()))

    @property
    def _room(self) -> float:
        """The rest is for the basis and the work arrays."""
        return 0.8 * self.search.memory.spare()

    def _fits_one_rank(self, fill: Fill) -> bool:
        return self._costs.bytes(fill) < self._room

    @property
    def _holds_system(self) -> bool:
        return _SYSTEM_BYTES * self._entries + BYTES_PER_NONZERO * self.problem.stored.nnz <= self._room

    @property
    def _mumps_has_room(self) -> bool:
        """It gets the dense rows too, and orders the graph on one rank."""
        ranks, room = self.problem.comm.size, self._room
        if ranks == 1 or self._shape.sets_dense_rows_aside:
            return False
        from distnull.linalg import petsc

        holds = self._entries < room * min(ranks / _SYSTEM_BYTES, 1 / 12)
        return petsc.has_mumps() and holds and self._costs.bytes(self._fill, by_mumps=True) < room
