"""The CSV file that gives each dependent column as a sum of independent ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.text.cells import lines_of, name_cell, number_cells


def write(file: OutputFile, basis: Basis, left: bool) -> None:
    free = basis.free_columns
    assert free is not None
    terms, denominators = terms_of(basis, left)

    def names(rows: np.ndarray) -> np.ndarray:
        return _each_once(lambda used: [name_cell(basis.name_of(row)) for row in used.tolist()], rows)

    def encode(_: object, records: np.ndarray) -> bytes:
        dependents = free[records["row"]]
        is_zero_column = records["column"] == dependents
        values = np.where(is_zero_column, 0, records["value"])
        if basis.is_integer:
            coefficients = _fraction_cells(values, denominators[records["row"]])
        else:
            coefficients = _each_once(number_cells, values)
        others = np.where(is_zero_column, "", names(records["column"]))
        return lines_of(zip(names(dependents), others, coefficients, strict=True), ",")

    file.append(b"dependent,term,coefficient\n")
    file.append_run(terms.triplets(), encode)


def _each_once(cells: Callable[[np.ndarray], list[str]], values: np.ndarray) -> np.ndarray:
    """Names and coefficients repeat, and making a cell is slow."""
    used, places = np.unique(values, return_inverse=True)
    return np.array(cells(used), object)[places]


def _fraction_cells(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """In lowest terms."""
    common = np.gcd(numerators, denominators)
    below = _each_once(lambda used: [f"/{d}" * (d > 1) for d in used.tolist()], denominators // common)
    return _each_once(number_cells, numerators // common) + below


def terms_of(basis: Basis, left: bool) -> tuple[Basis, np.ndarray]:
    """A row of coefficients for each free column, and the denominator of each row. Collective.

    Az = 0 with z = d in a free column makes that column the sum of -z/d times the others. With ``left`` the
    equation is Aᴴz = 0, so the rows of A take the conjugate. A zero column has itself as its only term.
    """
    comm, vectors, free = basis.comm, basis.transposed(), basis.free_columns
    assert free is not None
    with comm.together():
        entries, start = vectors.local, int(vectors.offsets[comm.rank])
        entries.eliminate_zeros()
        lengths = np.diff(entries.indptr)
        in_free = np.isin(entries.indices, free)
        own, denominators = free[start : start + len(lengths)], entries.data[in_free]
        if len(free) != basis.shape[1] or not (
            np.array_equal(entries.indices[in_free], own)
            and np.all(denominators > 0 if basis.is_integer else denominators == 1)
            and np.array_equal(np.repeat(own, lengths)[in_free], own)
        ):
            raise InputError("dependencies need a sparse basis, with the identity in its free columns")
        entries.data[in_free & np.repeat(lengths > 1, lengths)] = 0
        entries.eliminate_zeros()
        entries.data = -(entries.data.conj() if left else entries.data)
    return Basis(sp.csr_array(entries), vectors.offsets, comm), np.concatenate(comm.allgather(denominators))


def as_dictionary(basis: Basis, left: bool) -> dict[Any, dict[Any, Any]]:
    """What ``write`` writes, whole on every rank. Collective."""
    free, (terms, denominators) = basis.free_columns, terms_of(basis, left)
    assert free is not None
    rows = sp.csr_array(sp.vstack(basis.comm.allgather(terms.local)))
    names = range(basis.shape[0]) if basis.labels is None else list(basis.labels)
    uses = Counter(names[row] for row in np.unique(np.r_[free, rows.indices]).tolist())
    if repeated := [name for name, count in uses.items() if count > 1]:
        raise InputError(f"dependencies go by name, and the name {repeated[0]!r} is used more than once")
    starts, columns, values = (part.tolist() for part in (rows.indptr, rows.indices, rows.data))
    return {
        names[dependent]: {
            names[column]: Fraction(value, denominator) if basis.is_integer else value
            for column, value in zip(columns[start:stop], values[start:stop], strict=True)
            if column != dependent
        }
        for dependent, denominator, start, stop in zip(
            free.tolist(), denominators.tolist(), starts[:-1], starts[1:], strict=True
        )
    }
