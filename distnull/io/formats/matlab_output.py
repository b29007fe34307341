"""Writes MATLAB's .mat: version 5, element by element since SciPy needs an array whole, or else 7.3."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distnull.io.formats import matlab_tags as tags
from distnull.io.formats.names import BASIS_NAME, FREE_COLUMNS_NAME, LABELS_NAME, MATRIX_NAME, signature
from distnull.io.output.basis import Basis, Run
from distnull.io.output.file import OutputFile
from distnull.linalg.whole import fits_double

# MATLAB loads no variable of 2 GiB or more from a version 5 file. The margin is for its tags.
LARGEST_V5_BYTES = 2**31 - 2**10

# An element's type, its number of items, their type in the file, their run, and the part of each to take.
Element = tuple[int, int, str, Run, Callable[[Any], np.ndarray]]


def write_basis(file: OutputFile, basis: Basis) -> None:
    """MATLAB's sparse matrices hold only doubles, so longer whole numbers make a dense int64 array."""
    if fits_double(basis.comm, basis.local):
        basis = basis.as_doubles()
    else:
        file.require_room(_bytes_of(basis), "a .mat file holds such long integers densely, so write .npz")
    extras = basis.comm.rank == 0 and _extras(basis)
    if basis.comm.any(max(_bytes_of(basis), len(extras or b"")) > LARGEST_V5_BYTES):
        _write_as_hdf5(file, BASIS_NAME, basis, basis.version)
        return
    file.append(tags.file_header("5.0", signature(basis.version)))
    if basis.is_integer:
        count = basis.shape[0] * basis.shape[1]
        _append_array(
            file, basis, tags.INT64_CLASS, 0, [(tags.INT64, count, "<i8", basis.by_columns(), np.asarray)]
        )
    elif basis.is_sparse:
        _append_sparse(file, basis)
    else:
        values = _value_elements(basis, basis.by_columns())
        _append_array(file, basis, tags.DOUBLE_CLASS, 0, values)
    file.append(extras or b"")


def write_matrix(file: OutputFile, matrix: Basis) -> None:
    if _bytes_of(matrix) > LARGEST_V5_BYTES:
        _write_as_hdf5(file, MATRIX_NAME, matrix, 1)
    else:
        from scipy.io import savemat

        file.prepare(lambda stream: savemat(stream, {MATRIX_NAME: matrix.local}, do_compression=True))


def _bytes_of(basis: Basis) -> int:
    if basis.is_integer:
        return basis.shape[0] * basis.shape[1] * basis.dtype.itemsize
    return basis.stored * basis.dtype.itemsize + basis.is_sparse * 4 * (basis.stored + basis.shape[1])


def _write_as_hdf5(file: OutputFile, name: str, basis: Basis, version: int) -> None:
    from distnull.io.formats import hdf5_output

    hdf5_output.write_for_matlab(file, name, basis)
    file.position = 0
    file.append(tags.file_header("7.3", signature(version)))


def _append_sparse(file: OutputFile, basis: Basis) -> None:
    columns = basis.transposed()
    elements: list[Element] = [
        (tags.INT32, basis.stored, "<i4", columns.column_indices(), np.asarray),
        (tags.INT32, basis.shape[1] + 1, "<i4", columns.row_pointers(), np.asarray),
        *_value_elements(basis, columns.stored_values()),
    ]
    # MATLAB refuses a sparse matrix with room for no entry.
    _append_array(file, basis, tags.SPARSE_CLASS, max(1, basis.stored), elements)


def _value_elements(basis: Basis, values: Run) -> list[Element]:
    parts: list[Any] = [np.real, np.imag] if basis.dtype.kind == "c" else [np.real]
    return [(tags.DOUBLE, basis.stored, "<f8", values, part) for part in parts]


def _append_array(file: OutputFile, basis: Basis, kind: int, room: int, elements: list[Element]) -> None:
    sizes = [count * np.dtype(dtype).itemsize for _, count, dtype, _, _ in elements]
    flags = kind | (tags.COMPLEX_FLAG if basis.dtype.kind == "c" else 0)
    length = sum(tags.TAG.size + size + -size % 8 for size in sizes)
    file.append(_array_start(BASIS_NAME, flags, basis.shape, length, room))
    for (code, _, dtype, run, part), size in zip(elements, sizes, strict=True):
        file.append(tags.TAG.pack(code, size))
        file.append_values(run, dtype, part)
        file.append(bytes(-size % 8))


def _extras(basis: Basis) -> bytes:
    """The free columns, counted from 1 as MATLAB does, and the labels as a cell array."""
    extras = b""
    if basis.free_columns is not None:
        numbers = _element(tags.DOUBLE, (basis.free_columns + 1).astype("<f8").tobytes())
        extras += _array(FREE_COLUMNS_NAME, tags.DOUBLE_CLASS, (len(basis.free_columns), 1), numbers)
    if basis.labels is not None:
        cells = b"".join(_string(str(label)) for label in basis.labels)
        extras += _array(LABELS_NAME, tags.CELL_CLASS, (basis.shape[0], 1), cells)
    return extras


def _string(text: str) -> bytes:
    characters = _element(tags.UTF8, text.encode(errors="replace"))
    return _array("", tags.CHAR_CLASS, (min(1, len(text)), len(text)), characters)


def _array(name: str, kind: int, shape: Sequence[int], body: bytes) -> bytes:
    return _array_start(name, kind, shape, len(body)) + body


def _array_start(name: str, flags: int, shape: Sequence[int], length: int, room: int = 0) -> bytes:
    """All of an array but the ``length`` bytes of its contents."""
    start = struct.pack("<4I 2I2i", tags.UINT32, 8, flags, room, tags.INT32, 8, *shape)
    start += _element(tags.INT8, name.encode())
    # An array too long for its tag is never written: it sends the file to version 7.3.
    return tags.TAG.pack(tags.MATRIX, (len(start) + length) % 2**32) + start


def _element(code: int, data: bytes) -> bytes:
    if 0 < len(data) <= 4:
        return struct.pack("<2H4s", code, len(data), data)
    return tags.TAG.pack(code, len(data)) + data + bytes(-len(data) % 8)
