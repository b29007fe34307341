"""Keeps the chance of error of all a run's random tests below one bound.

Every test rests on one fact. For a fixed unit vector u and a fresh Gaussian G of r columns, ‖Gᵀu‖² is χ² with
r degrees of freedom, so ‖Gᵀu‖ is rarely short. Test number k may be wrong with chance BUDGET/(k(k + 1)), and
these add up to less than BUDGET however many tests are made.
"""

from __future__ import annotations

import math

from scipy.special import gammaincinv

BUDGET = 5e-11


def share_of(level: float, number: int) -> float:
    return level / (number * (number + 1))


def least_length(degrees: int, level: float) -> float:
    """A standard Gaussian vector of that many entries is shorter than this with chance ``level``."""
    return math.sqrt(2 * gammaincinv(degrees / 2, level))
