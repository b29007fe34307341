"""Harwell-Boeing and Rutherford-Boeing: compressed columns in Fortran's fixed-width fields.

SciPy's reader takes only real unsymmetric files with no right-hand side, so it is of no use here.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from distnull.errors import InputError
from distnull.io.input.arrays import from_compressed
from distnull.io.input.contents import Entries, Request
from distnull.io.input.source import Source
from distnull.io.messages import quoted
from distnull.io.text.cells import is_whole
from distnull.io.text.decoding import Line, Text
from distnull.io.text.table import REAL, values_of
from distnull.io.tiles import spans

COUNTS = re.compile(r"\d{1,18}(\s+\d{1,18}){3,4}")
TYPE = re.compile(r"([rcipq])([suhzr])([ae])\s+(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\b", re.IGNORECASE)
# Such as (16I5), (4E20.12), (1P,5D16.9) and (1P4E20.12E3).
FORMAT = re.compile(
    r"\((?:([+-]?\d{1,2})P,?)?([1-9]\d{0,3})?\(?(?:E[SN]|[IEDFG])([1-9]\d{0,2})(?:\.\d+(?:E\d)?)?\)"
)
SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}
# How many numbers a value of each type takes.
PARTS = {"r": 1, "i": 1, "c": 2, "p": 0, "q": 0}

Numbered = tuple[int, str]


@dataclass(frozen=True)
class Fields:
    """A Fortran edit descriptor."""

    scale: int
    per_line: int
    width: int


def header_of(text: Text) -> list[Line] | None:
    """The lines that give the counts, the type and the formats. The title above them may be blank."""
    for first in (0, 1):
        lines = text.sample[first : first + 3]
        if len(lines) > 1 and COUNTS.fullmatch(lines[0].text) and TYPE.match(lines[1].text):
            return lines
    return None


def read(source: Source, request: Request) -> Entries:
    if request.rank:
        return Entries.none()
    text = Text(source)
    header = header_of(text)
    if header is None or len(header) < 3:
        raise InputError("the four lines of a Harwell-Boeing header are missing or cut short")
    counts, kind, formats = header
    field, symmetry, storage, *sizes = TYPE.findall(kind.text.lower())[0]
    if storage == "e":
        raise kind.error("the matrix is stored as unassembled elements, which distnull does not read")
    rows, columns, count = map(int, sizes)
    shape = request.check_size(rows, columns, count)
    parts = PARTS[field]
    fields = _parse_formats(formats, 3 if parts else 2)
    has_right_side = any(map(int, counts.text.split()[4:]))

    # A right-hand side adds a fifth line to the header, and follows the matrix.
    filled = islice(text.filled_lines(formats.end), int(has_right_side), None)
    lines = ((number, line.upper().replace("D", "E").replace(",", ".")) for number, line in filled)
    pointers = _indices(lines, columns + 1, fields[0], "column pointer", count + 1)
    indices = _indices(lines, count, fields[1], "row index", rows)
    values = _numbers(lines, count * parts, fields[-1], "value")
    if pointers[-1] != count:
        raise kind.error(f"the header declares {count} entries, and the column pointers {pointers[-1]}")
    if not has_right_side and (extra := next(lines, None)):
        raise InputError(f"line {extra[0]}: more data than the header declares")
    entries = from_compressed(shape, pointers, indices, values_of(values.reshape(count, parts)))
    return replace(entries, symmetry=SYMMETRIES[symmetry])


def _parse_formats(line: Line, needed: int) -> list[Fields]:
    found = FORMAT.findall("".join(line.text.upper().split()))
    if len(found) < needed:
        raise line.error(f"{quoted(line.text)} does not hold {needed} Fortran formats such as (16I5)")
    return [Fields(int(scale or 0), int(repeat or 1), int(width)) for scale, repeat, width in found[:needed]]


def _indices(lines: Iterator[Numbered], count: int, fields: Fields, name: str, last: int) -> np.ndarray:
    return _numbers(lines, count, fields, name, last).astype(np.int64) - 1


def _numbers(
    lines: Iterator[Numbered], count: int, fields: Fields, name: str, last: int | None = None
) -> np.ndarray:
    """The next ``count`` numbers. With ``last``, they must be among 1 to ``last``."""
    parts = [np.empty(0)]
    for low, high in spans(0, -(-count // fields.per_line), fields.per_line):
        batch = list(islice(lines, high - low))
        if len(batch) < high - low:
            raise InputError(f"the file is cut short before the last {name} of {count}")
        numbers = _parse(batch, min(count, high * fields.per_line) - low * fields.per_line, fields)
        bad = ~np.isfinite(numbers) if last is None else (numbers < 1) | (numbers > last) | ~is_whole(numbers)
        if bad.any():
            at = int(bad.argmax())
            cause = "NaN or infinity" if last is None else f"out of range: not one of 1 to {last}"
            raise InputError(f"line {batch[at // fields.per_line][0]}: {name} {numbers[at]:.15g} is {cause}")
        parts.append(numbers)
    return np.concatenate(parts)


def _parse(batch: list[Numbered], count: int, fields: Fields) -> np.ndarray:
    # Blanks come first, since some writers (SciPy among them) do not keep to the widths they declare.
    cells = " ".join(line for _, line in batch).split()
    if len(cells) == count and not fields.scale:
        with suppress(ValueError):
            return np.array(cells, float)
    if len(cells) != count or not all(map(REAL.fullmatch, cells)):
        cells = [
            cell for at, line in enumerate(batch) for cell in _cut(line, count - at * fields.per_line, fields)
        ]
    # The scale factor applies only to a field with no exponent. Dividing by it would round a second time.
    return np.array(
        [cell + f"E{-fields.scale}" * cell.strip("+-").replace(".", "").isdigit() for cell in cells], float
    )


def _cut(numbered: Numbered, remaining: int, fields: Fields) -> list[str]:
    number, line = numbered
    count = min(remaining, fields.per_line)
    # Columns 73 to 80 of a punched card may hold its serial number.
    if line[count * fields.width : 72].strip() or len(line) <= (count - 1) * fields.width:
        raise InputError(f"line {number}: expected {count} numbers of {fields.width} characters each")
    cells = [line[at * fields.width : (at + 1) * fields.width].strip() for at in range(count)]
    if not all(map(REAL.fullmatch, cells)):
        # Fortran may write 1.0E+00 as '1.0E 00', and 1.0E-100 as '1.0-100'.
        cells = [re.sub(r"(?<=[\d.])(?=[+-]\d+$)", "E", cell.replace("E ", "E+")) for cell in cells]
        if bad := [cell for cell in cells if not REAL.fullmatch(cell)]:
            raise InputError(f"line {number}: {quoted(bad[0])} is not a number")
    return cells
