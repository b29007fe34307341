"""Tries a rational filter on probes, to learn how many steps it needs and what survives them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distnull.linalg import blocks
from distnull.linalg.random import Purpose
from distnull.operators.factor_filter import RationalFilter
from distnull.operators.filter import Unusable
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_MOST_STEPS = 8
_LEAST_GAIN = 4


class Calibration(NamedTuple):
    nullity: float  # an estimate
    survivors: np.ndarray | None  # the filtered probes, if they are null


def calibrate(problem: Problem, search: Search, null_filter: RationalFilter, count: int) -> Calibration:
    """Sets the filter's ``gain_per_step``, or raises ``Unusable``. Collective."""
    probes, exact = search.random.centred(Purpose.MEASURE, count), null_filter.cuts_at_threshold
    filtered, size, useful_steps = probes.copy(order="F"), math.inf, 0
    # A filter that cuts at the threshold is right however slowly it converges.
    for _ in range(2 if exact else _MOST_STEPS):
        null_filter.iterate(filtered, 1)
        before, size = size, float(np.max(problem.matrix.image_norms(filtered)))
        if not size < before / _LEAST_GAIN:
            break
        useful_steps += 1
        if size < problem.target / 10 and not exact:
            break
    nullity = float(np.trace(blocks.inner(problem.comm, probes, filtered))) / count
    if not (math.isfinite(nullity) and useful_steps):
        raise Unusable("the factorization is unstable")
    nullity = max(0.0, nullity)
    # Each null direction may leave its share of round-off, or of a singular value under the threshold.
    if not (exact or size <= problem.threshold * math.sqrt(4 + nullity)):
        raise Unusable("the matrix is too ill-conditioned for the normal equations")
    on_target = size < problem.target
    null_filter.gain_per_step = (1e-8 if on_target else 1e-5) if exact else 1e-17 ** (1 / useful_steps)
    return Calibration(nullity, filtered if on_target else None)
