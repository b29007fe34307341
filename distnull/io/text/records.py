"""The lines of a table as lists of cells. Quotes are honoured, and empty cells are kept."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import dropwhile, islice, takewhile

from distnull.io.messages import damaged
from distnull.io.text.decoding import SAMPLE_RECORDS, Line, Text
from distnull.io.text.dialect import THOUSANDS_MARKS
from distnull.io.text.table import END_COMMENT, Syntax, grouped, is_number

MOST_LINES_IN_A_CELL = 20
TRUTH = re.compile(r"(?<!\S)(?:(true)|false)(?!\S)", re.IGNORECASE)
GROUPED = re.compile(rf"[+-]?{grouped(''.join(THOUSANDS_MARKS))}([.,]\d+)?", re.ASCII)
MISSING = re.compile(r"\.|NA|N/A|n/a|NULL|null|None|#N/A|#[A-Z/0]+[!?]")
# A spreadsheet's error in any language, or what it shows where a column is too narrow.
CELL_ERROR = re.compile(r"###+|#\S+[!?]|#N/?[A-Z]")
# What a comment starts with. With no blank after it, it may as well start a name, such as #bolt.
COMMENT_SIGNS = "#%/*"
MARKED_NAME = re.compile(r"(?:[#%]|//|\*\*)[#%/*]*[^\s#%/*]")
_CELL_START = r'(?<![^\s,;|])"(?:[^"]|"")*'
_CLOSED_QUOTES, _OPEN_QUOTE = re.compile(_CELL_START + '"(?!")'), re.compile(_CELL_START + r"\Z")


def records(text: Text, start: int = 0) -> Iterator[Line]:
    """The lines from byte ``start`` on, joined where a cell in quotes holds a line break."""
    lines = text.lines(start)
    while (line := next(lines, None)) is not None:
        if '"' not in line.padded or not _is_open(line.padded) or not _may_hold_data(line):
            yield line
            continue
        ahead = [line]
        for following in lines:
            ahead.append(following)
            if not _is_open(joined := "\n".join(part.padded for part in ahead)):
                yield Line(line.number, line.start, following.end, joined)
                break
            if len(ahead) == MOST_LINES_IN_A_CELL:
                yield from ahead
                break
        else:
            yield from ahead


def first_records(text: Text, with_marked_names: bool = False) -> list[Line]:
    lines = dropwhile(lambda line: not line.is_record, records(text))
    wanted = _may_hold_data if with_marked_names else lambda line: line.is_record
    # For a file of nothing but comments, the sample raises the error.
    return list(islice(filter(wanted, lines), SAMPLE_RECORDS)) or text.sample


def top_comments(text: Text) -> list[Line]:
    return [line for line in takewhile(lambda line: not line.is_record, records(text)) if line.text]


def _may_hold_data(line: Line) -> bool:
    start = line.text.lstrip(",;")
    return line.is_record or bool(MARKED_NAME.match(start) or re.match(r'"[^"]', start))


def _is_open(text: str) -> bool:
    return text.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(_CLOSED_QUOTES.sub("x", text)))


def split(text: str, syntax: Syntax) -> list[str]:
    if '"' not in text:
        return text.split() if syntax.separator == " " else [*map(str.strip, text.split(syntax.separator))]
    text = " ".join(text.split()) if syntax.separator == " " else text.replace("\r", "").replace("\0", "")
    with damaged("table"):
        cells = next(csv.reader(io.StringIO(text), delimiter=syntax.separator, skipinitialspace=True))
    return [*map(str.strip, cells)]


def cells_of(line: Line, syntax: Syntax) -> list[str]:
    """The cells of a line of data, without a comment at its end."""
    text = line.padded
    if "#" in text or "%" in text:
        text = _without_comment(text, syntax)
    # MATLAB ends a row with a semicolon.
    return split(text.rstrip({" ": " \t,;", ";": ""}.get(syntax.separator, " ;")), syntax)


def _without_comment(text: str, syntax: Syntax) -> str:
    masked = _CLOSED_QUOTES.sub(lambda cell: "x" * len(cell[0]), text)
    for mark in re.finditer(rf"\s{END_COMMENT}", masked):
        before = split(text[: mark.start()], syntax)[-1:] or [""]
        # After a word, the mark is part of a name, as in 'sample #1'.
        if syntax.separator == " " or before == [""] or is_value(before[0]):
            return text[: mark.start()]
    return text


def is_value(cell: str) -> bool:
    """A number, which may have a decimal comma or grouped digits, or a truth value."""
    return is_number(cell.replace(",", ".")) or bool(GROUPED.fullmatch(cell) or TRUTH.fullmatch(cell))


def as_numbers(cells: str, syntax: Syntax) -> str:
    """Cells with tabs or line ends between them, as NumPy reads them."""
    if "u" in cells or "U" in cells or "s" in cells or "S" in cells:
        cells = TRUTH.sub(lambda truth: "1" if truth[1] else "0", cells)
    return syntax.with_points(cells)


def cell_at(cells: list[str], place: int | None) -> str:
    return cells[place] if place is not None and place < len(cells) else ""
