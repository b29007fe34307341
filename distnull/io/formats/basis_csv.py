"""A basis as a CSV table: a header, and a line for each row that starts with its name."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.formats.names import NAME_HEADING, SPARSE_ADVICE
from distnull.io.input.contents import Dense, Request, Tile
from distnull.io.input.source import Source
from distnull.io.messages import damaged, quoted
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.text.cells import lines_of, name_cell, number_cells
from distnull.io.text.table import is_number
from distnull.io.tiles import spans


def is_as_written(head: bytes) -> bool:
    """A file that a spreadsheet has saved again is left to the reader of all tables, which takes it whole."""
    header = head.partition(b"\n")[0]
    return header.partition(b",")[0] == NAME_HEADING.encode() and not header.endswith(b"\r")


def read(source: Source, request: Request) -> Dense:
    records = _records(source)
    columns, rows, is_complex = len(next(records)[1]), 0, False
    for line, cells in records:
        if len(cells) != columns:
            raise InputError(f"line {line}: {len(cells)} numbers where {columns} are expected")
        rows, is_complex = rows + 1, is_complex or "j" in "".join(cells)

    def tiles(start: int, stop: int) -> Iterator[Tile]:
        own = islice(_records(source), 1 + start, None)
        for low, high in spans(start, stop, columns):
            tile = np.empty((high - low, columns), complex if is_complex else float)
            for row, (line, cells) in zip(tile, own, strict=False):
                try:
                    row[:] = [*map(complex if is_complex else float, cells)]
                except ValueError:
                    at = next((at for at, cell in enumerate(cells) if not is_number(cell)), 0)
                    cause = f"{quoted(cells[at])} is not a number"
                    raise InputError(f"line {line}, column {at + 2}: {cause}") from None
            yield low, 0, tile

    return Dense(request.check_size(rows, columns, rows * columns), is_complex, tiles)


def read_integers(source: Source, shape: tuple[int, int]) -> sp.coo_array:
    """With every digit. Any other kind of number raises ``ValueError``, or ``OverflowError``."""
    entries = [
        (row, column, int(cell))
        for row, (_, cells) in enumerate(islice(_records(source), 1, None))
        for column, cell in enumerate(cells)
        if cell != "0"
    ]
    rows, columns, values = np.array(entries, np.int64).reshape(-1, 3).T
    return sp.coo_array((values, (rows, columns)), shape)


def _records(source: Source) -> Iterator[tuple[int, list[str]]]:
    """Each line's number, and its cells after the name."""
    with source.open() as stream, damaged("CSV file"):
        reader = csv.reader(line.decode(errors="replace") for line in iter(stream.readline, b""))
        yield from ((reader.line_num, cells[1:]) for cells in reader if cells)


def write_basis(file: OutputFile, basis: Basis) -> None:
    """A vector of a sparse basis is headed by the name of its free column."""
    rows, columns = basis.shape
    if basis.is_sparse:
        file.require_room(2 * rows * columns, SPARSE_ADVICE)
    if basis.headings is not None:
        headings = [name_cell(str(heading)) for heading in basis.headings]
    elif basis.free_columns is None or basis.labels is None:
        headings = [f"v{column}" for column in range(columns)]
    else:
        headings = [name_cell(basis.name_of(row)) for row in basis.free_columns]
    file.append(lines_of([[NAME_HEADING, *headings]], ","))

    def encode(tile: tuple[int, int], values: np.ndarray) -> bytes:
        block = values.reshape(tile[1] - tile[0], columns)
        named = zip(range(*tile), block, strict=True)
        return lines_of(([name_cell(basis.name_of(row)) or '""', *number_cells(v)] for row, v in named), ",")

    file.append_run(basis.by_rows(), encode)
