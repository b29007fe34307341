"""Drops the zero rows and columns of a matrix whose rows are spread over the ranks."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from distnull.linalg.columns import LocalColumns, positions
from distnull.linalg.rows import RowBlock


@dataclass(frozen=True)
class Selection:
    """The rows and columns that remain, as one rank sees them. Making one is collective."""

    rows: np.ndarray  # the local numbers of this rank's rows, in their new order
    used: np.ndarray  # for each column that this rank owns, whether it remains
    row_offsets: np.ndarray
    column_offsets: np.ndarray
    # Global numbers of the columns that this rank touches, before and after. None if they do not change.
    renumbering: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def everything(cls, rows: RowBlock, offsets: np.ndarray) -> Selection:
        height, width = (np.diff(layout)[rows.comm.rank] for layout in (rows.offsets, offsets))
        return cls(np.arange(height), np.ones(width, bool), rows.offsets, offsets)

    @classmethod
    def nonzero(cls, rows: RowBlock, offsets: np.ndarray, symmetric: bool) -> Selection:
        """With ``symmetric``, a row stays or goes with its column, and both must have one layout."""
        comm, local = rows.comm, rows.local
        filled = np.diff(local.indptr) > 0
        with closing(LocalColumns(comm, local, offsets)) as columns:
            numbers = columns.numbers
            seen = np.zeros(len(numbers))
            seen[columns.renumbered(local).indices] = 1
            used = columns.totals(seen) > 0
            if symmetric:
                filled = used = used | filled
            remaining, renumbering = comm.offsets(int(used.sum())), None
            if remaining[-1] < offsets[-1]:
                renumbering = (
                    numbers,
                    columns.spread(remaining[comm.rank] + np.cumsum(used) - 1).astype(np.int64),
                )
        return cls(np.flatnonzero(filled), used, comm.offsets(int(filled.sum())), remaining, renumbering)

    @property
    def is_square(self) -> bool:
        return bool(self.row_offsets[-1] == self.column_offsets[-1])

    def apply(self, local: sp.csr_array, factor: float) -> sp.csr_array:
        """What remains of this rank's rows, times ``factor``. Not collective."""
        indices = local.indices
        if self.renumbering is not None:
            indices = self.renumbering[1][positions(self.renumbering[0], local)]
        shape = local.shape[0], int(self.column_offsets[-1])
        result = sp.csr_array((local.data * factor, indices, local.indptr), shape)
        return result if np.array_equal(self.rows, np.arange(shape[0])) else result[self.rows]
