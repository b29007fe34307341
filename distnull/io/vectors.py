"""Reads right-hand sides from a file of any format. Collective."""

from __future__ import annotations

from distnull.io.formats.detect import reader_of
from distnull.io.input.contents import Request
from distnull.io.input.source import open_source
from distnull.io.messages import StrPath, naming
from distnull.io.read import READERS_WITH_DIALECTS, LoadedMatrix, contents_of, counted_matrix, entries_of
from distnull.io.text.dialect import Dialect
from distnull.parallel.comm import Communicator


def load_vectors(path: StrPath, comm: Communicator, of_matrix: Dialect) -> LoadedMatrix:
    """Unlike a matrix, they may be one vector, and a table of them is never taken for triplets or edges.

    In a table, numbers are written as in the matrix's.
    """
    dialect = Dialect()
    with naming(path):
        if (of_matrix.thousands or of_matrix.decimal) and comm.on_root(lambda: _is_table(path)):
            dialect = Dialect(thousands=of_matrix.thousands, decimal=of_matrix.decimal)
        contents, text = contents_of(path, comm, Request(for_basis=True, for_vectors=True, dialect=dialect))
        entries = entries_of(contents, comm)
        rows = counted_matrix(entries, comm, text, dialect)[0]
    notes, warnings = ([f"{path}: {line}" for line in lines] for lines in (entries.notes, entries.warnings))
    return LoadedMatrix(rows, notes, entries.row_names, entries.column_names, warnings=warnings)


def _is_table(path: StrPath) -> bool:
    return reader_of(open_source(path, None), False) in READERS_WITH_DIALECTS
