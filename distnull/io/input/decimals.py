"""Tells whether the numbers of a text file were rounded on their way to float64. All is collective."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from distnull.io.input.contents import Entries
from distnull.io.input.source import Source
from distnull.io.text.decoding import Text
from distnull.parallel.comm import Communicator

# Of a number, only its zeros, its other digits, its marks and the place of its exponent matter here.
_SHAPES = bytes.maketrans(b"23456789,EDd", b"11111111.eee")
_DIGITS = bytes.maketrans(b"123456789EDd", b"000000000eee")
_OVER_15_DIGITS = re.compile(rb"1[01.]{15,}1|1[01]{14}1")
_BELOW_1E_307 = re.compile(rb"[\d.][ed]?-0*(3(0[89]|[1-9]\d)|[4-9]\d\d|[1-9]\d{3})|0{300}", re.IGNORECASE)


def were_rounded(values: np.ndarray, source: Source, comm: Communicator, grouped: bool = False) -> bool:
    """False only if every value is exact. ``grouped`` says that the digits are written in groups.

    Two decimals of up to 15 digits never give the same float64. So a value that is such a decimal is exact,
    unless it was written with more digits.
    """
    if grouped or comm.any(not (_are_short(values.real) and _are_short(values.imag))):
        return True
    with comm.together():
        found = any(
            b"0" * 8 in block.translate(_DIGITS) and _OVER_15_DIGITS.search(block.translate(_SHAPES))
            for block in _blocks(source, comm)
        )
    return comm.any(found)


def may_have_underflowed(entries: Entries, source: Source, comm: Communicator) -> bool:
    """Whether a number may have been too small to keep all its digits, or any."""
    if not comm.any(entries.is_dense or np.any(np.abs(entries.values) < np.finfo(float).tiny)):
        return False
    with comm.together():
        found = any(_has_tiny_number(block) for block in _blocks(source, comm))
    return comm.any(found)


def _are_short(values: np.ndarray) -> bool:
    """Whole numbers below 1e15, and multiples of 2⁻¹⁰ below 1e5, which have ten decimal places."""
    sizes = np.abs(values.astype(float, copy=False))
    if not np.all(sizes < 1e15):
        return False
    steps = 1024 * sizes[sizes != np.floor(sizes)]
    return bool(np.all((steps < 1024e5) & (steps == np.floor(steps))))


def _has_tiny_number(block: bytes) -> bool:
    digits = block.translate(_DIGITS)
    suspect = b"e-000" in digits or b"0-000" in digits or b"0" * 300 in digits
    return suspect and bool(_BELOW_1E_307.search(block))


def _blocks(source: Source, comm: Communicator) -> Iterator[bytes]:
    return (block for _, block in Text(source).blocks(0, comm.rank, comm.size))
