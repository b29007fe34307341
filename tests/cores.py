"""Gives each of the tests that run side by side cores of its own.

Ranks spin while they wait for each other. If one of them shares its core with another test, every collective
call waits for that test's time slice. Ranks that share a core only with each other lose almost nothing.
"""

import fcntl
import os
import subprocess
import time
from contextlib import contextmanager
from functools import cache

from support import MPIEXEC

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
# Four cores are enough for the most ranks that a test starts.
TESTS_AT_ONCE = min(max(2, len(CORES) // 4), 6)


@cache
def can_be_divided():
    """MPICH's ranks never give up a core while they wait, so they need the whole machine."""
    if len(CORES) < 2:
        return False
    return not MPIEXEC or b"HYDRA" not in subprocess.run([MPIEXEC, "--version"], capture_output=True).stdout


@contextmanager
def confined_to(cores):
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextmanager
def reserved(folder, first_choice):
    """Waits for a free part of the cores. The workers agree through locks on files in ``folder``."""
    while True:
        for offset in range(TESTS_AT_ONCE):
            part = (first_choice + offset) % TESTS_AT_ONCE
            with open(folder / f"cores-{part}", "w") as lock:
                try:
                    # Unlike flock, this lock does not pass to a forked child.
                    fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError:
                    continue
                with confined_to(CORES[part::TESTS_AT_ONCE]):
                    yield
                return
        time.sleep(0.5)
