"""The collective operations over MPI. Importing this module starts MPI and PETSc."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from distnull.parallel.comm import Communicator
from distnull.parallel.profile import PHASES, Profile

T = TypeVar("T")
# A flat array, and where each rank's run of it starts, and how long it is.
Runs = tuple[np.ndarray, np.ndarray, np.ndarray]

# Before MPI 4 a message holds under 2**31 items.
MESSAGE_BYTES = 2**30
_NAP_SECONDS = 5e-4


class MpiCommunicator(Communicator):
    """A private duplicate of an mpi4py or PETSc communicator, so that no message meets the caller's."""

    def __init__(self, comm: MPI.Comm, profile: Profile | None = None) -> None:
        super().__init__(profile or Profile({name: PETSc.Log.Event(f"dn_{name}") for name in PHASES}))
        self.parent = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        self.mpi = self.parent.Dup()
        self.rank, self.size = self.mpi.rank, self.mpi.size
        self._is_sleeping = False

    def sum(self, value: Any) -> Any:
        total = np.array(value, order="K")
        with self._collective(total.nbytes):
            # The MPI standard promises every rank the same result.
            for piece in _pieces(total.ravel(order="K")):
                self.mpi.Allreduce(MPI.IN_PLACE, piece)
        return total if total.ndim else total.item()

    def broadcast(self, value: T, root: int = 0) -> T:
        with self._collective():
            data = self.mpi.bcast(_pickled(value) if self.rank == root else None, root)
        self.profile.counts["allreduce_bytes"] += len(data)
        return pickle.loads(data)

    def broadcast_into(self, array: np.ndarray) -> None:
        assert array.flags.forc
        with self._collective(array.nbytes):
            for piece in _pieces(array.ravel(order="K")):
                self.mpi.Bcast(piece)

    def allgather(self, value: T) -> list[T]:
        with self._collective():
            parts = self.mpi.allgather(_pickled(value))
        self.profile.counts["allreduce_bytes"] += sum(map(len, parts))
        return list(map(pickle.loads, parts))

    def max(self, value: Any) -> Any:
        with self._collective(8):
            return self.mpi.allreduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        with self._collective(8):
            return self.mpi.allreduce(value, MPI.MIN)

    def largest(self, *integers: int) -> list[int]:
        values = np.array(integers, np.int64)
        with self._collective(values.nbytes):
            if self._is_sleeping:
                _sleep_until(self.mpi.Iallreduce(MPI.IN_PLACE, values, MPI.MAX))
            else:
                self.mpi.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values.tolist()

    @contextmanager
    def sleeping(self) -> Iterator[None]:
        before, self._is_sleeping = self._is_sleeping, True
        try:
            yield
        finally:
            self._is_sleeping = before

    def offsets(self, local_count: int) -> np.ndarray:
        counts = np.zeros(self.size + 1, np.int64)
        with self._collective(counts.nbytes):
            self.mpi.Allgather(np.array([local_count], np.int64), counts[1:])
        return np.cumsum(counts)

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        filled = [part.ravel() for part in parts if part.size] or [parts[0].ravel()]
        cuts = np.cumsum([0, *(part.size for part in parts)])
        values = filled[0] if len(filled) == 1 else np.concatenate(filled)
        received, counts = self._route(values, cuts[:-1], np.diff(cuts))
        return np.split(received, np.cumsum(counts)[:-1])

    def route(self, values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        return self._route(np.ascontiguousarray(values), starts, stops - starts)[0]

    def send(self, array: np.ndarray, rank: int) -> None:
        with self.profile.phase("ghost_exchange"):
            self.mpi.send((array.shape, array.dtype), rank)
            for piece in _pieces(array.ravel(order="F")):
                self.mpi.Send(piece, rank)
        self.profile.counts.update(messages=1, bytes=array.nbytes)

    def receive(self, rank: int) -> np.ndarray:
        with self.profile.phase("ghost_exchange"):
            shape, dtype = self.mpi.recv(source=rank)
            array = np.empty(shape, dtype, order="F")
            for piece in _pieces(array.ravel(order="F")):
                self.mpi.Recv(piece, rank)
        return array

    def split(self, color: int) -> Communicator:
        members = self.mpi.Split(color, self.rank)
        group = MpiCommunicator(members, self.profile) if members.size > 1 else Communicator(self.profile)
        members.Free()
        self.on_close(group.close)
        return group

    def hold(self, petsc_object: T) -> T:
        """Destroy ``petsc_object`` on ``close``: the garbage collector would not do so collectively."""
        self.on_close(petsc_object.destroy)  # type: ignore[attr-defined]
        return petsc_object

    def close(self) -> None:
        super().close()
        if self.mpi != MPI.COMM_NULL:
            PETSc.garbage_cleanup(self.mpi)
            self.mpi.Free()

    def exceeds_a_message(self, size: int) -> bool:
        """Whether any rank has more bytes than one MPI call can be trusted with."""
        return self.any(size > MESSAGE_BYTES)

    def all_to_all(self, outgoing: Runs, incoming: Runs, is_long: bool) -> None:
        """``is_long`` is what ``exceeds_a_message`` says of either array."""
        sent, wanted = (
            (flat.view(np.uint8), (flat.itemsize * counts, flat.itemsize * starts))
            for flat, starts, counts in (outgoing, incoming)
        )
        if is_long:
            MPI.Request.Waitall(_in_pieces(self.mpi.Irecv, *wanted) + _in_pieces(self.mpi.Isend, *sent))
        else:
            self.mpi.Alltoallv([*sent, MPI.BYTE], [*wanted, MPI.BYTE])
        sizes, own = sent[1][0], int(sent[1][0][self.rank])
        self.profile.counts["messages"] += int(np.count_nonzero(sizes)) - (own > 0)
        self.profile.counts["bytes"] += int(sizes.sum()) - own

    def _collective(self, size: int = 0) -> AbstractContextManager[None]:
        self.profile.counts["allreduces"] += 1
        self.profile.counts["allreduce_bytes"] += size
        return self.profile.phase("allreduce")

    def _route(
        self, values: np.ndarray, starts: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns what arrives, and how much of it from each rank."""
        with self.profile.phase("ghost_exchange"):
            counts, arriving = counts.astype(np.int64), np.empty(self.size, np.int64)
            self.mpi.Alltoall(counts, arriving)
            received = np.empty(arriving.sum(), values.dtype)
            self.all_to_all(
                (values, starts.astype(np.int64), counts),
                (received, np.cumsum(arriving) - arriving, arriving),
                self.exceeds_a_message(max(values.nbytes, received.nbytes)),
            )
        return received, arriving


def _sleep_until(request: MPI.Request) -> None:
    while not request.Test():
        time.sleep(_NAP_SECONDS)


def _in_pieces(
    start: Callable[..., MPI.Request], data: np.ndarray, layout: tuple[np.ndarray, np.ndarray]
) -> list[MPI.Request]:
    return [
        start(piece, peer)
        for peer, (size, place) in enumerate(zip(*layout, strict=True))
        for piece in _pieces(data[place : place + size])
    ]


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def _pieces(flat: np.ndarray) -> list[np.ndarray]:
    step = MESSAGE_BYTES // flat.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]
