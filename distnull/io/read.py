"""Reads a matrix or a basis from a file of any format. Errors are ``InputError``, on every rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from importlib import import_module

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.detect import reader_of
from distnull.io.formats.names import FORMATS, READERS
from distnull.io.input import decimals, precision
from distnull.io.input.assembly import agreed, assembled
from distnull.io.input.contents import Dense, Entries, Request, Tile, not_finite
from distnull.io.input.source import Source, open_source
from distnull.io.labels import Labels
from distnull.io.messages import StrPath, naming, quoted
from distnull.io.text.dialect import Dialect
from distnull.io.tiles import spans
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
        contents, text = _contents(path, comm, Request(format, variable, laplacian, dialect=dialect))
        entries = _entries(contents, comm)
        rows, columns = entries.shape
        if laplacian and rows != columns:
            raise InputError(f"--laplacian needs a square adjacency matrix, not {rows} x {columns}")
        matrix, accuracy = _counted(entries, comm, text, dialect)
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


def _counted(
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
        accuracy = accuracy.plus(absolute=SUBNORMAL_SPACING * max(matrix.shape))
    return matrix, accuracy


def load_sparse_basis(path: StrPath, comm: Communicator, offsets: np.ndarray) -> RowBlock | None:
    """A basis with its rows laid out by ``offsets``, or None if the file holds it densely. Collective."""
    with naming(path):
        contents, _ = _contents(path, comm, Request(for_basis=True))
        if comm.any(isinstance(contents, Dense) or contents.is_dense):
            return None
        return _laid_out(contents, comm, offsets)


def load_basis_rows(path: StrPath, comm: Communicator, offsets: np.ndarray) -> RowBlock:
    """A basis with its rows laid out by ``offsets``, however the file holds it. Collective."""
    with naming(path):
        return _laid_out(_contents(path, comm, Request(for_basis=True))[0], comm, offsets)


def load_basis(
    path: StrPath, comm: Communicator, offsets: np.ndarray, allocate: Callable[[int, bool], np.ndarray]
) -> None:
    """Fill the array that ``allocate(columns, is_complex)`` returns with this rank's rows. Collective."""
    start, stop = map(int, offsets[comm.rank : comm.rank + 2])
    with naming(path):
        basis, _ = _contents(path, comm, Request(for_basis=True))
        if isinstance(basis, Entries) or basis.symmetry != "general":
            basis = _as_dense(_laid_out(basis, comm, offsets))
        _check_length(basis.shape[0], offsets)
    local = allocate(basis.shape[1], basis.is_complex)
    with naming(path), comm.together():
        for row, column, tile in basis.tiles(start, stop):
            with np.errstate(all="ignore"):
                place = local[row - start : row - start + tile.shape[0], column : column + tile.shape[1]]
                place[...] = tile
            if not np.isfinite(place).all():
                down, across = np.argwhere(~np.isfinite(place))[0]
                raise not_finite(row + down, column + across, place[down, across])


def _contents(path: StrPath, comm: Communicator, request: Request) -> tuple[Entries | Dense, Source | None]:
    """What this rank reads, and the file if it is text."""
    with comm.together():
        source = open_source(path, request.variable)
        reader = READERS[request.format] if request.format else reader_of(source, request.for_basis)
        if source.picked:
            request = replace(request, variable=None)
        if request.variable is not None and reader not in READERS_WITH_VARIABLES:
            raise InputError(f"--variable {quoted(request.variable)} names nothing in this file")
        if reader not in READERS_WITH_DIALECTS:
            refuse_dialect(request.dialect, "this file")
        request = replace(request, rank=comm.rank, ranks=comm.size)
        contents = import_module(f"distnull.io.formats.{reader}").read(source, request)
    return contents(comm) if callable(contents) else contents, None if reader in BINARY_READERS else source


def _entries(contents: Entries | Dense, comm: Communicator) -> Entries:
    if isinstance(contents, Dense):
        start, stop = even_offsets(contents.shape[0], comm.size)[comm.rank : comm.rank + 2]
        with comm.together():
            contents = contents.entries(int(start), int(stop))
    return agreed(contents, comm)


def _laid_out(basis: Entries | Dense, comm: Communicator, offsets: np.ndarray) -> RowBlock:
    matrix, _ = assembled(_entries(basis, comm), comm)
    _check_length(matrix.shape[0], offsets)
    return matrix.redistributed(offsets)


def _check_length(rows: int, offsets: np.ndarray) -> None:
    if rows != offsets[-1]:
        raise InputError(f"the basis has {rows} rows, and the matrix needs vectors of length {offsets[-1]}")


def _as_dense(matrix: RowBlock) -> Dense:
    def tiles(start: int, stop: int) -> Iterator[Tile]:
        for low, high in spans(start, stop, matrix.shape[1]):
            yield low, 0, matrix.local[low - start : high - start].toarray()

    return Dense(matrix.shape, matrix.local.dtype.kind == "c", tiles)
