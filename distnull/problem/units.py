"""Columns in different units: scales them to length 1, or warns that it may be wanted. All is collective."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg.columns import LocalColumns
from distnull.linalg.rows import RowBlock
from distnull.problem.precision import DOUBLE_EPS, ROUNDING, Precision

_FAR_LONGER = 100
_NAMED = 3
_REMEDY = "if that is a matter of units and not of round-off, use --normalize"


class Scaling(NamedTuple):
    """Column j of the user's A has the length ``mantissas[j]``·2^``exponents[j]``, for this rank's columns.

    The two are apart because a power of two rounds nothing, and because a length may overflow.
    """

    mantissas: np.ndarray  # from 1 to 2
    exponents: np.ndarray
    balanced: RowBlock  # A with each column divided by its power of two alone
    precision: Precision  # of ``balanced``


def normalized(
    rows: RowBlock, offsets: np.ndarray, precision: Precision, rcond: float
) -> tuple[RowBlock, Precision, Scaling]:
    """AD, where D takes each nonzero column to length 1. Any number of ranks gives the same bits."""
    comm, columns = rows.comm, rows.transposed().redistributed(offsets)
    local = columns.local
    counts = np.diff(local.indptr)
    owners = np.repeat(np.arange(len(counts)), counts)
    largest = np.zeros(len(counts))
    np.maximum.at(largest, owners, np.maximum(abs(local.data.real), abs(local.data.imag)))
    exponents = np.frexp(largest)[1]
    squares = np.bincount(owners, abs(times_powers_of_two(local.data, -exponents[owners])) ** 2, len(counts))
    halves, more = np.frexp(np.sqrt(np.where(counts > 0, squares, 1.0)))
    mantissas, exponents = 2 * halves, exponents + more - 1
    balanced = times_powers_of_two(local.data, -exponents[owners])

    def as_rows(values: np.ndarray) -> RowBlock:
        result = columns.with_local(with_values(local, values)).transposed()
        result.local.eliminate_zeros()
        return result

    relative = precision.relative
    if precision.absolute:
        if comm.any(np.any(counts == 0)):
            raise InputError(
                "--normalize cannot tell a zero column from a short one, since float64 lost digits of "
                "entries that cancel or underflow; add up the repeated entries, or scale them, beforehand"
            )
        with np.errstate(over="ignore"):
            relative += min(2.0, comm.max(float(np.ldexp(precision.absolute, -exponents).max(initial=0))))
    # An error in a length changes each singular value by that share of itself, which matters up to the gap.
    relative += (
        20 * max(rcond, DOUBLE_EPS) * (relative + ROUNDING * (4 + comm.max(int(counts.max(initial=0)))))
    )
    before = Precision(precision.eps, relative)
    # Part by part, since a complex division would round more than once.
    quotients = (parts_of(balanced) / mantissas[owners, None]).view(balanced.dtype)[:, 0]
    after = before.plus(ROUNDING * comm.any(np.any((mantissas > 1) & (counts > 1)) or np.iscomplexobj(local)))
    return as_rows(quotients), after, Scaling(mantissas, exponents, as_rows(balanced), before)


def parts_of(values: np.ndarray) -> np.ndarray:
    """A row for each value, with its real part and any imaginary part. Not collective."""
    return np.ascontiguousarray(values).view(np.float64).reshape(len(values), values.itemsize // 8)


def times_powers_of_two(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Exact within float64's range, which the powers themselves may leave. Not collective."""
    with np.errstate(over="ignore"):
        return np.ldexp(parts_of(values), exponents[:, None].astype(np.intc)).view(values.dtype)[:, 0]


def with_values(matrix: sp.sparray, values: np.ndarray) -> sp.sparray:
    """A CSR or CSC matrix with the same pattern, and arrays of its own. Not collective."""
    return type(matrix)((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def column_lengths(rows: RowBlock, offsets: np.ndarray, unit: float) -> np.ndarray:
    """Those of this rank's columns over ``unit``, where that lies between 1e-100 and 1e100."""
    local = rows.local
    with closing(LocalColumns(rows.comm, local, offsets)) as columns, np.errstate(over="ignore"):
        renumbered = columns.renumbered(local)
        squares = np.clip(np.abs(local.data) / unit, 1e-100, 1e100) ** 2
        return np.sqrt(columns.totals(np.bincount(renumbered.indices, squares, renumbered.shape[1])))


def has_zero_column(rows: RowBlock, offsets: np.ndarray) -> bool:
    return rows.comm.any(not column_lengths(rows, offsets, 1.0).all())


def short_columns_warning(
    rows: RowBlock, offsets: np.ndarray, threshold: float, noun: str, names: Sequence[object] | None
) -> str | None:
    """Of nonzero columns that are within the threshold by themselves, beside far longer ones."""
    comm = rows.comm
    lengths = column_lengths(rows, offsets, threshold)
    limit = min(1.0, comm.max(float(lengths.max(initial=0))) / _FAR_LONGER)
    short = np.flatnonzero((lengths > 0) & (lengths <= limit)) + offsets[comm.rank]
    count = int(comm.sum(len(short)))
    if not count:
        return None
    first = np.concatenate(comm.allgather(short[:_NAMED]))[:_NAMED].tolist()
    listed = ", ".join(str(index) if names is None else repr(str(names[index])[:40]) for index in first)
    listed += f" and {count - _NAMED} more" * (count > _NAMED)
    subject = (
        f"{noun} {listed} is not zero, but counts"
        if count == 1
        else f"{noun}s {listed} are not zero, but count"
    )
    return f"{subject} as zero because other {noun}s are far longer; {_REMEDY}"


def warnings_among(notes: Sequence[str]) -> list[str]:
    """The notes that ``short_columns_warning`` wrote. Not collective."""
    return [note for note in notes if note.endswith(_REMEDY)]
