"""PETSc's binary format, big-endian. Each rank reads only its rows.

A matrix is a header (class id, rows, columns, entries), the row lengths, the column indices and the values.
With -1 for entries, the values alone follow, row by row. The widths of the numbers are not recorded.
A count of entries that 32 bits cannot hold is stored as the largest that they can, and the row lengths
give the true one. PETSc 3.20 to 3.22 do the same.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.input.contents import Collective, Dense, Entries, Request, Shape, Tile, first_true
from distnull.io.input.raw import dense_at, read_items, require_bytes
from distnull.io.input.source import Source
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.tiles import spans
from distnull.linalg.petsc_types import petsc_types
from distnull.parallel.comm import Communicator, even_offsets

MATRIX_ID, VECTOR_ID = 1211216, 1211214
# The ids of all that PETSc saves, any of which may follow the matrix.
CLASS_IDS = range(1211211, 1211226)
DENSE = -1
INDEX_TYPES = (np.dtype(">i4"), np.dtype(">i8"))
LARGEST_32_BIT_COUNT = 2**31 - 1


def index_type(head: bytes) -> np.dtype | None:
    ids = (MATRIX_ID, VECTOR_ID)
    return next((kind for kind in INDEX_TYPES if int.from_bytes(head[: kind.itemsize], "big") in ids), None)


def read(source: Source, request: Request) -> Dense | Collective:
    index = index_type(source.head)
    if index is None:
        raise InputError("not a PETSc binary matrix: the file does not start with a matrix's class id")
    start, rows, columns, count = _header(source, index, request)
    if count == DENSE:
        shape = request.check_size(rows, columns, rows * columns)
        scalar = _scalar_type(source, index, start, rows * columns, request)
        return replace(dense_at(source, start, scalar, shape, by_columns=False), notes=_notes(scalar))
    shape = request.check_size(rows, columns, count)
    require_bytes(source, start + rows * index.itemsize)
    return partial(_read_rows, source, request, shape, count, index)


def _read_rows(
    source: Source, request: Request, shape: Shape, declared: int, index: np.dtype, comm: Communicator
) -> Entries | Dense:
    """Each rank reads its own row lengths. Their sums tell it where its entries start."""
    start, stop = map(int, even_offsets(shape[0], comm.size)[comm.rank : comm.rank + 2])
    with comm.together(), source.open() as stream:
        lengths = read_items(stream, 4 * index.itemsize, index, start, stop)
        if (bad := first_true((lengths < 0) | (lengths > declared))) is not None:
            raise InputError(f"row {start + bad + 1} declares {lengths[bad]} entries, of {declared} in all")
    before = comm.offsets(int(lengths.sum(dtype=np.int64)))
    count, is_full = int(before[-1]), not comm.any(np.any(lengths != shape[1]))
    with comm.together():
        if declared != count and not declared == LARGEST_32_BIT_COUNT < count:
            raise InputError(f"the header declares {declared} entries, and the rows {count}")
        request.check_size(*shape, count)
        scalar = _scalar_type(source, index, (4 + shape[0] + count) * index.itemsize, count, request)
        stored = _Rows(source, shape, count, index, scalar)
        if request.for_basis and is_full:
            return Dense(shape, scalar.kind == "c", stored.tiles, notes=_notes(scalar))
        with source.open() as stream:
            columns, values = stored.read(stream, *map(int, before[comm.rank : comm.rank + 2]))
        rows = np.repeat(np.arange(start, stop, dtype=np.int32), lengths)
        return Entries(shape, rows, columns, values, notes=_notes(scalar))


def _notes(scalar: np.dtype) -> list[str]:
    return ["read as single precision, since the file has 4 bytes for each value"] * (scalar.itemsize == 4)


def _header(source: Source, index: np.dtype, request: Request) -> tuple[int, int, int, int]:
    """The header's length, then rows, columns and entries."""
    is_vector = int.from_bytes(source.head[: index.itemsize], "big") == VECTOR_ID
    if is_vector and not request.for_basis:
        raise InputError("not a matrix: the file starts with a PETSc vector")
    length = (2 if is_vector else 4) * index.itemsize
    require_bytes(source, length)
    rows, columns, count = [*np.frombuffer(source.head[:length], index).tolist(), 1, DENSE][1:4]
    return length, rows, columns, count


def _scalar_type(source: Source, index: np.dtype, start: int, count: int, request: Request) -> np.dtype:
    """The type with which the values end where the file does, or where its next object begins."""
    names = [">c8"] if request.format == "petsc-complex64" else [">f8", ">c16", ">f4"]
    ends = {np.dtype(name): start + count * np.dtype(name).itemsize for name in names}
    # A class id is the surer sign: small values and a vector can be as long as large values alone.
    for scalar, end in ends.items():
        if end < source.size and int.from_bytes(source.read_at(end, index.itemsize), "big") in CLASS_IDS:
            if request.for_basis:
                raise InputError("the file holds several PETSc objects; save the basis as one matrix")
            return scalar
    for scalar, end in ends.items():
        if end == source.size:
            return scalar
    require_bytes(source, ends[np.dtype(names[0])])
    raise InputError(
        f"the {source.size - start} bytes from byte {start} on are not {count} values of any precision"
    )


@dataclass(frozen=True)
class _Rows:
    source: Source
    shape: Shape
    count: int
    index: np.dtype
    scalar: np.dtype

    def tiles(self, start: int, stop: int) -> Iterator[Tile]:
        """Of a matrix whose rows are all full."""
        width = self.shape[1]
        with self.source.open_for_seeking() as stream:
            for low, high in spans(start, stop, width):
                columns, values = self.read(stream, low * width, high * width)
                compressed = (values, columns, width * np.arange(high - low + 1))
                yield low, 0, sp.csr_array(compressed, shape=(high - low, width)).toarray()

    def read(self, stream: BinaryIO, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns and the values of entries ``first:last``."""
        rows, width = self.shape
        columns = read_items(stream, (4 + rows) * self.index.itemsize, self.index, first, last)
        if (bad := first_true((columns < 0) | (columns >= width))) is not None:
            cause = f"column index {columns[bad]} is out of range: not one of 0 to {width - 1}"
            raise InputError(f"entry {first + bad + 1}: {cause}")
        values_at = (4 + rows + self.count) * self.index.itemsize
        return columns, read_items(stream, values_at, self.scalar, first, last)


def write_basis(file: OutputFile, basis: Basis) -> None:
    """With the indices of the installed PETSc, and complex if it is, since it can load no others.

    A dense basis too is written as compressed rows, which any matrix type loads, while the count fits.
    """
    build = petsc_types()
    index = build.integer.newbyteorder(">")
    scalar = ">c16" if "c" in (basis.dtype.kind, build.scalar.kind) else ">f8"
    count = basis.stored if index.itemsize == 8 else min(basis.stored, LARGEST_32_BIT_COUNT)
    if count < basis.stored and not basis.is_sparse:
        count = DENSE
    file.append(np.array([MATRIX_ID, *basis.shape, count], index).tobytes())
    if count != DENSE:
        file.append_values(basis.row_lengths(), index)
        file.append_values(basis.column_indices(), index)
    file.append_values(basis.stored_values(), scalar)


write_matrix = write_basis
