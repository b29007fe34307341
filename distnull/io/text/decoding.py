"""A text file as lines or as large blocks of bytes, whatever its encoding and line ends."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from distnull.errors import InputError
from distnull.io.input.source import Source

BLOCK_BYTES = 2**22
SAMPLE_RECORDS = 50
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What editors leave behind: byte-order marks, odd spaces, typeset minus signs, and DOS's end mark.
PLAIN_FORMS = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2212": "-", "\x1a": ""}
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value: as a comment it would drop a row unseen.
COMMENT_MARK = r"(?:%|#(?!N/A|DIV/0!|(?:VALUE|REF|NUM|NULL)!|NAME\?))"
COMMENT_LINE = rf'[ \t,;"]*(?:{COMMENT_MARK}|//|\*\*|```)'
NO_DATA = re.compile(rf'{COMMENT_LINE}|[\s,;"]*$')
# The five bytes that the code page leaves out must stay apart, or two names would become one.
STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Line(NamedTuple):
    number: int
    start: int
    end: int
    padded: str

    @property
    def text(self) -> str:
        return self.padded.strip()

    @property
    def is_record(self) -> bool:
        """Neither blank nor a comment."""
        return not NO_DATA.match(self.text)

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.number}: {cause}")


class Text:
    def __init__(self, source: Source) -> None:
        encoding = _encoding_to_convert(source.head)
        self.source = source.through(partial(_converted, encoding=encoding)) if encoding else source
        if b"\0" in self.source.head:
            raise InputError("not a matrix: the file is binary, and in no format that distnull reads")

    def lines(self, start: int = 0) -> Iterator[Line]:
        """The lines from byte ``start`` on. Too slow for the bulk of a numeric file."""
        with self.source.open() as stream:
            stream.seek(start)
            for number, raw in enumerate(iter(stream.readline, b""), self.line_number(start)):
                yield Line(number, start, start + len(raw), decoded(raw).rstrip("\r\n"))
                start += len(raw)

    @cached_property
    def sample(self) -> list[Line]:
        """The first lines that hold data. There is at least one."""
        records = list(islice((line for line in self.lines() if line.is_record), SAMPLE_RECORDS))
        if not records:
            raise InputError("the file is empty but for blank lines and comments")
        return records

    @cached_property
    def comments(self) -> list[Line]:
        """The lines above the first that holds data."""
        return list(islice(self.lines(), self.sample[0].number - 1))

    def blocks(self, start: int, rank: int = 0, ranks: int = 1) -> Iterator[tuple[int, bytes]]:
        """This rank's share of the lines from byte ``start`` on, as (offset, whole lines)."""
        length = self.source.size - start if ranks > 1 else 2**62
        position, stop = (start + length * part // ranks for part in (rank, rank + 1))
        with self.source.open() as stream:
            # A line belongs to the rank in whose share it starts.
            stream.seek(max(start, position - 1))
            if position > start:
                position += len(stream.readline()) - 1
            while position < stop and (block := stream.read(min(BLOCK_BYTES, stop - position))):
                if not block.endswith(b"\n"):
                    block += stream.readline()
                yield position, block
                position += len(block)

    def filled_lines(self, start: int) -> Iterator[tuple[int, str]]:
        """The lines from byte ``start`` on that are not blank, each after its number."""
        number = self.line_number(start)
        for _, block in self.blocks(start):
            lines = decoded(block).split("\n")
            yield from ((at, line.rstrip()) for at, line in enumerate(lines, number) if line.strip())
            number += len(lines) - 1

    def code_page_notes(self, names: Iterable[str]) -> list[str]:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(self.source.head)
        except UnicodeDecodeError:
            if not all(map(str.isascii, names)):
                return ["the file is not UTF-8, so its names were read as Windows's Western code page"]
        return []

    def whole(self) -> str:
        with self.source.open() as stream:
            return decoded(stream.read())

    def line_number(self, offset: int) -> int:
        with self.source.open() as stream:
            sizes = (min(BLOCK_BYTES, offset - done) for done in range(0, offset, BLOCK_BYTES))
            return 1 + sum(stream.read(size).count(b"\n") for size in sizes)


def decoded(raw: bytes) -> str:
    """UTF-8, with any other byte taken from Windows's Western code page. No code page changes a digit."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode(errors="surrogateescape").translate(STRAY_BYTES)
    for odd, plain in PLAIN_FORMS.items():
        text = text.replace(odd, plain)
    return text


def _encoding_to_convert(head: bytes) -> str | None:
    """The encoding of a file that must be rewritten before its bytes can be cut at line feeds."""
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, pattern in (("utf-16-le", rb"([\t-~]\0){4}"), ("utf-16-be", rb"(\0[\t-~]){4}")):
        if re.match(pattern, head):
            return encoding
    return "utf-8" if re.search(rb"\r[^\r\n]", head) else None


def _converted(stream: BinaryIO, encoding: str) -> io.BufferedReader:
    return io.BufferedReader(_Utf8Stream(stream, encoding))


class _Utf8Stream(io.RawIOBase):
    """Text in another encoding, or with bare carriage returns, as UTF-8 with line feeds. Seeks only ahead."""

    def __init__(self, stream: BinaryIO, encoding: str) -> None:
        # Bytes that are not UTF-8 pass through, for decoded() to deal with.
        decoder = codecs.getincrementaldecoder(encoding)(
            "surrogateescape" if encoding == "utf-8" else "replace"
        )
        self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        self._stream, self._pending, self._position = stream, bytearray(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._pending) < len(buffer):
            raw = self._stream.read(io.DEFAULT_BUFFER_SIZE)
            self._pending += self._decoder.decode(raw, final=not raw).encode(errors="surrogateescape")
            if not raw:
                break
        count = min(len(buffer), len(self._pending))
        buffer[:count] = self._pending[:count]
        del self._pending[:count]
        self._position += count
        return count

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: 2**62}[whence]
        while self._position < target and self.read(min(BLOCK_BYTES, target - self._position)):
            pass
        return self._position
