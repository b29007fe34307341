"""Carries the user's vectors into the two spaces of a reduced problem, and back. All is collective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distnull.linalg.complex import as_complex, as_real
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.reduction import Reduction


class Columns(NamedTuple):
    """This rank's rows of some vectors in float64 or complex128, and which rank has which."""

    local: np.ndarray
    offsets: np.ndarray

    def moved(self, comm: Communicator, offsets: np.ndarray) -> Columns:
        if np.array_equal(offsets, self.offsets):
            return self
        width = self.local.shape[1]
        cuts = width * np.clip(offsets - self.offsets[comm.rank], 0, len(self.local))
        values = comm.route(self.local.ravel(), cuts[:-1], cuts[1:])
        return Columns(values.reshape(np.diff(offsets)[comm.rank], width), offsets)

    def conjugated(self) -> Columns:
        return Columns(self.local.conj(), self.offsets)

    def transposed(self, comm: Communicator) -> Columns:
        """For few rows, since every rank holds them all meanwhile."""
        offsets = even_offsets(self.local.shape[1], comm.size)
        return Columns(self.whole(comm).T[slice(*offsets[comm.rank : comm.rank + 2])], offsets)

    def whole(self, comm: Communicator) -> np.ndarray:
        """On every rank."""
        return self.local if comm.size == 1 else np.vstack(comm.allgather(self.local))


@dataclass(frozen=True)
class Space:
    """The user's rows or columns. Those that are not ``kept`` are zero in the matrix."""

    comm: Communicator
    offsets: np.ndarray
    kept: np.ndarray  # of this rank's, by ``offsets``
    reduced_offsets: np.ndarray  # of those that are kept, in the problem
    is_complex: bool

    @classmethod
    def of_columns(cls, reduction: Reduction) -> Space:
        source, reduced = reduction.source, reduction.problem.matrix.column_offsets // reduction.parts
        return cls(source.comm, source.offsets, reduction.used, reduced, source.is_complex)

    @classmethod
    def of_rows(cls, reduction: Reduction) -> Space:
        assert reduction.problem.row_order is None
        source, reduced = reduction.source, reduction.problem.matrix.row_offsets // reduction.parts
        offsets = source.row_offsets
        if reduction.options.psd:
            offsets, kept = source.offsets, reduction.used
        elif source.rows is None or reduced[-1] == offsets[-1]:
            kept = np.full(np.diff(offsets)[source.comm.rank], reduced[-1] > 0)
        else:
            kept = np.diff(source.rows.local.indptr) > 0
        return cls(source.comm, offsets, kept, reduced, source.is_complex)

    def reduced(self, local: np.ndarray) -> np.ndarray:
        """A real block. For a real matrix, the imaginary parts of complex vectors follow as more columns."""
        block = Columns(local[self.kept], self._kept_offsets).moved(self.comm, self.reduced_offsets).local
        if self.is_complex:
            return as_real(np.asfortranarray(block, complex))
        return np.asfortranarray(np.hstack([block.real, block.imag]) if np.iscomplexobj(block) else block)

    def restored(self, block: np.ndarray, width: int) -> np.ndarray:
        """The reverse of ``reduced`` for that many vectors, with zeros in the rows that were not kept."""
        if self.is_complex:
            block = as_complex(np.asfortranarray(block))
        elif block.shape[1] > width:
            block = block[:, :width] + 1j * block[:, width:]
        block = Columns(block, self.reduced_offsets).moved(self.comm, self._kept_offsets).local
        if len(block) == len(self.kept):
            return block
        local = np.zeros((len(self.kept), width), block.dtype, "F")
        local[self.kept] = block
        return local

    @property
    def _kept_offsets(self) -> np.ndarray:
        return self.comm.offsets(int(self.kept.sum()))


def largest_entries(comm: Communicator, local: np.ndarray) -> np.ndarray:
    """Of each column, in size."""
    return np.max(comm.allgather(np.abs(local).max(axis=0, initial=0)), axis=0)


def to_unit_size(comm: Communicator, local: np.ndarray) -> np.ndarray:
    """Divide each real column by a power of two that brings its largest entry near 1. Returns the powers."""
    powers = np.frexp(largest_entries(comm, local))[1]
    np.ldexp(local, -powers, out=local)
    return powers


def lengths(comm: Communicator, local: np.ndarray) -> np.ndarray:
    """Of the columns, whose squares may be out of range."""
    sizes = np.abs(local)
    powers = to_unit_size(comm, sizes)
    return np.ldexp(np.sqrt(comm.sum(np.einsum("ij,ij->j", sizes, sizes))), powers)
