"""Moves the ghost rows of panels between ranks, through PETSc star forests."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from distnull.kernels import panels


class Halo:
    """The rows of a panel that this rank reads but does not own. Every method is collective."""

    def __init__(self, comm: Any, ghosts: np.ndarray, offsets: np.ndarray, slots: np.ndarray) -> None:
        """``ghosts`` are sorted global row numbers, and ``slots`` their rows in this rank's work panels."""
        self._profile, self._ghosts = comm.profile, len(ghosts)
        cuts = np.searchsorted(ghosts, offsets)
        owners = np.repeat(np.arange(comm.size), np.diff(cuts))
        places = ghosts - offsets[owners]
        self._fetch = _forest(comm, int(np.diff(offsets)[comm.rank]), slots, owners, places)
        # PETSc cannot add float32 rows in a float64 build, so sums travel back by a plain copy.
        requests = np.column_stack([np.full(len(ghosts), comm.rank), slots, places]).astype(np.int32)
        asked = comm.route(requests.ravel(), 3 * cuts[:-1], 3 * cuts[1:]).reshape(-1, 3)
        self._return = _forest(comm, int(slots.max(initial=-1)) + 1, None, asked[:, 0], asked[:, 1])
        self._returned_rows = asked[:, 2].copy()
        self._owners, self._readers = int(np.count_nonzero(np.diff(cuts))), len(np.unique(asked[:, 0]))

    def fetch(self, owned: np.ndarray, work: np.ndarray) -> None:
        """Fill the ghosts' slots in ``work``."""
        self._copy(self._fetch, owned, work, self._readers, len(self._returned_rows))

    def add_back(self, work: np.ndarray, owned: np.ndarray) -> None:
        """Add the ghosts' slots in ``work`` to their owners' rows."""
        returned = panels.like(work, len(self._returned_rows))
        self._copy(self._return, work, returned, self._owners, self._ghosts)
        panels.add_rows(self._returned_rows, returned, owned)

    def close(self) -> None:
        """Sooner than the communicator would."""
        self._fetch.destroy()
        self._return.destroy()
        self._returned_rows = self._returned_rows[:0].copy()

    def _copy(self, forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray, peers: int, sent: int) -> None:
        row_bytes = roots.shape[1] * roots.itemsize
        with self._profile.phase("ghost_exchange"):
            forest.bcastBegin(_ROW_TYPES[row_bytes], roots, leaves, MPI.REPLACE)
            forest.bcastEnd(_ROW_TYPES[row_bytes], roots, leaves, MPI.REPLACE)
        self._profile.counts.update(messages=peers, bytes=sent * row_bytes)


def _forest(
    comm: Any, roots: int, leaves: np.ndarray | None, ranks: np.ndarray, places: np.ndarray
) -> PETSc.SF:
    forest = comm.hold(PETSc.SF().create(comm.mpi))
    remote = np.column_stack([ranks, places]).astype(PETSc.IntType).ravel()
    forest.setGraph(roots, None if leaves is None else leaves.astype(PETSc.IntType), remote)
    forest.setUp()
    return forest


_ROW_TYPES = {8: MPI.DOUBLE, panels.CACHE_LINE: MPI.DOUBLE.Create_contiguous(panels.DOUBLE_WIDTH).Commit()}
