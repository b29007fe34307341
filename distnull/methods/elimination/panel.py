"""Chooses the pivots of one panel of dense rows, and eliminates within it. One process."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from distnull.kernels import elimination as kernels
from distnull.methods.elimination.core import copy_by_tiles


class PanelFactors(NamedTuple):
    """rows[taken][:, order] = lower · upper. The diagonal of ``lower`` counts as 1."""

    taken: np.ndarray
    order: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def factor(rows: np.ndarray, weights: np.ndarray, tolerance: float) -> PanelFactors:
    """Take the row that is farthest from those taken, until none is farther than ``tolerance``.

    The Gram matrix decides that, so the tolerance must be well above √eps times the longest row. Partial
    pivoting then picks the columns, comparing squares times their ``weights``.
    """
    rank_update = la.get_blas_funcs("herk" if rows.dtype.kind == "c" else "syrk", (rows,))
    pstrf, getrf = la.get_lapack_funcs(("pstrf", "getrf"), (rows,))
    _, ranking, count, _ = pstrf(rank_update(1.0, rows), tol=tolerance**2, overwrite_a=True)
    taken = ranking[: min(count, rows.shape[1])] - 1
    # Powers of two scale without round-off.
    scale = 2.0 ** np.rint(np.log2(weights) / 2)
    upper = np.empty((len(taken), rows.shape[1]), rows.dtype)
    copy_by_tiles(rows.T.take(taken, axis=1).T, upper)
    upper *= scale
    packed, swaps, _ = getrf(upper.T, overwrite_a=True)
    order = np.arange(rows.shape[1])
    for step, other in enumerate(swaps):
        order[step], order[other] = order[other], order[step]
    upper, corner = packed.T, packed.T[:, : len(taken)]
    pivots = corner.diagonal().copy()
    lower = corner / pivots
    corner[...] = np.triu(corner, 1) + np.eye(len(taken))
    upper *= pivots[:, None]
    upper /= scale[order]
    return PanelFactors(taken, order, lower, upper)


def factor_whole(rows: np.ndarray, weights: np.ndarray, tolerance: float, one: float) -> PanelFactors:
    """By complete pivoting that prefers entries of size ``one``. It is slower, and keeps whole numbers."""
    work = np.empty(rows.shape, rows.dtype)
    copy_by_tiles(rows, work)
    taken, columns, lower = kernels.eliminate_rows(work, weights, one, tolerance)
    count, order = len(taken), np.arange(rows.shape[1])
    vacated = columns[columns >= count]
    order[vacated], order[:count] = np.setdiff1d(order[:count], columns), columns
    upper, moved = work[taken], np.r_[:count, vacated]
    upper[:, moved] = upper[:, order[moved]]
    return PanelFactors(taken, order, lower, upper)
