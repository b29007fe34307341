"""Joins the entries that the ranks have read into one checked matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distnull.errors import InputError
from distnull.io.input.contents import Entries, count_mismatch, first_true, not_finite
from distnull.io.input.precision import check_long_doubles
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.precision import SINGLE_EPS, Precision, Triplets, eps_of, summed
from distnull.problem.source import without_repeated_truths

MIRROR_VALUE: dict[str, np.ufunc] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}


def agreed(entries: Entries, comm: Communicator) -> Entries:
    """This rank's entries, with rank 0's account of the whole and every rank's warnings. Collective."""
    fields = ("shape", "symmetry", "declared", "row_names", "column_names", "notes", "is_dense")
    warnings = list(dict.fromkeys(text for own in comm.allgather(entries.warnings) for text in own))
    return replace(
        entries, warnings=warnings, **comm.broadcast({name: getattr(entries, name) for name in fields})
    )


def assembled(entries: Entries, comm: Communicator, were_rounded: bool = False) -> tuple[RowBlock, Precision]:
    """Collective. Repeated entries add up, and zeros are dropped."""
    found = sum(comm.allgather(len(entries.values)))
    if entries.declared not in (None, found):
        raise count_mismatch(found, entries.declared)
    if entries.symmetry != "general" and entries.shape[0] != entries.shape[1]:
        raise InputError(
            f"a {entries.symmetry} matrix must be square, not {entries.shape[0]} x {entries.shape[1]}"
        )
    with comm.together():
        _check_indices(entries)
    check_long_doubles(entries, comm)
    offsets = even_offsets(entries.shape[0], comm.size)
    triplets = without_repeated_truths(Triplets(entries.rows, entries.columns, entries.values), entries.shape)
    matrix, precision = summed(comm, offsets, entries.shape[1], triplets, were_rounded)
    with comm.together():
        if (bad := first_true(~np.isfinite(matrix.local.data))) is not None:
            raise not_finite(*_place(matrix, bad), matrix.local.data[bad])
    if comm.any(_has_single_precision(entries.values)):
        precision = replace(precision, eps=SINGLE_EPS)
    if entries.symmetry == "general":
        return matrix, precision
    return _completed(matrix, entries.symmetry), precision.plus(absolute=precision.absolute)


def _has_single_precision(values: np.ndarray) -> bool:
    """Whole numbers lose nothing to it, up to the size from which it holds no others."""
    if eps_of(values.dtype) != SINGLE_EPS:
        return False
    return bool(np.any(values != values.round()) or np.any(np.abs(values.astype(complex)) > 2**24))


def _check_indices(entries: Entries) -> None:
    for name, index, size in zip(
        ("row", "column"), (entries.rows, entries.columns), entries.shape, strict=True
    ):
        if (bad := first_true((index < 0) | (index >= size))) is not None:
            raise InputError(
                f"entry {bad + 1}: {name} index {index[bad] + 1} is out of range: not one of 1 to {size}"
            )


def _completed(listed: RowBlock, symmetry: str) -> RowBlock:
    """Add the mirror image. An entry that is listed on both sides of the diagonal counts once."""
    mirror = listed.transposed().local
    mirror.data = MIRROR_VALUE[symmetry](mirror.data)
    twice = mirror.multiply(listed.local.astype(bool)).tocsr()
    clash = listed.with_local(listed.local.multiply(mirror.astype(bool)) - twice)
    with listed.comm.together():
        # Round-off leaves a small imaginary part on many a Hermitian diagonal.
        found = clash.local.tocoo()
        if (
            bad := first_true((found.row + listed.start != found.col) | (symmetry != "hermitian"))
        ) is not None:
            row, column = _place(clash, bad)
            raise InputError(
                f"the entry in row {row + 1}, column {column + 1} breaks the rule of a {symmetry} matrix"
            )
    return listed.with_local(listed.local + (mirror - twice))


def _place(matrix: RowBlock, position: int) -> tuple[int, int]:
    row = int(np.searchsorted(matrix.local.indptr, position, side="right")) - 1
    return matrix.start + row, int(matrix.local.indices[position])
