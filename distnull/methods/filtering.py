"""Maps random blocks into the null space until they stop bringing new directions."""

from __future__ import annotations

import math

import numpy as np

from distnull.linalg import qr
from distnull.linalg.random import Purpose
from distnull.methods import refinement
from distnull.methods.filter_stages import filter_fresh_block
from distnull.operators.filter import Filter, Unusable
from distnull.problem.meter import Interruption
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search

_SAMPLE = 8
_MOST_FRUITLESS_BLOCKS = 16
_BATCH = 256
_LAST_BATCH = 96
_BATCH_BYTES = 2**28


def full_reduction(problem: Problem) -> float:
    """What a filter must gain for the finished basis to be on target with no further work."""
    goal = min(problem.accuracy, _survivor(problem) / 100)
    return max(1e-16, goal / math.sqrt(problem.matrix.shape[1]))


def widest_batch(problem: Problem, granule: int) -> int:
    rows = problem.matrix.shape[1] / problem.comm.size
    return granule * max(1, int(min(_BATCH, _BATCH_BYTES / (8 * rows)) // granule))


def exhaust(problem: Problem, search: Search, null_filter: Filter, likely: int) -> None:
    """Extend the orthonormal basis by all that survives the filter. ``likely`` is a guess at the total."""
    basis, n = search.basis, problem.matrix.shape[1]
    widest = widest_batch(problem, null_filter.operator.granule)
    # Columns that only keep many workers busy would cost more to orthogonalize than they bring.
    granule = min(null_filter.operator.granule, _LAST_BATCH)
    fruitless = 0
    while basis.count < n:
        width = min(_width(likely - basis.count, granule), widest, n - basis.count + 4)
        if search.monitor.has_time_limit:
            # Orthogonalizing a block cannot pause.
            affordable = 1 / search.monitor.meter.shared(4 * n * (basis.count + width))
            width = min(width, granule * max(1, int(affordable / granule)))
        basis.reserve(basis.count + width)
        found = _add_block(problem, search, null_filter, width)
        start = basis.count
        basis.count = basis.orthonormal = min(start + found, n)
        _separate_slow_modes(problem, search, null_filter, start)
        fruitless += basis.count <= start
        if found < width or fruitless > _MOST_FRUITLESS_BLOCKS:
            return


def adopt(problem: Problem, search: Search, block: np.ndarray) -> int:
    """Make what is left in a filtered block the basis, and return how many vectors that is."""
    basis, rank = search.basis, qr.orthonormalize(problem.comm, block, _survivor(problem)).rank
    basis.reserve(rank)
    basis.columns(0, rank)[...] = block[:, :rank]
    basis.count = basis.orthonormal = rank
    return rank


def _survivor(problem: Problem) -> float:
    """A null direction leaves about 1 in a filtered block; what the filter damped leaves far less."""
    return 1e-4 if problem.product_roundoff == EPS else 1e-2


def _separate_slow_modes(problem: Problem, search: Search, null_filter: Filter, start: int) -> None:
    """Keep the basis nearly null. A slow mode is in every vector of a block, so a few of them tell."""
    basis = search.basis
    sample = basis.columns(max(start, basis.count - _SAMPLE), basis.count)
    if problem.matrix.image_norms(sample).max(initial=0) <= refinement.NEAR * problem.gap_threshold:
        return
    try:
        refinement.refine(problem, search, null_filter)
    except (Interruption, Unusable):
        basis.truncate(min(start, basis.count))
        raise


def _width(missing: int, granule: int) -> int:
    if missing > _LAST_BATCH + granule:
        # A block that all but completes the basis loses accuracy and is orthogonalized twice: keep it small.
        return granule * max(1, min(missing - _LAST_BATCH // 2, 2 * missing // 3) // granule)
    # Past the guess, blocks grow with the amount by which it was wrong.
    return granule * math.ceil((abs(missing) + 4) / granule)


def _add_block(problem: Problem, search: Search, null_filter: Filter, width: int) -> int:
    basis = search.basis
    block = search.random.centred(Purpose.START, width, basis.columns(basis.count, basis.count + width))
    filter_fresh_block(problem, search, null_filter, block, full_reduction(problem))
    return qr.orthonormalize(problem.comm, block, _survivor(problem), basis.vectors).rank
