"""Predicts a solve from a survey of the spectrum and this machine's measured speed."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distnull.api.arguments import checked, warn_of_scaling
from distnull.api.keywords import reworded
from distnull.api.run import Run
from distnull.errors import DistnullError, InputError
from distnull.estimates.gap import rough_gap, trusted
from distnull.linalg import blocks
from distnull.linalg.random import Purpose
from distnull.methods.survey import PROBES
from distnull.operators.operator import Operator
from distnull.options import Options
from distnull.planning import iteration
from distnull.planning.factorization import Factorization
from distnull.planning.facts import Facts
from distnull.planning.polynomial import Polynomial
from distnull.planning.ranks import memory_on
from distnull.planning.routes import ROUTES, take_routes
from distnull.planning.scheduler import schedule
from distnull.planning.steps import StepLog
from distnull.problem.memory import Need
from distnull.problem.monitor import Halt
from distnull.problem.reduction import Reduction
from distnull.problem.search import Search
from distnull.problem.source import Source, scaling_warnings
from distnull.problem.symmetry import checking_semidefinite
from distnull.result import REPORT_FORMAT
from distnull.version import __version__

_PROBE_BLOCKS = 6


@dataclass(frozen=True)
class Plan:
    """What ``plan`` predicts. Everything but the matrix's shape and size is an estimate, or None."""

    nullity: int | None
    gap: float | None
    norm: float | None
    shape: tuple[int, int]
    nnz: int | None
    method: str
    preconditioner: str
    ranks: int
    memory_mb: float | None
    ranks_needed: int | None
    seconds: float | None
    notes: list[str]
    version: str = __version__
    format_version: int = REPORT_FORMAT
    steps: Sequence[dict[str, Any]] = ()
    normalized: bool = False

    def report(self) -> dict[str, Any]:
        """What ``distnull plan --json`` prints."""
        return asdict(self)


class Forecast(NamedTuple):
    """For the prepared problem, on the ranks that are running."""

    method: str
    preconditioner: str = "none"
    nullity: float | None = None
    gap: float | None = None
    need: Need | None = None
    seconds: float | None = None
    lone_seconds: float = 0.0  # of those, the work of rank 0 alone


def plan(A: Any, ranks: int = 1, **options: Any) -> Plan:
    """Estimate the nullity, gap, method, memory and time of a solve, without solving.

    The call is collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    ranks : int
        The number of processes, of one core each, for which to predict.
    **options
        The keywords of ``null_space``.

    Returns
    -------
    Plan
        The fields of ``distnull plan --json``, as attributes.

    Examples
    --------
    >>> import distnull
    >>> forecast = distnull.plan(distnull.read_matrix("gallery:chessboard-6-6-3"), ranks=4)
    >>> 380 < forecast.nullity < 450, forecast.ranks
    (True, 4)
    """
    with checked(A, **options) as (source, settings, started):
        try:
            forecast = plan_source(source, settings, started, ranks)
        except Halt as halt:
            raise DistnullError(f"{halt} before the plan was complete") from None
    warn_of_scaling(forecast.notes)
    return reworded(forecast)


def plan_source(source: Source, options: Options, started: float, ranks: int | None = None) -> Plan:
    """For ``ranks`` ranks of one core, if given, which share all but elimination's pivots. Collective."""
    if ranks is not None and not (isinstance(ranks, numbers.Integral) and ranks >= 1):
        raise InputError(f"--ranks must be at least 1, not {ranks!r}")
    options = replace(options, basis="sparse") if options.basis == "integer" else options
    run = Run(Reduction.posed(source, options, started))
    reduction, search = run.reduction, run.search
    with reduction.threads(), checking_semidefinite(run.problem, search):
        method, preconditioner, nullity, gap, need, seconds, lone = _forecast(run)
    cores = search.comm.size * search.share.threads
    grouped = nullity if method in ("filter", "lanczos") else None
    memory = None if need is None else memory_on(reduction, ranks or search.comm.size, need, grouped)
    threshold = run.problem.threshold / run.problem.unit
    return Plan(
        nullity=None if nullity is None else reduction.user_count(round(nullity)),
        gap=reduction.user_size(gap),
        norm=reduction.user_size(run.problem.norm),
        shape=reduction.user_shape,
        nnz=reduction.nnz,
        method=method,
        preconditioner=preconditioner,
        ranks=int(ranks or search.comm.size),
        memory_mb=None if memory is None else round(memory / 2**20, 1),
        ranks_needed=None if need is None else search.memory.ranks_for(need),
        seconds=None
        if seconds is None
        else search.comm.max(lone + (seconds - lone) * (cores / ranks if ranks else 1)),
        notes=search.monitor.notes
        + scaling_warnings(reduction.source, options, threshold, reduction.surplus > 0),
        normalized=bool(options.normalize),
        steps=search.comm.broadcast(run.log.report()),
    )


def _forecast(run: Run) -> Forecast:
    """The solve's own schedule, up to the first route that it would take."""
    search = run.search
    run.measure_norm()
    if not run.problem.matrix.shape[1]:
        return Forecast("dense", nullity=0, need=search.memory.for_basis(0), seconds=0.0)
    facts = Facts(run.problem, search, run.log, is_forecast=True)
    offer = take_routes(facts, lambda offer: None)
    measuring = sum(step["seconds"] or 0 for step in run.log.report())
    if offer is None:
        search.monitor.note(
            f"{facts.failure.reason if facts.failure else 'no route applies'}; the solve may end unconverged"
        )
        return Forecast(run.options.method, gap=run.seen_gap)
    nullity = _closer_nullity(facts)
    method, surveyed = offer.route.name, iteration.filter_of(facts, offer.estimate.variant)
    slowness = _dense_slowness(search)
    seconds, gap = offer.estimate.seconds * slowness, trusted(run.seen_gap, run.problem.norm)
    if surveyed and method in ("filter", "lanczos"):
        products = iteration.seconds_of(facts, surveyed, method)[0]
        seconds += products * (_product_slowness(search, surveyed.operator) - slowness)
        gap = run.seen_gap or rough_gap(
            run.problem.matrix, surveyed.filter, search.random.centred(Purpose.MEASURE, 8)
        )
    need = offer.estimate.memory or search.memory.for_basis(round(facts.nullity))
    preconditioner = surveyed.operator.name if surveyed else "none"
    lone = offer.estimate.lone_seconds * slowness + (measuring if method == "eliminate" else 0.0)
    return Forecast(method, preconditioner, nullity, gap, need, measuring + seconds, lone)


def _closer_nullity(facts: Facts) -> float | None:
    """The trace of a filter, from more probes than a solve spends on it."""
    if facts.measured_nullity is None:
        routes = [route for route in ROUTES if route.name in ("eliminate", "filter")]
        schedule(routes, facts, facts.meter, StepLog(), lambda offer: None)
    surveyed = facts.of(Polynomial).surveyed or facts.of(Factorization).surveyed
    if surveyed is None or facts.least_nullity == facts.measured_nullity:
        return facts.measured_nullity
    overlaps = 0.0
    for _ in range(_PROBE_BLOCKS):
        probes = facts.search.random.centred(Purpose.MEASURE, PROBES)
        filtered = probes.copy(order="F")
        surveyed.filter.apply(filtered, 0.1 / facts.problem.matrix.shape[1], rough=True)
        overlaps += float(np.trace(blocks.inner(facts.problem.comm, probes, filtered)))
    return max(0.0, overlaps / (_PROBE_BLOCKS * PROBES))


def _dense_slowness(search: Search) -> float:
    """Of this machine, against the ``Meter``'s."""
    square = np.ones((512, 512), order="F")
    return _best_time(lambda: blocks.times(square, square)) / search.monitor.meter.threaded(2 * 512**3)


def _product_slowness(search: Search, operator: Operator) -> float:
    block = search.random.centred(Purpose.MEASURE, operator.granule)
    seconds = _best_time(lambda: operator.apply(block, np.empty_like(block)))
    return seconds / search.monitor.meter.shared((operator.cost + operator.overhead) * operator.granule)


def _best_time(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
