"""Forms one of A's symmetric systems, factors it, and makes a rational filter of it. All is collective."""

from __future__ import annotations

import ctypes
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from distnull.linalg import direct, ordering
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.ordering import Ordering
from distnull.operators import factor_systems as systems
from distnull.operators.factor_filter import RationalFilter
from distnull.operators.factor_systems import Form, System
from distnull.operators.factory import OperatorFactory
from distnull.operators.filter import Indefinite, Unusable
from distnull.parallel.blas_threads import blas_threads
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Each step leaves an error of about eps over the shift, so shifts stay this far above eps.
_SMALLEST_SHIFT = 1e-13
_SMALLEST_SQUARED_SHIFT = 1e-14
# Woodbury's formula cancels terms as large as the inverse of the shift.
_SQUARED_SHIFT_WITH_DENSE_ROWS = 1e-11
_LARGEST_SQUARED_SHIFT = 1e-9
# With shorter columns than this on average, the BLAS's threads cost more than they gain.
_THREADED_HEIGHT = 600


class Revealed(NamedTuple):
    """A Cholesky factorization whose small pivots mark dependent columns."""

    system: System
    order: np.ndarray
    pivots: np.ndarray  # by column


class Factoring:
    def __init__(
        self,
        problem: Problem,
        search: Search,
        factory: OperatorFactory,
        form: Form,
        sets_dense_rows_aside: bool,
    ) -> None:
        self._problem, self._search, self._factory = problem, search, factory
        self.form, self.sets_dense_rows_aside = form, sets_dense_rows_aside
        self.revealed: Revealed | None = None
        # The same for all unknowns, which keeps an unscaled filter's projection orthogonal.
        self.has_even_shift = False
        self._whole: System | None = None
        self._least_squared_shift = (
            _SQUARED_SHIFT_WITH_DENSE_ROWS if sets_dense_rows_aside else _SMALLEST_SQUARED_SHIFT
        )

    @property
    def reveals_columns(self) -> bool:
        wanted = self._search.options.basis != "orthonormal" and not self._problem.is_complex
        return wanted and self.form in (Form.SHIFTED, Form.COLUMNS) and not self.sets_dense_rows_aside

    def whole_system(self) -> System:
        """A copy on each rank."""
        self._whole = self._whole or self._system(self._problem.comm.size)
        return self._whole

    def release(self) -> None:
        self._whole = None

    def build(self, order: Ordering | None, step_cost: float) -> RationalFilter:
        """Each rank factors its own copy in that ``order``. With none, MUMPS spreads one over the ranks."""
        monitor = self._search.monitor
        system, self._whole = self.whole_system() if order else self._system(1), None
        monitor.phase = "factor"
        monitor.pause()
        release_freed_memory()
        try:
            solve = self._factor(system, order)
        except direct.NotDefinite as error:
            if self.form is Form.SHIFTED:
                raise Indefinite from None
            if self._least_squared_shift > _LARGEST_SQUARED_SHIFT:
                raise Unusable(f"the factorization failed ({error})") from None
            self._least_squared_shift *= 100
            return self.build(order, step_cost)
        except (ArithmeticError, MemoryError, RuntimeError) as error:
            raise Unusable(f"the factorization failed ({str(error) or 'out of memory'})") from None
        spend = partial(monitor.spend, cost=step_cost)
        null_filter = RationalFilter(
            system.matrix, system.coordinates, self.form, solve, system.shift, step_cost, spend
        )
        null_filter.cuts_at_threshold = self._cuts_at_threshold
        del system
        release_freed_memory()
        return null_filter

    def _factor(self, system: System, order: Ordering | None) -> ArrayMap:
        monitor, definite = self._search.monitor, self.form is not Form.AUGMENTED
        if order is None:
            from distnull.linalg.mumps import mumps_solver

            return mumps_solver(system.rows, definite, self._search.memory.spare())
        if not definite:
            return monitor.wait_for(partial(direct.lu, system.rows.local))
        is_thin = order.fill.flops < _THREADED_HEIGHT * order.fill.entries
        with blas_threads(1) if is_thin else nullcontext():
            solve = monitor.wait_for(partial(direct.Cholesky, system.rows.local, order.order))
        if system.dense_rows.shape[0]:
            return monitor.wait_for(partial(direct.with_dense_rows, solve, system.dense_rows))
        if self.reveals_columns:
            self.revealed = Revealed(system, order.order, solve.pivots)
        return solve

    @property
    def _cuts_at_threshold(self) -> bool:
        """Whether δ is 3τ, for A as it is. The normal equations cannot resolve a small one."""
        return not self.form.is_normal or (3 * self._problem.rcond) ** 2 >= self._least_squared_shift

    def _system(self, copies: int) -> System:
        problem, search = self._problem, self._search
        search.monitor.phase = "order"
        search.monitor.pause()
        rows, coordinates = self._factory.scaled(False, copies, scale=not self._cuts_at_threshold)
        columns = coordinates.columns.group
        matrix = problem.stored if rows is problem.stored.rows else SparseMatrix(rows, columns)
        shift, dense_rows = max(3 * problem.rcond, _SMALLEST_SHIFT) * problem.norm, rows.local[:0]
        if self.form is Form.SHIFTED:
            return System(self.form, matrix, coordinates, rows.shifted(shift), shift, dense_rows)
        if self.form is Form.AUGMENTED:
            return System(
                self.form, matrix, coordinates, systems.augmented(rows, columns, shift), shift, dense_rows
            )
        factor, offsets = (rows, columns) if self.form is Form.COLUMNS else (rows.transposed(), rows.offsets)
        if self.sets_dense_rows_aside and rows.comm.size == 1:
            factor, dense_rows = systems.without_long_rows(factor, ordering.dense_length(factor.shape[1]))
        forming = partial(systems.gram, factor, offsets)
        gram = search.monitor.wait_for(forming) if rows.comm.size == 1 else forming()
        squared: float | np.ndarray = shift**2
        if not self._cuts_at_threshold:
            # Round-off in a pivot grows with the number of terms that cancel in it.
            terms = np.maximum(1, np.diff(gram.local.indptr) / 100)
            terms = rows.comm.max(terms.max(initial=1)) if self.has_even_shift else terms
            squared = self._least_squared_shift * rows.comm.max(gram.diagonal().max(initial=0)) * terms
        return System(self.form, matrix, coordinates, gram.shifted(squared), squared, dense_rows)


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread, which would add a quarter to the peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
