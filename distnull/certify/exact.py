"""The first half of the proof for a basis of whole numbers: AZ = 0, with no round-off. One process."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from distnull.problem.exact import DecimalMatrix

# Unsigned arithmetic wraps around at this modulus by itself.
_WORD = 2**64
# A row's sum of products of residues below this cannot wrap around.
_LARGEST_ODD_MODULUS = 2**16 - 1
_PRODUCTS_AT_ONCE = 2**22


def is_exactly_null(matrix: DecimalMatrix, basis: sp.sparray) -> bool:
    """Whether the columns of an int64 ``basis`` are null, and independent because each has its own row.

    With its rows scaled to whole numbers, AZ is whole. It is zero if it is a multiple of coprime moduli
    whose product exceeds its entries.
    """
    vectors = sp.csr_array(basis, copy=True)
    vectors.sum_duplicates()
    vectors.eliminate_zeros()
    lengths = np.diff(vectors.indptr)
    if len(np.unique(vectors.indices[vectors.indptr[:-1][lengths == 1]])) < vectors.shape[1]:
        return False
    digits, shifts = matrix.digits, matrix.common_places()[1]
    most = int(shifts.max(initial=0))
    bound = _largest(np.diff(digits.indptr)) * _largest(digits.data) * 10**most * _largest(vectors.data)
    products = np.r_[0, np.cumsum(lengths[digits.indices], dtype=np.int64)][digits.indptr[:-1]]
    cuts = np.r_[np.unique(products // _PRODUCTS_AT_ONCE, return_index=True)[1], digits.shape[0]]
    for modulus in _moduli(bound):
        powers = np.array([pow(10, shift, modulus) for shift in range(most + 1)], np.uint64)
        left, right = _residues(digits, modulus), _residues(vectors, modulus)
        left.data = _reduced(left.data * powers[shifts], modulus)
        for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
            if _reduced((left[start:stop] @ right).data, modulus).any():
                return False
    return True


def _largest(values: np.ndarray) -> int:
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))


def _moduli(bound: int) -> Iterator[int]:
    product, odd = _WORD, _LARGEST_ODD_MODULUS
    yield _WORD
    while product <= bound:
        if math.gcd(product, odd) == 1:
            product *= odd
            yield odd
        odd -= 2


def _residues(matrix: sp.csr_array, modulus: int) -> sp.csr_array:
    values = matrix.data if modulus == _WORD else matrix.data % modulus
    return sp.csr_array((values.view(np.uint64), matrix.indices, matrix.indptr), matrix.shape)


def _reduced(values: np.ndarray, modulus: int) -> np.ndarray:
    return values if modulus == _WORD else values % np.uint64(modulus)
