"""Keeps the process's signal handlers safe from the C libraries that replace them behind Python's back."""

from __future__ import annotations

import ctypes
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Room for any system's struct sigaction. The handler comes first in it.
_Action = ctypes.c_void_p * 32
_POLL_SECONDS = 1e-3
_turn = threading.RLock()


@contextmanager
def restoring_handlers(numbers: Iterable[int]) -> Iterator[None]:
    """Put these signals' handlers back afterwards. Threads take turns, or one would put back another's."""
    with _turn:
        before = {number: _action(number) for number in numbers}
        try:
            yield
        finally:
            for number, action in before.items():
                _install(number, action)


@contextmanager
def sheltered_from_metis() -> Iterator[None]:
    """METIS takes over SIGABRT and SIGTERM for its own errors, and puts them back without their flags.

    It needs SIGABRT to say that memory ran out. It would crash on a real SIGTERM, so that goes back at once.
    """
    with restoring_handlers([signal.SIGABRT, signal.SIGTERM]):
        before, finished = _action(signal.SIGTERM), threading.Event()

        def watch() -> None:
            while not finished.wait(_POLL_SECONDS):
                if _action(signal.SIGTERM)[0] != before[0]:
                    _install(signal.SIGTERM, before)
                    return

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()


def _action(number: int) -> ctypes.Array[ctypes.c_void_p]:
    action = _Action()
    _sigaction(number, None, action)
    return action


def _install(number: int, action: ctypes.Array[ctypes.c_void_p]) -> None:
    _sigaction(number, action, None)


def _forget_turn() -> None:
    global _turn
    _turn = threading.RLock()


_sigaction = ctypes.CDLL(None).sigaction
os.register_at_fork(after_in_child=_forget_turn)
