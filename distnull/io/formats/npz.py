"""A sparse matrix saved by SciPy, or named arrays saved by NumPy. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.io.formats.names import FREE_COLUMNS_NAME
from distnull.io.formats.npy import header, read_header
from distnull.io.input.arrays import from_array
from distnull.io.input.compressed import Stored, share_of_compressed
from distnull.io.input.contents import Dense, Entries, Request, Shape, Tile, matrix_shape
from distnull.io.input.expansion import MOST_PADDING_BYTES, check_expansion, more_than_declared
from distnull.io.input.source import HEAD_BYTES, Source, open_in_zip
from distnull.io.input.variables import choose_variable
from distnull.io.messages import damaged, quoted
from distnull.io.output.basis import Basis, Run
from distnull.io.output.file import OutputFile
from distnull.io.tiles import spans

# An array of this name says that every value is stored, in order.
DENSE_MARK = "distnull_dense"


def read(source: Source, request: Request) -> Entries | Dense:
    with source.open_for_seeking() as stream, damaged(".npz file"):
        shapes, size = _numeric_shapes(stream)
        is_sparse = {"data", "shape"} <= shapes.keys() and shapes.keys() & {
            "indptr",
            "row",
            "coords",
            "offsets",
        }
        # A sparse matrix's shape does not bound its arrays, since entries may repeat.
        if is_sparse:
            check_expansion(
                size, os.path.getsize(source.path), "save it with compressed=False if it is sound"
            )
        if is_sparse and {"indices", "indptr"} <= shapes.keys() and len(shapes["data"]) == 1:
            return _compressed(source, stream, request)
        if request.rank:
            return Entries.none()
        stream.seek(0)
        if is_sparse:
            return from_array(_load_sparse(stream, request), request)
        name = choose_variable(shapes, request)
        # Refuse an impossible shape before the array is expanded.
        matrix_shape(shapes[name], np.dtype(float), request)
        with np.load(stream, allow_pickle=False) as arrays:
            return from_array(arrays[name], request)


def _compressed(source: Source, stream: BinaryIO, request: Request) -> Entries | Dense:
    """This rank's share of compressed rows or columns."""
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as arrays:
        sizes, layout = arrays["shape"], arrays["format"].astype(str).item()
        was_dense = DENSE_MARK in arrays.files
    if len(sizes) != 2:
        raise InputError(f"the array is {len(sizes)}-dimensional, not a matrix")
    if layout not in ("csr", "csc"):
        raise InputError(f"the sparse matrix has the unknown layout {quoted(layout)}")
    with zipfile.ZipFile(stream) as archive:
        pointers, indices, values = (_stored(archive, name) for name in ("indptr", "indices", "data"))
        shape = request.check_size(sizes[0], sizes[1], values.length)
        if was_dense and values.length == shape[0] * shape[1]:
            return _dense(source, shape, np.iscomplexobj(values.read(0, 0)))
        return share_of_compressed(shape, pointers, indices, values, request, by_rows=layout == "csr")


def _dense(source: Source, shape: Shape, is_complex: bool) -> Dense:
    width = shape[1]

    def tiles(start: int, stop: int) -> Iterator[Tile]:
        with (
            source.open_for_seeking() as stream,
            damaged(".npz file"),
            zipfile.ZipFile(stream) as archive,
            _array_from(archive, "data", start * width) as take,
        ):
            for low, high in spans(start, stop, width):
                yield low, 0, take((high - low) * width).reshape(high - low, width)

    return Dense(shape, is_complex, tiles)


def _stored(archive: zipfile.ZipFile, name: str) -> Stored:
    def read(start: int, stop: int) -> np.ndarray:
        with _array_from(archive, name, start) as take:
            return take(stop - start)

    member: Any
    with archive.open(f"{name}.npy") as member:
        (length,), _, _ = read_header(member)
    return Stored(length, read)


@contextmanager
def _array_from(archive: zipfile.ZipFile, name: str, start: int) -> Iterator[Callable[[int], np.ndarray]]:
    """Yields a function that takes the next so many items of an array, from item ``start`` on."""
    member: Any
    with archive.open(f"{name}.npy") as member:
        dtype = read_header(member)[2]

        def take(count: int) -> np.ndarray:
            items = np.frombuffer(member.read(count * dtype.itemsize), dtype, count)
            return items.astype(dtype.newbyteorder("="), copy=False)

        # Reading, unlike seeking, keeps the checksum, which the last rank then meets.
        for low, high in spans(0, start):
            take(high - low)
        yield take


def _load_sparse(stream: BinaryIO, request: Request) -> sp.sparray:
    with np.load(stream, allow_pickle=False) as arrays:
        if len(arrays["shape"]) == 2:
            request.check_size(*arrays["shape"])
    stream.seek(0)
    return sp.load_npz(stream)


def _numeric_shapes(stream: BinaryIO) -> tuple[dict[str, tuple[int, ...]], int]:
    """The shapes of the arrays of numbers, and the bytes that all arrays expand to."""
    shapes = {}
    with zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            with open_in_zip(archive, member) as array:
                # NumPy would read a header of any length.
                shape, _, dtype = read_header(io.BytesIO(array.read(HEAD_BYTES)))
                size = math.prod(shape) * dtype.itemsize
                if member.file_size > size + MOST_PADDING_BYTES and not dtype.hasobject:
                    raise more_than_declared(member.filename)
                if member.compress_type == zipfile.ZIP_BZIP2:
                    _check_length(array, member)
            if dtype.kind not in "biufc":
                continue
            if size > member.file_size:
                raise InputError(f"{member.filename} is cut short: it declares the shape {shape}")
            shapes[member.filename.removesuffix(".npy")] = shape
        return shapes, sum(member.file_size for member in archive.infolist())


def _check_length(array: BinaryIO, member: zipfile.ZipInfo) -> None:
    """NumPy reads through ``zipfile``, which does not stop bzip2 at the member's declared size."""
    check_expansion(member.file_size, member.compress_size, "save it with NumPy if it is sound")
    if array.seek(member.file_size + 1) > member.file_size:
        raise more_than_declared(member.filename)


def write_basis(file: OutputFile, basis: Basis) -> None:
    """Compressed rows, as ``scipy.sparse.save_npz`` lays them out."""
    extras: dict[str, Any] = {"distnull_format": 2}
    if not basis.is_sparse:
        extras[DENSE_MARK] = True
    if basis.free_columns is not None:
        extras[FREE_COLUMNS_NAME] = basis.free_columns
    _write(file, basis, extras, compression=0)


def write_matrix(file: OutputFile, matrix: Basis) -> None:
    _write(file, matrix, {}, compression=6)


def _write(file: OutputFile, basis: Basis, extras: dict[str, Any], compression: int) -> None:
    """Each member of an archive has one checksum, so every tile passes through rank 0."""
    index = np.dtype(np.int32 if basis.stored < 2**31 else np.int64)
    packed = _Pipe()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=compression) as archive:

        def append(name: str, dtype: np.dtype, count: int, run: Run) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:

                def encode(_: object, values: np.ndarray) -> bytes:
                    member.write(values.astype(dtype, copy=False).view(np.uint8).data)
                    return packed.drained()

                member.write(header(dtype, (count,)))
                file.append_run(run, encode, on_root=True)

        append("indptr", index, basis.shape[0] + 1, basis.row_pointers())
        append("indices", index, basis.stored, basis.column_indices())
        append("data", basis.dtype, basis.stored, basis.stored_values())
        for name, value in {"format": b"csr", "shape": basis.shape, **extras}.items():
            array = np.asarray(value)
            archive.writestr(f"{name}.npy", header(array.dtype, array.shape) + array.tobytes())
    file.append(packed.drained())


class _Pipe(io.RawIOBase):
    """Collects what an archive writes. It cannot seek, so the archive never goes back."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(self._pieces[-1])

    def drained(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)
