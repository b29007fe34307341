"""MATLAB's .mat: versions 4 to 7 through SciPy, and 7.3 through HDF5."""

from __future__ import annotations

import inspect
import io
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from distnull.io.formats import matlab_tags as tags
from distnull.io.formats.names import BASIS_NAME
from distnull.io.input.arrays import from_array
from distnull.io.input.compressed import Stored, share_of_compressed
from distnull.io.input.contents import Dense, Entries, Request, Shape, Tile
from distnull.io.input.raw import dense_at, read_items
from distnull.io.input.source import Source
from distnull.io.input.variables import choose_variable, with_cobra_names
from distnull.io.messages import damaged


def version_of(head: bytes) -> str | None:
    for version, code in tags.VERSION_CODES.items():
        if head[124 : tags.HEADER_BYTES] in (
            struct.pack("<H", code) + b"IM",
            struct.pack(">H", code) + b"MI",
        ):
            return version
    # Version 4 has no magic number: it starts with type, rows, columns, a complex flag and a name's length.
    for order, machine in (("<", 0), (">", 1000)) if len(head) > 20 else ():
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", head)
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 256:
            return "4"
    return None


def read(source: Source, request: Request) -> Entries | Dense:
    if version_of(source.head) == "7.3":
        from distnull.io.formats import hdf5

        return hdf5.read(source, request)
    if (
        request.variable is None
        and version_of(source.head) == "5.0"
        and (basis := _written_basis(source, request))
    ):
        return basis
    return Entries.none() if request.rank else _read_with_scipy(source, request)


def _read_with_scipy(source: Source, request: Request) -> Entries:
    with source.open_for_seeking() as stream, damaged("MATLAB file"), np.errstate(all="ignore"):
        variables = _variables(stream, version_of(source.head)).items()
        leaves = dict(leaf for name, value in variables if name[:2] != "__" for leaf in _leaves(name, value))
        shapes = {name: value.shape for name, value in leaves.items() if _is_numeric(value)}
        name = choose_variable(shapes, request, leaves)
        entries = from_array(leaves[name], request)
        # SciPy gives complex integers as floats, with no sign of what they were.
        entries.were_rounded = entries.values.dtype.char == "D" and bool(np.any(abs(entries.values) >= 2**53))
        return with_cobra_names(entries, name, lambda other: _strings(leaves.get(other)))


def _variables(stream: BinaryIO, version: str | None) -> dict[str, Any]:
    """Gives SciPy no cause to warn, since a filter for its warnings would act on every thread."""
    from scipy.io import loadmat

    keywords = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
    if version != "5.0":
        return dict(loadmat(stream, **keywords))
    tags.check_tags(stream)
    # SciPy calls every object, such as a string or a table, 'None', and warns if one file has two.
    return dict(item for file in _one_file_each(stream) for item in loadmat(file, **keywords).items())


def _one_file_each(stream: BinaryIO) -> Iterator[BinaryIO]:
    """Each variable of a version 5 file, under a copy of its header."""
    stream.seek(0)
    header = stream.read(tags.HEADER_BYTES)
    while tag := stream.read(tags.TAG.size):
        _, length = struct.unpack("<2I" if header.endswith(b"IM") else ">2I", tag)
        yield io.BytesIO(header + tag + stream.read(length))


def _strings(value: Any) -> list[str] | None:
    """The rows of a padded matrix of characters, or the strings in a cell array."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UO":
        return None
    cells = [np.asarray(cell) for cell in value.ravel()]
    if any(cell.size and cell.dtype.kind != "U" for cell in cells):
        return None
    return ["".join(cell.ravel()).rstrip() for cell in cells]


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _is_numeric(value: Any) -> bool:
    return sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def _written_basis(source: Source, request: Request) -> Entries | Dense | None:
    """A file laid out as ``write_basis`` does it. SciPy could read it only whole."""
    if not source.head.startswith(b"MATLAB 5.0 MAT-file, distnull format"):
        return None
    with source.open_for_seeking() as stream:
        array = tags.first_array(stream)
        if array is None or array.name != BASIS_NAME.encode() or len(array.shape) != 2:
            return None
        if array.end < source.size and not request.for_basis:
            return None
        kind, parts = array.flags & ~tags.COMPLEX_FLAG, 2 if array.flags & tags.COMPLEX_FLAG else 1
        layout = kind, [element.type for element in array.contents]
        if layout == (tags.SPARSE_CLASS, [tags.INT32] * 2 + [tags.DOUBLE] * parts):
            return _plain_sparse(stream, array, request)
    rows, columns = array.shape
    sizes = {element.end - element.start for element in array.contents}
    if layout != (tags.DOUBLE_CLASS, [tags.DOUBLE] * parts) or sizes != {8 * rows * columns}:
        return None
    return _plain_dense(source, array, request.check_size(rows, columns, rows * columns))


def _plain_sparse(stream: BinaryIO, array: tags.PlainArray, request: Request) -> Entries:
    def stored(elements: list[tags.Element], dtype: np.dtype) -> Stored:
        def read(start: int, stop: int) -> np.ndarray:
            return _joined([read_items(stream, part.start, dtype, start, stop) for part in elements])

        return Stored(min(part.end - part.start for part in elements) // dtype.itemsize, read)

    indices, pointers = (stored([element], np.dtype("<i4")) for element in array.contents[:2])
    values = stored(array.contents[2:], np.dtype("<f8"))
    shape = request.check_size(*array.shape)
    return share_of_compressed(shape, pointers, indices, values, request, by_rows=False)


def _plain_dense(source: Source, array: tags.PlainArray, shape: Shape) -> Dense:
    parts = [dense_at(source, part.start, np.dtype("<f8"), shape, by_columns=True) for part in array.contents]

    def tiles(start: int, stop: int) -> Iterator[Tile]:
        for alike in zip(*(part.tiles(start, stop) for part in parts), strict=True):
            yield alike[0][0], alike[0][1], _joined([tile for _, _, tile in alike])

    return Dense(shape, len(parts) == 2, tiles)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Values from their real parts, and their imaginary parts if they have any."""
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1).view(complex)[..., 0]
