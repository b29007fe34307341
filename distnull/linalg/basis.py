"""The growing set of vectors that becomes the answer."""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from distnull.linalg.complex import as_complex, pair_up
from distnull.parallel.comm import Communicator

if TYPE_CHECKING:
    from petsc4py import PETSc

_VALUES_AT_ONCE = 2**18


class Basis:
    """This rank's rows of ``count`` vectors, with room behind them for a method to work in.

    Under MPI, ``mat`` is the dense ``PETSc.Mat`` of all its columns, and blocks are views of that matrix.
    The memory is an anonymous mapping, which Linux grows without a copy and fills only where touched.
    At every point where a run may stop, the vectors are independent and nearly null.
    """

    def __init__(self, comm: Communicator, offsets: np.ndarray, admit: Callable[[int], None]) -> None:
        """``admit(columns)`` raises, on every rank, if that many columns would not fit."""
        self.comm, self.offsets = comm, offsets
        self.rows = int(offsets[comm.rank + 1] - offsets[comm.rank])
        self.count = 0
        self.orthonormal = 0  # how many leading vectors are known to be
        self.saved = 0  # how many leading vectors are as a checkpoint has them
        self.lift: Callable[[np.ndarray], None] | None = None  # in place, from a method's coordinates to A's
        self.dtype = np.dtype(np.float64)  # float32 from ``narrow`` until ``settle``
        self.mat: PETSc.Mat | None = None  # good until the next ``reserve``
        self._admit = admit
        self._capacity = self._bytes = 0
        self._memory = _mapping(0)
        if comm.mpi is not None:
            comm.on_close(self._destroy_mat)

    @property
    def vectors(self) -> np.ndarray:
        return self.columns(0, self.count)

    def columns(self, start: int, stop: int) -> np.ndarray:
        """A view that is good until the next ``reserve``."""
        assert start <= stop <= self._capacity
        return self.flat(start * self.rows, stop * self.rows).reshape((self.rows, stop - start), order="F")

    def flat(self, start: int, stop: int, dtype: np.dtype | None = None) -> np.ndarray:
        dtype = self.dtype if dtype is None else dtype
        return np.frombuffer(self._memory, dtype, stop - start, dtype.itemsize * start)

    @property
    def resident(self) -> int:
        """How many float64 vectors would take the memory that these do."""
        return self.count * self.dtype.itemsize // 8

    def reserve(self, columns: int) -> None:
        """Make room for ``columns`` in all. Collective."""
        if columns > self._capacity:
            self._admit(columns)
            self.resize_memory(columns * self.rows)
            self._adopt(columns)

    def _fill_with_zeros(self, count: int) -> None:
        """Start anew with ``count`` zero vectors, which take memory only where written. Collective."""
        self.truncate(0)
        self._admit(count)
        self._destroy_mat()
        with self.comm.together():
            self._memory, self._bytes = (
                _mapping(8 * count * self.rows, "MADV_NOHUGEPAGE"),
                8 * count * self.rows,
            )
        self._adopt(count)
        self.count = count

    def set_indicators(self, local: sp.csc_array) -> float:
        """Start anew with these disjoint vectors of ones, at unit length. Returns ‖VᵀV - I‖₂. Collective."""
        counts = np.diff(local.indptr)
        sizes = self.comm.sum(counts.astype(np.int64))
        heights = 1 / np.sqrt(sizes)
        self._fill_with_zeros(len(sizes))
        self.orthonormal = len(sizes)
        self.vectors[local.indices, np.repeat(np.arange(len(sizes)), counts)] = heights.repeat(counts)
        return float(np.abs(sizes * heights.astype(np.longdouble) ** 2 - 1).max())

    def pair_up(self) -> None:
        """Rewrite a complex problem's orthonormal basis as [V, iV], whose first half is the answer."""
        self.add_multiples_by_i(pair_up(self.comm, self.vectors))
        self.orthonormal = self.count

    def add_multiples_by_i(self, count: int) -> None:
        self.reserve(2 * count)
        np.multiply(as_complex(self.columns(0, count)), 1j, out=as_complex(self.columns(count, 2 * count)))
        self.count = 2 * count
        self.changed_from(0)

    def resize_memory(self, values: int) -> None:
        """Hold exactly that many numbers, keeping those that fit. Collective."""
        self._destroy_mat()
        with self.comm.together():
            try:
                self._memory.resize(max(8 * values, 1))
            except BufferError:
                # A view is still alive.
                self._grow_by_copy(8 * values, 8 * values)
            except (AttributeError, OSError, SystemError):
                # The system has no mremap, as on macOS. Pages that are not touched cost nothing.
                self._grow_by_copy(8 * values, 2 * 8 * values)
        self._bytes = 8 * values

    def _adopt(self, capacity: int) -> None:
        self._capacity = capacity
        if self.comm.mpi is not None and capacity:
            from distnull.linalg import petsc

            whole = self.flat(0, capacity * self.rows, np.dtype(np.float64))
            self.mat = petsc.sharing_block(
                self.comm, whole.reshape((self.rows, capacity), order="F"), self.offsets
            )

    def _grow_by_copy(self, needed: int, room: int) -> None:
        if needed > len(self._memory):
            old, self._memory = self._memory, _mapping(room)
            self._memory.write(memoryview(old)[: self._bytes])

    def _destroy_mat(self) -> None:
        if self.mat is not None:
            self.mat.destroy()
            self.mat = None

    def changed_from(self, column: int) -> None:
        self.orthonormal, self.saved = min(self.orthonormal, column), min(self.saved, column)

    def truncate(self, count: int) -> None:
        self.count = count
        self.changed_from(count)

    def narrow(self) -> None:
        """Round the vectors to float32, in the first half of the same memory. ``mat`` does not follow."""
        self._convert(np.dtype(np.float32))
        self.orthonormal = 0

    def _convert(self, dtype: np.dtype) -> None:
        if dtype != self.dtype:
            old, new = (self.flat(0, self.count * self.rows, kind) for kind in (self.dtype, dtype))
            starts = range(0, len(old), _VALUES_AT_ONCE)
            # In the order that overwrites no value before it is read.
            for start in starts if dtype.itemsize < self.dtype.itemsize else reversed(starts):
                new[start : start + _VALUES_AT_ONCE] = old[start : start + _VALUES_AT_ONCE].astype(dtype)
            self.dtype = dtype

    def settle(self) -> None:
        """Bring the vectors back to float64 and to A's coordinates. Collective."""
        self._convert(np.dtype(np.float64))
        if self.lift is not None:
            self.lift(self.vectors)
            self.lift, self.orthonormal = None, 0


def _mapping(size: int, advice: str = "MADV_HUGEPAGE") -> mmap.mmap:
    memory = mmap.mmap(-1, max(size, 1), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(AttributeError, OSError):
        memory.madvise(getattr(mmap, advice))
    return memory
