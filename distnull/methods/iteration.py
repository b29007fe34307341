"""The paper's Lanczos method and the filter as proposers: find vectors, refine them, and offer them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distnull.certify.candidate import Candidate, Failure, Unrefined
from distnull.methods import filtering, refinement
from distnull.methods.lanczos.search import search_with_lanczos
from distnull.methods.saved_work import after_search, resumes_after_search
from distnull.methods.survey import Spectrum
from distnull.operators.filter import Filter, Indefinite, Unusable
from distnull.operators.operator import Operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_MAX_ROUNDS = 5

Proposals = Iterator[Candidate | Unrefined | Failure]


def propose_as_in_paper(problem: Problem, search: Search, operator: Operator) -> Proposals:
    """Algorithm 2 and nothing else."""
    try:
        search_with_lanczos(problem, search, operator, None)
    except Indefinite:
        raise
    except Unusable as error:
        yield Failure(str(error), "try a smaller --epsilon, or drop --no-scale")
    else:
        yield Unrefined()


def propose_by_lanczos(
    problem: Problem, search: Search, null_filter: Filter, spectrum: Spectrum
) -> Proposals:
    """Whatever Lanczos misses, the filter adds."""
    if not resumes_after_search(search) and (not search.basis.count or null_filter.operator.lifts_diagonally):
        search_with_lanczos(problem, search, null_filter.operator, spectrum)
        yield from _if_all_null(problem, search, null_filter)
    yield from propose_by_filter(problem, search, null_filter, spectrum)


def propose_by_filter(problem: Problem, search: Search, null_filter: Filter, spectrum: Spectrum) -> Proposals:
    """Goes on from the vectors in the basis, for as long as that gains any."""
    if resumes_after_search(search):
        yield from _if_all_null(problem, search, null_filter)
    widened_in_vain = False
    for attempt in range(_MAX_ROUNDS):
        before = search.basis.count
        if before:
            search.monitor.phase = "refine"
            refinement.refine(problem, search, null_filter)
        search.monitor.phase = "filter"
        filtering.exhaust(problem, search, null_filter, max(spectrum.likely_nullity, search.basis.count))
        with after_search(search):
            if not search.options.refine:
                yield Unrefined()
            yield from _refined(problem, search, null_filter)
        gained = search.basis.count > before
        if not gained and (widened_in_vain or not null_filter.widen()):
            return
        widened_in_vain = not gained and attempt > 0


def propose_filtered(problem: Problem, search: Search, null_filter: Filter, block: np.ndarray) -> Proposals:
    """From random vectors that have been filtered already. The basis must be empty."""
    search.monitor.phase = "filter"
    search.monitor.pause()
    if filtering.adopt(problem, search, block) < block.shape[1]:
        yield from _if_all_null(problem, search, null_filter)


def _if_all_null(problem: Problem, search: Search, null_filter: Filter) -> Proposals:
    """Lanczos leaves out the vectors just above the threshold, on which an ambiguous verdict rests."""
    with after_search(search):
        if not search.options.refine:
            yield Unrefined()
        for candidate in _refined(problem, search, null_filter):
            if not np.any(candidate.values > problem.threshold):
                yield replace(candidate, accurate=False)


def _refined(problem: Problem, search: Search, null_filter: Filter) -> Iterator[Candidate]:
    """The null vectors alone if the others are clear of them, and then all that are near the threshold."""
    search.monitor.phase = "refine"
    basis = search.basis
    values = refinement.singular_values(problem, search, refinement.finish(problem, search, null_filter))
    # A preconditioner makes vectors null in its own norm, which leaves their values too high.
    accurate, nullity = null_filter.is_exact, int(np.sum(values <= refinement.MAYBE_NULL * problem.threshold))
    if nullity < len(values) and values[nullity] >= problem.gap_threshold:
        near = basis.columns(nullity, basis.count).copy(order="F")
        basis.truncate(nullity)
        null_filter.learn(near)
        yield refinement.candidate(problem, search, null_filter, values[:nullity], accurate=accurate)
        if basis.count != nullity:
            return
        # They are too close to ten times the threshold for probes to tell the side.
        basis.columns(nullity, len(values))[...] = near
        basis.count = basis.orthonormal = len(values)
    yield refinement.candidate(problem, search, null_filter, values, accurate=accurate)
