"""The question that the methods and the certificate are given. Nothing changes it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.parallel.comm import Communicator

EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Problem:
    """``matrix`` is the user's A times ``unit``, real, and without its zero rows and columns."""

    matrix: Matrix
    unit: float
    rcond: float
    is_complex: bool = False
    row_order: np.ndarray | None = None  # if this rank's rows are shuffled, where each came from
    eps: float = EPS  # of the user's entries
    entry_roundoff: float = 0.0  # relative, if the entries had to be rounded to float64
    product_roundoff: float = EPS  # relative, and larger if a matrix-free operator computes in float32
    # Measuring these gives another Problem.
    norm: float = math.nan  # ‖A‖₂, from below
    norm_bound: float = math.inf  # ‖A‖₂, from above

    @property
    def comm(self) -> Communicator:
        return self.matrix.comm

    @property
    def stored(self) -> SparseMatrix:
        """The matrix, for a caller who knows that it has entries."""
        assert isinstance(self.matrix, SparseMatrix)
        return self.matrix

    @property
    def is_stored(self) -> bool:
        return isinstance(self.matrix, SparseMatrix)

    @property
    def parts(self) -> int:
        """Real numbers in one of the user's."""
        return 2 if self.is_complex else 1

    @property
    def threshold(self) -> float:
        return self.rcond * self.norm

    @property
    def gap_threshold(self) -> float:
        """The least singular value that is clearly not null. Below eps, round-off decides, not rcond."""
        return 10 * max(self.rcond, self.product_roundoff) * self.norm

    @property
    def accuracy(self) -> float:
        """What the methods aim at for ‖AV‖/‖A‖ in the Frobenius norm: an SVD's accuracy, whatever rcond."""
        roundoff = self.product_roundoff
        return 0.9 * max(min(self.rcond, roundoff * max(self.matrix.shape)), roundoff)

    @property
    def target(self) -> float:
        """The ‖AV‖ at which refinement stops. Entries that were rounded to float32 leave no exact zeros."""
        rounding = min(0.9 * self.rcond, self.eps * math.sqrt(self.matrix.shape[1]))
        return max(self.accuracy, rounding) * self.norm
