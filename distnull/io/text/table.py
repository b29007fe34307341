"""Lines of numbers, parsed in bulk by NumPy. A line-by-line pass runs only to locate an error."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from distnull.errors import InputError
from distnull.io.input.contents import Entries, Shape, first_true
from distnull.io.messages import quoted
from distnull.io.text.cells import is_whole
from distnull.io.text.decoding import COMMENT_LINE, COMMENT_MARK, Line, Text, decoded
from distnull.io.text.marks import DecimalMarks

_UNSIGNED = r"((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan)"
REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE | re.ASCII)
COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}\+?)?[+-]?{_UNSIGNED}[ij]\)?", re.IGNORECASE | re.ASCII)
# In '5 %,1' the sign belongs to its cell.
END_COMMENT = rf"(?<=\s)(?!%[,;|\t]\s*[-+.\d]){COMMENT_MARK}"
COMMENT = re.compile(rf"(?m)(?:^{COMMENT_LINE}|{END_COMMENT}).*")


def grouped(marks: str) -> str:
    """A pattern for digits in groups of three, or of two as in India, with one of ``marks`` between them."""
    return rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}"


@dataclass(frozen=True)
class Syntax:
    """How the cells of a line are set apart. Where the comma does not do that, it is a decimal mark."""

    separator: str = " "
    # As the user has stated them.
    thousands: str | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, line: Line) -> Syntax:
        padded = re.sub(r'"[^"]*"', "x", COMMENT.sub("", line.padded))
        bare = padded.strip(" \t,;")
        if not re.search(r"[\s,;|]", bare):
            return cls(next((separator for separator in ";,\t" if separator in padded), " "))
        for separator in ";|":
            if separator in bare:
                return cls(separator)
        decimal_commas = re.search(r"\s", bare) and not re.search(r",\s|\s,|,\S*,|,\D|\D,", bare)
        if "," in bare and not decimal_commas:
            return cls(",")
        return cls("\t" if "\t" in bare and " " not in bare else " ")

    def bare(self, lines: str) -> str:
        """``lines`` without comments."""
        return COMMENT.sub("", lines) if any(mark in lines for mark in "%#/*`") else lines

    def spaced(self, lines: str) -> str:
        """``lines`` with blanks between the cells, and no quotes. The commas that remain are in numbers."""
        lines = self.bare(lines)
        if self.separator != ",":
            lines = re.sub(r",(?!\d)", " ", lines) if "," in lines else lines
        elif '"' in lines:
            lines = re.sub(r'"([^",\n]*),([^",\n]*)"(?=[,\s]|$)', r"\1;;\2", lines.replace(";", " "))
            lines = lines.replace(",", " ").replace(";;", ",")
        else:
            lines = lines.replace(",", " ")
        for mark in ';|"\r':
            lines = lines.replace(mark, " ")
        return lines

    def with_points(self, numbers: str) -> str:
        """``numbers`` as NumPy reads them. A mark that goes against the user's word makes one unreadable."""
        if (mark := self.thousands) and mark in numbers:
            groups = rf"(?<![\d.,]){grouped(mark)}(?!\d)"
            numbers = re.sub(groups, lambda digits: digits[0].replace(mark, ""), numbers).replace(mark, "?")
        if self.decimal:
            numbers = numbers.replace("," if self.decimal == "." else ".", "?")
        return numbers.replace(",", ".")

    def cells(self, line: Line) -> list[str]:
        return self.spaced(line.text).replace(",", ".").split()

    @property
    def guesses_marks(self) -> bool:
        return not self.decimal and self.thousands not in (",", ".")


@dataclass(frozen=True)
class Table:
    """One rank's share of the lines of ``width`` finite numbers that start at byte ``start``."""

    text: Text
    start: int
    width: int
    syntax: Syntax
    is_complex: bool = False
    rank: int = 0
    ranks: int = 1
    # The line of each row, where the rows were read cell by cell.
    lines: list[int] | None = None

    def chunks(self, marks: DecimalMarks) -> Iterator[np.ndarray]:
        """The caller has to ask ``marks`` for their warnings."""
        for offset, lines in self._blocks():
            if self.syntax.guesses_marks:
                marks.see(offset, lines)
                marks.refuse_mixed(self.text)
            lines = self.syntax.with_points(lines)
            try:
                yield self.parsed(lines)
            except ValueError:
                raise self._first_fault(offset, lines) from None

    def read(self, marks: DecimalMarks) -> np.ndarray:
        return np.concatenate([np.empty((0, self.width)), *self.chunks(marks)])

    def error(self, record: int, cause: str) -> InputError:
        """An error that gives the line of row ``record`` of ``read()``."""
        if self.lines is not None:
            return InputError(f"line {self.lines[record]}: {cause}")
        lines = (line for offset, block in self._blocks() for line in _filled_lines(offset, block))
        offset, below, _ = next(islice(lines, record, None))
        return InputError(f"line {self.text.line_number(offset) + below}: {cause}")

    def entries(self, numbers: np.ndarray, shape: Shape, base: int = 1, hint: str = "") -> Entries:
        """Take ``numbers`` as row, column, and no value (which means 1), a real one or a complex one."""
        for axis, name in enumerate(("row", "column")):
            index, last = numbers[:, axis], shape[axis] + base - 1
            if (bad := first_true((index < base) | (index > last) | ~is_whole(index))) is not None:
                cause = f"{name} index {index[bad]:.15g} is out of range: not one of {base} to {last}"
                raise self.error(bad, cause + hint)
        rows, columns = ((numbers[:, axis] - base).astype(np.int32) for axis in (0, 1))
        return Entries(shape, rows, columns, values_of(numbers[:, 2:]))

    def _blocks(self) -> Iterator[tuple[int, str]]:
        for offset, raw in self.text.blocks(self.start, self.rank, self.ranks):
            lines = self.syntax.spaced(decoded(raw))
            if lines and not lines.isspace():
                yield offset, lines

    def parsed(self, lines: str) -> np.ndarray:
        """Of lines with blanks between their cells. Any fault is a bare ``ValueError``."""
        for letter, plain in ("de", "De", "ij", "Ij", "Jj") if self.is_complex else ("de", "De"):
            lines = lines.replace(letter, plain)
        numbers = np.loadtxt(lines.split("\n"), complex if self.is_complex else float, comments=None, ndmin=2)
        if numbers.shape[1] != self.width or not np.isfinite(numbers).all():
            raise ValueError
        return numbers

    def _first_fault(self, offset: int, lines: str) -> InputError:
        filled = [(below, line) for _, below, line in _filled_lines(offset, lines)]
        # Halving with the real parser cannot disagree with it about what is wrong.
        while len(filled) > 1:
            half = len(filled) // 2
            try:
                self.parsed("\n".join(line for _, line in filled[:half]))
                filled = filled[half:]
            except ValueError:
                filled = filled[:half]
        below, line = filled[0]
        return InputError(f"line {self.text.line_number(offset) + below}: {self._cause(line.split())}")

    def _cause(self, cells: list[str]) -> str:
        for cell in cells:
            if not (REAL.fullmatch(cell) or (self.is_complex and COMPLEX.fullmatch(cell))):
                return f"{quoted(cell)} is not a number"
        if len(cells) != self.width:
            return f"{len(cells)} numbers where {self.width} are expected"
        return f"{quoted(' '.join(cells))} holds NaN or infinity"


def _filled_lines(offset: int, block: str) -> Iterator[tuple[int, int, str]]:
    return ((offset, below, line) for below, line in enumerate(block.split("\n")) if line.strip())


def is_number(cell: str) -> bool:
    return bool(REAL.fullmatch(cell) or COMPLEX.fullmatch(cell))


def real_number(cell: str) -> float:
    return float(cell.lower().replace("d", "e"))


def whole_numbers(cells: list[str]) -> list[int] | None:
    """The cells as integers, however they are spelled, or None if one is something else."""
    if all(REAL.fullmatch(cell) and real_number(cell).is_integer() for cell in cells):
        return [int(real_number(cell)) for cell in cells]
    return None


def values_of(parts: np.ndarray) -> np.ndarray:
    """One value for each row: 1 if it is empty, else its real part and any imaginary part."""
    if parts.shape[1] == 0:
        return np.ones(len(parts))
    return parts[:, 0].copy() if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]
