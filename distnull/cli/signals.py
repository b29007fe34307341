"""Receives a scheduler's or a user's signals, for the solver and for the watchdog."""

from __future__ import annotations

import os
import signal
from types import FrameType

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Without ``resumable`` there is no checkpoint to write, and a signal ends the process at once."""

    def __init__(self, resumable: bool) -> None:
        self.made, self.resumable = False, resumable
        self._relay: int | None = None
        self._install()
        # A forked child has no watchdog, and must not pass its own signals to this process's.
        os.register_at_fork(after_in_child=self._forget)

    def relay(self) -> int:
        """Open a pipe that gets each signal's number at once, even while the GIL is taken."""
        reader, self._relay = os.pipe()
        os.set_blocking(self._relay, False)
        signal.set_wakeup_fd(self._relay, warn_on_full_buffer=False)
        self._install()
        return reader

    def close_relay(self) -> None:
        if self._relay is not None:
            signal.set_wakeup_fd(-1)
            os.close(self._relay)
            self._relay = None
            self._install()

    def _forget(self) -> None:
        self.resumable = False
        self.close_relay()

    def _install(self) -> None:
        for number in _SIGNALS:
            caught = self.resumable or self._relay is not None
            signal.signal(number, self._receive if caught else signal.SIG_DFL)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self.made = self.resumable
        if number == signal.SIGINT and self._relay is None:
            # A second Ctrl-C means now.
            signal.signal(number, signal.SIG_DFL)
