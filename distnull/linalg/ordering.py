"""Fill-reducing orders of a symmetric pattern, and the size of the Cholesky factor that each would give."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels.cholesky import column_counts
from distnull.kernels.csr import from_arrays
from distnull.linalg import cholmod

_LARGE_FILL = 1e7
_DENSE_CORE = 1 / 8
_SAMPLED_DEGREE = 3.5


class Fill(NamedTuple):
    entries: float
    flops: float
    tallest: int  # entries in the longest column


class Ordering(NamedTuple):
    order: np.ndarray
    fill: Fill


def minimum_degree(pattern: sp.csr_array) -> Ordering:
    """Quick, and good unless the graph is a large mesh."""
    if cholmod.is_available():
        return _counted(pattern, cholmod.minimum_degree(pattern))
    # SciPy's takes quadratic time on a graph with no small separators, where no order helps much.
    rough = _without_search(pattern)
    if rough.fill.entries > _LARGE_FILL and rough.fill.tallest > _DENSE_CORE * pattern.shape[0]:
        return rough
    return _counted(pattern, _multiple_minimum_degree(pattern))


def nested_dissection(pattern: sp.csr_array) -> Ordering | None:
    """Takes about ten times as long to find. None without METIS."""
    order = cholmod.nested_dissection(pattern) if cholmod.is_available() else None
    return None if order is None else _counted(pattern, order)


def sample_step(degree: float) -> float:
    """A sample must keep a few neighbours of each unknown, or even a graph with no separators falls apart."""
    return min(max(degree / _SAMPLED_DEGREE, 2), 32)


def fill_from_sample(pattern: sp.csr_array, step: float) -> tuple[float, Fill]:
    """The whole system's entries, and its fill from below, given a random one in ``step`` of its unknowns."""
    size = pattern.shape[0]
    if not size:
        return 0.0, Fill(0, 0, 0)
    below = column_counts(pattern, minimum_degree(pattern).order) - 1.0
    fill = Fill(step**2 * below.sum(), step**3 * float(below @ (below - 1)), int(step * below.max() / 2))
    return float(step**2 * (pattern.nnz - np.count_nonzero(pattern.diagonal())) + step * size), fill


def dense_length(size: int) -> float:
    """A longer row would make an ordering quadratic."""
    return max(100, 10 * math.sqrt(size))


def _counted(pattern: sp.csr_array, order: np.ndarray) -> Ordering:
    counts = column_counts(pattern, order).astype(float)
    return Ordering(order, Fill(float(counts.sum()), float(np.sum(counts**2)), int(counts.max(initial=0))))


def _without_search(pattern: sp.csr_array) -> Ordering:
    """The better of two orders that take linear time: by degree, and by levels with dense rows last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.diff(pattern.indptr)
    dense = degrees > dense_length(len(degrees))
    kept = np.flatnonzero(~dense)
    levels = kept[reverse_cuthill_mckee(pattern[kept][:, kept], symmetric_mode=True)] if len(kept) else kept
    orders = np.argsort(degrees, kind="stable"), np.concatenate([levels, np.flatnonzero(dense)])
    return min((_counted(pattern, order) for order in orders), key=lambda one: one.fill.flops)


def _multiple_minimum_degree(pattern: sp.csr_array) -> np.ndarray:
    """SciPy offers its orderings only inside a factorization, so run one that drops every entry."""
    from scipy.sparse.linalg import spilu

    dense = np.diff(pattern.indptr) > dense_length(pattern.shape[0])
    kept = np.flatnonzero(~dense)
    if len(kept):
        tiny = from_arrays(np.full(pattern.nnz, 1e-12), pattern.indices, pattern.indptr, pattern.shape)
        steps = np.arange(len(kept) + 1)
        identity = from_arrays(np.ones(len(kept)), steps[:-1], steps, (len(kept), len(kept)))
        dominant = (tiny[kept][:, kept] + identity).T
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        trial = spilu(dominant, drop_tol=0.5, fill_factor=1, panel_size=1, relax=1, **settings)
        kept = kept[np.argsort(trial.perm_c)]
    return np.concatenate([kept, np.flatnonzero(dense)])
