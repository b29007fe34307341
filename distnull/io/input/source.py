"""The bytes of an input, through any compression and out of any archive, with nothing unpacked to disk."""

from __future__ import annotations

import copy
import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, BinaryIO

from distnull.errors import InputError
from distnull.io.input.expansion import Limits
from distnull.io.messages import StrPath, damaged, listing

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

HEAD_BYTES = 2**16
MOST_LAYERS = 4
COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
ZIP_MAGIC = b"PK\x03\x04"

Layer = Callable[[BinaryIO], Any]


class Source:
    """A stream of bytes that can be opened any number of times. ``picked``: chosen by name in an archive."""

    def __init__(self, path: StrPath, layers: tuple[Layer | Limits, ...] = (), picked: bool = False) -> None:
        self.path, self.layers, self.picked = path, layers, picked

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with ExitStack() as stack:
            file = stack.enter_context(open(self.path, "rb"))
            stream: Any = file
            for layer in self.layers:
                if isinstance(layer, Limits):
                    stream = layer.applied_to(stream, file)
                else:
                    stream = _Guarded(stack, layer, stream)
            yield stream

    @contextmanager
    def open_for_seeking(self) -> Iterator[BinaryIO]:
        """For readers that jump about, since each step back in a compressed stream starts it anew."""
        with self.open() as stream:
            yield io.BytesIO(stream.read()) if self.layers else stream

    def read_at(self, offset: int, count: int) -> bytes:
        with self.open() as stream:
            stream.seek(offset)
            return stream.read(count)

    @cached_property
    def head(self) -> bytes:
        return self.read_at(0, HEAD_BYTES)

    @cached_property
    def size(self) -> int:
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)

    def through(self, layer: Layer, picked: bool = False) -> Source:
        return Source(self.path, (*self.layers, layer), picked or self.picked)

    def limited(self) -> Source:
        """Refuses to expand beyond the limits for compressed data."""
        source = Source(self.path, self.layers, self.picked)
        source.layers += (Limits(source.open),)
        return source

    def declare(self, count: int) -> None:
        """Its header calls for ``count`` bytes, so a compressed file may hold that much and no more."""
        if limits := self.limits:
            limits.declared = max(count, limits.declared or 0)

    @property
    def limits(self) -> Limits | None:
        """Those of the innermost stream, or None if nothing is compressed."""
        return next((layer for layer in reversed(self.layers) if isinstance(layer, Limits)), None)


class _Guarded:
    """A decoding stream whose failures say that the file is damaged, whichever reader meets them."""

    def __init__(self, stack: ExitStack, layer: Layer, outer: BinaryIO) -> None:
        with damaged("compressed data"):
            self._stream = stack.enter_context(layer(outer))

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._stream, name)
        return damaged("compressed data")(attribute) if callable(attribute) else attribute


def open_source(path: StrPath, member: str | None) -> Source:
    """Look through compression and archives. ``member`` picks one of an archive's files."""
    mode = os.stat(path).st_mode
    if not stat.S_ISREG(mode):
        raise InputError(f"is {'a folder' if stat.S_ISDIR(mode) else 'a pipe or a device'}, not a file")
    source = Source(path)
    for _ in range(MOST_LAYERS):
        source = _unwrapped(source, member)
    if not source.head:
        raise InputError("the file is empty")
    return source


def _unwrapped(source: Source, member: str | None) -> Source:
    for magic, module in COMPRESSIONS.items():
        if source.head.startswith(magic):
            return source.through(import_module(module).open).limited()
    if source.head[257:262] == b"ustar" and b"\0" in source.head[:257]:
        return _in_tar(source, member)
    return _in_zip(source, member) if source.head.startswith(ZIP_MAGIC) else source


def _in_tar(source: Source, member: str | None) -> Source:
    import tarfile

    with source.open() as stream, damaged("archive"):
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            files = {info.name: info for info in archive if info.isfile()}
            source.declare(archive.offset)
        # A compressed stream checks its checksum only at its end.
        stream.seek(0, os.SEEK_END)
    name, picked = _choose_member(list(files), member)
    inner = source.through(lambda outer: tarfile.TarFile(fileobj=outer).extractfile(files[name]), picked)
    # A sparse file expands too.
    if source.limits or files[name].issparse():
        inner = inner.limited()
    inner.size = files[name].size
    return inner


def _in_zip(source: Source, member: str | None) -> Source:
    import zipfile

    with source.open() as stream, damaged("archive"), zipfile.ZipFile(stream) as archive:
        files = {info.filename: info for info in archive.infolist() if not info.filename.endswith("/")}
    names = list(files)
    if all(name.endswith(".npy") for name in names):
        return source
    if {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError("is a spreadsheet or an office document; save the matrix as CSV")
    name, picked = _choose_member(names, member)
    inner = source.through(lambda outer: open_in_zip(zipfile.ZipFile(outer), files[name]), picked)
    return inner.limited() if source.limits or files[name].compress_type != zipfile.ZIP_STORED else inner


@contextmanager
def open_in_zip(archive: ZipFile, member: ZipInfo) -> Iterator[Any]:
    """``zipfile`` expands all the bzip2 that it has read at once, and 4 kB of that can hold gigabytes."""
    import zipfile

    if member.compress_type != zipfile.ZIP_BZIP2:
        with archive.open(member) as stream:
            yield stream
        return
    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    # That checksum is of the expanded bytes, and bzip2 has its own.
    packed.CRC = None  # type: ignore[assignment]
    with archive.open(packed) as outer, import_module("bz2").open(outer) as stream:
        yield stream


def _choose_member(names: list[str], wanted: str | None) -> tuple[str, bool]:
    paths = {name: PurePosixPath(name) for name in names}
    paths = {name: path for name, path in paths.items() if not path.name.lower().startswith((".", "readme"))}
    if not paths:
        raise InputError("the archive holds no data file")
    named = [name for name, path in paths.items() if wanted in (name, path.name, path.stem)]
    # SuiteSparse puts NAME/NAME.mtx beside right-hand sides and coordinates.
    main = [name for name, path in paths.items() if path.stem == path.parent.name]
    chosen = named or main or list(paths)
    if len(chosen) > 1:
        raise InputError(f"the archive holds {listing(chosen)}; pick one with --variable")
    return chosen[0], bool(named)
