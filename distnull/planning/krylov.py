"""BiCGStab on a square matrix as a route."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from distnull.certify.candidate import Proposal
from distnull.kernels.panels import DOUBLE_WIDTH
from distnull.methods import krylov
from distnull.planning import markov
from distnull.planning.facts import OVERHEAD, Fact, Facts
from distnull.planning.scheduler import Estimate

# Of a solve, on the easiest matrices.
_LEAST_STEPS = 8
# With more zeros on the diagonal, zero is likely to lie inside the spectrum.
_MOST_ZEROS = 0.25
_LONG_CHAIN_DEGREE = 200


class Krylov(Fact):
    method: krylov.KrylovMethod | None = None

    @cached_property
    def unsuitability(self) -> str:
        problem = self.problem
        if self.facts.options.psd:
            return "the filter works on a semi-definite matrix without squaring it"
        if not problem.is_stored:
            return ""
        zeros = problem.comm.sum(int(np.sum(krylov.diagonal_of(problem) == 0)))
        if problem.parts * zeros > _MOST_ZEROS * problem.matrix.shape[0]:
            return "much of the diagonal is zero"
        return "the matrix is symmetric" if self.facts.is_symmetric else ""

    def release(self) -> None:
        self.method = None


def estimate(facts: Facts) -> Estimate | str:
    matrix, options, meter = facts.problem.matrix, facts.options, facts.meter
    if not np.array_equal(matrix.row_offsets, matrix.column_offsets):
        return "the matrix is not square, without its zero rows and columns"
    if facts.search.basis.count:
        return "there are vectors to go on from"
    if options.method != "krylov":
        if options.preconditioner_name != "auto":
            return "a preconditioner was given"
        if facts.least_nullity > facts.problem.parts * krylov.MOST_VECTORS:
            return "the nullity is too large"
        # On ranks it scales, as the chain's own route does not, but it takes too long to cross a long chain.
        could_scale = facts.problem.comm.size > 1 and facts.least_degree < _LONG_CHAIN_DEGREE
        if not could_scale and markov.is_pending(facts):
            return "the signs of a generator allow a quicker proof"
        if reason := facts.of(Krylov).unsuitability:
            return reason
    need = facts.search.memory.for_basis(int(facts.nullity) + 2 * DOUBLE_WIDTH)
    if not facts.fits(need):
        return "its vectors would not fit in memory"
    # A search of two solves to full accuracy shows what each of the rougher ones will take.
    method = facts.of(Krylov).method
    steps = max(_LEAST_STEPS, method.steps // 4 if method else 0)
    panels = 2 + facts.nullity // DOUBLE_WIDTH
    step = 3 * krylov.step_cost(facts.problem, 1) + panels * krylov.step_cost(facts.problem, DOUBLE_WIDTH)
    seconds = (
        meter.serial(OVERHEAD)
        + meter.serial(steps * step / facts.problem.comm.size)
        + facts.conversion_seconds()
    )
    return Estimate(seconds, memory=need)


def propose(facts: Facts) -> Iterator[Proposal]:
    fact = facts.of(Krylov)
    fact.method = fact.method or krylov.KrylovMethod(facts.problem, facts.search)
    yield from fact.method.propose()
    fact.release()
