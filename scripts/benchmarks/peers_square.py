"""A peer for the stationary state of a square matrix."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from benchmarks.cases import Case


def bicgstab(matrix: Any, case: Case) -> Any:
    """SciPy's, with a diagonal preconditioner, for x - A⁻¹Ax from a random x. It is told the nullity."""
    from scipy.sparse import linalg

    n, diagonal = matrix.shape[0], matrix.diagonal()
    jacobi = sp.diags(1 / np.where(diagonal == 0, diagonal.mean(), diagonal))
    # SciPy 1.12 renamed it.
    relative = "rtol" if "rtol" in inspect.signature(linalg.bicgstab).parameters else "tol"
    block = np.random.default_rng(0).random((case.nullity, n)).astype(matrix.dtype)
    for x in block:
        goal = 0.1 * np.finfo(float).eps * n * np.abs(diagonal).max()
        x -= linalg.bicgstab(matrix, matrix @ x, M=jacobi, atol=goal, maxiter=5000, **{relative: 0})[0]
    return la.qr(block.T, mode="economic", check_finite=False)[0]
