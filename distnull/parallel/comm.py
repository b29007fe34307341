"""The collective operations that the solver needs, and their one-process form."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from distnull.errors import DistnullError
from distnull.parallel.profile import Profile

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


class Communicator:
    """One process alone. ``MpiCommunicator`` overrides the primitives. Every method is collective."""

    rank = 0
    size = 1
    mpi: MPI.Comm = None  # the mpi4py communicator that PETSc objects live on, if the run has MPI
    parent: MPI.Comm = None  # the caller's own mpi4py communicator

    def __init__(self, profile: Profile | None = None) -> None:
        self.profile = profile or Profile()
        self._cleanups: list[Callable[[], object]] = []

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a number or an array, with the same bits on every rank."""
        return value

    def broadcast(self, value: T, root: int = 0) -> T:
        return value

    def broadcast_into(self, array: np.ndarray) -> None:
        """Overwrite a contiguous array with rank 0's, with no copy on the way."""

    def allgather(self, value: T) -> list[T]:
        """Every rank's small Python object."""
        return [value]

    def max(self, value: Any) -> Any:
        """Of Python objects that can be compared."""
        return value

    def min(self, value: Any) -> Any:
        return value

    def largest(self, *integers: int) -> list[int]:
        """The maximum of each over the ranks. The cheapest way to vote."""
        return list(integers)

    def offsets(self, local_count: int) -> np.ndarray:
        """Where each rank's items start when laid end to end, then the total."""
        return np.array([0, local_count], np.int64)

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send ``parts[r]`` to rank r and return what each rank sent here, flat. One dtype, any length."""
        return [part.ravel() for part in parts]

    def route(self, values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Send ``values[starts[r]:stops[r]]`` to rank r, and return what arrives, in the senders' order."""
        return values[starts[0] : stops[0]]

    def send(self, array: np.ndarray, rank: int) -> None:
        """Between two ranks alone, as is ``receive``."""
        raise ValueError(f"there is no rank {rank}")

    def receive(self, rank: int) -> np.ndarray:
        raise ValueError(f"there is no rank {rank}")

    def split(self, color: int) -> Communicator:
        """The communicator of the ranks that pass the same ``color``."""
        return self

    @contextmanager
    def sleeping(self) -> Iterator[None]:
        """A rank that waits for a vote meanwhile gives up its core, where MPI would keep it busy."""
        yield

    def on_close(self, cleanup: Callable[[], object]) -> None:
        self._cleanups.append(cleanup)

    def close(self) -> None:
        """Release what this communicator and those split from it hold."""
        while self._cleanups:
            self._cleanups.pop()()

    def any(self, flag: object) -> bool:
        return bool(self.largest(int(bool(flag)))[0])

    def agreed(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        """Arrays that each rank computed for itself, or rank 0's if any rank's differ.

        Threads and CPU types change how LAPACK rounds, and inside a cluster of eigenvalues that
        changes the vectors by a whole rotation.
        """
        if self.size == 1:
            return arrays
        checksum = 0
        for array in arrays:
            checksum = zlib.crc32(array.ravel(order="K").data, checksum)
        if sum(self.largest(checksum, -checksum)) == 0:
            return arrays
        self.profile.counts.update(disagreements=1)
        return self.broadcast(arrays)

    def checksum(self, local: np.ndarray) -> int:
        """The CRC-32 of the ranks' contiguous arrays, laid end to end."""
        checksum = zlib.crc32(local.data, int(self.receive(self.rank - 1)[0]) if self.rank else 0)
        if self.rank + 1 < self.size:
            self.send(np.array([checksum]), self.rank + 1)
        return self.broadcast(checksum, self.size - 1)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local work that may fail, and raise the lowest rank's error on all ranks.

        The body must make no collective call, since a failed rank would skip it.
        """
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        first = -self.largest(-(self.size if failure is None else self.rank))[0]
        if first < self.size:
            seen = self.broadcast(_portable(failure), first)
            assert seen is not None
            raise failure if failure is not None and first == self.rank else seen

    def on_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on rank 0 alone, and give every rank its result or its error."""
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = work()
        return self.broadcast(result)


def even_offsets(count: int, parts: int) -> np.ndarray:
    """Split ``count`` items as PETSc does by default: the first parts take the remainder."""
    index = np.arange(parts + 1, dtype=np.int64)
    return index * (count // parts) + np.minimum(index, count % parts)


def _portable(error: Exception | None) -> Exception | None:
    """``error``, or a stand-in for it if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return DistnullError(f"{type(error).__name__}: {error}")
    return error
