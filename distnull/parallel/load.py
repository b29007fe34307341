"""Keeps the BLAS off the cores that other programs are using.

The BLAS's threads wait for each other within every call, so one that shares its core holds up all. The
kernels' threads take work as they come free, and need no such care.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distnull.parallel.blas_threads import blas_threads

_PROC = Path("/proc")
_SECONDS_BETWEEN_LOOKS = 0.1
# A process that runs for a moment should not count.
_SAMPLES = 3


@contextmanager
def blas_on_idle_cores(most: int) -> Iterator[Callable[[], None]]:
    """At most that many threads. Call what it yields between BLAS calls, to follow the load."""
    count, looked = most, -math.inf

    def follow() -> None:
        nonlocal count, looked
        if most > 1 and time.perf_counter() - looked > _SECONDS_BETWEEN_LOOKS:
            idle = max(1, idle_cores(most))
            if idle != count:
                request.close()
                request.enter_context(blas_threads(count := idle))
            looked = time.perf_counter()

    with blas_threads(most), ExitStack() as request:
        follow()
        try:
            yield follow
        finally:
            looked = math.inf


def idle_cores(enough: int) -> int:
    """Those on which no other process is running, up to ``enough``. Only Linux tells."""
    cores, idle = os.cpu_count() or enough, 0
    try:
        for _ in range(_SAMPLES):
            running = int((_PROC / "loadavg").read_text().split()[3].split("/")[0])
            # This thread is one of them. The others are dearer to count.
            own = 1 if cores - running + 1 >= enough else _running_threads()
            idle = max(idle, cores - running + own)
            if idle >= enough:
                return enough
    except (OSError, IndexError, ValueError):
        return enough
    return idle


def _running_threads() -> int:
    count = 0
    for thread in (_PROC / "self" / "task").iterdir():
        with suppress(OSError):
            count += (thread / "stat").read_text().rpartition(")")[2].split()[0] == "R"
    return count
