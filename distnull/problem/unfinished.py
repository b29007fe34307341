"""Work that has brought no null vector yet, which a checkpoint carries from one run to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np


class Work(NamedTuple):
    facts: dict[str, Any]  # fit for JSON, and the same on all ranks
    block: np.ndarray | None = None  # with the rows of the basis


Snapshot = Callable[[], Work | None]


class UnfinishedWork:
    """Pieces of work by name. ``stop`` is the exception that ends a run before its last checkpoint."""

    def __init__(self, stop: type[Exception]) -> None:
        self.is_saved = False  # whether the run has a checkpoint at all
        self.inherited: dict[str, Work] = {}  # from an earlier run, until a method takes it up
        self._stop = stop
        self._snapshots: dict[str, Snapshot] = {}

    def keep(self, name: str, snapshot: Snapshot) -> None:
        """From now on a checkpoint calls ``snapshot``, on all ranks, for the work of that name."""
        if self.is_saved:
            self.inherited.pop(name, None)
            self._snapshots[name] = snapshot

    @contextmanager
    def keeping(self, name: str, snapshot: Snapshot) -> Iterator[None]:
        """Keep work while the body runs, and for the last checkpoint if the run ends there."""
        self.keep(name, snapshot)
        try:
            yield
        except Exception as error:
            if not isinstance(error, self._stop):
                self._snapshots.pop(name, None)
            raise
        self._snapshots.pop(name, None)

    @contextmanager
    def not_saving(self) -> Iterator[None]:
        """For work on another matrix than the checkpoint's."""
        was_saved, self.is_saved = self.is_saved, False
        try:
            yield
        finally:
            self.is_saved = was_saved

    def discard_inherited_blocks(self) -> None:
        self.inherited = {name: work for name, work in self.inherited.items() if work.block is None}

    def snapshot(self) -> dict[str, Work]:
        """Collective."""
        taken = {name: snapshot() for name, snapshot in self._snapshots.items()}
        return self.inherited | {name: work for name, work in taken.items() if work is not None}
