"""Clears the round-off out of each vector of a sparse basis, so that a local one stays local. Collective."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from distnull.linalg.complex import as_real
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Entries this close to a whole number are taken for it. The later tries keep more of what may be noise.
DISTANCES = (1e-7, 1e-11, 1e-15)
_VALUES_AT_ONCE = 2**20


def rounded(block: np.ndarray, distance: float) -> np.ndarray:
    """Not collective."""
    nearest = np.rint(block)
    return np.where(np.abs(block - nearest) <= distance, nearest, block)


def tidied(problem: Problem, search: Search, vectors: np.ndarray | sp.csc_array) -> sp.csc_array:
    """Each of this rank's columns, rounded by the largest distance that leaves it null enough."""
    count = vectors.shape[1]
    width = 8 * (1 + _VALUES_AT_ONCE * problem.comm.size // (8 * max(1, problem.matrix.shape[1])))
    allowed = problem.threshold / (2 * math.sqrt(max(1, count)))
    parts, numbers = [sp.csc_array(vectors[:, :0])], [np.arange(0)]
    for start in range(0, count, width):
        pending = np.arange(start, min(start + width, count))
        for distance in DISTANCES:
            tidy = _rounded_columns(vectors[:, pending], distance)
            if distance == DISTANCES[-1]:
                is_done = np.ones(len(pending), bool)
            else:
                search.monitor.spend(len(pending))
                block = tidy.toarray(order="F")
                is_done = (
                    problem.matrix.image_norms(as_real(block) if problem.is_complex else block) <= allowed
                )
            parts.append(tidy[:, np.flatnonzero(is_done)])
            numbers.append(pending[is_done])
            if not len(pending := pending[~is_done]):
                break
    return sp.csc_array(sp.hstack(parts, "csc"))[:, np.argsort(np.concatenate(numbers))]


def _rounded_columns(columns: np.ndarray | sp.csc_array, distance: float) -> sp.csc_array:
    """Overwrites sparse ``columns``."""
    if isinstance(columns, np.ndarray):
        return sp.csc_array(rounded(columns, distance))
    columns.data = rounded(columns.data, distance)
    columns.eliminate_zeros()
    return columns
