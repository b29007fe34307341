"""Shows progress: a live bar on a terminal, timed lines in a log."""

from __future__ import annotations

import math
import shutil
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

LOG_INTERVAL = 1.25
_LIVE_INTERVAL = 0.1
_BAR_WIDTH = 12
_SECONDS_WIDTH = len(", 99999.9 s")
# Bad input shows itself in these phases, and its message should be the only line of a log.
_EARLY_PHASES = ("read", "prepare", "survey", "factor", "eliminate", "dense")
_EARLY_SILENCE = 1.5


def printable(text: str) -> str:
    """With its control characters spelled out, so that a terminal shows them and does not obey them."""
    return "".join(
        sign if sign.isprintable() or unicodedata.category(sign) == "Zs" else ascii(sign)[1:-1]
        for sign in text
    )


class ProgressDisplay:
    """Draws each ``Progress`` that it is given.

    ``on_line`` is told the current line, as a printf format for the seconds, and whether it was just
    drawn. With it, the command line goes on drawing while the solver is inside a long call.
    """

    def __init__(
        self, stream: TextIO, live: bool, on_line: Callable[[str, bool], None] | None = None
    ) -> None:
        self._stream, self._live, self._on_line = stream, live, on_line
        # Notebooks honour a carriage return, but not the code that erases a line.
        self._erases, self._width = stream.isatty(), 0
        self._notes: dict[str, bool] = {}  # and whether each has been shown
        self._phase, self._drawn_at, self._seconds = "", -math.inf, 0.0
        self._first_at: float | None = None

    def update(self, progress: Any) -> None:
        goal = "" if progress.expected is None else f" of about {progress.expected}"
        done = progress.found / max(progress.expected or 0, progress.found, 1)
        self.add_notes(progress.notes)
        detail = f"{progress.found}{goal} vectors, {progress.matvecs} products"
        if progress.phase == "report":
            detail, done = "measuring the answer", 1.0
        self.show(progress.phase, detail, progress.seconds, done)

    def show(self, phase: str, detail: str, seconds: float, done: float = 0.0) -> None:
        self._seconds = seconds
        self._first_at = seconds if self._first_at is None else self._first_at
        early = not self._phase and phase in _EARLY_PHASES and seconds - self._first_at < _EARLY_SILENCE
        interval = _LIVE_INTERVAL if self._live else LOG_INTERVAL
        due = (self._live or not early) and (phase != self._phase or seconds - self._drawn_at >= interval)
        line = self._format(printable(f"{phase}: {detail}"), done)
        if self._on_line:
            self._on_line(line, due)
        if due:
            self._show_notes()
            self._phase, self._drawn_at = phase, seconds
            self._write(line % seconds)
            self._width = len((line % seconds).rpartition("\r")[2])

    def add_notes(self, notes: Iterable[str]) -> None:
        for note in notes:
            self._notes.setdefault(note, False)

    def warn(self, text: str) -> None:
        """Show a note at once."""
        self._notes[text] = True
        self._line(f"warning: {printable(text)}")

    def finish(self, status: str, seconds: float) -> None:
        self._seconds = seconds
        self._show_notes()
        if self._live:
            self.erase()
        else:
            self._line(status)

    def erase(self) -> None:
        self._write(self._line_start)

    @property
    def _line_start(self) -> str:
        return "\r\033[K" if self._erases else f"\r{' ' * self._width}\r"

    def _format(self, text: str, done: float) -> str:
        if not self._live:
            return f"[%7.1f s] {text.replace('%', '%%')}\n"
        bar = f"[{'#' * int(_BAR_WIDTH * done):{_BAR_WIDTH}}] {text}"
        room = shutil.get_terminal_size((120, 24)).columns - 1 - _SECONDS_WIDTH
        return f"{self._line_start}{bar[: max(room, 0)].replace('%', '%%')}, %.1f s"

    def _show_notes(self) -> None:
        for note, shown in self._notes.items():
            if not shown:
                self._notes[note] = True
                self._line(f"note: {printable(note)}")

    def _line(self, text: str) -> None:
        self._write(f"{self._line_start}{text}\n" if self._live else f"[{self._seconds:7.1f} s] {text}\n")

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()


@contextmanager
def with_bar(callback: Callable[[Any], Any] | None, draw: bool) -> Iterator[Callable[[Any], Any] | None]:
    """``callback``, made to draw a bar on stderr as well if ``draw``. The bar is erased at the end."""
    if not draw:
        yield callback
        return
    display = ProgressDisplay(sys.stderr, live=True)

    def watch(progress: Any) -> Any:
        display.update(progress)
        return None if callback is None else callback(progress)

    try:
        yield watch
    finally:
        display.erase()
