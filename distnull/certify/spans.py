"""Judges a basis that was made or changed after the solve, exactly as the user has it. All is collective."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from distnull.certify import gram, norm, sparse
from distnull.certify.certifier import Certifier
from distnull.certify.products import summation_error
from distnull.options import Options
from distnull.problem.monitor import Monitor
from distnull.problem.reduction import Reduction
from distnull.problem.source import Source
from distnull.problem.units import times_powers_of_two, with_values

# Below any exponent of an entry.
_NO_EXPONENT = -(10**6)


class SpanJudge:
    """For a posed matrix of known ``norm``.

    The entries of a normalized AD are rounded, and so would those of D⁻¹x be. So the products are made with
    ``exact``, which is A scaled by powers of two alone, and the rest of D only weighs the length of x.
    """

    def __init__(self, posed: Source, options: Options, rcond: float, norm: float, monitor: Monitor) -> None:
        """``monitor`` has the run's limits, and may end any method with a ``Halt``."""
        self.comm, self.threshold, self._norm, self.monitor = posed.comm, rcond * norm, norm, monitor
        self._options = Options(rcond, basis="none", threads=options.threads, max_memory=options.max_memory)
        owned, scaling = np.diff(posed.offsets)[self.comm.rank], posed.scaling
        self.exact, self.weights, self.exponents = posed, np.ones(owned), np.zeros(owned, int)
        if scaling is not None:
            self.exact = replace(posed, rows=scaling.balanced, precision=scaling.precision, scaling=None)
            self.weights, self.exponents = scaling.mantissas, scaling.exponents

    @cached_property
    def certifier(self) -> Certifier:
        """For ``exact``, with its zero columns."""
        reduction = Reduction(self.exact, self._options, 0.0, keep_zero_columns=True)
        problem, search = reduction.problem, reduction.search
        return Certifier(replace(problem, norm=self._norm * problem.unit), 0, self.monitor, search.memory)

    def residual(self, basis: sp.csc_array) -> float | None:
        """A bound on ‖Ax‖/‖x‖ over the span, if the vectors are proved independent and that is null."""
        certifier, problem = self.certifier, self.certifier.problem
        if self.comm.any(not np.isfinite(basis.data).all()):
            return None
        limit = norm.null_limit(problem, certifier.products())
        for by_own_rows in (True, False):
            local = self._of_unit_size(basis, by_own_rows)
            if local is None:
                continue
            weighted = sparse.in_real_form(
                problem, with_values(local, local.data * self.weights[local.indices])
            )
            floor = 1.0 if by_own_rows else self._least_singular_value(weighted)
            if floor > 0:
                images = sparse.residual_of(certifier, sparse.in_real_form(problem, local))
                bound = sparse.span_bound(certifier, weighted, images, floor)
                if self.comm.broadcast(bound <= limit):
                    return bound / problem.unit
        return None

    def _of_unit_size(self, basis: sp.csc_array, by_own_rows: bool) -> sp.csc_array | None:
        """In the units of ``exact``, with each column's largest entry brought to between 1 and 2.

        With ``by_own_rows`` that is the largest in a row which no other column has, so σ_min is at least 1.
        None if a column has no such entry of a useful size.
        """
        sizes = np.maximum(abs(basis.data.real), abs(basis.data.imag))
        exponents = np.where(sizes > 0, np.frexp(sizes)[1] + self.exponents[basis.indices], _NO_EXPONENT)
        alone = np.bincount(basis.indices)[basis.indices] == 1
        columns, tops = columns_of(basis), np.full((2, basis.shape[1]), _NO_EXPONENT)
        np.maximum.at(tops[0], columns, exponents)
        np.maximum.at(tops[1], columns[alone], exponents[alone])
        largest, own = np.max(self.comm.allgather(tops), axis=0)
        chosen = own if by_own_rows else largest
        if np.any(chosen == _NO_EXPONENT) or np.any(chosen < largest - 200):
            return None
        return rescaled(basis, self.exponents, 1 - chosen)

    def _least_singular_value(self, vectors: sp.csc_array) -> float:
        """From below. It is 0 if round-off hides it, or if the Gram matrix would not fit."""
        certifier, count = self.certifier, vectors.shape[1]
        if not gram.fits(certifier, count):
            return 0.0
        metric = gram.gram(certifier, [vectors])
        trace = metric.trace()
        # It covers the round-off in the Gram matrix, in its shift and in the Cholesky factorization.
        doubt = summation_error(certifier.problem.matrix.shape[1] + 4 * count + 8) * trace

        def is_below(square: float) -> bool:
            return metric.exceeds(None, square + doubt)

        least = doubt / 16
        return gram.sharpened(is_below, least, trace / count) ** 0.5 if least > 0 and is_below(least) else 0.0


def columns_of(basis: sp.csc_array) -> np.ndarray:
    """The column of each stored entry. Not collective."""
    return np.repeat(np.arange(basis.shape[1]), np.diff(basis.indptr))


def rescaled(basis: sp.csc_array, by_row: np.ndarray, by_column: np.ndarray) -> sp.csc_array:
    """With its rows and columns multiplied by two to those powers. Not collective."""
    exponents = by_row[basis.indices] + by_column[columns_of(basis)]
    return with_values(basis, times_powers_of_two(basis.data, exponents))
