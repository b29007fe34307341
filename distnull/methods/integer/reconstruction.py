"""Guesses the fractions behind a sparse basis in floating point, and clears their denominators."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

# Errors of the entries to assume, over the largest of their vector.
_TOLERANCES = (1e-9, 1e-13)
# Once the error of a multiple is this large, any number would pass for whole.
_MOST_ERROR = 1e-2


def guesses(basis: sp.csc_array) -> Iterator[sp.csc_array]:
    """Whole multiples of the vectors, with no common factor. Each vector must have an entry 1."""
    starts, columns = basis.indptr[:-1], np.repeat(np.arange(basis.shape[1]), np.diff(basis.indptr))
    largest = np.maximum.reduceat(np.abs(basis.data), starts)
    for tolerance in _TOLERANCES:
        multiples = _common_denominators(basis.data, columns, tolerance * largest)
        if multiples is not None:
            values = np.rint(basis.data * multiples[columns]).astype(np.int64)
            values //= np.gcd.reduceat(values, starts)[columns]
            whole = sp.csc_array((values, basis.indices.copy(), basis.indptr.copy()), basis.shape)
            whole.eliminate_zeros()
            yield whole


def _common_denominators(values: np.ndarray, columns: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """In each round, every vector takes on the denominator of one entry that is not yet whole."""
    multiples = np.ones(len(errors))
    while np.all(errors * multiples <= _MOST_ERROR):
        scaled, allowed = values * multiples[columns], (errors * multiples)[columns]
        broken = np.flatnonzero(np.abs(scaled - np.rint(scaled)) > allowed)
        if not len(broken):
            return multiples
        chosen = broken[np.r_[True, np.diff(columns[broken]) > 0]]
        multiples[columns[chosen]] *= _denominators(scaled[chosen], allowed[chosen])
        values, columns = values[broken], columns[broken]
    return None


def _denominators(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of the first convergent of each continued fraction that lies within the error. It is at least 2."""
    # Euclid's algorithm, in which a remainder is the distance of a multiple from a whole number.
    earlier, rest = np.ones(len(values)), np.abs(values - np.rint(values))
    before, now = np.zeros(len(values)), np.ones(len(values))
    going = np.arange(len(values))
    while len(going):
        quotients, remainders = np.divmod(earlier[going], rest[going])
        earlier[going], rest[going] = rest[going], remainders
        before[going], now[going] = now[going], before[going] + quotients * now[going]
        going = going[remainders > errors[going] * now[going]]
    return now
