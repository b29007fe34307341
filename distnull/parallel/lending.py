"""Lets rank 0 use the cores of the ranks on its node while they wait for it."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distnull.parallel.blas_threads import blas_places_its_threads, blas_threads
from distnull.parallel.comm import Communicator
from distnull.parallel.load import idle_cores
from distnull.parallel.machine import Share

_FALLING_ASLEEP = 2e-3


@contextmanager
def lent_cores(comm: Communicator, share: Share, follows_load: bool) -> Iterator[int]:
    """Yields the threads that this rank may use. Those that it starts meanwhile may run on the lent cores.

    Collective. With ``follows_load``, cores that other programs are using are left alone.
    """
    with comm.sleeping():
        if comm.rank:
            yield share.threads
            return
        with _bound_to(share.root_cores) as usable:
            threads = min(share.root_threads, usable)
            if follows_load:
                time.sleep(_FALLING_ASLEEP)
                threads = idle_cores(threads)
            with blas_threads(threads := max(1, threads)):
                yield threads


@contextmanager
def _bound_to(cores: frozenset[int]) -> Iterator[int]:
    """Yields how many of them the system grants to this thread."""
    if not hasattr(os, "sched_setaffinity"):
        yield len(cores)
        return
    own = os.sched_getaffinity(0)
    try:
        with suppress(OSError):
            os.sched_setaffinity(0, own if blas_places_its_threads() else cores)
        yield len(os.sched_getaffinity(0))
    finally:
        with suppress(OSError):
            os.sched_setaffinity(0, own)
