"""Classical algebraic multigrid from PyAMG, which is optional. In one process."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Generator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.errors import InputError, importing

_COARSEST = 200
# All levels together may have this many times the entries of the first.
_MOST_GROWTH = 10
# In dense flops, for each entry of a level: to coarsen it, and in a cycle.
_SETUP_COST = 3000
_CYCLE_COST = 200
BYTES_PER_ENTRY = 100


def is_available() -> bool:
    return obstacle() is None


@cache
def obstacle() -> str | None:
    """A release of PyAMG that does not suit NumPy or SciPy fails only when it is imported."""
    try:
        with importing(
            "PyAMG", "multigrid", "install the [multigrid] extra, in a release that suits this SciPy"
        ):
            import pyamg  # noqa: F401
    except InputError as error:
        return str(error)
    return None


def version() -> str | None:
    return str(sys.modules["pyamg"].__version__) if is_available() else None


class Level(NamedTuple):
    matrix: sp.csr_array
    interpolation: sp.csr_array


class Multigrid:
    def __init__(self, levels: list[Level], coarsest: sp.csr_array) -> None:
        self._levels, self._coarsest = levels, coarsest
        # Coarsening ends early on a diagonal matrix.
        self._inverse = (
            la.pinv(coarsest.toarray(), check_finite=False) if coarsest.shape[0] <= _COARSEST else None
        )
        self.cost = _CYCLE_COST * sum(level.matrix.nnz for level in levels)

    def transposed(self) -> Multigrid:
        levels = [Level(level.matrix.T.tocsr(), level.interpolation) for level in self._levels]
        return Multigrid(levels, self._coarsest.T.tocsr())

    def __call__(self, panel: np.ndarray, out: np.ndarray) -> None:
        for column, result in zip(panel.T, out.T, strict=True):
            result[...] = self._cycle(np.ascontiguousarray(column), 0) if column.any() else 0

    def _cycle(self, target: np.ndarray, depth: int) -> np.ndarray:
        from pyamg.relaxation.relaxation import gauss_seidel

        x = np.zeros_like(target)
        if depth == len(self._levels):
            if self._inverse is not None:
                return self._inverse @ target
            gauss_seidel(self._coarsest, x, target, sweep="symmetric")
            return x
        matrix, interpolation = self._levels[depth]
        gauss_seidel(matrix, x, target, sweep="forward")
        x += interpolation @ self._cycle(interpolation.T @ (target - matrix @ x), depth + 1)
        gauss_seidel(matrix, x, target, sweep="backward")
        return x


def build(matrix: sp.csr_array) -> Generator[float, None, Multigrid | None]:
    """For an M-matrix with 32-bit indices, whose rows sum to about zero.

    Yields the cost of each level. None if they fill up, as on a graph with no small separators.
    """
    from pyamg import ruge_stuben_solver

    levels, room = [], _MOST_GROWTH * matrix.nnz
    if room >= 2**31:
        return None
    # From any other format, PyAMG converts to the class of CSR that its release works with.
    matrix = matrix.tocoo()
    while matrix.shape[0] > _COARSEST:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Without the second pass, weights that vary take five times the steps.
            pair = ruge_stuben_solver(matrix, CF=("RS", {"second_pass": True}), max_levels=2).levels
        matrix = pair[0].A
        yield _SETUP_COST * matrix.nnz
        if len(pair) < 2 or not 0 < pair[1].A.shape[0] < matrix.shape[0]:
            break
        levels.append(Level(matrix, pair[0].P))
        matrix, room = pair[1].A, room - matrix.nnz
        if 2 * matrix.nnz > room or not np.isfinite(matrix.data).all():
            return None
    return Multigrid(levels, matrix)
