"""Takes the entries of files and arrays alike to float64, and counts what that costs in accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from distnull.errors import InputError
from distnull.linalg.rows import RowBlock
from distnull.linalg.sums import are_small_integers, rounded_sums
from distnull.parallel.comm import Communicator

_DOUBLE = np.finfo(np.float64)
DOUBLE_EPS, SINGLE_EPS = float(_DOUBLE.eps), float(np.finfo(np.float32).eps)
# The error of one rounding, with room for the products of several such errors.
ROUNDING = 1.001 * 2.0**-53
SUBNORMAL_SPACING = 2.0**-1074


@dataclass(frozen=True)
class Precision:
    """The user's matrix is A + E + F, where A is ours. The same on every rank."""

    eps: float = DOUBLE_EPS  # of the type in which the user held the entries; the default rcond follows it
    relative: float = 0.0  # bounds each entry of E by that of A
    absolute: float = 0.0  # bounds ‖F‖₁ and ‖F‖∞; F is what cancellation and underflow add
    has_lost_digits: bool = False  # in a sum of repeated entries, from extended precision, or by underflow

    def plus(self, relative: float = 0.0, absolute: float = 0.0) -> Precision:
        return replace(self, relative=self.relative + relative, absolute=self.absolute + absolute)


class Triplets(NamedTuple):
    """Some entries of a matrix, with global indices from 0."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def eps_of(dtype: DTypeLike) -> float:
    """As in ``scipy.linalg.null_space``, single-precision entries bring their own eps."""
    kind: Any = np.dtype(dtype)
    return SINGLE_EPS if kind.kind in "fc" and np.finfo(kind).bits <= 32 else DOUBLE_EPS


def require_double_petsc(comm: Communicator) -> None:
    """Under MPI the entries and the certificate's products pass through PETSc, whose bounds are float64's."""
    if comm.mpi is not None:
        from distnull.linalg import petsc

        if not petsc.IS_DOUBLE:
            raise InputError(
                "this PETSc was not built in double precision, which the certificate needs; use one that "
                "was, or solve a file or a SciPy matrix in one process without MPI"
            )


def summed(
    comm: Communicator, offsets: np.ndarray, width: int, triplets: Triplets, were_rounded: bool = False
) -> tuple[RowBlock, Precision]:
    """The matrix of the triplets that any rank brings, with its rows laid out by ``offsets``. Collective.

    Repeated entries are added exactly, and then rounded. ``were_rounded`` says that the values have been
    rounded once already. A sum that is not finite is left for the caller to report.
    """
    dtype = np.dtype(complex if comm.any(np.iscomplexobj(triplets.values)) else float)
    with comm.together():
        terms, underflow = _as_doubles(triplets, dtype)
    rows, columns, values = _on_owners(comm, offsets, terms)
    shape = int(np.diff(offsets)[comm.rank]), width
    is_rounded, cancelled = False, (0.0, 0.0)
    with np.errstate(all="ignore"):
        local = sp.csr_array((values, (rows, columns)), shape)
        if local.nnz < len(values) and (were_rounded or not are_small_integers(values)):
            is_rounded, cancelled = _add_again(local, Triplets(rows, columns, values))
    local.eliminate_zeros()
    underflow = comm.sum(underflow)
    if underflow and underflow > DOUBLE_EPS * comm.max(float(np.abs(local.data).max(initial=0))):
        raise InputError(
            "the entries are so small as to be out of float64's range; scale the matrix toward 1"
        )
    absolute = underflow
    if were_rounded:
        absolute += ROUNDING * max(comm.max(cancelled[0]), comm.sum(cancelled[1]))
    is_rounded = comm.any(is_rounded)
    relative = ROUNDING * (were_rounded + is_rounded)
    return RowBlock(local, offsets, comm), Precision(DOUBLE_EPS, relative, float(absolute), is_rounded)


def integer_parts(values: np.ndarray) -> list[np.ndarray]:
    """The values; or, if they are integers too long for float64, two parts that it holds exactly."""
    if values.dtype.kind not in "iu" or max(int(values.max(initial=0)), -int(values.min(initial=0))) <= 2**53:
        return [values]
    low = values & values.dtype.type(2**32 - 1)
    return [values - low, low]


def may_be_rounded_integers(doubles: np.ndarray) -> bool:
    """Whether any has the size of a 64-bit integer that float64 cannot hold."""
    sizes = abs(doubles.real), abs(doubles.imag)
    return any(np.any((size >= 2.0**53) & (size <= 2.0**64)) for size in sizes)


def _as_doubles(triplets: Triplets, dtype: np.dtype) -> tuple[Triplets, float]:
    """A value that float64 cannot hold becomes several that add up to it. Also what underflow took."""
    rows, columns, values = triplets
    with np.errstate(all="ignore"):
        leading = values.astype(dtype, copy=False)
    if len(parts := integer_parts(values)) > 1:
        return Triplets(np.tile(rows, 2), np.tile(columns, 2), np.concatenate(parts).astype(dtype)), 0.0
    if values.dtype.char not in "gG":
        return Triplets(rows, columns, leading), 0.0
    finite = np.isfinite(values)
    if np.any(finite & ~np.isfinite(leading)):
        size = np.format_float_scientific(np.abs(values[finite]).max(), precision=1)
        raise InputError(f"the largest entry, {size}, is out of float64's range; scale the matrix toward 1")
    # A column that held something must not pass for a zero column.
    lost = (leading == 0) & (values != 0)
    pieces = [np.where(lost, _DOUBLE.tiny, leading)]
    with np.errstate(all="ignore"):
        rest = np.where(finite, values - leading, 0)
        while (piece := rest.astype(dtype)).any():
            pieces.append(piece)
            rest = rest - piece
    underflow = 2 * float(_DOUBLE.tiny) * int(lost.sum()) + SUBNORMAL_SPACING * np.count_nonzero(rest)
    rows, columns = np.tile(rows, len(pieces)), np.tile(columns, len(pieces))
    return Triplets(rows, columns, np.concatenate(pieces)), underflow


def _on_owners(comm: Communicator, offsets: np.ndarray, triplets: Triplets) -> Triplets:
    """Those in this rank's rows, which now count from its first."""
    rows, (start, stop) = triplets.rows, offsets[comm.rank : comm.rank + 2]
    if comm.size == 1:
        return triplets
    if comm.any(np.any((rows < start) | (rows >= stop))):
        order = np.argsort(rows, kind="stable")
        cuts = np.searchsorted(rows[order], offsets)
        arrays = rows.astype(np.int64), triplets.columns.astype(np.int64), triplets.values
        triplets = Triplets(*(comm.route(array[order], cuts[:-1], cuts[1:]) for array in arrays))
    return triplets._replace(rows=triplets.rows - start)


def _add_again(local: sp.csr_array, terms: Triplets) -> tuple[bool, tuple[float, float]]:
    """Replace the plain sums in ``local``, in the rows that have any.

    Returns whether one was rounded, and by how much the terms' sizes exceed those of their sums: in the worst
    row, and in the worst column.
    """
    lengths, width = np.diff(local.indptr), local.shape[1]
    has_sums = np.bincount(terms.rows, minlength=len(lengths)) > lengths
    rows, columns, values = (array[has_sums[terms.rows]] for array in terms)
    places, groups = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    sums, is_rounded = rounded_sums(groups, values, len(places))
    local.data[np.repeat(has_sums, lengths)] = sums
    excess = np.bincount(groups, np.abs(values)) - np.abs(sums)
    cancels = excess > 0
    lines = (np.unique(line, return_inverse=True)[1] for line in np.divmod(places[cancels], width))
    in_row, in_column = (float(np.bincount(line, excess[cancels]).max(initial=0)) for line in lines)
    return is_rounded, (in_row, in_column)
