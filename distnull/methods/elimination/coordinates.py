"""The coordinates Y of the finished vectors V = Z Y, and how the ranks share blocks of them.

Y is made of V's rows at the columns that peeling left free. Every method but the readers is collective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distnull.kernels.elimination import LANES
from distnull.methods.elimination.core import in_fortran_order
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.methods.elimination.peeling import inverse_permutation
from distnull.parallel.comm import Communicator, even_offsets

# A copy of Y is kept up to this share of V, and at this size in any case. Beyond, it is read from V.
_MOST_COPIED = 1 / 8
_SMALL_COPY = 2**22
# That is, unless a rank would have this many times its share of the rows.
_MOST_IMBALANCE = 1.25
# Adding and subtracting this clears all entries below 1e-12, whose products would underflow slowly.
_FLUSH = 2.0**-16


def copied_entries(null_vectors: NullVectors, offsets: np.ndarray) -> int:
    """Of the copy of Y, on all ranks together. It is 0 where Y is read from V."""
    count = len(null_vectors.free_columns)
    entries = count**2 // 2 + null_vectors.core_rank * (count - null_vectors.untouched)
    if not null_vectors.core_rank or entries <= max(_SMALL_COPY, _MOST_COPIED * offsets[-1] * count):
        return entries
    shares = np.histogram(_rows_of_basis(null_vectors), offsets)[0]
    return entries if shares.max() > _MOST_IMBALANCE * shares.mean() else 0


class Coordinates:
    """A block *by rows* has this rank's rows ``own``, in C order. One *by columns* has its ``shares``."""

    def __init__(
        self,
        comm: Communicator,
        null_vectors: NullVectors,
        offsets: np.ndarray,
        width: int,
        vectors: Callable[[int, int], np.ndarray],
    ) -> None:
        """``vectors`` gives this rank's rows of a run of V's columns, and ``offsets`` says which rows."""
        self._comm, self._null_vectors, self._width, self._vectors = comm, null_vectors, width, vectors
        self._is_copy = bool(copied_entries(null_vectors, offsets))
        rows = _rows_of_basis(null_vectors)
        holders = np.searchsorted(offsets, rows, "right") - 1
        owners = np.arange(len(rows)) % comm.size if self._is_copy else holders
        self._members = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        self.own, self._held = self._members[comm.rank], np.flatnonzero(holders == comm.rank)
        self._held_rows = rows[self._held] - offsets[comm.rank]
        self.single = np.dtype(np.complex64 if null_vectors.triangle.dtype.kind == "c" else np.float32)
        self._exact: dict[int, np.ndarray] = {}
        self._rough: dict[int, np.ndarray] = {}

    def resume(self, found: int) -> int:
        """Returns how many of the basis's ``found`` vectors have the triangular form of this work."""
        vectors, width = self._null_vectors, self._width
        done = min(found, len(vectors.free_columns)) // width * width
        for start in range(0, done, width):
            block = np.zeros((vectors.triangle.free, width), vectors.triangle.dtype)
            block[self._held] = self._vectors(start, start + width)[self._held_rows]
            block, height = self._comm.sum(block), vectors.height(start + width)
            corner = block[vectors.ones(start, start + width)]
            if block[height:].any() or np.tril(corner, -1).any() or not corner.diagonal().all():
                return start
            self.store(block[self.own[self.own < height]], start)
        return done

    def store(self, block: np.ndarray, start: int) -> None:
        if self._is_copy:
            self._exact[start] = in_fortran_order(block)
            self._rough[start] = self.rough(start, self._exact[start])

    def exact(self, start: int) -> np.ndarray:
        """This rank's rows of the finished block that begins there, without the zeros below it."""
        if self._is_copy:
            return self._exact[start]
        stop = start + self._width
        rows = self._held_rows[: np.searchsorted(self._held, self._null_vectors.height(stop))]
        return self._vectors(start, stop).T.take(rows, axis=1, mode="clip").T

    def rough(self, start: int, exact: np.ndarray | None = None) -> np.ndarray:
        """The same in single precision."""
        if start in self._rough:
            return self._rough[start]
        rough = (self.exact(start) if exact is None else exact).astype(self.single)
        parts = rough.T.view(np.float32)
        parts += _FLUSH
        parts -= _FLUSH
        return rough

    def shares(self, columns: int) -> np.ndarray:
        """Where each rank's columns start. A solve takes as long for one column as for ``LANES``."""
        return np.minimum(LANES * even_offsets(-(-columns // LANES), self._comm.size), columns)

    def by_rows(self, block: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return block if block.flags.c_contiguous else in_fortran_order(block.T).T
        rows = self._leading(len(block))
        pieces = self._comm.exchange([block.T.take(own, axis=1) for own in rows])
        count, width = len(rows[self._comm.rank]), self._comm.sum(block.shape[1])
        return in_fortran_order(np.concatenate(pieces).reshape(width, count)).T

    def by_columns(self, block: np.ndarray, height: int) -> np.ndarray:
        if self._comm.size == 1:
            return in_fortran_order(block)
        parts = np.split(block, self.shares(block.shape[1])[1:-1], axis=1)
        whole = np.empty((height, parts[self._comm.rank].shape[1]), block.dtype)
        for own, piece in zip(self._leading(height), self._comm.exchange(parts), strict=True):
            whole[own] = piece.reshape(len(own), whole.shape[1])
        return in_fortran_order(whole)

    def _leading(self, height: int) -> list[np.ndarray]:
        return [own[: np.searchsorted(own, height)] for own in self._members]


def _rows_of_basis(null_vectors: NullVectors) -> np.ndarray:
    return inverse_permutation(null_vectors.position)[: null_vectors.triangle.free]
