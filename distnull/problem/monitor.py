"""Counts a run's work, and gives the outside world its chances to watch, save and stop it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.parallel.worker import Worker
from distnull.problem.meter import Interruption, Meter
from distnull.problem.unfinished import UnfinishedWork

T = TypeVar("T")

_POLL_SECONDS = 0.25
# A step may end this long after the time limit.
_LATENESS = 1.0
# Of a QR or an SVD, against a matrix product.
_LAPACK_SLOWNESS = 3


@dataclass(frozen=True)
class Progress:
    """What a ``callback`` receives, on every rank."""

    phase: str
    found: int
    expected: int | None
    matvecs: int
    seconds: float
    notes: tuple[str, ...]


class Halt(Interruption):
    """A limit or a request ends the run. Raised on every rank."""

    def __init__(self, reason: str, remedy: str, resumable: bool) -> None:
        super().__init__(reason)
        self.remedy, self.resumable = remedy, resumable


class Monitor:
    def __init__(
        self, comm: Communicator, options: Options, started: float, threads: int, product_cost: float
    ) -> None:
        """``max_time`` counts from the ``perf_counter`` reading ``started``."""
        self.comm, self.meter, self._product_cost = comm, Meter(comm.size, threads), product_cost
        self.has_time_limit = comm.any(options.max_time is not None)  # the ranks may differ in it
        self.phase = "prepare"
        self.matvecs = 0
        self.restarts = 0
        self.expected: int | None = None
        self.notes: list[str] = []
        self.history: list[tuple[int, int]] = []
        self.count_found: Callable[[], int] = lambda: 0
        self.to_user_count: Callable[[int], int] = lambda count: count
        self.save: Callable[[], object] | None = None
        self.seconds_to_save: Callable[[], float] = lambda: 0.0
        self.follow_load: Callable[[], None] = lambda: None
        self.unfinished = UnfinishedWork(stop=Halt)
        self.inherited_matvecs = 0
        self._options, self._started = options, started
        self._last_pause = self._last_save = time.perf_counter()
        self._longest_save = 0.0
        self._dense_flops = self._charged_flops = 0
        self._stop_requested = False

    def spend(self, products: int, cost: float | None = None) -> None:
        """Announce products before making them, each at the ``cost`` of one with AᵀA unless that is given.

        Collective; a point where the run may stop, or a route be set aside.
        """
        limit = self._options.max_matvecs
        if limit is not None and self.matvecs - self.inherited_matvecs + products > limit:
            self.announce("report")
            raise Halt(f"the limit of {limit} products was reached", "raise --max-matvecs", resumable=False)
        self.pause()
        # Not in a pause, during which a library may be inside the BLAS.
        self.follow_load()
        dense, self._charged_flops = self._dense_flops - self._charged_flops, self._dense_flops
        phase, cost = self.phase, self._product_cost if cost is None else cost
        self.meter.add(self.meter.threaded(dense))
        self.meter.charge(self.meter.shared(products * cost))
        # Rivals may have measured their facts meanwhile.
        self.phase = phase
        self.matvecs += products

    def restart_limits(self) -> None:
        """For another call on the same set-up, whose time and products count from now."""
        self._started = self._last_pause = time.perf_counter()
        self.inherited_matvecs, self._stop_requested = self.matvecs, False

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def record(self) -> int:
        found = self.to_user_count(self.count_found())
        if not self.history or self.history[-1][1] != found:
            self.history.append((self.matvecs, found))
        return found

    def pause(self) -> None:
        """Collective; a point where the run may stop. Clocks differ, so the ranks vote."""
        now = time.perf_counter()
        self.announce(self.phase)
        due = now - self._last_save >= self._options.checkpoint_every
        counts = self.comm.profile.counts
        flops = int(counts["dense_flops"] + _LAPACK_SLOWNESS * counts["lapack_flops"])
        asked, late, saving, self._dense_flops = self.comm.largest(
            self._stop_requested, self._is_late(now), due, flops
        )
        if asked or late:
            self.announce("report")
        if asked:
            raise Halt("a stop was requested", "run again", resumable=True)
        if late:
            raise Halt("the time limit was reached", "raise --max-time, or add --checkpoint", resumable=True)
        if saving and self.save is not None:
            self.announce("checkpoint")
            self.save()
            self.announce(self.phase)
            self._last_save = time.perf_counter()
            self._longest_save = max(self._longest_save, self._last_save - now)
        self._last_pause = time.perf_counter()

    def announce(self, phase: str) -> None:
        """Show progress. If the callback asks to stop, the next pause does. Collective."""
        expected = None if self.expected is None else self.to_user_count(self.expected)
        seconds = time.perf_counter() - self._started
        progress = Progress(phase, self.record(), expected, self.matvecs, seconds, (*self.notes,))
        with self.comm.together():
            if self._options.callback is not None and self._options.callback(progress) is True:
                self._stop_requested = True

    def wait_for(self, work: Callable[[], T]) -> T:
        """Run a long call into a library on every rank, and keep pausing meanwhile. Collective.

        ``work`` makes no collective call and changes nothing that the run uses. It cannot be cancelled, so
        a run that stops leaves it to finish in its thread. An error on one rank is raised on all.
        """
        worker = Worker(work)
        while self.comm.any(not worker.wait(_POLL_SECONDS)):
            self.pause()
        with self.comm.together():
            return worker.result()

    @property
    def seconds_left(self) -> float:
        """Until ``max_time``, by this rank's clock."""
        return (self._options.max_time or math.inf) - (time.perf_counter() - self._started)

    def has_time_for(self, cost: float) -> bool:
        """Whether work that cannot pause would end soon enough after the time limit. Collective."""
        return not self.comm.any(self.meter.shared(cost) > max(0.0, self.seconds_left) + _LATENESS / 2)

    def _is_late(self, now: float) -> bool:
        """Whether a checkpoint is due, or one more step like the last would end well past that."""
        overrun = max(0.0, now - self._last_pause - _LATENESS)
        return overrun + max(self._longest_save, self.seconds_to_save()) >= self.seconds_left
