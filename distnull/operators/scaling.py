"""Bounded equilibration: the paper's inner and outer preconditioners, with diagonal P."""

from __future__ import annotations

from contextlib import closing

import numpy as np
import scipy.sparse as sp

from distnull.linalg.columns import LocalColumns
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator

# More sweeps gain little and drive the factors apart.
_SWEEPS = 2


def scale_limit(rcond: float, psd: bool) -> float:
    """How far apart the factors may lie, so that whatever is null for A still looks null after scaling."""
    invisible = 1e-7 if psd else 1e-5
    return float(np.clip(np.sqrt(invisible / max(rcond, 1e-300)), 1, 1e4))


def scaled(
    rows: RowBlock, column_offsets: np.ndarray, limit: float, psd: bool
) -> tuple[RowBlock, np.ndarray, np.ndarray]:
    """R A C, and the diagonals of R and C for the rows and columns that this rank owns. Collective."""
    local = rows.local
    with closing(LocalColumns(rows.comm, local, column_offsets)) as columns:
        compact = columns.renumbered(local)
        row_scale, column_scale = (
            _unit_diagonal(rows, limit) if psd else _equilibrate(compact, columns, limit)
        )
        values = local.data * columns.spread(column_scale)[compact.indices]
    values *= np.repeat(row_scale, np.diff(local.indptr))
    result = rows.with_local(sp.csr_array((values, local.indices, local.indptr), local.shape))
    return result, row_scale, column_scale


def _equilibrate(local: sp.csr_array, columns: LocalColumns, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Factors that even out the 2-norms of rows and columns."""
    squares = sp.csr_array((local.data**2, local.indices, local.indptr), local.shape)
    column_scale = np.ones(columns.owned)
    for _ in range(_SWEEPS):
        row_scale = _bounded(columns.comm, np.sqrt(squares @ columns.spread(column_scale**2)), limit)
        column_scale = _bounded(columns.comm, np.sqrt(columns.totals(squares.T @ row_scale**2)), limit)
    return row_scale, column_scale


def _unit_diagonal(rows: RowBlock, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """For a semi-definite matrix, which stays symmetric. Its rows and columns have one layout."""
    scale = _bounded(rows.comm, np.sqrt(np.abs(rows.diagonal())), limit)
    return scale, scale


def _bounded(comm: Communicator, norms: np.ndarray, limit: float) -> np.ndarray:
    """Factors in [1, limit]. The bound keeps a row or column of round-off negligible."""
    largest = comm.max(norms.max(initial=0)) or 1.0
    return largest / np.maximum(norms, largest / limit)
