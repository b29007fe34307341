"""Refuses a run that cannot fit, before it allocates."""

from __future__ import annotations

import math
from typing import NamedTuple

from distnull.errors import InsufficientMemoryError
from distnull.linalg.matrix import Matrix
from distnull.parallel import machine
from distnull.parallel.comm import Communicator

# Columns' worth of work arrays: probes and their images, and a few panels for each thread.
_COLUMN_SPACE_WORK = 96
_ROW_SPACE_WORK = 40
_THREAD_WORK = 64
_BLAS_BUFFERS = 8 * 2**20
# Python with NumPy, SciPy, MPI and PETSc. What is resident beyond it is the matrix's, and divides over ranks.
PROCESS_BYTES = 100 * 2**20
_PLAIN_PROCESS_BYTES = 64 * 2**20
WITHOUT_DENSE_BASIS = "`--basis sparse` and `distnull rank` may need far less"


class Need(NamedTuple):
    """Bytes on the fullest rank: those that more ranks would not lessen, and those they would share."""

    fixed: int
    shared: int

    @property
    def total(self) -> int:
        return self.fixed + self.shared


class MemoryBudget:
    """Every method is collective."""

    def __init__(self, matrix: Matrix, share: machine.Share) -> None:
        self._matrix, self._share = matrix, share
        self.extra_columns = 0  # that the answer will have on top of those found
        self.extra_rows = 0
        self.alternative = ""  # to a dense basis that does not fit

    def for_basis(self, columns: int, held: int = 0) -> Need:
        """With ``columns`` vectors, of which ``held`` are resident already."""
        rows, unknowns = self._matrix.local_shape
        work = unknowns * (_COLUMN_SPACE_WORK + _THREAD_WORK * self._share.threads) + rows * _ROW_SPACE_WORK
        answer = (unknowns + self.extra_rows) * (columns + self.extra_columns)
        return self.for_bytes(0, 8 * (answer + work - held * unknowns))

    def for_bytes(self, fixed: int, shared: int = 0) -> Need:
        comm, resident = self._matrix.comm, machine.resident_bytes()
        process = min(resident, PROCESS_BYTES if comm.mpi is not None else _PLAIN_PROCESS_BYTES)
        return Need(comm.max(process + fixed) + _BLAS_BUFFERS, max(0, comm.max(resident - process + shared)))

    @property
    def limit(self) -> int:
        return self._share.memory

    def spare(self) -> int:
        return max(0, self._share.memory - self.for_bytes(0).total)

    def ranks_for(self, need: Need) -> int | None:
        """How many ranks, with as much memory each as now, would hold it."""
        return _ranks_for(need, self._share, self._matrix.comm.size)

    def require_basis(self, need: Need, purpose: str = "the basis") -> None:
        self.require(need, purpose, self.alternative)

    def require(self, need: Need, purpose: str, alternative: str = "") -> None:
        _require(need, self._share, self._matrix.comm.size, purpose, alternative)


def require_vectors(comm: Communicator, share: machine.Share, count: int, column_bytes: int) -> None:
    """Refuse a dense basis that has at least ``count`` vectors, if those alone cannot fit. Collective."""
    process = PROCESS_BYTES if comm.mpi is not None else _PLAIN_PROCESS_BYTES
    need = Need(process, count * column_bytes // comm.size)
    if need.shared > share.memory:
        _require(need, share, comm.size, f"a basis of at least {count} vectors", WITHOUT_DENSE_BASIS)


def _ranks_for(need: Need, share: machine.Share, ranks: int) -> int | None:
    room = share.memory - need.fixed
    return max(1, math.ceil(need.shared * ranks / room)) if room > 0 else None


def _require(need: Need, share: machine.Share, running: int, purpose: str, alternative: str) -> None:
    if need.total <= share.memory:
        return
    ranks = _ranks_for(need, share, running)
    remedy = f"{ranks} ranks with that much each would do"
    if ranks is None:
        ranks = max(1, math.ceil(need.shared * running / need.fixed))
        remedy = f"{ranks} rank{'s' * (ranks > 1)} with {format_bytes(2 * need.fixed)} each would do"
    remedy += f"; {alternative}" if alternative else ""
    raise InsufficientMemoryError(
        f"not enough memory for {purpose}: the need is about {format_bytes(need.total)} per rank, and "
        f"{share.memory_source} allows {format_bytes(share.memory)}; {remedy}"
    )


def format_bytes(size: float) -> str:
    return f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{size / 2**20:.0f} MB"
