"""Writes a basis, its dependencies, a graph's components or a matrix, atomically."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.atomic import check_writable, replacing
from distnull.io.formats import dependencies
from distnull.io.formats.names import BASIS_WRITERS, MATRIX_WRITERS
from distnull.io.messages import StrPath, naming
from distnull.io.output.basis import Basis
from distnull.io.output.file import writing
from distnull.io.text.cells import lines_of, name_cell
from distnull.io.tiles import spans
from distnull.linalg.whole import require_fit_for_petsc
from distnull.parallel.comm import Communicator


def check_destination(path: StrPath, comm: Communicator, *, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse a ``path`` that ``write_basis`` could not write, or that is one of ``inputs``. Collective."""

    def check() -> None:
        check_writable(path, inputs)
        _writer(path, BASIS_WRITERS)

    comm.on_root(check)


def write_basis(
    path: StrPath,
    local: np.ndarray | sp.csc_array,
    offsets: np.ndarray,
    comm: Communicator,
    labels: Sequence[object] | None = None,
    free_columns: np.ndarray | None = None,
    headings: Sequence[str] | None = None,
) -> None:
    """Write the basis of which ``local``, dense or sparse, is this rank's rows. Collective.

    ``labels`` and ``free_columns`` are whole on every rank.
    """
    writer, basis = _writer(path, BASIS_WRITERS), Basis(local, offsets, comm, labels, free_columns, headings)
    if Path(path).suffix.lower() == ".petsc":
        with naming(path):
            require_fit_for_petsc(comm, basis.local)
        basis = basis.as_doubles()
    with writing(path, comm) as file:
        writer.write_basis(file, basis)


def write_dependencies(
    path: StrPath,
    local: np.ndarray | sp.csc_array,
    offsets: np.ndarray,
    free_columns: np.ndarray | None,
    comm: Communicator,
    labels: Sequence[object] | None = None,
    *,
    left: bool = False,
) -> None:
    """Write each free column of a sparse basis as a sum of the others. ``left``: it is Aᴴ's. Collective."""
    with writing(path, comm) as file:
        rows = local if sp.issparse(local) else sp.csc_array(local)
        dependencies.write(file, Basis(rows, offsets, comm, labels, free_columns), left)


def write_components(path: StrPath, vertices: np.ndarray, components: np.ndarray) -> None:
    """Write each vertex's number or name, a tab and its component, from one process."""
    cell = str if vertices.dtype.kind in "iu" else lambda vertex: name_cell(str(vertex))
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.write(b"# vertex\tcomponent\n")
        for low, high in spans(0, len(vertices), 16):
            cells = map(cell, vertices[low:high].tolist()), map(str, components[low:high].tolist())
            file.write(lines_of(zip(*cells, strict=True), "\t"))


def write_matrix(path: StrPath, matrix: sp.sparray) -> None:
    """Write a SciPy sparse matrix from one process."""
    writer, comm = _writer(path, MATRIX_WRITERS), Communicator()
    with writing(path, comm) as file:
        writer.write_matrix(file, Basis(matrix, comm.offsets(matrix.shape[0]), comm).as_doubles())


def _writer(path: StrPath, writers: Mapping[str, str]) -> ModuleType:
    extension = Path(path).suffix.lower()
    with naming(path):
        if extension not in writers:
            raise InputError(f"the extension picks the format, and must be one of {', '.join(writers)}")
    return import_module(f"distnull.io.formats.{writers[extension]}")
