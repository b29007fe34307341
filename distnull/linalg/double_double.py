"""Arithmetic on blocks that are held as the sum of two float64 arrays. Nothing here is collective."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Pair(NamedTuple):
    """The number ``high`` + ``low``, of which ``high`` is the rounded value."""

    high: np.ndarray
    low: np.ndarray


def two_sum(x: np.ndarray, y: np.ndarray) -> Pair:
    """x + y exactly, after Knuth."""
    total = x + y
    from_y = total - x
    return Pair(total, (x - (total - from_y)) + (y - from_y))


def two_product(x: np.ndarray, y: np.ndarray) -> Pair:
    """x y, entry by entry, after Dekker. It is exact within float64's range."""
    product, (x_high, x_low), (y_high, y_low) = x * y, _halves(x), _halves(y)
    return Pair(product, x_low * y_low - (((product - x_high * y_high) - x_low * y_high) - x_high * y_low))


def _halves(x: np.ndarray) -> Pair:
    spread = (2.0**27 + 1) * x
    high = spread - (spread - x)
    return Pair(high, x - high)
