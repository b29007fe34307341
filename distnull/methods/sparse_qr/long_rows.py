"""Factors a matrix without its long rows, which would fill R, and then brings them back. One process.

With Z₁ a sparse basis for the short rows, null(A) = Z₁ null(S) for S = A_long Z₁, which is one dense front.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from distnull.methods.sparse_qr import analysis, vectors
from distnull.methods.sparse_qr.factor import Factor, Rules, Steps, TooLarge, factorize

# Of one multiplication in a product of sparse matrices.
_PRODUCT_COST = 200.0
_TERMS_AT_ONCE = 2e7


@dataclass(eq=False)
class TwoFactors:
    """It solves as a ``Factor`` does, but exactly only for blocks in the range, and not with least norm."""

    is_long: np.ndarray
    long: sp.csr_array
    first: Factor
    first_basis: sp.csc_array
    second: Factor

    @property
    def free_columns(self) -> np.ndarray:
        return self.first.free_columns[self.second.free_columns]

    def solve(self, block: np.ndarray) -> np.ndarray:
        x = self.first.solve(block[~self.is_long])
        return x + self.first_basis @ self.second.solve(block[self.is_long] - self.long @ x)

    def solve_adjoint(self, block: np.ndarray) -> np.ndarray:
        w = np.zeros((len(self.is_long), block.shape[1]), self.first.dtype)
        w[self.is_long] = long = self.second.solve_adjoint((self.first_basis.T @ block.conj()).conj())
        w[~self.is_long] = self.first.solve_adjoint(block - (self.long.T @ long.conj()).conj())
        return w

    def sparse_basis(self, dropped: float, room: float) -> Steps[sp.csc_array]:
        combinations = yield from vectors.sparse_basis(self.second, dropped, room)
        scales, free = self.first.scales, self.free_columns
        terms = float(np.diff(self.first_basis.indptr)[combinations.indices].sum())
        count = max(1, min(len(free), int(terms / _TERMS_AT_ONCE) + 1))
        parts, entries = [], 0
        for run in np.array_split(np.arange(len(free)), count):
            yield _PRODUCT_COST * terms / count
            part = sp.csc_array(self.first_basis @ combinations[:, run])
            least = np.repeat(dropped * scales[free[run]], np.diff(part.indptr))
            part.data[np.abs(part.data) * scales[part.indices] <= least] = 0
            part.eliminate_zeros()
            parts.append(part)
            entries += part.nnz
            if vectors.BYTES_PER_ENTRY * entries * part.dtype.itemsize / 8 > room:
                raise TooLarge
        return sp.csc_array(sp.hstack(parts, "csc"))


def factorize_in_two(
    matrix: sp.csr_array, is_long: np.ndarray, plan: analysis.Plan, scales: np.ndarray, rules: Rules
) -> Steps[TwoFactors]:
    """``plan`` is for the short rows."""
    short, long = matrix[np.flatnonzero(~is_long)], matrix[np.flatnonzero(is_long)]
    first = yield from factorize(short, plan, scales, rules)
    basis, _ = yield from vectors.sparsest_accurate(
        short, partial(vectors.sparse_basis, first, room=rules.room / 2), rules
    )
    if 8 * long.shape[0] * basis.shape[1] * matrix.dtype.itemsize > rules.room:
        raise TooLarge
    rest, weights = sp.csr_array(long @ basis), first.weights[first.free_columns]
    second = yield from factorize(rest, analysis.one_front(rest.shape), weights, rules)
    return TwoFactors(is_long, long, first, basis, second)
