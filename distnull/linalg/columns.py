"""The columns that one rank's rows touch, so that no rank needs an array with an entry for every column."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.kernels import panels
from distnull.parallel.comm import Communicator


class LocalColumns:
    """The columns that this rank owns, and its ghosts: those that it reads from other ranks.

    They are numbered in their global order, which keeps sorted rows sorted. All but ``renumbered`` is
    collective.
    """

    def __init__(self, comm: Communicator, local: sp.csr_array, offsets: np.ndarray) -> None:
        first, last = offsets[comm.rank : comm.rank + 2].tolist()
        self.comm, self.owned, self._first = comm, last - first, first
        self.ghosts = np.zeros(0, np.int64)
        self._halo, self._own = None, slice(0, self.owned)
        if comm.size > 1:
            from distnull.parallel.halo import Halo

            touched = (
                np.flatnonzero(np.bincount(local.indices)) if _narrow(local) else np.unique(local.indices)
            )
            self.ghosts = touched[(touched < first) | (touched >= last)].astype(np.int64)
            before = int(np.searchsorted(self.ghosts, first))
            self._own = slice(before, before + self.owned)
            slots = np.arange(len(self.ghosts)) + self.owned * (self.ghosts >= last)
            self._halo = Halo(comm, self.ghosts, offsets, slots)

    @property
    def numbers(self) -> np.ndarray:
        """The global number of each local column."""
        return np.insert(self.ghosts, self._own.start, np.arange(self._first, self._first + self.owned))

    def renumbered(self, local: sp.csr_array) -> sp.csr_array:
        """The rows with local column numbers. They share their values with ``local``."""
        shape = local.shape[0], self.owned + len(self.ghosts)
        indices = local.indices if shape == local.shape else positions(self.numbers, local)
        return sp.csr_array((local.data, indices, local.indptr), shape)

    def extended(self, panel: np.ndarray) -> np.ndarray:
        """From a panel with a row for each owned column, one with a row for each local column."""
        if self._halo is None:
            return panel
        whole = panels.like(panel, self.owned + len(self.ghosts))
        whole[self._own] = panel
        self._halo.fetch(panel, whole)
        return whole

    def fold(self, whole: np.ndarray, out: np.ndarray) -> None:
        """The transpose of ``extended``: out = the owned rows, plus what other ranks hold for them."""
        out[...] = whole[self._own]
        if self._halo is not None:
            self._halo.add_back(whole, out)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """``extended`` for one vector."""
        return self.extended(np.array(values, np.float64).reshape(-1, 1))[:, 0]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """``fold`` for one vector."""
        out = np.empty((self.owned, 1))
        self.fold(np.array(values, np.float64).reshape(-1, 1), out)
        return out[:, 0]

    def close(self) -> None:
        if self._halo is not None:
            self._halo.close()


def positions(numbers: np.ndarray, local: sp.csr_array) -> np.ndarray:
    """Where each entry's column stands in the ascending ``numbers``."""
    if not _narrow(local):
        return np.searchsorted(numbers, local.indices)
    table = np.zeros(local.shape[1], local.indices.dtype)
    table[numbers] = np.arange(len(numbers))
    return table[local.indices]


def _narrow(local: sp.csr_array) -> bool:
    """Whether a table of all columns is no larger than the rows themselves. It then saves a sort."""
    return bool(local.shape[1] <= local.nnz)
