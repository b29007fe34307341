"""A sparse matrix of which each rank holds a run of rows, and the ways to move those rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.kernels.csr import from_arrays, narrowed
from distnull.parallel.comm import Communicator, even_offsets


@dataclass(frozen=True)
class RowBlock:
    """Rows ``offsets[rank]:offsets[rank + 1]`` of a matrix, as CSR with global column indices.

    Entries are float64 or complex128, sorted, with no duplicates. Every method is collective.
    """

    local: sp.csr_array
    offsets: np.ndarray
    comm: Communicator

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.offsets[-1]), int(self.local.shape[1])

    @property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @classmethod
    def stack(cls, comm: Communicator, local: sp.sparray | np.ndarray) -> RowBlock:
        """Lay the ranks' rows end to end. A rank may bring none. ``local`` is copied."""
        rows: Any = sp.coo_array(local) if sp.issparse(local) else np.asarray(local)
        # Convert first: duplicates must not be summed as booleans or short integers.
        dtype = _working_dtype(comm, rows)
        if sp.issparse(rows):
            rows = sp.coo_array((rows.data.astype(dtype), (rows.row, rows.col)), shape=rows.shape)
        return cls(narrowed(sp.csr_array(rows, dtype=dtype)), comm.offsets(rows.shape[0]), comm)

    @classmethod
    def assemble(
        cls,
        comm: Communicator,
        shape: tuple[int, int],
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
    ) -> RowBlock:
        """Build a matrix from the 0-based triplets that any rank brings. Duplicates add up."""
        offsets = even_offsets(shape[0], comm.size)
        triplets = [rows, columns, values.astype(_working_dtype(comm, values), copy=False)]
        if comm.size > 1:
            triplets[:2] = rows.astype(np.int64), columns.astype(np.int64)
            order = np.argsort(rows, kind="stable")
            cuts = np.searchsorted(rows[order], offsets)
            triplets = [comm.route(array[order], cuts[:-1], cuts[1:]) for array in triplets]
        start, stop = offsets[comm.rank : comm.rank + 2]
        local = sp.csr_array(
            (triplets[2], (triplets[0] - start, triplets[1])), shape=(stop - start, shape[1])
        )
        return cls(narrowed(local), offsets, comm)

    def with_local(self, local: sp.sparray | np.ndarray) -> RowBlock:
        """The matrix with the same row ownership and other entries. Not collective."""
        return RowBlock(narrowed(sp.csr_array(local)), self.offsets, self.comm)

    def diagonal(self) -> np.ndarray:
        """This rank's part. Not collective."""
        return self.local.diagonal(self.start) if self.local.shape[0] else np.zeros(0)

    def shifted(self, shift: float | np.ndarray) -> RowBlock:
        """A square matrix with ``shift`` added to its diagonal. Not collective."""
        rows = np.arange(self.local.shape[0])
        values = np.broadcast_to(shift, rows.shape)
        return self.with_local(
            self.local + sp.csr_array((values, (rows, rows + self.start)), self.local.shape)
        )

    def transposed(self) -> RowBlock:
        entries = self.local.tocoo()
        rows = entries.row.astype(np.int64) + self.start
        return RowBlock.assemble(self.comm, self.shape[::-1], entries.col, rows, entries.data)

    def fetch(self, start: int, stop: int) -> sp.csr_array:
        """Rows ``start:stop``, from whichever ranks hold them. Each rank asks for its own range."""
        local = self.local
        own = (start, stop) == (self.start, self.start + local.shape[0])
        if not self.comm.any(not own):
            return local
        if self.comm.size == 1:
            return local[start:stop]
        asked = np.zeros((self.comm.size, 2), np.int64)
        asked[self.comm.rank] = start, stop
        wanted = np.clip(self.comm.sum(asked) - self.start, 0, local.shape[0])
        pointers = local.indptr.astype(np.int64)
        lengths = np.diff(pointers)

        def collect(array: np.ndarray, ranges: np.ndarray) -> np.ndarray:
            return self.comm.route(array, ranges[:, 0], ranges[:, 1])

        index_type = np.int32 if self.shape[1] < 2**31 else np.int64
        data = collect(local.data, pointers[wanted])
        indices = collect(local.indices.astype(index_type, copy=False), pointers[wanted])
        indptr = np.concatenate([[0], np.cumsum(collect(lengths, wanted))])
        return from_arrays(data, indices, indptr, (stop - start, self.shape[1]))

    def redistributed(self, offsets: np.ndarray, group: Communicator | None = None) -> RowBlock:
        """The matrix under other row ownership; with ``group``, one copy of it in each group."""
        comm = group or self.comm
        return RowBlock(self.fetch(int(offsets[comm.rank]), int(offsets[comm.rank + 1])), offsets, comm)

    def balanced_offsets(self, parts: int) -> np.ndarray:
        """Row ownership that gives each of ``parts`` about the same number of nonzeros."""
        ends = self.local.indptr[1:].astype(np.int64)
        before = self.comm.offsets(self.local.nnz)
        targets = even_offsets(int(before[-1]), parts)[1:-1] - before[self.comm.rank]
        cuts = self.comm.sum(np.searchsorted(ends, targets, side="right").astype(np.int64))
        return np.concatenate([[0], cuts, [self.shape[0]]]).astype(np.int64)


def _working_dtype(comm: Communicator, values: sp.sparray | np.ndarray) -> type:
    return np.complex128 if comm.any(np.iscomplexobj(values)) else np.float64
