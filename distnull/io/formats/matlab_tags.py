"""The tagged elements of a MATLAB version 5 to 7 file, and a check of them.

SciPy's reader trusts the tags, and a damaged one can crash the process.
"""

from __future__ import annotations

import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import BinaryIO, NamedTuple

from distnull.errors import InputError
from distnull.io.input.expansion import MOST_PADDING_BYTES, check_expansion, more_than_declared

HEADER_BYTES = 128
VERSION_CODES = {"5.0": 0x0100, "7.3": 0x0200}
TAG = struct.Struct("<2I")
INT8, INT32, UINT32, DOUBLE, INT64, MATRIX, COMPRESSED, UTF8 = 1, 5, 6, 9, 12, 14, 15, 16
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Cells, structs and objects hold arrays; characters, sparse matrices and numbers hold data.
CONTAINER_CLASSES, DATA_CLASSES = range(1, 4), range(4, 16)
NUMBER_CLASSES = range(6, 16)
CELL_CLASS, CHAR_CLASS, SPARSE_CLASS, DOUBLE_CLASS, INT64_CLASS, COMPLEX_FLAG = 1, 4, 5, 6, 14, 0x0800


class Element(NamedTuple):
    type: int
    start: int
    end: int


class PlainArray(NamedTuple):
    """An array that is not compressed, so that any part of it can be read where it lies."""

    flags: int
    shape: tuple[int, ...]
    name: bytes
    contents: list[Element]
    end: int


def file_header(version: str, remark: str) -> bytes:
    text = f"MATLAB {version} MAT-file, {remark}" + (", HDF5 schema 1.00 ." if version == "7.3" else "")
    return text.encode().ljust(116) + bytes(8) + struct.pack("<H", VERSION_CODES[version]) + b"IM"


def first_array(stream: BinaryIO) -> PlainArray | None:
    """The first variable of a little-endian file, unless it is compressed."""
    first = next(_elements(stream, "<", HEADER_BYTES, stream.seek(0, os.SEEK_END)), None)
    if first is None or first.type != MATRIX or first.start == first.end:
        return None
    _check_array(stream, "<", first)
    flags, sizes, name, *contents = _elements(stream, "<", first.start, first.end)
    shape = _words(stream, "<", sizes.start, min(32, (sizes.end - sizes.start) // 4))
    stream.seek(name.start)
    text = stream.read(min(64, name.end - name.start))
    return PlainArray(_words(stream, "<", flags.start, 1)[0], shape, text, contents, first.end)


def check_tags(stream: BinaryIO) -> None:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(HEADER_BYTES - 2)
    order = "<" if stream.read(2) == b"IM" else ">"
    lengths, shapeless = {}, 0
    for element in _elements(stream, order, HEADER_BYTES, size):
        if element.type == COMPRESSED:
            lengths[element], has_shape = _declared_length(stream, order, element)
            shapeless += 0 if has_shape else lengths[element]
        elif element.type == MATRIX:
            _check_array(stream, order, element)
    check_expansion(shapeless, size, "save it with -v7.3 or -nocompression if it is sound")
    # SciPy loads every variable.
    if sum(lengths.values()) > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise MemoryError
    for element, length in lengths.items():
        _check_compressed(stream, element, length)


def _elements(stream: BinaryIO, order: str, start: int, end: int) -> Iterator[Element]:
    while start + TAG.size <= end:
        code, length = _words(stream, order, start, 2)
        # Up to four bytes of data may share the tag, their length in the upper half of its first word.
        if code >> 16:
            element = Element(code & 0xFFFF, start + 4, start + 4 + min(4, code >> 16))
        else:
            element = Element(code, start + TAG.size, start + TAG.size + length)
        if element.end > end:
            raise _damage(start)
        yield element
        start = element.end + (0 if element.type == COMPRESSED else (start - element.end) % 8)


def _check_array(stream: BinaryIO, order: str, array: Element) -> None:
    if array.start == array.end:
        return
    parts = list(_elements(stream, order, array.start, array.end))
    if len(parts) < 3 or parts[0].end - parts[0].start != 8:
        raise _damage(array.start)
    (flags,) = _words(stream, order, parts[0].start, 1)
    kind = flags & 0xFF
    if kind in DATA_CLASSES:
        # Flags, sizes and name, a sparse matrix's two index arrays, then real and imaginary parts.
        needed = 4 + 2 * (kind == SPARSE_CLASS) + bool(flags & COMPLEX_FLAG)
        if len(parts) < needed or any(part.type not in DATA_TYPES for part in parts):
            raise _damage(array.start)
    elif kind in CONTAINER_CLASSES:
        sizes = _words(stream, order, parts[1].start, min(32, (parts[1].end - parts[1].start) // 4))
        if math.prod(sizes) > array.end:
            raise _damage(array.start)
    for part in parts:
        if part.type == MATRIX:
            _check_array(stream, order, part)


def _declared_length(stream: BinaryIO, order: str, element: Element) -> tuple[int, bool]:
    """What a compressed variable expands to, and whether its shape accounts for that."""
    head = io.BytesIO(next(_inflated(stream, element, 2**12), b""))
    _, length = _words(head, order, 0, 2)
    if length <= MOST_PADDING_BYTES:
        return length, False
    flags, sizes = islice(_elements(head, order, TAG.size, length), 2)
    if _words(head, order, flags.start, 1)[0] & 0xFF not in NUMBER_CLASSES:
        return length, False
    shape = _words(head, order, sizes.start, min(32, (sizes.end - sizes.start) // 4))
    # No number is longer than a complex double.
    if length > 16 * math.prod(shape) + MOST_PADDING_BYTES:
        raise more_than_declared(f"the variable at byte {element.start}")
    return length, True


def _check_compressed(stream: BinaryIO, element: Element, length: int) -> None:
    """SciPy parses as it inflates, and so meets damage before it meets the checksum."""
    for found in accumulate(map(len, _inflated(stream, element, 2**16))):
        if found > length + MOST_PADDING_BYTES:
            raise more_than_declared(f"the variable at byte {element.start}")


def _inflated(stream: BinaryIO, element: Element, step: int) -> Iterator[bytes]:
    """What each ``step`` bytes expand to, which is at most about a thousand times as much."""
    inflater = zlib.decompressobj()
    stream.seek(element.start)
    for position in range(element.start, element.end, step):
        yield inflater.decompress(stream.read(min(step, element.end - position)))


def _words(stream: BinaryIO, order: str, start: int, count: int) -> tuple[int, ...]:
    stream.seek(start)
    return struct.unpack(f"{order}{count}I", stream.read(4 * count))


def _damage(offset: int) -> InputError:
    return InputError(f"the MATLAB file is damaged or cut short in the element at byte {offset}")
