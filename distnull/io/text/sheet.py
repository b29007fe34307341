"""A table as people save it, read cell by cell: with names, perhaps a row of totals, and exact errors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from distnull.errors import InputError
from distnull.io import tiles
from distnull.io.messages import quoted
from distnull.io.text.cells import name_in
from distnull.io.text.decoding import Line
from distnull.io.text.layout import TOTAL, Layout, heading_note
from distnull.io.text.marks import ADVICE, DecimalMarks
from distnull.io.text.records import (
    CELL_ERROR,
    COMMENT_SIGNS,
    GROUPED,
    MARKED_NAME,
    as_numbers,
    cell_at,
    cells_of,
    is_value,
    records,
    split,
)
from distnull.io.text.table import Table

# Totals are often shown with fewer digits than they have.
TOTAL_TOLERANCE = 0.01

Row = tuple[Line, list[str]]


@dataclass
class Sheet:
    """``table`` knows the line of each row of ``numbers``."""

    table: Table
    numbers: np.ndarray
    marks: DecimalMarks
    row_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_sheet(layout: Layout) -> Sheet:
    notes: list[str] = []
    warnings: list[str] = []
    lines: list[int] = []
    names: list[str] = []
    parts = [np.empty((0, len(layout.number_columns)))]
    marks = DecimalMarks(layout.table.syntax.separator)
    for batch, is_last in _batches(layout, warnings):
        may_end_in_total = is_last and len(lines) + len(batch) > 1 and layout.flags.name_column is None
        total = batch.pop() if may_end_in_total and _is_total(batch[-1], layout) else None
        for rows in batch, [total] if total else []:
            if rows and rows[0] is total and _sums(total, np.concatenate(parts), layout):
                note = heading_note(total[0], "left out, since it sums the rows above it")
                is_full = all(is_value(cell_at(total[1], place)) for place in layout.number_columns)
                if layout.name_column is not None and is_full:
                    warnings.append(f"{note}; --row-names {layout.flag_for(layout.name_column)} keeps it")
                else:
                    notes.append(note)
            elif rows:
                parts.append(_numbers(rows, layout, marks))
                lines += [line.number for line, _ in rows]
                names += [cell_at(cells, layout.name_column) for _, cells in rows]
    if not lines:
        raise InputError("not a matrix: all lines below the header are comments")
    table = replace(layout.table, width=len(layout.number_columns), lines=lines)
    row_names = None if layout.name_column is None else names
    return Sheet(table, np.concatenate(parts), marks, row_names, notes, warnings)


def checked_names(names: list[str] | None, kind: str, notes: list[str]) -> list[str] | None:
    """The names as they are handed on, with notes on those that could mislead."""
    if names is None:
        return None
    if "" in names:
        notes.append(f"a {kind} with no name goes by its number from 0, such as {names.index('')}")
    names = [name_in(name) or str(number) for number, name in enumerate(names)]
    for name, count in Counter(names).most_common(1):
        notes += [f"{count} {kind}s have the same name, {quoted(name)}"] if count > 1 else []
    if total := next(filter(TOTAL.fullmatch, names), None):
        notes.append(f"the {kind} {quoted(total)} was read as data")
    return names


def _batches(layout: Layout, warnings: list[str]) -> Iterator[tuple[list[Row], bool]]:
    """The rows of data, a few at a time, and whether they are the last."""
    batch: list[Row] = []
    table, doubts = layout.table, dict[bool, str]()
    most = max(1, tiles.TILE_ENTRIES // (16 * (table.width + 8)))
    above = [*layout.headings, *([layout.header] if layout.header else [])]
    for line in records(table.text, max((line.end for line in above), default=0)):
        if not line.is_record:
            is_row, doubt = _marked_row(line, layout)
            if doubt:
                doubts.setdefault(is_row, doubt)
            if not is_row:
                continue
        if len(batch) == most:
            yield batch, False
            batch = []
        batch.append((line, cells_of(line, table.syntax)))
    warnings += doubts.values()
    yield batch, True


def _marked_row(line: Line, layout: Layout) -> tuple[bool, str | None]:
    """Whether a line that starts like a comment is a row, and the warning if that is a guess."""
    cells = split(line.padded, layout.table.syntax)
    place = next((place for place, cell in enumerate(cells) if cell), None)
    name, others = cell_at(cells, place), [other for other in layout.number_columns if other != place]
    is_quoted = line.text.lstrip(",; \t").startswith('"')
    values = [is_value(cell_at(cells, other)) for other in others]
    is_full = all(values) and len(cells) > max(others, default=0)
    has_bad_cell = 2 * sum(values) >= len(values) and len(cells) == len(layout.rows[0])
    # Only between blanks is a lone mark the usual start of a comment.
    is_cell = bool(others) and layout.table.syntax.separator != " "
    entries = [cell_at(cells, column) for column in layout.number_columns]
    if (
        is_cell
        and place in layout.number_columns
        and all(is_value(cell) or CELL_ERROR.fullmatch(cell) for cell in entries)
    ):
        return True, None
    has_name = is_quoted or name.strip(COMMENT_SIGNS + "`") or (is_cell and place == layout.name_column)
    if place is None or not has_name or not (is_full or has_bad_cell):
        return False, None
    flag = f"--row-names {layout.flag_for(place)}"
    skipped = f"{heading_note(line, 'skipped as a comment')}; {flag} reads such lines as rows"
    if place in layout.number_columns:
        # Among numbers, this is most often a row that has been commented out.
        is_name = others and not is_value(name.lstrip(COMMENT_SIGNS + " ")) and layout.name_column is None
        return False, skipped if is_name and layout.flags.row_names is None else None
    if is_quoted or layout.flags.row_names is not None or (name.startswith("**") and name.endswith("**")):
        return True, None
    if is_full and MARKED_NAME.match(name):
        return True, f"{heading_note(line, 'read as a row, not as a comment')}; {flag} confirms this"
    return False, skipped


def _is_total(row: Row, layout: Layout) -> bool:
    """A column that --columns leaves out may say anything."""
    places = [0, layout.name_column, *layout.number_columns] if layout.flags.columns else range(len(row[1]))
    return any(TOTAL.fullmatch(cell_at(row[1], place)) for place in places)


def _sums(total: Row, numbers: np.ndarray, layout: Layout) -> bool:
    """Whether each number in the row is the sum of its column. Some columns may have none."""
    cells, places = total[1], layout.number_columns
    if (
        layout.name_column is None
        and len(cells) > len(places)
        and places[0] == 0
        and not layout.flags.columns
    ):
        cells = [cell for cell in cells if not TOTAL.fullmatch(cell)]
    filled = [column for column, place in enumerate(places) if is_value(cell_at(cells, place))]
    try:
        given = replace(layout.table, width=len(filled)).parsed(
            as_numbers("\t".join(cells[places[column]] for column in filled), layout.table.syntax) or "none"
        )
    except ValueError:
        return False
    above = numbers[:, filled]
    return bool(np.all(np.abs(given - above.sum(axis=0)) <= TOTAL_TOLERANCE * np.abs(above).sum(axis=0)))


def _numbers(rows: list[Row], layout: Layout, marks: DecimalMarks) -> np.ndarray:
    places, table = layout.number_columns, replace(layout.table, width=len(layout.number_columns))
    last = max(places, default=-1)
    lines: list[str] = []
    for _, cells in rows:
        chosen = [cells[place] for place in places] if last < len(cells) else [""]
        if "" in chosen or _misfit(cells, layout):
            raise _first_fault(rows[: len(lines) + 1], layout)
        lines.append("\t".join(chosen))
    if not places:
        return np.empty((len(rows), 0))
    try:
        numbers = table.parsed(as_numbers("\n".join(lines), table.syntax))
    except ValueError:
        raise _first_fault(rows, layout) from None
    if table.syntax.guesses_marks:
        for (line, _), written in zip(rows, lines, strict=True):
            marks.see(line.start, written)
    return numbers


def _misfit(cells: list[str], layout: Layout) -> str | None:
    """What is wrong with the length of a row."""
    width = len(layout.number_columns)
    if not layout.flags.columns:
        count = len(cells) - cells.count("") - bool(cell_at(cells, layout.name_column))
        fits = count == width and (not width or layout.number_columns[-1] < len(cells))
        return None if fits else f"{count} numbers where {width} are expected"
    # A cell too many or too few would move others into the columns that are picked.
    width = len(layout.all_headings or layout.rows[0])
    fits = len(cells) >= min(width, len(layout.rows[0])) and not any(cells[width:])
    fits = fits and max(layout.number_columns) < len(cells)
    return None if fits else f"{len(cells)} cells where {width} are expected"


def _first_fault(rows: list[Row], layout: Layout) -> InputError:
    """The one place that says what is wrong with a cell."""
    table = replace(layout.table, width=1)
    for line, cells in rows:
        for place in layout.number_columns:
            if place < len(cells) and (cause := _fault(cells[place], table, place, layout)):
                may_be_header = line == layout.sample[0] and not layout.header and "--" not in cause
                hint = "; if this line holds names, pass --header yes" if may_be_header else ""
                return InputError(f"line {line.number}, column {place + 1}: {cause}{hint}")
        if cause := _misfit(cells, layout):
            return line.error(cause)
    return rows[0][0].error("the table cannot be read from here on")


def _fault(cell: str, table: Table, place: int, layout: Layout) -> str | None:
    if not cell:
        return "the cell is empty; write 0 for a zero"
    if not is_value(cell):
        is_text = not any(is_value(cell_at(row, place)) for row in layout.rows)
        if is_text and layout.name_column is not None and not layout.flags.columns:
            names = f"only one column may hold text, and column {layout.name_column + 1} has the row names"
            hint = " (an edge list of names needs --laplacian)" if place == 1 else ""
            return f"{quoted(cell)} is not a number; {names}; pick the others with --columns{hint}"
    try:
        table.parsed(as_numbers(cell, table.syntax))
    except ValueError:
        if is_value(cell) and (table.syntax.thousands or table.syntax.decimal) and not cell.isalpha():
            return f"{quoted(cell)} is not a finite number as --thousands and --decimal describe one"
        if GROUPED.fullmatch(cell):
            return f"{quoted(cell)} is not a number; {ADVICE}"
        return f"{quoted(cell)} is {'NaN or infinity' if is_value(cell) else 'not a number'}"
    return None
