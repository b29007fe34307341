"""Long work on rank 0, which all ranks can pause, set aside and take up again."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from distnull.problem.monitor import Monitor

T = TypeVar("T")

# Between two pauses, in dense flops.
_BATCH_COST = 4e8


class Done(NamedTuple):
    """A piece of work."""

    cost: float
    products: int = 0


Work = Generator[Done, None, T]


class RootWork(Generic[T]):
    def __init__(self, monitor: Monitor, start: Callable[[], Work[T]]) -> None:
        """Only rank 0 calls ``start``. The work makes no collective call."""
        self._monitor, self._work = monitor, _deferred(start)
        self._is_finished = False
        self._result: T | None = None

    def finish(self) -> T | None:
        """The result on rank 0, and None on the others. Collective."""
        monitor, meter = self._monitor, self._monitor.meter
        while not self._is_finished:
            meter.charge(0)
            done, self._is_finished = monitor.comm.broadcast(monitor.wait_for(self._batch))
            meter.add(meter.serial(done.cost))
            with meter.unlimited():
                monitor.spend(done.products, 0)
        return self._result

    def _batch(self) -> tuple[Done, bool]:
        total = Done(0)
        try:
            while self._monitor.comm.rank == 0 and total.cost < _BATCH_COST:
                # A tiny rate's inverse overflows. A solve then fails, and the certificate sees to the rest.
                with np.errstate(all="ignore"):
                    done = next(self._work)
                total = Done(total.cost + done.cost, total.products + done.products)
        except StopIteration as end:
            self._result = end.value
            return total, True
        return total, False


def _deferred(start: Callable[[], Work[T]]) -> Work[T]:
    return (yield from start())
