"""Matrix Market, in every layout, field and symmetry. Each rank keeps only its part."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.formats.names import signature
from distnull.io.input.contents import Collective, Dense, Entries, Request, Shape, Tile, count_mismatch
from distnull.io.input.expansion import NUMBER_BYTES
from distnull.io.input.source import Source
from distnull.io.messages import quoted
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.text.cells import formatted, is_whole
from distnull.io.text.decoding import Line, Text
from distnull.io.text.marks import DecimalMarks
from distnull.io.text.table import Syntax, Table, values_of, whole_numbers
from distnull.parallel.comm import Communicator

# A comment that merely mentions the format is no banner.
BANNER = re.compile(
    r'"?(%%\s*matrixmarket|%+\s*matrix\W*market(?=\W+matrix\W+(coordinate|array)))', re.IGNORECASE
)
LAYOUTS = ("coordinate", "array")
# How many numbers a value of each field takes.
FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# So many entries too many are still counted, for the message.
MOST_SURPLUS = 2**16


def banner_of(text: Text) -> Line | None:
    for line in text.lines():
        if BANNER.match(line.text):
            return line
        if line.is_record:
            break
    return None


def read(source: Source, request: Request) -> Entries | Dense | Collective:
    text = Text(source)
    size_line = text.sample[0]
    first = text.sample[1] if len(text.sample) > 1 else size_line
    syntax = Syntax.of(size_line)
    if banner := banner_of(text):
        layout, parts, symmetry = _parse_banner(banner)
    else:
        layout, parts, symmetry = "coordinate", min(max(len(syntax.cells(first)) - 2, 0), 2), "general"
    sizes = _parse_sizes(size_line, syntax, layout, symmetry)
    if layout == "array":
        shape = request.check_size(sizes[0], sizes[1], sizes[0] * sizes[1])
        return _array(Table(text, size_line.end, parts, syntax), shape, symmetry)
    shape = request.check_size(*sizes)
    table = Table(text, size_line.end, 2 + parts, Syntax.of(first), rank=request.rank, ranks=request.ranks)
    marks = DecimalMarks(table.syntax.separator, has_flags=False)
    numbers = np.concatenate([np.empty((0, table.width)), *_chunks(table, sizes[2], marks)])
    entries = replace(table.entries(numbers, shape), symmetry=symmetry, declared=sizes[2])

    def with_warnings(comm: Communicator) -> Entries:
        seen = DecimalMarks.joined(comm.allgather(marks))
        with comm.together():
            return replace(entries, warnings=seen.warnings(text))

    return with_warnings if request.ranks > 1 else with_warnings(Communicator())


def read_integers(source: Source, shape: Shape) -> sp.coo_array:
    """With every digit. Any other kind of number or line raises ``ValueError``, or ``OverflowError``."""
    with source.open() as stream:
        lines = (line.split() for line in iter(stream.readline, b"") if not line.startswith(b"%"))
        sizes, *entries = ([*map(int, cells)] for cells in lines if cells)
    if any(len(numbers) != 3 for numbers in (sizes, *entries)):
        raise ValueError("these are not coordinates with one value each")
    rows, columns, values = np.array(entries, np.int64).reshape(-1, 3).T
    return sp.coo_array((values, (rows - 1, columns - 1)), shape)


def _parse_banner(banner: Line) -> tuple[str, int, str]:
    words = re.findall(r"[\w-]+", BANNER.sub("", banner.text).lower())
    if len(words) < 3:
        raise banner.error(
            "the banner must give a layout and a field, as in 'matrix coordinate real general'"
        )
    chosen = [*words, "general"][:4]
    for word, known in zip(chosen, (("matrix",), LAYOUTS, FIELDS, SYMMETRIES), strict=True):
        if word not in known:
            raise banner.error(f"the banner has {quoted(word)} in place of {' or '.join(known)}")
    _, layout, field, symmetry = chosen
    if (layout, field) == ("array", "pattern"):
        raise banner.error("an array cannot be a pattern")
    return layout, FIELDS[field], symmetry


def _parse_sizes(line: Line, syntax: Syntax, layout: str, symmetry: str) -> list[int]:
    names = ["rows", "columns"] if layout == "array" else ["rows", "columns", "entries"]
    sizes = whole_numbers(syntax.cells(line))
    if sizes is None or len(sizes) != len(names):
        raise line.error(f"{quoted(line.text)} is not the size line '{' '.join(names)}'")
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise line.error(f"a {symmetry} matrix must be square, not {sizes[0]} x {sizes[1]}")
    return sizes


def _chunks(table: Table, declared: int, marks: DecimalMarks) -> Iterator[np.ndarray]:
    """Stops as soon as the entries are far too many."""
    # A decimal comma makes a number count as two cells.
    table.text.source.declare(2 * NUMBER_BYTES * table.width * declared)
    found = 0
    for chunk in table.chunks(marks):
        if (found := found + len(chunk)) > declared + MOST_SURPLUS:
            raise InputError(
                f"the file has too many entries: the header declares {declared}, and far more follow"
            )
        yield chunk


def _array(table: Table, shape: Shape, symmetry: str) -> Dense:
    """Values are listed by columns; with a symmetry, only those of the lower triangle."""
    rows, columns = shape
    below = int(symmetry == "skew-symmetric")
    declared = rows * columns if symmetry == "general" else rows * (rows + 1) // 2 - below * rows
    # They are known only when the tiles have been read.
    warnings: list[str] = []

    def tiles(start: int, stop: int) -> Iterator[Tile]:
        found, column, row = 0, 0, below
        marks = DecimalMarks(table.syntax.separator, has_flags=False)
        for chunk in _chunks(table, declared, marks):
            values = values_of(chunk)[: max(0, declared - found)]
            found += len(chunk)
            while len(values):
                run, values = values[: rows - row], values[rows - row :]
                low = max(row, start)
                yield low, column, run[low - row : max(0, stop - row), None]
                row += len(run)
                if row == rows:
                    column += 1
                    row = 0 if symmetry == "general" else column + below
        if found != declared:
            raise count_mismatch(found, declared)
        warnings[:] = marks.warnings(table.text)

    return Dense(shape, table.width == 2, tiles, symmetry, warnings=warnings)


def write_basis(file: OutputFile, basis: Basis) -> None:
    field = _field(basis)
    if not basis.is_sparse:
        file.append(_header("array", field, basis.shape, 1))
        file.append_run(basis.by_columns(), lambda _, values: formatted(values))
        return
    values = basis.local.data
    if basis.is_integer or (
        field == "real" and not basis.comm.any(np.any(~is_whole(values) | (np.abs(values) >= 2**31)))
    ):
        field = "integer"
    file.append(_header("coordinate", field, (*basis.shape, basis.stored), basis.version))
    append_triplets(file, basis, field == "integer")


def write_matrix(file: OutputFile, matrix: Basis) -> None:
    file.append(_header("coordinate", _field(matrix), (*matrix.shape, matrix.stored), 1))
    append_triplets(file, matrix, as_integers=False)


def append_triplets(file: OutputFile, matrix: Basis, as_integers: bool) -> None:
    def encode(_: object, records: np.ndarray) -> bytes:
        values = records["value"].astype(np.int64) if as_integers else records["value"]
        return formatted(records["row"] + 1, records["column"] + 1, values)

    file.append_run(matrix.triplets(), encode)


def _field(matrix: Basis) -> str:
    return "complex" if matrix.dtype.kind == "c" else "real"


def _header(layout: str, field: str, sizes: tuple[int, ...], version: int) -> bytes:
    banner = f"%%MatrixMarket matrix {layout} {field} general"
    return f"{banner}\n% {signature(version)}\n{' '.join(map(str, sizes))}\n".encode()
