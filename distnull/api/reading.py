"""read_matrix(), and the matrix that a command line names."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull import gallery
from distnull.api.arguments import warn_of_guesses
from distnull.api.keywords import errors_in_keywords
from distnull.io.read import LoadedMatrix, load_matrix, refuse_dialect
from distnull.io.text.dialect import Dialect
from distnull.linalg.released import as_released
from distnull.linalg.rows import RowBlock
from distnull.parallel import launch
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.precision import require_double_petsc
from distnull.problem.source import READING, Reading, Source, from_rows


def read_matrix(
    path: str | os.PathLike[str],
    comm: Any = None,
    *,
    format: str | None = None,
    variable: str | None = None,
    laplacian: bool = False,
    header: str = "auto",
    row_names: str | int | None = None,
    columns: str | Sequence[str | int] | None = None,
    thousands: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read a file or a gallery spec. Collective.

    Returns a SciPy CSR matrix, or with ``comm`` a ``PETSc.Mat`` whose rows are spread over the processes.
    A complex matrix on a real PETSc build comes whole everywhere, as SciPy's. With ``laplacian`` the
    file is read as a graph's edges, for ``null_space(A, laplacian=True)``.

    The file's names for the rows and columns travel with the matrix, so ``null_space`` puts them in
    ``result.labels``. They are lists, or None: ``A.row_names`` and ``A.column_names``, or on a ``PETSc.Mat``
    ``A.getAttr("row_names")`` and ``A.getAttr("column_names")``.

    So do the notes on how the file was read, and its precision. The entries are float64, but those of a file
    in single precision keep that precision's default ``rcond``, unless they are whole numbers.

    ``header``, ``row_names``, ``columns``, ``thousands`` and ``decimal`` say how a table or an edge list is
    written, as the flags of those names do. A guess that changes the matrix emits a ``ReadingWarning``.
    """
    with errors_in_keywords(), closing(launch.wrap(comm)) as communicator:
        dialect = Dialect(header, row_names, columns, thousands, decimal)
        loaded = load(path, communicator, format, variable, laplacian, dialect)
        matrix = as_released(loaded.matrix.local) if comm is None else _spread(loaded.matrix)
        reading = Reading.of(loaded.matrix, loaded.precision, _notes(loaded))
    warn_of_guesses(loaded.warnings)
    attach = partial(setattr, matrix) if sp.issparse(matrix) else matrix.setAttr
    for attribute, names in ("row_names", loaded.row_names), ("column_names", loaded.column_names):
        attach(attribute, None if names is None else list(names))
    attach(READING, reading)
    return matrix


def source_of(loaded: LoadedMatrix) -> Source:
    """The same as of the matrix that ``read_matrix`` returns. Collective."""
    named = replace(from_rows(loaded.matrix), row_names=loaded.row_names, column_names=loaded.column_names)
    return replace(named, precision=loaded.precision, notes=_notes(loaded))


def _notes(loaded: LoadedMatrix) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*loaded.warnings, *loaded.notes]))


def _spread(rows: RowBlock) -> Any:
    from distnull.linalg import petsc

    if np.iscomplexobj(rows.local) and not petsc.IS_COMPLEX:
        return as_released(rows.fetch(0, rows.shape[0]))
    row_offsets, column_offsets = (even_offsets(size, rows.comm.size) for size in rows.shape)
    return petsc.to_aij(rows.redistributed(row_offsets), column_offsets, rows.comm.parent)


def load(
    path: str | os.PathLike[str],
    comm: Communicator,
    format: str | None,
    variable: str | None,
    laplacian: bool,
    dialect: Dialect | None = None,
) -> LoadedMatrix:
    require_double_petsc(comm)
    if not str(path).startswith(gallery.PREFIX):
        return load_matrix(path, comm, format=format, variable=variable, laplacian=laplacian, dialect=dialect)

    refuse_dialect(dialect or Dialect(), "a gallery matrix")
    with comm.together():
        whole = None if comm.rank else gallery.generate(str(path))
    shape = comm.broadcast(None if whole is None else whole.shape)
    assert shape is not None
    rows = RowBlock.stack(comm, sp.csr_array((0, shape[1])) if whole is None else whole)
    return LoadedMatrix(rows.redistributed(rows.balanced_offsets(comm.size)), [], first_vertex=0)
