"""Reads a matrix's entries as the whole numbers and short decimals that they stand for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.problem import graphs
from distnull.problem.precision import DOUBLE_EPS, Precision
from distnull.problem.source import Source

_NEEDS = "an integer basis needs"


@dataclass(frozen=True)
class DecimalMatrix:
    """Each entry is its ``digits`` over ten to its ``places``. One process holds all of it."""

    digits: sp.csr_array  # of int64
    places: np.ndarray  # for each stored entry

    def common_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The most places in each row, and by how many each entry falls short of its row's."""
        lengths = np.diff(self.digits.indptr)
        most = np.zeros(len(lengths), np.int64)
        most[lengths > 0] = np.maximum.reduceat(self.places, self.digits.indptr[:-1][lengths > 0])
        return most, np.repeat(most, lengths) - self.places


def exact_matrix(source: Source, options: Options) -> DecimalMatrix | None:
    """On rank 0, a matrix with exactly the null space that is asked for. Collective."""
    comm, rows = source.comm, source.rows
    if rows is None:
        raise InputError(f"{_NEEDS} the entries of the matrix, and not only its products")
    local = rows.local
    if comm.any(np.iscomplexobj(local) and local.data.imag.any()):
        raise InputError(f"{_NEEDS} a real matrix, and this one is complex")
    rows, precision = RowBlock(local.real, rows.offsets, comm), source.precision
    if options.laplacian and rows.shape[0] == rows.shape[1]:
        # The weights do not change a Laplacian's null space, and their sums have been rounded.
        rows = graphs.laplacian(rows.with_local(rows.local.sign()), Precision())[0]
        precision = Precision(absolute=precision.absolute)
    whole = rows.fetch(0, 0 if comm.rank else rows.shape[0])
    with comm.together():
        return None if comm.rank else _as_decimals(whole, precision, options.left)


def as_real_decimals(source: Source, options: Options) -> Source:
    """The source without imaginary zeros, and with the rounding of its decimals counted. Collective."""
    assert source.rows is not None
    rows, precision = RowBlock(source.rows.local.real, source.rows.offsets, source.comm), source.precision
    if not options.laplacian and source.comm.any(np.any(rows.local.data % 1)):
        precision = replace(precision, relative=max(precision.relative, 0.5005 * precision.eps))
    return replace(source, rows=rows, precision=precision, is_complex=False)


def _as_decimals(matrix: sp.csr_array, precision: Precision, transposed: bool) -> DecimalMatrix:
    matrix = sp.csr_array(matrix.T) if transposed else matrix
    values = matrix.data

    def refuse(entry: int, cause: str) -> InputError:
        place = [int(np.searchsorted(matrix.indptr, entry, "right")) - 1, int(matrix.indices[entry])]
        place = place[::-1] if transposed else place
        return InputError(
            f"{_NEEDS} whole numbers or short decimals, but the entry at {place}, "
            f"{float(values[entry])!r}, {cause}; scale the matrix to such numbers, or ask for a sparse basis"
        )

    kind = np.float64 if precision.eps == DOUBLE_EPS else np.float32
    # Outside these limits, several whole numbers or short decimals round to the same number.
    if len(large := np.flatnonzero(np.abs(values) >= 2 / precision.eps)):
        raise refuse(large[0], f"is too large for {kind.__name__} to hold its last digit")
    if len(small := np.flatnonzero(np.abs(values) < np.finfo(kind).tiny)):
        raise refuse(small[0], f"is too small for {kind.__name__} to hold its digits")
    digits, places = values.astype(np.int64), np.zeros(len(values), np.int64)
    broken = np.flatnonzero(digits != values)
    distinct, first, inverse = np.unique(values[broken], return_index=True, return_inverse=True)
    # Two decimals of this many digits never round to the same number.
    length = np.finfo(kind).precision
    decimals = np.empty((len(distinct), 2), np.int64)
    for index, value in enumerate(distinct.tolist()):
        text = f"{value:.{length - 1}e}"
        if float(kind(text)) != value:
            raise refuse(broken[first[index]], f"has more than {length} digits")
        mantissa, exponent = text.split("e")
        units, fraction = mantissa.rstrip("0").split(".")
        decimals[index] = int(units + fraction), len(fraction) - int(exponent)
    digits[broken], places[broken] = decimals[inverse].T
    if precision.has_lost_digits or precision.absolute > 0.1 ** int(places.max(initial=0)) / 4:
        raise InputError(
            f"{_NEEDS} exact entries, but float64 lost digits of repeated, long or tiny ones; "
            "add them up and round them beforehand"
        )
    return DecimalMatrix(sp.csr_array((digits, matrix.indices, matrix.indptr), matrix.shape), places)
