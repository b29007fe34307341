"""Takes the matrix in whatever form the user has it, and checks it."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg import borrowed
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.parallel import launch
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem import frames, graphs, units
from distnull.problem.precision import (
    Precision,
    Triplets,
    eps_of,
    may_be_rounded_integers,
    require_double_petsc,
    summed,
)

# The attribute under which ``read_matrix`` leaves a ``Reading`` on the matrix that it returns.
READING = "_distnull_reading"


class Reading(NamedTuple):
    """What the float64 entries of a matrix do not tell about the file that they came from."""

    precision: Precision
    notes: Sequence[str]
    checksum: (
        tuple[int, int] | None
    )  # of the entries that have this precision, unless it is that of any array

    @classmethod
    def of(cls, rows: RowBlock, precision: Precision, notes: Sequence[str]) -> Reading:
        """Collective."""
        return cls(precision, notes, None if precision == Precision() else _checksum_of_values(rows))


@dataclass(frozen=True)
class Source:
    """A matrix by its ``rows``, or by its ``products`` with A and Aᴴ. Vectors x in Ax follow ``offsets``."""

    comm: Communicator
    row_offsets: np.ndarray
    offsets: np.ndarray
    is_complex: bool
    rows: RowBlock | None = None
    products: tuple[ArrayMap, ArrayMap] | None = None
    precision: Precision = Precision()
    fixed_layout: bool = False
    row_names: Sequence[Any] | None = None
    column_names: Sequence[Any] | None = None
    notes: Sequence[str] = ()  # for the report of every result on this matrix
    scaling: units.Scaling | None = None  # what made ``rows`` of the user's, if they are normalized

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row_offsets[-1]), int(self.offsets[-1])

    @property
    def eps(self) -> float:
        return self.precision.eps

    @property
    def entry_roundoff(self) -> float:
        """Of a posed matrix: the 2-norm of its entries' errors, over any bound on that of their sizes."""
        return self.precision.relative

    def rcond(self, given: float | None) -> float:
        return self.eps * max(self.shape) if given is None else float(given)


def communicator_for(matrix: Any, comm: Any) -> Communicator:
    if not launch.is_petsc(matrix, "Mat"):
        return launch.wrap(comm)
    if not matrix.handle:
        raise InputError("the PETSc matrix has not been created")
    return launch.wrap(matrix.getComm())


def from_object(matrix: Any, comm: Communicator) -> Source:
    """Collective. With several ranks, each brings the same SciPy or NumPy input."""
    require_double_petsc(comm)
    source = _from_petsc(matrix, comm) if launch.is_petsc(matrix, "Mat") else _from_whole(matrix, comm)
    if isinstance(reading := comm.broadcast(frames.attached(matrix, READING)), Reading):
        source = _as_read(source, reading)
    return replace(source, **frames.names_of(matrix, source.shape))


def _as_read(source: Source, reading: Reading) -> Source:
    """A matrix that was changed in place is no longer the file's, and counts as any other array."""
    notes = reading.notes
    if reading.checksum and source.rows is not None and reading.checksum == _checksum_of_values(source.rows):
        precision = reading.precision.plus(source.precision.relative, source.precision.absolute)
        return replace(source, precision=precision, notes=notes)
    if reading.precision.eps > source.eps:
        notes = (
            *notes,
            "the matrix was changed after it was read, so it no longer counts as single precision",
        )
    return replace(source, notes=notes)


def _checksum_of_values(rows: RowBlock) -> tuple[int, int]:
    """The same in any layout, and for real values in a complex PETSc."""
    local = rows.local
    values = (local if local.has_sorted_indices else local.sorted_indices()).data
    real, imaginary = (rows.comm.checksum(part[part != 0]) for part in (values.real, values.imag))
    return real, imaginary


def _from_whole(matrix: Any, comm: Communicator) -> Source:
    with comm.together():
        matrix = frames.entries(matrix) if frames.is_frame(matrix) else matrix
        free = hasattr(matrix, "matmat") and hasattr(matrix, "rmatmat")
        is_converted = not (free or sp.issparse(matrix) or isinstance(matrix, np.ndarray))
        matrix = matrix if free else _as_array(matrix)
        # NumPy makes floats of the integers in a list that holds other numbers too.
        were_rounded = is_converted and matrix.dtype.char in "dD" and may_be_rounded_integers(matrix)
        eps, triplets = eps_of(matrix.dtype), None if free else _triplets(matrix)
        fingerprint = matrix.shape, None if triplets is None or comm.size == 1 else _checksum(triplets)
    if len(set(comm.allgather(fingerprint))) > 1:
        raise InputError("the ranks passed different matrices; pass the whole one on each, or a PETSc.Mat")
    if triplets is None:
        return replace(_from_operator(matrix, comm), precision=Precision(eps))
    offsets = even_offsets(matrix.shape[0], comm.size)
    if comm.size > 1:
        own = (triplets.rows >= offsets[comm.rank]) & (triplets.rows < offsets[comm.rank + 1])
        triplets = Triplets(*(array[own] for array in triplets))
    rows, precision = summed(comm, offsets, matrix.shape[1], triplets, comm.any(were_rounded))
    return replace(from_rows(rows), precision=replace(precision, eps=eps))


def from_rows(rows: RowBlock) -> Source:
    local = rows.local
    with rows.comm.together():
        bad = np.flatnonzero(~np.isfinite(local.data))
        if bad.size:
            row = rows.start + np.searchsorted(local.indptr, bad[0], side="right") - 1
            raise InputError(f"the matrix holds NaN or infinity at [{row}, {local.indices[bad[0]]}]")
    local.eliminate_zeros()
    offsets = even_offsets(rows.shape[1], rows.comm.size)
    return Source(rows.comm, rows.offsets, offsets, np.iscomplexobj(local), rows)


def pose(source: Source, options: Options, as_adjoint: bool = False) -> Source:
    """The matrix whose right null space is wanted, or its adjoint, laid out for the solve. Collective."""
    if (options.psd or options.laplacian) and source.shape[0] != source.shape[1]:
        flag = "--laplacian" if options.laplacian else "--psd"
        raise InputError(f"{flag} needs a square matrix, not one of {source.shape[0]} x {source.shape[1]}")
    if source.rows is None and (options.laplacian or options.normalize):
        flag = "--laplacian" if options.laplacian else "--normalize"
        raise InputError(f"{flag} needs the entries of the matrix")
    if options.laplacian:
        assert source.rows is not None
        laplacian, precision = graphs.laplacian(source.rows, source.precision)
        source = replace(source, rows=from_rows(laplacian).rows, precision=precision, is_complex=False)
    left, rcond = options.left and not options.laplacian, source.rcond(options.rcond)
    if source.rows is None or not (options.normalize and source.comm.any(source.rows.local.nnz)):
        source = _laid_out(_adjoint(source) if left != as_adjoint else source, options)
        return _with_relative_errors(source, rcond)
    source = _laid_out(_adjoint(source) if left else source, options)
    assert source.rows is not None
    rows, precision, scaling = units.normalized(source.rows, source.offsets, source.precision, rcond)
    source = replace(source, rows=rows, precision=precision)
    return _laid_out(_adjoint(source), options) if as_adjoint else replace(source, scaling=scaling)


def scaling_warnings(posed: Source, options: Options, threshold: float, is_adjoint: bool) -> list[str]:
    """For a result's notes, if it owes null vectors to columns of very different lengths. Collective."""
    if posed.rows is None or options.normalize or options.laplacian or not 0 < threshold < math.inf:
        return []
    if not posed.comm.any(np.any(np.abs(posed.rows.local.data) <= threshold)):
        return []
    posed = _adjoint(posed) if is_adjoint else posed
    assert posed.rows is not None
    noun = "row" if options.left else "column"
    warning = units.short_columns_warning(posed.rows, posed.offsets, threshold, noun, posed.column_names)
    return [warning] if warning else []


def _with_relative_errors(source: Source, rcond: float) -> Source:
    """The certificate takes one figure for the entries' errors, and takes a zero column to be exactly so."""
    absolute = source.precision.absolute
    if not absolute:
        return source
    assert source.rows is not None
    largest = source.comm.max(float(np.abs(source.rows.local.data).max(initial=0)))
    if absolute > rcond * largest and units.has_zero_column(source.rows, source.offsets):
        raise InputError(
            f"a column that reads as zero may be as long as {absolute:.2g}, since float64 lost digits of "
            "entries that cancel or underflow; add up the repeated entries beforehand, or raise --rcond"
        )
    return replace(source, precision=source.precision.plus(absolute / largest, -absolute))


def _laid_out(source: Source, options: Options) -> Source:
    if source.rows is None:
        if options.psd and not np.array_equal(source.row_offsets, source.offsets):
            raise InputError("--psd needs a matrix-free operator's rows and columns to have the same layout")
        return source
    # A square matrix's rows will follow its columns, so these carry the balance.
    if source.shape[0] == source.shape[1] and not source.fixed_layout:
        return replace(source, offsets=source.rows.balanced_offsets(source.comm.size))
    return source


def _adjoint(source: Source) -> Source:
    source = replace(source, row_names=source.column_names, column_names=source.row_names)
    if source.rows is None:
        assert source.products is not None
        swapped = source.products[1], source.products[0]
        return replace(source, row_offsets=source.offsets, offsets=source.row_offsets, products=swapped)
    rows = source.rows.transposed()
    offsets = source.row_offsets if source.fixed_layout else even_offsets(rows.shape[1], source.comm.size)
    return replace(source, row_offsets=rows.offsets, offsets=offsets, rows=rows.with_local(rows.local.conj()))


def _as_array(matrix: Any) -> Any:
    given = type(matrix).__name__
    if np.ma.is_masked(matrix):
        raise InputError("the matrix has masked entries; say what they stand for, as with A.filled(0)")
    if not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise InputError("the matrix's rows differ in length") from None
    if matrix.dtype.kind not in "biufc":
        raise InputError(
            f"A must be a numeric array, sparse matrix, LinearOperator or PETSc.Mat, not {given}; "
            "distnull.read_matrix reads files"
        )
    if matrix.ndim != 2:
        raise InputError(f"A must have two dimensions, not {matrix.ndim}")
    return matrix


def _triplets(matrix: Any) -> Triplets:
    """In the matrix's own type, and with its repeated numbers apart."""
    if not sp.issparse(matrix):
        rows, columns = np.nonzero(matrix)
        return Triplets(rows, columns, matrix[rows, columns])
    native = np.dtype(np.float32) if matrix.dtype.char == "e" else matrix.dtype.newbyteorder("=")
    if native != matrix.dtype:
        matrix = copy(matrix)
        matrix.data = matrix.data.astype(native)
    entries = sp.coo_array(matrix)
    return without_repeated_truths(Triplets(entries.row, entries.col, entries.data), entries.shape)


def without_repeated_truths(triplets: Triplets, shape: tuple[int, int]) -> Triplets:
    """As in SciPy, True and True make True. Other types are left to be added without overflow."""
    if triplets.values.dtype != bool:
        return triplets
    entries = sp.csr_array((triplets.values, (triplets.rows, triplets.columns)), shape).tocoo()
    return Triplets(entries.row, entries.col, entries.data)


def _checksum(triplets: Triplets) -> int:
    with np.errstate(all="ignore"):
        pairs = zip(triplets, (np.int64, np.int64, np.complex128), strict=True)
        return zlib.crc32(b"".join(array.astype(kind).tobytes() for array, kind in pairs))


def _from_operator(operator: Any, comm: Communicator) -> Source:
    row_offsets, offsets = (even_offsets(size, comm.size) for size in operator.shape)

    def on_every_rank(product: ArrayMap, layout: np.ndarray) -> ArrayMap:
        return lambda block: product(np.vstack(comm.allgather(block)))[
            slice(*layout[comm.rank : comm.rank + 2])
        ]

    def backward(block: np.ndarray) -> np.ndarray:
        try:
            return (
                np.column_stack([operator.rmatvec(block[:, 0])])
                if block.shape[1] == 1
                else operator.rmatmat(block)
            )
        except NotImplementedError:
            raise InputError(
                "the LinearOperator needs rmatvec, unless it is semi-definite and psd=True"
            ) from None

    products = on_every_rank(operator.matmat, row_offsets), on_every_rank(backward, offsets)
    return Source(comm, row_offsets, offsets, np.dtype(operator.dtype).kind == "c", products=products)


def _from_petsc(mat: Any, comm: Communicator) -> Source:
    from distnull.linalg import petsc, petsc_entries

    row_offsets, offsets = petsc.ownership(mat)
    stored, precision = borrowed.rows_of(mat, comm), Precision()
    if stored is None and (listed := petsc_entries.entries(mat)) is not None:
        stored, precision = summed(comm, row_offsets, int(offsets[-1]), Triplets(*listed))
    if stored is not None:
        return replace(from_rows(stored), offsets=offsets, fixed_layout=True, precision=precision)
    rows, columns = mat.getLocalSize()
    adjoint = petsc.adjoint_product(mat)
    products = petsc.columnwise(comm, mat.mult, columns, rows), petsc.columnwise(comm, adjoint, rows, columns)
    return Source(comm, row_offsets, offsets, petsc.IS_COMPLEX, products=products, fixed_layout=True)
