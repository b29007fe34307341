"""Lanczos and the filter as routes. Each works on any source of filters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from distnull.certify.candidate import Proposal
from distnull.linalg.qr import NotFinite
from distnull.methods import filtering, free_columns, iteration
from distnull.methods.lanczos import algorithm as lanczos
from distnull.methods.survey import PROBES, TOLERANCE
from distnull.operators.filter import Unusable
from distnull.planning.factorization import Factorization
from distnull.planning.facts import OVERHEAD, Facts
from distnull.planning.filter_source import FilterSource, Pending, SurveyedFilter
from distnull.planning.multigrid import MultigridPolynomial
from distnull.planning.polynomial import Polynomial
from distnull.planning.scheduler import Estimate, Route
from distnull.problem.memory import Need

# Up to this nullity, a dense basis costs less than a second factorization.
_FEW_VECTORS = 48
# Back-substitution passes over every entry of a vector, however few are not zero.
_ENTRY_COST = 400
# Of Lanczos: products for each null vector, and columns at a restart.
_LEAST_STEPS = 3
_LEAST_WINDOW = 64
# Relaxed Lanczos projects about this many vectors against the locked ones for each that it finds.
_PROJECTIONS = 1
_SOURCES: tuple[type[FilterSource], ...] = (Polynomial, Factorization, MultigridPolynomial)


def route(method: str, kind: type[FilterSource]) -> Route[Facts]:
    return Route(method, partial(_estimate, method, kind), partial(_propose, method, kind), kind.condition)


def filter_of(facts: Facts, variant: str) -> SurveyedFilter | None:
    """The one behind an estimate."""
    sources = (facts.of(kind) for kind in _SOURCES)
    return next((source.surveyed for source in sources if source.variant == variant), None)


def least_seconds(facts: Facts) -> float:
    """Of an orthonormal basis by iteration."""
    estimates = (_estimate("filter", kind, facts) for kind in _SOURCES)
    least = min((one.seconds for one in estimates if isinstance(one, Estimate)), default=math.inf)
    return least - facts.conversion_seconds()


def _estimate(method: str, kind: type[FilterSource], facts: Facts) -> Estimate | str:
    source, meter = facts.of(kind), facts.meter
    state, rest = source.state(), meter.serial(OVERHEAD) + facts.conversion_seconds()
    if isinstance(state, str):
        return state
    if isinstance(state, Pending):
        need = facts.search.memory.for_basis(int(facts.least_nullity), facts.search.basis.count)
        vectors = 3 * PROBES + max(0.0, facts.nullity - facts.search.basis.count)
        seconds = state.setup + vectors * state.per_vector + facts.orthogonalization_seconds()
        if method == "lanczos":
            seconds += _lanczos_seconds(facts, _LEAST_STEPS * facts.nullity, _LEAST_WINDOW, single=True)
        estimate = Estimate(seconds + rest, state.needs, source.variant, need)
    elif method == "lanczos" and _is_squared(state) and not facts.options.asks_for_lanczos:
        return "it would square a preconditioner that does not come in halves"
    else:
        need = memory_need(facts, state, method, facts.nullity if facts.is_forecast else facts.least_nullity)
        estimate = Estimate(sum(seconds_of(facts, state, method)) + rest, None, source.variant, need)
    return estimate if facts.fits(need) else "a dense basis would not fit in memory"


def _is_squared(surveyed: SurveyedFilter) -> bool:
    outer = surveyed.operator.outer
    return outer is not None and outer.halves is None


def _propose(method: str, kind: type[FilterSource], facts: Facts) -> Iterator[Proposal]:
    source, problem, search = facts.of(kind), facts.problem, facts.search
    surveyed = source.state()
    assert isinstance(surveyed, SurveyedFilter)
    facts.release(but=source)
    facts.preconditioner, facts.column_groups = (
        surveyed.operator.name,
        surveyed.operator.coordinates.groups.count,
    )
    filtered = source.begin()
    try:
        if filtered is not None and method == "filter" and not search.basis.count:
            yield from iteration.propose_filtered(problem, search, surveyed.filter, filtered)
        propose = iteration.propose_by_lanczos if method == "lanczos" else iteration.propose_by_filter
        yield from propose(problem, search, surveyed.filter, surveyed.spectrum)
    except (Unusable, NotFinite) as error:
        source.give_up(str(error) or "it diverged")
        facts.has_iteration_failed = True
        raise
    source.give_up("its vectors were not certified")
    facts.has_iteration_failed = True


def seconds_of(facts: Facts, surveyed: SurveyedFilter, method: str) -> tuple[float, float]:
    """In products and in dense work."""
    operator, spectrum, meter = surveyed.operator, surveyed.spectrum, facts.meter
    n, found = facts.problem.matrix.shape[1], facts.search.basis.count
    filtering_one = operator.filter_cost * surveyed.filter.products(filtering.full_reduction(facts.problem))
    checks = PROBES * filtering_one
    if method == "filter":
        # Vectors that another route has left may need refinement.
        vectors = max(0, spectrum.likely_nullity - found) + found / 4 + operator.granule / 2
        return meter.shared(checks + vectors * filtering_one), facts.orthogonalization_seconds()
    settings = lanczos.choose_settings(facts.problem, facts.search, operator, spectrum)
    # A new block must grow from about 1e-3/√n, or √N times that among many null vectors.
    # The survey shows how many steps such a gain takes.
    gain = 1e3 * math.sqrt(n / spectrum.nullity if settings.relaxed else n)
    steps = max(_LEAST_STEPS, spectrum.steps * math.log(gain) / -math.log(TOLERANCE))
    products = (max(0.0, spectrum.nullity - found) + 2 * settings.block_size) * steps
    dense_work = _lanczos_seconds(facts, products, settings.window, settings.single)
    sparse_work = (
        checks + products * lanczos.product_cost(operator, settings) + spectrum.nullity * filtering_one
    )
    return meter.shared(sparse_work), dense_work + facts.orthogonalization_seconds()


def _lanczos_seconds(facts: Facts, products: float, window: int, single: bool) -> float:
    """Of keeping the blocks orthogonal to the locked vectors and to each other."""
    relaxed = lanczos.is_relaxed(facts.options, facts.nullity)
    projected = min(products, _PROJECTIONS * facts.nullity) if relaxed else products
    cost = facts.problem.matrix.shape[1] * (2 * facts.nullity * projected + 6 * window * products)
    return facts.meter.shared(cost / 2 if relaxed and single else cost)


def memory_need(facts: Facts, surveyed: SurveyedFilter, method: str, nullity: float) -> Need:
    operator = surveyed.operator
    widest = filtering.widest_batch(facts.problem, operator.granule)
    if method == "filter":
        room = min(2 * operator.granule, widest)
    else:
        settings = lanczos.choose_settings(facts.problem, facts.search, operator, surveyed.spectrum)
        room = max(settings.window, (settings.total or 0) - int(nullity)) + settings.block_size
    if operator.coordinates.groups.count > 1:
        room += 2 * min(int(nullity), widest)
    return facts.search.memory.for_basis(int(nullity) + room, facts.search.basis.count)


def estimate_as_in_paper(facts: Facts) -> Estimate:
    """It has no rival, and spends no products on a survey."""
    return Estimate(facts.meter.serial(OVERHEAD) + facts.orthogonalization_seconds())


def propose_as_in_paper(facts: Facts) -> Iterator[Proposal]:
    operator = facts.of(Polynomial).operator()
    facts.preconditioner, facts.column_groups = operator.name, operator.coordinates.groups.count
    return iteration.propose_as_in_paper(facts.problem, facts.search, operator)


def estimate_free_columns(facts: Facts) -> Estimate | str:
    """A rank or a sparse basis from the pivots of the filter's factorization."""
    options, source = facts.options, facts.of(Factorization)
    if options.basis == "orthonormal" or facts.search.basis.count:
        return "a dense basis is wanted"
    if options.method == "eliminate" and options.preconditioner_name != "factor":
        return "it needs --preconditioner factor"
    state = source.state()
    if isinstance(state, str):
        return state
    if facts.nullity <= _FEW_VECTORS and (options.method == "auto" or isinstance(state, SurveyedFilter)):
        return "no large nullity has shown"
    if not source.reveals_columns:
        return "the pivots of this factorization do not mark columns"
    setup, needs = (state.setup, state.needs) if isinstance(state, Pending) else (0.0, None)
    vectors = 3 * PROBES + (facts.nullity if options.basis == "sparse" else 0)
    seconds = setup + source.factoring_seconds + vectors * source.solving_seconds / 2
    seconds += facts.meter.serial(_ENTRY_COST * vectors * facts.problem.matrix.shape[1])
    return Estimate(
        seconds + facts.meter.serial(OVERHEAD), needs, source.variant, facts.search.memory.for_basis(0)
    )


def propose_free_columns(facts: Facts) -> Iterator[Proposal]:
    source = facts.of(Factorization)
    assert source.surveyed and source.factoring and source.factoring.revealed
    facts.preconditioner = "factor"
    return free_columns.propose(
        facts.problem, facts.search, *source.factoring.revealed, source.surveyed.spectrum
    )
