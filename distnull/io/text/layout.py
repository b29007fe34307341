"""Where the headings, the numbers and the names of a plain table are, and what the header says."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

from distnull.io.messages import quoted
from distnull.io.text.decoding import Line
from distnull.io.text.dialect import Dialect
from distnull.io.text.records import cell_at, cells_of, is_value, split
from distnull.io.text.table import Syntax, Table

_SUFFIX = r"[\W_]*(node|vertex)?[\W_]*(id|idx|index|name)?"
# What a header may call an entry's row, column and value, or an edge's ends and weight.
COLUMN_NAMES = [
    re.compile(rf"({names}){_SUFFIX}", re.IGNORECASE)
    for names in (
        "i|rows?|source|src|from|origin",
        "j|col(umn)?s?|target|dst|dest(ination)?|to",
        "values?|weights?",
    )
]
TOTAL = re.compile(
    r"((grand|overall|column)\s+)?(total[es]?|sums?|summe|somme|gesamt\w*)\s*:?", re.IGNORECASE
)


@dataclass(frozen=True)
class Layout:
    """``table`` reads the numbers in bulk, which works only where there is no ``name_column``."""

    table: Table
    flags: Dialect
    headings: list[Line]
    # The heading or the comment that names the columns.
    header: Line | None
    # The first lines below the headings.
    sample: list[Line]
    # Places among a line's cells, empty ones included.
    number_columns: list[int]
    name_column: int | None

    @cached_property
    def rows(self) -> list[list[str]]:
        """The cells of the sample."""
        return [cells_of(line, self.table.syntax) for line in self.sample]

    @cached_property
    def all_headings(self) -> list[str]:
        cells = split(self.header.padded, self.table.syntax) if self.header else []
        has_names = self.name_column == 0 or self.flags.name_column == "0" or may_number_rows(self.rows)
        return ["", *cells] if has_names and lacks_a_cell(cells, self.rows) else cells

    @cached_property
    def column_names(self) -> list[str] | None:
        if self.header is None:
            return None
        if self.flags.columns:
            return [cell_at(self.all_headings, place) for place in self.number_columns]
        return names_in(self.header, self.table.syntax, self.number_columns, self.name_column)

    @property
    def named_order(self) -> list[int] | None:
        """The columns in the order row, column, value, if the header names them."""
        order = named_order(self.column_names or []) if self.headings else None
        return sorted(order) if order and self.flags.columns else order

    @property
    def bulk_columns(self) -> list[int] | slice | None:
        """Where the columns are in ``table``, which closes up empty cells. None if it would misplace them."""
        filled = [place for place, cell in enumerate(self.rows[0]) if cell]
        if self.name_column is not None or len(filled) != self.table.width or self.flags.thousands == " ":
            return None
        has_gaps = any([place for place, cell in enumerate(row) if cell] != filled for row in self.rows)
        if not self.flags.columns:
            # Runs of tabs may only line the columns up.
            return None if has_gaps and self.table.syntax.separator in ",;" else slice(None)
        is_whole = not has_gaps and set(self.number_columns) <= set(filled)
        return [filled.index(place) for place in self.number_columns] if is_whole else None

    def flag_for(self, place: int) -> str:
        """What to type for this column."""
        heading = cell_at(self.all_headings, place)
        return heading if heading.isidentifier() and self.all_headings.count(heading) == 1 else str(place)

    @property
    def notes(self) -> list[str]:
        syntax = self.table.syntax
        header = self.header if self.column_names else None
        notes = [
            heading_note(line, "read as the header" if line is header else None) for line in self.headings
        ]
        if header and not self.headings and self.flags.header == "yes":
            notes.append(heading_note(header, "read as the header, though it is a comment"))
        if self.name_column is not None:
            notes.append(f"column {self.name_column + 1} was read as the row names")
            notes += (
                [] if self.headings else [f"line {self.sample[0].number} was read as data, not as a header"]
            )
        if not syntax.guesses_marks and len(self.rows[0]) == 1 and "," in self.sample[0].text:
            notes.append("commas were read as marks in numbers, so the table has one column")
        cells = (cell_at(row, place) for row in self.rows for place in self.number_columns)
        if syntax.separator != ";" and syntax.guesses_marks and any("," in c and is_value(c) for c in cells):
            notes.append("commas were read as decimal marks")
        return notes


def lacks_a_cell(header: list[str], rows: list[list[str]]) -> bool:
    """R writes no heading above the row names."""
    return bool(header) and all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)


def may_number_rows(rows: list[list[str]]) -> bool:
    """Whether the first cells are row numbers, as R keeps them through sorting and filtering."""
    return len({row[0] for row in rows if row[0].isdigit() and row[0] != "0"}) == len(rows)


def names_in(header: Line, syntax: Syntax, places: list[int], name_column: int | None) -> list[str] | None:
    cells = split(header.padded, syntax)
    filled = [cell for cell in cells if cell]
    if len(filled) == len(places) + (name_column is not None and len(cells) > len(places)):
        # R writes no corner above the row names, and a header need not be padded as the rows are.
        if name_column is not None and len(filled) > len(places):
            del filled[sum(place < name_column for place in places)]
        return filled
    in_place = [cells[place] if place < len(cells) else "" for place in places]
    return (
        in_place
        if places and len(cells) > places[-1] and 2 * sum(map(bool, in_place)) > len(places)
        else None
    )


def named_order(names: list[str]) -> list[int] | None:
    found = [[at for at, name in enumerate(names) if pattern.fullmatch(name)][:1] for pattern in COLUMN_NAMES]
    if not found[0] or not found[1]:
        return None
    first = [at for places in found for at in places]
    return first + [at for at in range(len(names)) if at not in first]


def heading_note(line: Line, fate: str | None = None) -> str:
    return f"line {line.number}, {quoted(' '.join(line.text.split()))}, was {fate or 'skipped as a heading'}"
