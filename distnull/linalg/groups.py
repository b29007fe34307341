"""Spreads the columns of a block over groups of ranks, and over threads within a rank."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from distnull.kernels import panels
from distnull.linalg import blocks, tiles
from distnull.parallel.comm import Communicator, even_offsets

T = TypeVar("T")


class Layout(NamedTuple):
    """Row ownership of one vector space: over all ranks, and over the ranks of a group."""

    world: np.ndarray
    group: np.ndarray


class ColumnGroups:
    """``count`` equal groups of ranks. Each takes all rows of some columns. Every method is collective."""

    def __init__(self, comm: Communicator, count: int = 1, threads: int = 1) -> None:
        self.comm, self.count = comm, count
        self._size = comm.size // count
        self.group = comm.split(comm.rank // self._size) if count > 1 else comm
        # Threads would interleave a group's messages.
        self.threads = threads if self._size == 1 else 1
        self._known_tilings: dict[tuple[int, bytes, bytes], tuple[tiles.Tiling, tiles.Tiling]] = {}

    def each(self, work: Callable[[T], object], items: Sequence[T], threaded: bool) -> None:
        with self.comm.profile.phase("products"):
            if threaded and self.threads > 1 and len(items) > 1:
                self._in_threads(work, items)
            else:
                for item in items:
                    work(item)

    def scatter(self, block: np.ndarray, layout: Layout) -> np.ndarray:
        """This group's columns of ``block``, with rows laid out over the group."""
        if self.count == 1:
            return block
        local = self.local_block(block.shape[1], layout)
        world, group = self._tilings(block.shape[1], layout)
        tiles.move(self.comm, np.asfortranarray(block, np.float64), world, local, group)
        return local

    def gather(self, local: np.ndarray, layout: Layout, out: np.ndarray) -> None:
        """The reverse of ``scatter``."""
        if self.count > 1:
            world, group = self._tilings(out.shape[1], layout)
            arrived = blocks.empty(*out.shape) if blocks.is_single(out) else out
            tiles.move(self.comm, local, group, arrived, world)
            local = arrived
        if local is not out:
            out[...] = local

    def local_block(self, columns: int, layout: Layout) -> np.ndarray:
        """Room for this rank's part of a scattered block."""
        rows = np.diff(layout.group)[self.group.rank]
        return blocks.empty(rows, np.diff(self._shares(columns))[self.comm.rank // self._size])

    def _in_threads(self, work: Callable[[T], object], items: Sequence[T]) -> None:
        """Each thread, this one included, takes the next item until none is left."""
        waiting = deque(items)

        def run() -> None:
            try:
                while True:
                    try:
                        item = waiting.popleft()
                    except IndexError:
                        return
                    work(item)
            finally:
                waiting.clear()

        helpers = [self._pool.submit(run) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            run()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        pool = ThreadPoolExecutor(self.threads - 1)
        self.comm.on_close(pool.shutdown)
        return pool

    def _shares(self, columns: int) -> np.ndarray:
        panel_count = -(-columns // panels.DOUBLE_WIDTH)
        return np.minimum(even_offsets(panel_count, self.count) * panels.DOUBLE_WIDTH, columns)

    def _tilings(self, columns: int, layout: Layout) -> tuple[tiles.Tiling, tiles.Tiling]:
        """What each rank gets of this rank's rows of a block, and of its part of the scattered block."""
        key = columns, layout.world.tobytes(), layout.group.tobytes()
        if key not in self._known_tilings:
            group, member = np.divmod(np.arange(self.comm.size), self._size)
            world_rows, group_rows = _ranges(layout.world), _ranges(layout.group)[member]
            shares = _ranges(self._shares(columns))[group]
            width = int(np.diff(shares[self.comm.rank])[0])

            def tiling(own: np.ndarray, theirs: np.ndarray, width: int, spans: np.ndarray) -> tiles.Tiling:
                first, last = own[self.comm.rank].tolist()
                rows = np.clip(theirs, first, last) - first
                return tiles.Tiling(self.comm, (last - first, width), rows, spans)

            self._known_tilings[key] = (
                tiling(world_rows, group_rows, columns, shares),
                tiling(group_rows, world_rows, width, np.tile([0, width], (self.comm.size, 1))),
            )
        return self._known_tilings[key]


def _ranges(offsets: np.ndarray) -> np.ndarray:
    return np.column_stack([offsets[:-1], offsets[1:]])
