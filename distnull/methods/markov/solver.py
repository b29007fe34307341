"""Solves with an M-matrix in one process, by BiCGStab with the cheapest preconditioner that converges."""

from __future__ import annotations

import math
from collections.abc import Generator
from enum import IntEnum
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Dominance
from distnull.kernels import panels
from distnull.kernels.csr import Csr, CsrView
from distnull.linalg import multigrid
from distnull.linalg.bicgstab import VECTOR_COST, Excess, Patience, System, bicgstab
from distnull.linalg.matrix import PanelProduct
from distnull.methods.markov.root_work import Done, Work
from distnull.parallel.comm import Communicator

T = TypeVar("T")


class Preconditioner(IntEnum):
    JACOBI = 0
    GAUSS_SEIDEL = 1
    MULTIGRID = 2


# By a graph's depth: from here it is like a mesh, and from here so long that only multigrid is quick.
MESH_DEPTH = 20
LONG_DEPTH = 160
_SAMPLES = 64
# Before a stronger preconditioner, each gets about the steps that making that one costs.
_PATIENCE = {
    Preconditioner.JACOBI: Patience(15, 40),
    Preconditioner.GAUSS_SEIDEL: Patience(100, 100),
    Preconditioner.MULTIGRID: Patience(30, 150),
}
_LAST_PATIENCE = Patience(500, 10_000)
# An excess below this is round-off, which no preconditioner mends.
_ATTAINED = 4
# Makes the coarsest level of a singular matrix regular.
_SHIFT = 1e-10
# The residual of Bz = 1 that costs the proof's bound no more than that share.
_ROUGH = 0.2
# In dense flops: for an entry in a product with one vector, and in Python for a step.
ENTRY_COST = 40
_CALL_COST = 4e6


def typical_depth(parents: np.ndarray) -> int:
    """Of a breadth-first forest, up to ``LONG_DEPTH``: the steps in which news crosses the graph."""
    vertices = np.linspace(0, len(parents) - 1, _SAMPLES).astype(int)
    for depth in range(LONG_DEPTH):
        if np.mean(parents[vertices] == vertices) > 0.5:
            return depth
        vertices = parents[vertices]
    return LONG_DEPTH


def with_entries(matrix: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    starts = np.zeros(len(kept) + 1, matrix.indptr.dtype)
    np.cumsum(kept, out=starts[1:])
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], starts[matrix.indptr]), matrix.shape)


def with_short_indices(matrix: sp.csr_array) -> sp.csr_array:
    """PyAMG takes no others, nor do the graph algorithms of some releases of SciPy."""
    if matrix.nnz >= 2**31:
        return matrix
    indices, starts = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, starts), matrix.shape)


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


class MMatrixSolver:
    """For B, which is ``matrix`` without the rows and columns that are ``struck`` out.

    Vectors keep their full length, and are zero there. ``matrix`` has a positive diagonal outside them.
    """

    def __init__(
        self, matrix: sp.csr_array, struck: np.ndarray, depth: int, rows_sum_to_zero: bool, spare_bytes: int
    ) -> None:
        self._matrix, self._kernel, self._struck = matrix, CsrView(matrix), np.flatnonzero(struck)
        self._is_struck, self._rows_sum_to_zero = struck, rows_sum_to_zero
        self._diagonal = np.where(struck, 1.0, matrix.diagonal())[:, None]
        self._allows_multigrid = depth >= MESH_DEPTH and multigrid.BYTES_PER_ENTRY * matrix.nnz < spare_bytes
        self._level = Preconditioner(depth >= MESH_DEPTH)
        if depth >= LONG_DEPTH and self._has_stronger():
            self._level = Preconditioner.MULTIGRID
        self._triangles: tuple[Csr, Csr] | None = None
        self._cycles: dict[bool, multigrid.Multigrid] = {}  # by whether they are for Bᵀ
        self._precondition: PanelProduct = self._jacobi

    def solve(
        self, target: np.ndarray | None, x: np.ndarray, excess: Excess, transposed: bool = False
    ) -> Work[bool]:
        """Improve the panel ``x`` as ``bicgstab`` does, and return whether that succeeded."""
        shadow = panels.like(x)
        np.random.default_rng(0).standard_normal(out=shadow)
        for panel in (x,) if target is None else (x, target):
            panel[self._struck] = 0
        while True:
            cost = yield from self._prepare(transposed, x.shape[1])
            system = System(Communicator(), partial(self._multiply, transposed), self._precondition)
            is_last = self._level != Preconditioner.MULTIGRID and not self._has_stronger()
            steps = bicgstab(
                system, target, x, shadow, excess, _LAST_PATIENCE if is_last else _PATIENCE[self._level]
            )
            left = yield from _each_as(Done(cost, x.shape[1]), steps)
            if left < _ATTAINED or not self._has_stronger():
                return left < _ATTAINED
            self._level = Preconditioner(self._level + 1)

    def dominance(self, pivot_rows: np.ndarray, shape: tuple[int, int]) -> Work[Dominance | None]:
        """For a matrix of that shape, in whose ``pivot_rows`` the rows of B lie."""
        ones = panels.pack(np.ones((len(self._diagonal), 1)))
        x, weights = panels.zeros_like(ones), []
        # If B is symmetric, the first solution is the second too.
        for transposed in (False, True):
            if not transposed or self._largest_residual(ones, x) > 2 * _ROUGH:
                x.fill(0)
                if not (
                    yield from self.solve(ones, x, lambda rest, _: np.abs(rest).max(0) / _ROUGH, transposed)
                ):
                    return None
            weights.append(x[:, 0].copy())
        columns, left = np.flatnonzero(~self._is_struck), np.zeros(shape[0])
        left[pivot_rows[columns]] = weights[1][columns]
        return Dominance(pivot_rows[columns], columns, weights[0][: shape[1]], left)

    def precondition(self, x: np.ndarray, out: np.ndarray) -> None:
        """As in the latest solve. Overwrites ``x`` where B is struck out."""
        x[self._struck] = 0
        self._precondition(x, out)

    def _largest_residual(self, target: np.ndarray, x: np.ndarray) -> float:
        """With Bᵀ."""
        image = panels.like(x)
        self._multiply(True, x, image)
        return float(np.abs(image - target).max())

    def _has_stronger(self) -> bool:
        if self._level == Preconditioner.GAUSS_SEIDEL:
            return self._allows_multigrid and multigrid.is_available()
        return self._level == Preconditioner.JACOBI

    def _prepare(self, transposed: bool, width: int) -> Work[float]:
        """Set the preconditioner, and return the cost of a step."""
        product = ENTRY_COST * self._matrix.nnz * math.sqrt(width)
        cost = _CALL_COST + 2 * product + VECTOR_COST * len(self._diagonal) * width
        if self._level == Preconditioner.MULTIGRID and not self._cycles:
            yield from self._build_multigrid()
        if self._level == Preconditioner.MULTIGRID:
            self._precondition = partial(self._cycle, transposed)
            return cost + 2 * width * next(iter(self._cycles.values())).cost
        if self._level == Preconditioner.JACOBI:
            return cost
        if self._triangles is None:
            matrix = self._decoupled()
            above = matrix.indices - entry_rows(matrix)
            lower, upper = with_entries(matrix, above <= 0).T.tocsr(), with_entries(matrix, above >= 0)
            self._triangles = Csr.triangular(lower), Csr.triangular(upper)
            yield Done(30 * ENTRY_COST * matrix.nnz)
        first, second = self._triangles[:: -1 if transposed else 1]
        self._precondition = partial(self._gauss_seidel, first, second)
        return cost + 4 * product

    def _build_multigrid(self) -> Work[None]:
        """Its interpolation keeps constants, so it is made for the side on which they are nearly null."""
        self._triangles, matrix = None, with_short_indices(self._decoupled(_SHIFT))
        building = multigrid.build(matrix if self._rows_sum_to_zero else matrix.T.tocsr())
        try:
            while True:
                yield Done(next(building))
        except StopIteration as end:
            if end.value is None:
                self._level, self._allows_multigrid = Preconditioner.GAUSS_SEIDEL, False
            else:
                self._cycles[not self._rows_sum_to_zero] = end.value

    def _decoupled(self, shift: float = 0.0) -> sp.csr_array:
        """B, with the identity where it was struck out."""
        matrix, struck = self._matrix, self._is_struck
        rows = entry_rows(matrix)
        kept = (rows == matrix.indices) | ~(struck[rows] | struck[matrix.indices])
        result = with_entries(matrix, kept)
        result.data[(rows == matrix.indices)[kept]] = (1 + shift) * self._diagonal[:, 0]
        return result

    def _multiply(self, transposed: bool, x: np.ndarray, out: np.ndarray) -> None:
        (self._kernel.backward if transposed else self._kernel.forward)(x, out)
        out[self._struck] = 0

    def _jacobi(self, x: np.ndarray, out: np.ndarray) -> None:
        np.divide(x, self._diagonal, out=out)

    def _gauss_seidel(self, first: Csr, second: Csr, x: np.ndarray, out: np.ndarray) -> None:
        out[...] = x
        first.solve_lower(out)
        out *= self._diagonal
        second.solve_upper(out)

    def _cycle(self, transposed: bool, x: np.ndarray, out: np.ndarray) -> None:
        if transposed not in self._cycles:
            self._cycles[transposed] = self._cycles[not transposed].transposed()
        self._cycles[transposed](x, out)
        out[self._struck] = 0


def _each_as(done: Done, steps: Generator[None, None, T]) -> Work[T]:
    try:
        while True:
            next(steps)
            yield done
    except StopIteration as end:
        return end.value
