"""The CSV file that gives each dependent column as a sum of independent ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.text.cells import lines_of, name_cell, number_cells


def write(file: OutputFile, basis: Basis, left: bool) -> None:
    """Az = 0 with z = 1 in a free column makes that column the sum of -z times the others.

    With ``left`` the equation is Aᴴz = 0, so the rows of A take the conjugate.
    """
    free = basis.free_columns
    assert free is not None

    def names(rows: np.ndarray) -> np.ndarray:
        return _each_once(lambda used: [name_cell(basis.name_of(row)) for row in used.tolist()], rows)

    def encode(_: object, records: np.ndarray) -> bytes:
        dependents, values = free[records["row"]], records["value"]
        is_zero_column = records["column"] == dependents
        coefficients = np.where(is_zero_column, 0, -(values.conj() if left else values))
        terms = np.where(is_zero_column, "", names(records["column"]))
        return lines_of(
            zip(names(dependents), terms, _each_once(number_cells, coefficients), strict=True), ","
        )

    file.append(b"dependent,term,coefficient\n")
    file.append_run(_terms(basis, free).triplets(), encode)


def _each_once(cells: Callable[[np.ndarray], list[str]], values: np.ndarray) -> np.ndarray:
    """Names and coefficients repeat, and making a cell is slow."""
    used, places = np.unique(values, return_inverse=True)
    return np.array(cells(used), object)[places]


def _terms(basis: Basis, free: np.ndarray) -> Basis:
    """The vectors as rows. Each loses the 1 in its free column, unless that is all it has."""
    comm, vectors = basis.comm, basis.transposed()
    with comm.together():
        entries, start = vectors.local, int(vectors.offsets[comm.rank])
        entries.eliminate_zeros()
        lengths = np.diff(entries.indptr)
        in_free = np.isin(entries.indices, free)
        own = free[start : start + len(lengths)]
        if len(free) != basis.shape[1] or not (
            np.array_equal(entries.indices[in_free], own)
            and np.all(entries.data[in_free] == 1)
            and np.array_equal(np.repeat(own, lengths)[in_free], own)
        ):
            raise InputError("dependencies need a sparse basis, with the identity in its free columns")
        entries.data[in_free & np.repeat(lengths > 1, lengths)] = 0
        entries.eliminate_zeros()
    return Basis(sp.csr_array(entries), vectors.offsets, comm)
