"""Follows a command through reading, solving and writing: shows progress and keeps the limits."""

from __future__ import annotations

import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from distnull.cli import reports, summary
from distnull.cli import watchdog as watching
from distnull.cli.watchdog import LATE, SIGNALLED, Ending, Watchdog
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.monitor import Progress
from distnull.progress import ProgressDisplay, printable
from distnull.result import REPORT_FORMAT, report_fields
from distnull.version import __version__

# The solver has already stopped in these phases, or is saving its work. Ending it would lose that work.
_UNINTERRUPTED = ("checkpoint", "report")
_BEFORE_SOLVER = ("read", "prepare")
_LATENESS = 1.8
_REFRESH_INTERVAL = 0.5
# Stands for the seconds of the current stage, which the watchdog fills in.
_RUNNING = -987654321.125


class Supervisor:
    """``known`` holds the fields of the report that the watchdog writes if it has to end the run."""

    def __init__(
        self, arguments: Namespace, options: Options, comm: Communicator, watchdog: Watchdog
    ) -> None:
        self._arguments, self._comm, self._watchdog = arguments, comm, watchdog
        self.started = watchdog.started
        self._display = None
        if comm.rank == 0 and not arguments.quiet:
            self._display = ProgressDisplay(sys.stderr, sys.stderr.isatty(), watchdog.repeat)
        if comm.rank == 0 and arguments.report:
            watchdog.report_to(arguments.report)
        # A slow start, as from a network file system, must leave the solver its time to stop by itself.
        self._deadline = max(self.started + (options.max_time or math.inf), time.perf_counter())
        self._stage, self._stage_began = "read", time.perf_counter()
        self._phase, self._refreshed_at = "", -math.inf
        self.seconds = {"read": 0.0, "solve": 0.0, "write": 0.0}
        self.known: dict[str, Any] = {
            **dict.fromkeys(report_fields()),
            "ranks": comm.size,
            "rcond": options.rcond,
            "normalized": options.normalize,
            "seed": options.seed,
            "basis_kind": options.basis,
            "notes": [],
            "version": __version__,
            "format_version": REPORT_FORMAT,
        }

    @contextmanager
    def stage(self, name: str, phase: str, detail: str) -> Iterator[None]:
        """Time one of the report's stages: read, solve or write. Collective."""
        self._stage, self._stage_began = name, time.perf_counter()
        if name == "write":
            # A time limit does not discard an answer that is already there.
            self._deadline = math.inf
        if self._display:
            self._display.show(phase, detail, self._elapsed)
        self._enter(phase)
        yield
        self.seconds[name] = self._comm.max(time.perf_counter() - self._stage_began)

    def watch(self, progress: Progress) -> bool:
        """The solver's callback."""
        if self._display:
            self._display.update(progress)
        if progress.phase != self._phase or time.perf_counter() - self._refreshed_at > _REFRESH_INTERVAL:
            self.known["matvecs"] = progress.matvecs
            self._enter(progress.phase)
        return self._watchdog.stop.made

    def note(self, notes: list[str]) -> None:
        self.known["notes"] = list(dict.fromkeys([*self.known["notes"], *notes]))
        if self._display:
            self._display.add_notes(notes)

    def warn(self, warnings: Iterable[str]) -> None:
        """Add notes that show at once, and even with ``--quiet``."""
        for text in warnings:
            if text in self.known["notes"]:
                continue
            self.known["notes"].append(text)
            if self._display:
                self._display.warn(text)
            elif self._comm.rank == 0:
                print(f"distnull: warning: {printable(text)}", file=sys.stderr, flush=True)

    def finish(self, status: str) -> None:
        self._watchdog.hold()
        self._watchdog.repeat(None)
        if self._display:
            self._display.finish(status, self._elapsed)

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self.started

    def _enter(self, phase: str) -> None:
        self._phase, self._refreshed_at = phase, time.perf_counter()
        if phase in _UNINTERRUPTED:
            self._watchdog.hold()
            return
        for cause, reason in ((LATE, "the time limit was reached"), (SIGNALLED, "a stop was requested")):
            self._watchdog.prepare(cause, self._ending(f"{reason} in the {phase} phase"), self._stage_began)
        # A solver gets some time to stop by itself. Before it has begun, there is nothing to lose.
        self._watchdog.release(
            self._deadline - (max(0, watching.GRACE - _LATENESS) if phase in _BEFORE_SOLVER else 0)
        )

    def _ending(self, reason: str) -> Ending:
        if self._watchdog.stop.resumable:
            status, remedy = "stopped", "the same command continues from the last checkpoint, if there is one"
        else:
            status, remedy = "unconverged", "raise --max-time"
        code, message = reports.EXIT_CODES[status], f"{reason}, in a step that cannot pause; {remedy}"
        if self._comm.rank:
            return Ending(code)
        seconds = {**self.seconds, self._stage: _RUNNING}
        report = {**self.known, "status": status, "message": message, "seconds": seconds}
        as_json = reports.to_json(report).replace("%", "%%").replace(repr(_RUNNING), "%.3f", 1) + "\n"
        stdout = stderr = None
        if self._arguments.json:
            stdout = as_json
        elif self._arguments.command in ("solve", "verify"):
            stdout = summary.of_interruption(report).replace("%", "%%") + "\n"
        else:
            stderr = f"distnull: {status}: {message}\n"
        if sys.stderr.isatty():
            stderr = f"\r\033[K{stderr or ''}"
        return Ending(code, stdout, stderr, as_json)
