"""What the user has said about how a table or an edge list is written."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

from distnull.errors import InputError
from distnull.io.messages import listing, quoted

THOUSANDS_MARKS = (",", ".", "'", "’", "_", " ")
DECIMAL_MARKS = (".", ",")


@dataclass(frozen=True)
class Dialect:
    """The fields mirror the flags. None, like ``"auto"``, leaves the matter to the reader."""

    header: str | bool = "auto"
    row_names: str | int | None = None
    columns: str | Sequence[str | int] | None = None
    thousands: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.header, bool):
            object.__setattr__(self, "header", "yes" if self.header else "no")
        # No-break spaces are plain ones by the time that a file is parsed.
        if isinstance(self.thousands, str) and self.thousands in ("\xa0", "\u202f"):
            object.__setattr__(self, "thousands", " ")
        _check_choice("--header", self.header, ("auto", "yes", "no"))
        if self.thousands is not None:
            _check_choice("--thousands", self.thousands, THOUSANDS_MARKS)
        if self.decimal is not None:
            _check_choice("--decimal", self.decimal, DECIMAL_MARKS)
            if self.decimal == self.thousands:
                raise InputError(f"--thousands and --decimal cannot both be {self.decimal!r}")
        if self.row_names is not None:
            object.__setattr__(self, "row_names", _column("--row-names", self.row_names))
        if self.columns is not None:
            object.__setattr__(self, "columns", _columns(self.columns))

    @property
    def picks(self) -> list[str]:
        """The items of ``columns``."""
        return [str(column) for column in self.columns or ()]

    @property
    def name_column(self) -> str | None:
        return None if self.row_names in (None, "none") else str(self.row_names)

    @property
    def headings(self) -> set[str]:
        """The columns that are given by what can only be a heading."""
        return {column for column in [*self.picks, self.name_column] if column and not _is_count(column)}

    def places(self, headings: list[str], width: int) -> list[int]:
        """Where ``columns`` are among the ``width`` cells of a line."""
        places = [place_of("--columns", column, headings, width) for column in self.picks]
        if len(set(places)) < len(places):
            raise InputError("--columns names a column twice")
        return places


def place_of(flag: str, column: str, headings: list[str], width: int) -> int:
    """A heading wins over a number."""
    if headings.count(column) > 1:
        raise InputError(f"{flag}: several columns are headed {quoted(column)}; give a number from 0")
    if column in headings:
        return headings.index(column)
    if _is_count(column) and int(column) < width:
        return int(column)
    known = (
        f"the headings are {listing(map(quoted, headings))}" if headings else "no line was read as a header"
    )
    raise InputError(
        f"{flag}: there is no column {quoted(column)}; {known}, and the numbers are 0 to {width - 1}"
    )


def _is_count(column: str) -> bool:
    return column.isdecimal() and len(column) < 10


def _check_choice(flag: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _column(flag: str, column: object) -> str:
    is_number = isinstance(column, Integral) and not isinstance(column, bool) and int(column) >= 0
    if not (is_number or (isinstance(column, str) and column.strip())):
        raise InputError(f"{flag} takes a column's heading or its number from 0, not {column!r}")
    return str(column).strip()


def _columns(columns: object) -> tuple[str, ...]:
    if isinstance(columns, str):
        columns = [
            cell for row in csv.reader(columns.splitlines(True), skipinitialspace=True) for cell in row
        ]
    listed = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, bytes | set) else []
    if not listed:
        raise InputError(f"--columns takes a list of headings or numbers, not {columns!r}")
    return tuple(_column("--columns", column) for column in listed)
