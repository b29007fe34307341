"""Runs a long call into a library in a thread, so that the caller can watch it, or go on without it.

Such a call cannot be cancelled. The BLAS shuts its threads down at exit and before a fork, and crashes or
hangs if it is in use then. So both wait here for the calls that are still running.
"""

from __future__ import annotations

import atexit

# Its hook for a fork takes a lock that a call may need. Hooks run last to first, so ours must be the later.
import concurrent.futures.thread  # noqa: F401
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(threading.Thread, Generic[T]):
    """Starts at once. Use ``wait``: in Python 3.11, Ctrl-C in ``join`` marks a running thread as ended."""

    _value: T

    def __init__(self, work: Callable[[], T]) -> None:
        # A daemon, because Python's own wait at exit would let Ctrl-C go on to the BLAS's shutdown.
        super().__init__(name="distnull-worker", daemon=True)
        self._work, self._finished = work, threading.Event()
        self._error: BaseException | None = None
        self.start()

    def run(self) -> None:
        try:
            self._value = self._work()
        except BaseException as error:
            self._error = error
        finally:
            del self._work
            self._finished.set()

    def wait(self, seconds: float | None = None) -> bool:
        """Whether the call has ended, after at most ``seconds``."""
        return self._finished.wait(seconds)

    def result(self) -> T:
        """What the call returns or raises."""
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value


def has_abandoned_work() -> bool:
    """Whether a call is running. When no run is in progress, a stopped one has left it behind."""
    return bool(_running())


def _running() -> list[Worker]:
    """Those of other threads. One whose start was interrupted has no ``ident``, and never ends."""
    others = (one for one in threading.enumerate() if one.ident not in (None, threading.get_ident()))
    return [one for one in others if isinstance(one, Worker) and not one.wait(0)]


def _wait_for_all() -> None:
    while workers := _running():
        workers[0].wait()


def _wait_before_fork() -> None:
    try:
        _wait_for_all()
    except BaseException:
        # Python forks whatever a hook raises, so Ctrl-C must not cut the wait short.
        _wait_before_fork()
        raise


def _wait_at_exit() -> None:
    try:
        _wait_for_all()
    except BaseException:
        # The user will not wait, and only an exit that shuts nothing down is safe.
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(128 + signal.SIGINT)


os.register_at_fork(before=_wait_before_fork)
atexit.register(_wait_at_exit)
