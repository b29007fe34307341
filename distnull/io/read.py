"""Reads a matrix from a file of any format. Errors are ``InputError``, on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from importlib import import_module

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.detect import reader_of
from distnull.io.formats.names import FORMATS, READERS
from distnull.io.input import decimals, precision
from distnull.io.input.assembly import agreed, assembled
from distnull.io.input.contents import Dense, Entries, Request
from distnull.io.input.source import Source, open_source
from distnull.io.labels import Labels
from distnull.io.messages import StrPath, naming, quoted
from distnull.io.text.dialect import Dialect
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.precision import SUBNORMAL_SPACING, Precision

READERS_WITH_VARIABLES = ("matlab", "hdf5", "npz")
BINARY_READERS = (*READERS_WITH_VARIABLES, "npy", "petsc")
READERS_WITH_DIALECTS = ("plain.read",)


@dataclass(frozen=True)
class LoadedMatrix:
    """The names are the file's own, and whole on every rank. ``notes`` say what was assumed."""

    matrix: RowBlock
    notes: list[str]
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None
    # The number of a graph's first vertex, where the file gives them no names.
    first_vertex: int | None = None
    warnings: Sequence[str] = ()
    precision: Precision = Precision()

    @property
    def vertex_ids(self) -> np.ndarray | None:
        """What a graph's vertices are called. The array is made anew each time."""
        names = self.column_names
        if self.first_vertex is None:
            return None
        if names is None:
            return np.arange(self.matrix.shape[0]) + self.first_vertex
        return names.as_array() if isinstance(names, Labels) else np.array(names, dtype=object)


def load_matrix(
    path: StrPath,
    comm: Communicator,
    *,
    format: str | None = None,
    variable: str | None = None,
    laplacian: bool = False,
    dialect: Dialect | None = None,
) -> LoadedMatrix:
    """Read a matrix, or with ``laplacian`` the adjacency matrix of a graph as it is listed. Collective."""
    if format is not None and format not in FORMATS:
        raise InputError(f"--format {quoted(format)} is not one of {', '.join(FORMATS)}")
    dialect = dialect or Dialect()
    with naming(path):
        contents, text = contents_of(path, comm, Request(format, variable, laplacian, dialect=dialect))
        entries = entries_of(contents, comm)
        rows, columns = entries.shape
        if laplacian and rows != columns:
            raise InputError(f"--laplacian needs a square adjacency matrix, not {rows} x {columns}")
        matrix, accuracy = counted_matrix(entries, comm, text, dialect)
    return LoadedMatrix(
        matrix,
        entries.notes,
        entries.row_names,
        entries.column_names,
        1 if laplacian else None,
        entries.warnings,
        accuracy,
    )


def refuse_dialect(dialect: Dialect, kind: str) -> None:
    """For input that is no table or edge list, where the flag would be passed over without a word."""
    for field in fields(dialect):
        value = getattr(dialect, field.name)
        if value is not None and not (field.default is not None and value == field.default):
            flag = field.name.replace("_", "-")
            raise InputError(f"--{flag} applies to tables and edge lists, and {kind} is neither")


def counted_matrix(
    entries: Entries, comm: Communicator, text: Source | None, dialect: Dialect
) -> tuple[RowBlock, Precision]:
    """The matrix, with the errors of whatever was rounded before the reader handed the entries over."""
    values = entries.values
    if text is None:
        return assembled(entries, comm, comm.any(entries.were_rounded))
    were_rounded = decimals.were_rounded(values, text, comm, grouped=dialect.thousands is not None)
    matrix, accuracy = assembled(entries, comm, were_rounded)
    precision.check_text(matrix, text)
    # Had a matrix of zeros come from underflow, it would have been refused by now.
    if comm.any(matrix.local.nnz) and decimals.may_have_underflowed(entries, text, comm):
        accuracy = replace(accuracy, has_lost_digits=True).plus(0, SUBNORMAL_SPACING * max(matrix.shape))
    return matrix, accuracy


def contents_of(path: StrPath, comm: Communicator, request: Request) -> tuple[Entries | Dense, Source | None]:
    """What this rank reads, and the file if it is text."""
    with comm.together():
        source = open_source(path, request.variable)
        is_unnamed = request.for_basis and not request.for_vectors
        reader = READERS[request.format] if request.format else reader_of(source, is_unnamed)
        if source.picked:
            request = replace(request, variable=None)
        if request.variable is not None and reader not in READERS_WITH_VARIABLES:
            raise InputError(f"--variable {quoted(request.variable)} names nothing in this file")
        if reader not in READERS_WITH_DIALECTS:
            refuse_dialect(request.dialect, "this file")
        request = replace(request, rank=comm.rank, ranks=comm.size)
        contents = import_module(f"distnull.io.formats.{reader}").read(source, request)
    return contents(comm) if callable(contents) else contents, None if reader in BINARY_READERS else source


def entries_of(contents: Entries | Dense, comm: Communicator) -> Entries:
    if isinstance(contents, Dense):
        start, stop = even_offsets(contents.shape[0], comm.size)[comm.rank : comm.rank + 2]
        with comm.together():
            contents = contents.entries(int(start), int(stop))
    return agreed(contents, comm)
