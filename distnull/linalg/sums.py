"""Sums of float64 numbers that are rounded once, however much their terms cancel."""

from __future__ import annotations

import math

import numpy as np


def are_small_integers(values: np.ndarray) -> bool:
    """Whether any of them add up with no round-off, in any order."""
    with np.errstate(over="ignore"):
        return bool(np.all(values == values.round()) and np.abs(values).sum() < 2**52)


def rounded_sums(groups: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, bool]:
    """The sum of the values in each of ``count`` groups, and whether any of them may be inexact."""
    if np.iscomplexobj(values):
        real, imaginary = (rounded_sums(groups, part, count) for part in (values.real, values.imag))
        return np.stack([real[0], imaginary[0]], axis=-1).view(complex)[:, 0], real[1] or imaginary[1]
    if are_small_integers(values):
        return _plain_sums(groups, values, count), False
    with np.errstate(all="ignore"):
        high, rest = _leading_sums(groups, values, count)
        low, rest = _leading_sums(groups, rest, count)
        sums = high + low
        is_rounded = bool(np.any((sums - high != low) | (sums - low != high)))
    # Only terms of very different sizes have bits left by now.
    unsettled = (_plain_sums(groups, np.abs(rest), count) > 0) & np.isfinite(sums)
    if not unsettled.any():
        return sums, is_rounded
    terms = np.flatnonzero(unsettled[groups])
    ordered = values[terms[np.argsort(groups[terms], kind="stable")]].tolist()
    ends = np.cumsum(np.bincount(groups[terms], minlength=count)[unsettled]).tolist()
    sums[unsettled] = [math.fsum(ordered[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
    return sums, True


def _leading_sums(groups: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The exact sums of the values' leading bits, and the bits that are left of each value."""
    sizes = _plain_sums(groups, np.abs(values), count)
    shifts = (52 - np.frexp(sizes)[1])[groups]
    leading = np.ldexp(np.trunc(np.ldexp(values, shifts)), -shifts)
    return _plain_sums(groups, leading, count), np.where(np.isfinite(leading), values - leading, 0)


def _plain_sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(groups, values, count).astype(float, copy=False)
