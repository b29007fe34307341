"""A basis whose rows lie on all ranks, as runs of values in each order that a format may want."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.tiles import spans
from distnull.linalg import whole
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator


@dataclass(frozen=True)
class Run:
    """Values in the order of a file, cut into ``tiles``.

    ``cut(tile)`` is this rank's piece of a tile, and ``join(tile, pieces)`` puts the pieces together.
    """

    tiles: Sequence[Any]
    dtype: np.dtype
    cut: Callable[[Any], np.ndarray]
    join: Callable[[Any, list[np.ndarray]], np.ndarray] = lambda _, pieces: np.concatenate(pieces)


class Basis:
    """``local`` is this rank's rows, dense or sparse. Every method is collective."""

    def __init__(
        self,
        local: Any,
        offsets: np.ndarray,
        comm: Communicator,
        labels: Sequence[Any] | None = None,
        free_columns: Any = None,
        headings: Sequence[str] | None = None,
    ) -> None:
        self.offsets, self.comm, self.labels, self.headings = offsets, comm, labels, headings
        self.free_columns = None if free_columns is None else np.asarray(free_columns, np.int64)
        self.shape = (int(offsets[-1]), int(local.shape[1]))
        self.is_sparse = sp.issparse(local)
        self.is_integer = self.is_sparse and whole.is_integer(local)
        real = np.int64 if self.is_integer else float
        self.dtype = np.dtype(complex if comm.any(np.iscomplexobj(local)) else real)
        with comm.together():
            if labels is not None and len(labels) != self.shape[0]:
                raise InputError(f"there are {len(labels)} labels for the basis's {self.shape[0]} rows")
            if self.is_sparse:
                local = sp.csr_array(local, dtype=self.dtype, copy=local.format == "csr")
                local.sum_duplicates()
        self.local = local
        self._entry_offsets = comm.offsets(local.nnz if self.is_sparse else local.size)
        # Of a dense basis, the zeros too.
        self.stored = int(self._entry_offsets[-1])

    @property
    def version(self) -> int:
        """The oldest format that holds this basis. Format 1 is a dense array and nothing else."""
        return 2 if self.is_sparse or self.labels is not None or self.free_columns is not None else 1

    def name_of(self, row: int) -> str:
        """Not collective."""
        return str(row if self.labels is None else self.labels[row])

    def as_doubles(self) -> Basis:
        if not self.is_integer:
            return self
        return Basis(self.local.astype(float), self.offsets, self.comm, self.labels, self.free_columns)

    def transposed(self) -> Basis:
        """Of a sparse basis. Its rows are the vectors."""
        if self.comm.size == 1:
            return Basis(self.local.T, np.array([0, self.shape[1]]), self.comm)
        rows = RowBlock(self.local, self.offsets, self.comm)
        flipped = whole.transposed(rows) if self.is_integer else rows.transposed()
        return Basis(flipped.local, flipped.offsets, self.comm)

    def by_rows(self) -> Run:
        """Every value, zeros too. A tile is the range of its rows."""
        return self._in_rank_order(
            self.offsets, self.dtype, lambda rows: _dense(self.local[rows]), self.shape[1]
        )

    def by_columns(self) -> Run:
        """Every value, zeros too. A tile is whole columns, or a piece of one that is longer than a tile."""
        rows, columns = self.shape
        local = self.local.tocsc() if self.is_sparse else self.local

        def cut(tile: Any) -> np.ndarray:
            return _dense(local[self._own(tile[0], self.offsets), slice(*tile[1])]).T

        def join(tile: Any, pieces: list[np.ndarray]) -> np.ndarray:
            width = tile[1][1] - tile[1][0]
            return np.hstack([piece.reshape(width, -1) for piece in pieces]).ravel()

        tiles = [(down, across) for across in spans(0, columns, rows) for down in spans(0, rows)]
        return Run(tiles, self.dtype, cut, join)

    def row_lengths(self) -> Run:
        lengths = np.diff(self._pointers)
        return self._in_rank_order(self.offsets, lengths.dtype, lengths.__getitem__)

    def row_pointers(self) -> Run:
        """Where each row starts among the stored values, and then their number."""
        starts = self._pointers + self._entry_offsets[self.comm.rank]
        # The last rank also brings the end of the last row.
        offsets = np.append(self.offsets[:-1], self.shape[0] + 1)
        return self._in_rank_order(offsets, starts.dtype, starts.__getitem__)

    def column_indices(self) -> Run:
        index = np.dtype(np.int32)
        if self.is_sparse:
            return self._in_rank_order(self._entry_offsets, index, self.local.indices.__getitem__)
        row = np.arange(self.shape[1], dtype=index)
        return self._in_rank_order(
            self.offsets, index, lambda rows: np.tile(row, rows.stop - rows.start), len(row)
        )

    def stored_values(self) -> Run:
        if self.is_sparse:
            return self._in_rank_order(self._entry_offsets, self.dtype, self.local.data.__getitem__)
        return self.by_rows()

    def triplets(self) -> Run:
        """Of a sparse basis: records with the fields row, column and value, row by row."""
        record = np.dtype([("row", np.int64), ("column", np.int64), ("value", self.dtype)])

        def take(places: slice) -> np.ndarray:
            records = np.empty(places.stop - places.start, record)
            rows = np.searchsorted(self._pointers, np.arange(places.start, places.stop), side="right") - 1
            records["row"] = rows + self.offsets[self.comm.rank]
            records["column"], records["value"] = self.local.indices[places], self.local.data[places]
            return records

        return self._in_rank_order(self._entry_offsets, record, take, width=3)

    @cached_property
    def _pointers(self) -> np.ndarray:
        if self.is_sparse:
            return self.local.indptr.astype(np.int64)
        return np.arange(len(self.local) + 1, dtype=np.int64) * self.shape[1]

    def _in_rank_order(
        self, offsets: np.ndarray, dtype: np.dtype, take: Callable[[slice], np.ndarray], width: int = 1
    ) -> Run:
        """Items of ``width`` values that lie on the ranks by ``offsets``. ``take`` slices this rank's."""
        tiles = list(spans(0, int(offsets[-1]), width))
        return Run(tiles, dtype, lambda tile: take(self._own(tile, offsets)))

    def _own(self, span: tuple[int, int], offsets: np.ndarray) -> slice:
        start, stop = map(int, offsets[self.comm.rank : self.comm.rank + 2])
        return slice(*(min(max(end, start), stop) - start for end in span))


def _dense(block: Any) -> np.ndarray:
    return block.toarray() if sp.issparse(block) else block
