"""Controls the thread of ``kernels/watchdog.c``, which acts while the main thread is inside a long call."""

from __future__ import annotations

import os
import sys
import time
from dataclasses import dataclass

from distnull.cli.signals import StopRequest
from distnull.errors import DistnullError
from distnull.kernels import native
from distnull.progress import LOG_INTERVAL

# How long the solver has to stop by itself. The launcher needs the rest of 5 s to end the other ranks.
GRACE = 3.3
# The first rank to exit ends the job, so the others leave rank 0 time to write the report.
_LATER_ON_OTHER_RANKS = 0.4
_TERMINAL_INTERVAL = 0.25
LATE, SIGNALLED = 0, 1


@dataclass(frozen=True)
class Ending:
    """What to write if the process must be ended. Each text is a printf format for a number of seconds."""

    code: int
    stdout: str | None = None
    stderr: str | None = None
    report: str | None = None


class Watchdog:
    """One for each process. It is held until ``release`` is called."""

    def __init__(self, stop: StopRequest, rank: int, started: float) -> None:
        self.stop, self.started = stop, started
        self._signals = stop.relay()
        grace = GRACE + _LATER_ON_OTHER_RANKS * bool(rank)
        # A little more than the display's own interval, so that a line is repeated only when it must be.
        interval = _TERMINAL_INTERVAL if sys.stderr.isatty() else LOG_INTERVAL + 0.35
        elapsed = time.perf_counter() - started
        if error := native.watchdog_start(self._signals, int(stop.resumable), elapsed, grace, interval):
            stop.close_relay()
            raise DistnullError(f"cannot start a thread: {os.strerror(error)}")

    def close(self) -> None:
        self.stop.close_relay()
        native.watchdog_join()
        os.close(self._signals)

    def repeat(self, line: str | None, just_drawn: bool = False) -> None:
        """The progress line to draw whenever nothing has been drawn for a while."""
        native.watchdog_line(_encoded(line), int(just_drawn))

    def hold(self) -> None:
        native.watchdog_limit(1, float("inf"))

    def release(self, deadline: float) -> None:
        """Let a signal, or the passing of ``deadline`` on ``perf_counter``, end the process."""
        native.watchdog_limit(0, deadline - time.perf_counter())

    def prepare(self, cause: int, ending: Ending, since: float) -> None:
        """The seconds in stdout and the report count from ``since``, and those in stderr from the start."""
        texts = _encoded(ending.stdout), _encoded(ending.stderr), _encoded(ending.report)
        native.watchdog_ending(cause, *texts, time.perf_counter() - since, ending.code)

    def report_to(self, path: str) -> None:
        target = os.path.realpath(path)
        temporary = os.path.join(os.path.dirname(target), f".partial-{os.urandom(6).hex()}")
        native.watchdog_report_to(os.fsencode(target), os.fsencode(temporary))

    def remove_at_end(self, pattern: str) -> None:
        native.watchdog_remove_at_end(os.fsencode(pattern))


def _encoded(text: str | None) -> bytes | None:
    return None if text is None else text.encode(sys.stderr.encoding or "utf-8", "replace")
