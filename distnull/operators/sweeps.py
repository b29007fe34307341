"""Symmetric Kaczmarz sweeps: the paper's inner preconditioner, with the SSOR splitting of AAᵀ for P.

A sweep costs two products and does the work of four or five, but needs all rows on one rank.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.kernels.csr import Csr, by_length
from distnull.operators.operator import SPARSE_FLOP, Coordinates, Operator

# A sweep treats every row as if it had norm 1. Rows below this share of the largest keep their size.
_SMALL_ROW = 1 / 30


def sweep_operator(matrix: sp.csr_array, coordinates: Coordinates) -> Operator:
    order = by_length(matrix)
    shuffled = matrix[order]
    squares = np.asarray(shuffled.power(2).sum(axis=1)).ravel()
    weight = 1 / np.maximum(squares, squares.max() * _SMALL_ROW**2)
    weights = {np.dtype(kind): weight.astype(kind) for kind in (np.float32, np.float64)}
    kernel = Csr(shuffled, single=True)

    def product(x: np.ndarray, out: np.ndarray) -> None:
        kernel.sweep(weights[x.dtype], x, out)

    def dual(x: np.ndarray) -> np.ndarray:
        multipliers = panels.zeros_like(x, len(order))
        kernel.sweep(weights[x.dtype], x, panels.like(x), multipliers)
        result = panels.like(multipliers)
        result[order] = multipliers
        return result

    cost = SPARSE_FLOP * 8 * matrix.nnz
    return Operator(
        "sweeps", coordinates, product, dual, cost, power=2, compiled=True, single=True, ceiling=1.0
    )
