"""Reads runs of binary numbers at known places in a file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from distnull.errors import InputError
from distnull.io.input.contents import Dense, Shape, Tile
from distnull.io.input.source import Source
from distnull.io.tiles import spans


def require_bytes(source: Source, count: int) -> None:
    if source.size < count:
        raise InputError(
            f"the file is cut short: it ends at byte {source.size}, and its header calls for {count}"
        )


def read_items(stream: BinaryIO, offset: int, dtype: np.dtype, start: int, stop: int) -> np.ndarray:
    """Items ``start:stop`` of the array that begins at byte ``offset``, in this machine's byte order."""
    stream.seek(offset + int(start) * dtype.itemsize)
    items = np.frombuffer(stream.read(int(stop - start) * dtype.itemsize), dtype)
    if len(items) != stop - start:
        raise InputError("the file shrank while it was being read")
    return items.astype(dtype.newbyteorder("="), copy=False)


def dense_at(source: Source, offset: int, dtype: np.dtype, shape: Shape, *, by_columns: bool) -> Dense:
    rows, columns = shape
    end = offset + rows * columns * dtype.itemsize
    source.declare(end)
    require_bytes(source, end)

    def row_tiles(start: int, stop: int) -> Iterator[Tile]:
        with source.open() as stream:
            for low, high in spans(start, stop, columns):
                items = read_items(stream, offset, dtype, low * columns, high * columns)
                yield low, 0, items.reshape(high - low, columns)

    def column_tiles(start: int, stop: int) -> Iterator[Tile]:
        with source.open() as stream:
            for column in range(columns):
                for low, high in spans(start, stop):
                    items = read_items(stream, offset, dtype, column * rows + low, column * rows + high)
                    yield low, column, items[:, None]

    return Dense(shape, dtype.kind == "c", column_tiles if by_columns else row_tiles)
