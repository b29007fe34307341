"""Turns a scheduler's or a user's signal into a request to stop at the next checkpoint."""

from __future__ import annotations

import signal
from typing import Any

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Without ``listening`` there is no checkpoint to write, and a signal ends the process at once."""

    def __init__(self, listening: bool) -> None:
        self.made = False
        self._listening = listening
        self.listen()

    def listen(self) -> None:
        for number in _SIGNALS:
            signal.signal(number, self._receive if self._listening else signal.SIG_DFL)

    def _receive(self, number: int, frame: Any) -> None:
        self.made = True
        if number == signal.SIGINT:
            # A second Ctrl-C means now.
            signal.signal(number, signal.SIG_DFL)
