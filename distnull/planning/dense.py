"""The SVD as a route."""

from __future__ import annotations

from collections.abc import Iterator

from distnull.certify.candidate import Proposal
from distnull.methods import dense
from distnull.planning.facts import Facts
from distnull.planning.scheduler import Estimate

# Above this cost, an SVD would only delay the news that the other routes have failed.
_LARGEST_COST = 4e12


def estimate(facts: Facts) -> Estimate | str:
    (m, n), is_chosen = facts.problem.matrix.shape, facts.options.method == "dense"
    side, meter = min(m, n), facts.meter
    # LAPACK's QR and SVD run well below the rate of a matrix product.
    reduction, svd = 4.0 * m * n * side * (m > n), 14.0 * side**3 + 6.0 * n * n * side
    if reduction + svd > _LARGEST_COST and not is_chosen:
        return "the matrix is too large"
    need = dense.memory_need(facts.problem, facts.search)
    if need.total > facts.search.memory.limit and not is_chosen:
        return "it would not fit in memory"
    seconds = meter.shared(reduction) + meter.serial(svd) + facts.conversion_seconds()
    return Estimate(seconds, memory=need, is_sure=True)


def propose(facts: Facts) -> Iterator[Proposal]:
    facts.release()
    if facts.has_iteration_failed:
        facts.search.monitor.note("no iterative method converged, so the method became dense")
    return dense.propose(facts.problem, facts.search)
