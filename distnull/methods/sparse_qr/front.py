"""One dense front of the factorization, by LAPACK's QR with column pivoting. One process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from distnull.linalg import blocks

_LAPACK_BLOCK = 64


class Pivoting(NamedTuple):
    """Both are shares, and smaller ones give sparser vectors with larger entries."""

    of_border: float  # a pivot is at least this share of the border's entries in its row of R
    of_best: float  # the first of a front's own columns beats the last with this share of its length


CAUTIOUS, FOR_SPARSITY = Pivoting(0.1, 1.0), Pivoting(0.01, 1e-3)


class Reflections(NamedTuple):
    """A unitary Q, as LAPACK stores it."""

    vectors: np.ndarray
    factors: np.ndarray

    def times(self, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if not (self.factors.size and block.size):
            return block
        is_complex = self.vectors.dtype.kind == "c"
        multiply, letter = (la.lapack.zunmqr, "C") if is_complex else (la.lapack.dormqr, "T")
        vectors, room = self.vectors[:, : len(self.factors)], _room(block)
        return multiply("L", letter if adjoint else "N", vectors, self.factors, block, room)[0]


@dataclass(eq=False)
class Front:
    """Its ``columns`` are the pivots, the free ones and those passed on to the parent, in that order.

    Its ``rows`` number places in a vector, which Qᴴ overwrites. They then hold the rows of R, the rows passed
    on, and rows that have become zero.
    """

    rows: np.ndarray
    columns: np.ndarray
    free: int
    passed_rows: int
    triangle: np.ndarray  # R₁₁, above the diagonal
    coefficients: np.ndarray  # R₁₁⁻¹R₁₂
    elimination: Reflections
    compression: Reflections  # of the rows below the pivots

    @property
    def rank(self) -> int:
        return len(self.triangle)

    @property
    def passed_columns(self) -> np.ndarray:
        return self.columns[self.rank + self.free :]

    def q_times(self, block: np.ndarray) -> np.ndarray:
        """Overwrites ``block``, as does ``adjoint_q_times``."""
        block[self.rank :] = self.compression.times(block[self.rank :])
        return self.elimination.times(block)

    def adjoint_q_times(self, block: np.ndarray) -> np.ndarray:
        block = self.elimination.times(block, adjoint=True)
        block[self.rank :] = self.compression.times(block[self.rank :], adjoint=True)
        return block

    def pivot_values(self, others: np.ndarray) -> np.ndarray:
        """Of the null vectors that have these values in the other columns."""
        return -blocks.times(self.coefficients, others)


def eliminate(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    own: int,
    weights: np.ndarray,
    null: np.ndarray,
    rule: Pivoting,
) -> tuple[Front, np.ndarray]:
    """The front, and what it passes on. Overwrites ``values``.

    Each of the first ``own`` columns becomes a pivot, or free if no more than ``null`` is left of it, or is
    passed on since its pivot would be small. Columns are compared after division by their ``weights``.
    """
    handicaps = np.ones(len(columns))
    handicaps[:own] = rule.of_best ** (np.arange(own) / -own)
    weights = weights * handicaps
    values /= weights
    order, none = np.arange(len(columns)), Reflections(values[:0, :0].copy(), np.zeros(0))
    elimination = compression = none
    if values.size:
        geqp3 = la.get_lapack_funcs("geqp3", (values,))
        packed, chosen, factors, _, _ = geqp3(values[:, :own], _room(values), overwrite_a=True)
        elimination, order[:own] = Reflections(packed.copy("F"), factors), chosen - 1
        values[:, own:] = elimination.times(values[:, own:], adjoint=True)
    weights, null = weights[order], (null / weights)[order[:own]]
    pivots = np.abs(values.diagonal()[:own])
    beside = np.abs(values[: len(pivots), own:]).max(axis=1, initial=0)
    is_small = pivots * handicaps[order[: len(pivots)]] < rule.of_border * beside
    refused = np.flatnonzero(is_small | (pivots <= null[: len(pivots)]))
    rank = int(refused[0]) if len(refused) else len(pivots)
    others = np.arange(rank, len(columns))
    free = own - rank
    if rank < len(pivots):
        values[rank:, rank:own] = left = np.triu(values[rank:, rank:own])
        is_free = np.linalg.norm(left, axis=0) <= null[rank:] * (1 + 1e-8)
        others[: own - rank], free = rank + np.argsort(~is_free, kind="stable"), int(is_free.sum())
    passed = values[rank:, others[free:]] * weights[others[free:]]
    if len(passed) > passed.shape[1]:
        if passed.size:
            geqrf = la.get_lapack_funcs("geqrf", (passed,))
            compression = Reflections(*geqrf(passed, _room(passed), overwrite_a=True)[:2])
            passed = compression.vectors
        passed = np.triu(passed[: passed.shape[1]])
    triangle = np.asfortranarray(values[:rank, :rank] * weights[:rank])
    coefficients = solve_triangle(triangle, values[:rank, others] * weights[others])
    columns = columns[order[np.concatenate([np.arange(rank), others])]]
    return Front(rows, columns, free, len(passed), triangle, coefficients, elimination, compression), passed


def solve_triangle(upper: np.ndarray, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    trsm = la.blas.ztrsm if upper.dtype.kind == "c" else la.blas.dtrsm
    return trsm(1.0, upper, block, trans_a=2 * adjoint) if block.size else block


def _room(block: np.ndarray) -> int:
    """The workspace with which LAPACK works in blocks."""
    return (_LAPACK_BLOCK + 2) * (block.shape[1] + _LAPACK_BLOCK + 2)
