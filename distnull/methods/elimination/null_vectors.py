"""The null vectors of all pivots, as products that need not store them. One process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from distnull.kernels.elimination import ADJOINT, FORWARD, Triangle


@dataclass(frozen=True)
class NullVectors:
    """Z, as the first columns of a triangle's inverse. Row j of Z is at ``position[j]``.

    With a dense ``coupling`` K, those columns are multiplied by [I 0; 0 I; 0 K]. The vectors that K touches
    come last, so that work on the leading ones does without it.
    """

    triangle: Triangle
    position: np.ndarray
    free_columns: np.ndarray  # where each vector has its 1
    coupling: np.ndarray | None = None

    def times(self, block: np.ndarray, threads: int, out: np.ndarray | None = None) -> np.ndarray:
        """The leading columns of Z times a block."""
        source, at = self._coupled(block, 0)
        return self.triangle.solve(FORWARD, source, at, self.position, out=out, threads=threads)

    def gram_times(self, block: np.ndarray, first: int, threads: int) -> np.ndarray:
        """The leading rows of ZᴴZ times a block that begins at row ``first``."""
        (source, at), stop = self._coupled(block, first), first + len(block)
        wanted = np.concatenate([np.arange(first), at])
        image = self.triangle.solve(FORWARD + ADJOINT, source, at, wanted, threads=threads)
        if len(image) > stop:
            span, part = self._part(0, stop)
            image[span] += la.get_blas_funcs("gemm", (image,))(1.0, part, image[stop:], trans_a=2)
        return np.asfortranarray(image[:stop])

    def _coupled(self, block: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand sides for the triangle, and their rows."""
        stop, count = first + len(block), len(self.free_columns)
        if self.coupling is None or stop <= count - self.coupling.shape[1] or not block.size:
            return block, np.arange(first, stop)
        span, part = self._part(first, stop)
        pivots = la.get_blas_funcs("gemm", (part,))(1.0, part, block[span.start - first :])
        return np.hstack([block.T, pivots.T]).T, np.r_[first:stop, count : self.triangle.free]

    def _part(self, first: int, stop: int) -> tuple[slice, np.ndarray]:
        """Those of the vectors ``first:stop`` that K touches, and its columns for them."""
        assert self.coupling is not None
        untouched = len(self.free_columns) - self.coupling.shape[1]
        first = max(first, untouched)
        return slice(first, stop), self.coupling[:, first - untouched : stop - untouched]
