"""Limits on what compressed data may expand to, so that a small file cannot exhaust memory or time."""

from __future__ import annotations

import codecs
import io
import math
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, BinaryIO

import numpy as np

from distnull.errors import InputError

MOST_LINE_BYTES = 2**28
# A spreadsheet may end with a million empty rows.
MOST_PADDING_BYTES = 2**26
# Data of any size may expand by this ratio. Beyond it, they may fill MOST_BYTES of memory.
MOST_RATIO = 100
MOST_BYTES = 2**30
# A number takes 8 bytes in memory, and up to four times that as text.
NUMBER_BYTES, TEXT_FACTOR = 8, 4

BLOCK_BYTES = 2**16
LOOK_AHEAD_FROM = 2**20
# A decompressor may have taken this much from the file without expanding it yet.
BUFFERED_BYTES = 2**18
ADVICE = "unpack it first if it is sound"

# Zero bytes are here for UTF-16 and UTF-32.
_SEPARATORS = b'\0 \t\r\n,;|"'
_IS_IN_CELL = bytes(byte not in _SEPARATORS for byte in range(256))
_LINE_OF_DATA = re.compile(rb'[\r\n][\0 \t,;|"]*[^\0\s,;|"%#]')
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def check_expansion(expanded: int, packed: int, advice: str) -> None:
    """For data whose sizes are known beforehand."""
    if expanded > max(MOST_BYTES, MOST_RATIO * packed):
        raise _too_large(f"{MOST_BYTES / 2**30:g} GiB", advice)


def more_than_declared(holder: str) -> InputError:
    return InputError(f"{holder} holds more than its header declares")


def _too_large(size: str, advice: str = ADVICE) -> InputError:
    return InputError(f"the compressed data expand over {MOST_RATIO} times, to more than {size}; {advice}")


class Limits:
    """Checks each byte of one expanded stream once, however often ``reopen`` opens the stream.

    Parsing is far slower than expanding, so wherever the data may be heading for a limit, a second stream
    runs ahead of the reader. An ordinary file is spared that pass.
    """

    def __init__(self, reopen: Callable[[], AbstractContextManager[BinaryIO]]) -> None:
        self.checked = 0
        # The bytes of memory that a header calls for. They replace MOST_BYTES.
        self.declared: int | None = None
        self.refusal: InputError | None = None
        self._reopen = reopen
        self._is_text = self._is_suspect = self._is_looking_ahead = False
        self._line = self._padding = self._memory = self._text = 0

    def applied_to(self, stream: BinaryIO, file: BinaryIO) -> BinaryIO:
        """``stream`` expands what it reads from ``file``."""
        return io.BufferedReader(_LimitedStream(stream, file, self), BLOCK_BYTES)

    def check(self, block: bytes, packed: int) -> None:
        """``block`` follows the bytes checked so far. All have come from ``packed`` bytes of the file."""
        if not self.checked:
            self._is_text = b"\0" not in block or block.startswith(_WIDE_MARKS)
        self.checked += len(block)
        exceeds_ratio = self.checked > MOST_RATIO * packed
        if self._is_text:
            self._measure_text(block, exceeds_ratio)
        elif exceeds_ratio:
            self._memory += len(block)
        self.refusal = self._fault()
        if self.refusal:
            raise self.refusal
        self._is_suspect = (
            self.checked > MOST_RATIO * (packed - BUFFERED_BYTES) or self._padding > LOOK_AHEAD_FROM
        )

    def look_ahead_if_suspect(self) -> None:
        if not self._is_suspect or self.checked <= LOOK_AHEAD_FROM or self._is_looking_ahead:
            return
        # Each pass starts from the first byte. Doubling the distance keeps their total cost linear.
        least, self._is_looking_ahead = 2 * self.checked, True
        try:
            with self._reopen() as stream:
                stream.seek(self.checked)
                while (self._is_suspect or self.checked < least) and stream.read(BLOCK_BYTES):
                    pass
        finally:
            self._is_looking_ahead = False

    def _measure_text(self, block: bytes, exceeds_ratio: bool) -> None:
        """Lines and padding are measured to within a block."""
        has_line_end = b"\n" in block or b"\r" in block
        is_padding = not block.lstrip(_SEPARATORS)
        if exceeds_ratio and not is_padding:
            # Names may start like comments too, but they do not compress so well.
            is_padding = has_line_end and not _LINE_OF_DATA.search(block if self._line else b"\n" + block)
            in_cell = np.frombuffer(block.translate(_IS_IN_CELL, b"\0"), np.uint8)
            self._memory += NUMBER_BYTES * int(np.count_nonzero(in_cell[1:] > in_cell[:-1]))
        self._text += len(block) * exceeds_ratio
        self._padding = self._padding + len(block) if is_padding else 0
        if has_line_end:
            self._line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        else:
            self._line += len(block)

    def _fault(self) -> InputError | None:
        if self._padding > MOST_PADDING_BYTES:
            run = f"over {MOST_PADDING_BYTES / 2**20:g} MiB of blanks or comments in a row"
            return InputError(f"the compressed text has {run}; {ADVICE}")
        if self._line > MOST_LINE_BYTES:
            return InputError(
                f"the compressed text has a line of over {MOST_LINE_BYTES / 2**20:g} MiB; {ADVICE}"
            )
        if self._memory > (math.inf if self.declared is None else self.declared + MOST_PADDING_BYTES):
            return more_than_declared("the compressed file")
        most = max(MOST_BYTES, (self.declared or 0) + MOST_PADDING_BYTES)
        if self._memory > most:
            return _too_large(f"{most // NUMBER_BYTES} cells" if self._is_text else f"{most / 2**30:g} GiB")
        if self._text > TEXT_FACTOR * most:
            return _too_large(f"{TEXT_FACTOR * most / 2**30:.3g} GiB of text")
        return None


class _LimitedStream(io.RawIOBase):
    def __init__(self, stream: BinaryIO, file: BinaryIO, limits: Limits) -> None:
        self._stream, self._file, self._limits, self._position = stream, file, limits, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        checked, block = self._limits.checked, self._next(len(buffer))
        if self._limits.checked > checked:
            self._limits.look_ahead_if_suspect()
        buffer[: len(block)] = block
        return len(block)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self.seek(2**62)
        target = max(0, offset if whence == io.SEEK_SET else self._position + offset)
        self._position = self._stream.seek(min(target, self._limits.checked))
        while self._position < target and self._next(target - self._position):
            pass
        return self._position

    def _next(self, count: int) -> bytes:
        # A reader may answer an error by trying another way.
        if self._limits.refusal:
            raise self._limits.refusal
        block = self._stream.read(min(count, BLOCK_BYTES))
        self._position += len(block)
        if (fresh := self._position - self._limits.checked) > 0:
            self._limits.check(block[-fresh:], self._file.tell())
        return block
