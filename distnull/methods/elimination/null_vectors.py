"""The null vectors of all pivots, as products that need not store them. One process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distnull.kernels.elimination import ADJOINT, FORWARD, Triangle


@dataclass(frozen=True)
class NullVectors:
    """The first columns of a triangle's inverse, Z. Row j of Z is at ``position[j]``.

    With a dense core the null vectors are Z [I 0; 0 K; 0 I], where K does not touch the first ``untouched``.
    The rows of that second factor are their *coordinates*.
    """

    triangle: Triangle
    position: np.ndarray
    free_columns: np.ndarray  # where each vector has its 1
    untouched: int = 0

    @property
    def core_rank(self) -> int:
        """The rows of K."""
        return self.triangle.free - len(self.free_columns)

    def height(self, count: int) -> int:
        """The leading coordinates in which that many leading vectors lie."""
        return count + self.core_rank * (count > self.untouched)

    def ones(self, start: int, stop: int) -> np.ndarray:
        """The coordinates at which those vectors have their 1."""
        numbers = np.arange(start, stop)
        return numbers + self.core_rank * (numbers >= self.untouched)

    def times(self, block: np.ndarray, threads: int, out: np.ndarray | None = None) -> np.ndarray:
        """The leading columns of Z times a block."""
        at = np.arange(len(block))
        return self.triangle.solve(FORWARD, block, at, self.position, out=out, threads=threads)

    def gram_times(self, block: np.ndarray, at: np.ndarray, threads: int) -> np.ndarray:
        """The leading rows of ZᴴZ times a block that is zero outside the ascending rows ``at``."""
        return self.triangle.solve(FORWARD + ADJOINT, block, at, np.arange(at[-1] + 1), threads=threads)
