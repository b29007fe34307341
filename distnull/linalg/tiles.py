"""Moves rectangles of one block into those of another, in one all-to-all.

MPI's subarray types could do the packing, but took twice as long within a node.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from distnull.kernels import native


class Tiling:
    """One rectangle of a block for each rank. Making one is collective."""

    def __init__(self, comm: Any, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> None:
        """Rank r's rectangle spans ``rows[r]`` and ``columns[r]``, which are pairs of start and stop."""
        self.shape, self.own = shape, (slice(*rows[comm.rank]), slice(*columns[comm.rank]))
        self.is_long = comm.exceeds_a_message(8 * shape[0] * shape[1])
        self._tiles = np.ascontiguousarray(np.hstack([rows, columns]), np.int64)
        self._tiles[comm.rank] = 0  # a rank's own rectangle is copied directly
        heights, widths = np.diff(self._tiles)[:, ::2].T
        self.counts = heights * widths
        self._in_place = bool(np.all(heights[self.counts > 0] == shape[0]))
        self.starts = shape[0] * self._tiles[:, 2] if self._in_place else np.cumsum(self.counts) - self.counts

    def buffer(self, block: np.ndarray) -> np.ndarray:
        """Where MPI finds or leaves the rectangles: in the block itself, if they are whole columns."""
        assert block.shape == self.shape and block.flags.f_contiguous and block.dtype == np.float64
        return block.ravel(order="F") if self._in_place else np.empty(self.counts.sum())

    def copy(self, block: np.ndarray, buffer: np.ndarray, unpack: bool) -> None:
        if not self._in_place:
            native.copy_tiles(len(self._tiles), self._tiles, len(block), block, buffer, int(unpack))


def move(comm: Any, source: np.ndarray, sent: Tiling, target: np.ndarray, received: Tiling) -> None:
    """Collective."""
    with comm.profile.phase("ghost_exchange"):
        outgoing, incoming = sent.buffer(source), received.buffer(target)
        sent.copy(source, outgoing, unpack=False)
        target[received.own] = source[sent.own]
        comm.all_to_all(
            (outgoing, sent.starts, sent.counts),
            (incoming, received.starts, received.counts),
            sent.is_long or received.is_long,
        )
        received.copy(target, incoming, unpack=True)
