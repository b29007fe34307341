"""Warnings on those guesses about a table's layout that its text does not bear out."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from distnull.io.messages import quoted
from distnull.io.text.layout import Layout, heading_note, lacks_a_cell, may_number_rows
from distnull.io.text.records import GROUPED, TRUTH, cell_at, is_value, split
from distnull.io.text.sniffing import NAMES_HEADING, are_years
from distnull.io.text.table import whole_numbers

UNITS_HEADING = re.compile(r"\W*(units?)?\W*", re.IGNORECASE)
KEY_HEADING = re.compile(r"(.*[\W_])?(id|index|date)|day|#?", re.IGNORECASE)
# A fraction, or a number with a unit.
QUANTITY = re.compile(r"[+-]?\d[\d.,]*(/\d+| ?[^\W\d]{1,3})")
ANSWERS = ({"T", "F"}, {"Y", "N"})
# R puts names in quotes, even those that are numbers.
QUOTED_NAME = re.compile(r'"\d+"[^"]+')
QUOTED_HEADER = re.compile(r'("[^",]*"[\s,;]*)+')


def layout_warnings(layout: Layout, as_graph: bool) -> list[str]:
    return [
        *_lost_rows(layout, as_graph)[:1],
        *_empty_columns(layout),
        *(_numbered_columns(layout) if as_graph else []),
        *(_split_numbers(layout) or _row_numbers(layout, as_graph)),
    ]


def row_number_warning(as_graph: bool) -> str:
    advice = "give --columns by their numbers" if as_graph else "pass --row-names 0 or --row-names none"
    return f"column 1 has no heading or is in quotes, so it may only number the lines; {advice}"


def _numbered_columns(layout: Layout) -> list[str]:
    """pandas heads the columns 0, 1 and so on where they have no names."""
    first, cells = layout.sample[0], layout.rows[0]
    is_numbered = first.number == 1 and first.text == ",".join(map(str, range(len(cells))))
    if layout.flags.header != "auto" or not is_numbered or len(layout.rows) < 2:
        return []
    return [
        f"{heading_note(first, 'read as an edge')}, but may be a header; pass --header yes or --header no"
    ]


def _row_numbers(layout: Layout, as_graph: bool) -> list[str]:
    """As R's ``write.table`` puts them before each line."""
    flags, rows = layout.flags, layout.rows
    is_settled = flags.row_names is not None or (flags.columns and not (as_graph and flags.headings))
    if is_settled or layout.name_column is not None or len(rows) < 2 or not may_number_rows(rows):
        return []
    header = split(layout.headings[-1].padded, layout.table.syntax) if layout.headings else []
    is_short = len(header) > 1 and not all(map(is_value, header)) and lacks_a_cell(header, rows)
    is_quoted = not header and all(QUOTED_NAME.fullmatch(line.text) for line in layout.sample)
    return [row_number_warning(as_graph)] if is_short or is_quoted else []


def _lost_rows(layout: Layout, as_graph: bool) -> list[str]:
    """Headings that may be data."""
    if layout.flags.header != "auto":
        return []
    warnings, is_below_header = [], False
    places, names = layout.number_columns, layout.name_column
    for line in layout.headings:
        cells = split(line.padded, layout.table.syntax)
        is_header = line is layout.header and layout.column_names is not None
        is_full = all(cell_at(cells, place) for place in places) and len(cells) <= len(layout.rows[0])
        if any(map(is_value, cells)):
            is_doubtful = not _surely_names(cells, layout) if is_header else is_full or names is not None
        elif names is not None:
            is_doubtful = is_below_header and not UNITS_HEADING.fullmatch(cell_at(cells, names))
        else:
            is_doubtful = as_graph and is_full and not is_header and not layout.named_order
        if is_doubtful:
            note = heading_note(line, "read as the header" if is_header else None)
            warnings.append(f"{note}, but may be data; pass --header yes or --header no")
        is_below_header |= is_full and layout.table.syntax.separator != " "
    return warnings


def _surely_names(header: list[str], layout: Layout) -> bool:
    """Whether a header that holds numbers is one beyond doubt."""
    names = layout.column_names or []
    steps = set(np.diff(whole_numbers(names) or [0]))
    if layout.flags.headings:
        return True
    if layout.name_column == 0:
        if not header[0] or (NAMES_HEADING.fullmatch(header[0]) and steps == {1}):
            return True
        if [row[0] for row in layout.rows] == names[: len(layout.rows)]:
            return True
    below = [cell_at(layout.rows[0], place) for place in layout.number_columns]
    return are_years(names) and steps in ({1}, {-1}) and not are_years(below)


def _empty_columns(layout: Layout) -> list[str]:
    if layout.header not in layout.headings or layout.flags.columns:
        return []
    count, width = sum(map(bool, layout.all_headings)), len(layout.number_columns)
    # Between blanks, the words of a title cannot be told from headings.
    has_lost_cells = layout.table.syntax.separator != " " or count == len(layout.sample[0].text.split())
    if has_lost_cells and count > width + (layout.name_column is not None):
        return [f"the header names {count} columns, and only {width} hold numbers; pick them with --columns"]
    return []


def _split_numbers(layout: Layout) -> list[str]:
    """Between tabs, a blank may group digits. Under a single heading, a comma may be a decimal mark."""
    syntax = layout.table.syntax
    if syntax.thousands or syntax.decimal:
        return []
    has_one_heading = layout.headings and syntax.separator not in layout.headings[-1].text
    if syntax.separator == "," and has_one_heading and all(is_value(line.text) for line in layout.sample):
        number = quoted(layout.sample[0].text)
        return [f"{number} was read as several numbers; pass --decimal ',' or --decimal '.'"]
    if syntax.separator != " ":
        return []
    cells = [cell.strip() for line in layout.sample for cell in line.text.split("\t")]
    spaced = [cell for cell in cells if " " in cell]
    if spaced and all(map(GROUPED.fullmatch, spaced)) and all("\t" in line.text for line in layout.sample):
        return [f"{quoted(spaced[0])} was read as several numbers; pass --thousands ' ' or --decimal '.'"]
    return []


def first_row_warnings(layout: Layout, numbers: np.ndarray) -> list[str]:
    """The first row of a table with no header may be one, of numbers."""
    if layout.flags.header != "auto" or layout.column_names or len(numbers) < 2 or np.iscomplexobj(numbers):
        return []
    cells = [cell_at(layout.rows[0], place) for place in layout.number_columns]
    if any(map(TRUTH.fullmatch, cells)):
        return []
    first, width = numbers[0], numbers.shape[1]
    steps = np.sign(np.diff(first))
    is_whole = numbers == np.floor(numbers)
    if layout.name_column is not None:
        are_ids = is_whole[0].all() and len(set(first)) == width and not is_whole.all()
        is_doubtful = width > 1 and first.min() >= 0 and (abs(steps.sum()) == width - 1 or are_ids)
    else:
        counts = width > 2 and np.array_equal(first, first[0] + np.arange(width))
        is_doubtful = counts and (first[0] == 0 or (first[0] == 1 and not is_whole.all()))
    is_quoted = [bool(QUOTED_HEADER.fullmatch(line.text)) for line in layout.sample]
    if is_doubtful or are_years(cells) or (is_quoted[0] and not any(is_quoted[1:])):
        note = heading_note(layout.sample[0], "read as data, but may name the columns")
        return [f"{note}; pass --header yes or --header no"]
    return []


def key_warnings(layout: Layout, numbers: np.ndarray) -> list[str]:
    """A first column of ids, or of dates as a spreadsheet counts them, may be meant as the row names."""
    if layout.name_column is not None or layout.flags.row_names is not None or layout.flags.columns:
        return []
    if not layout.column_names:
        return []
    heading = layout.column_names[0]
    if not KEY_HEADING.fullmatch(heading) or len(np.unique(numbers[:, 0].round())) < len(numbers):
        return []
    flag = f"--row-names {layout.flag_for(layout.number_columns[0])}"
    doubt = f"the column {quoted(heading or '#')} was read as data, but may name the rows"
    return [f"{doubt}; pass {flag} or --row-names none"]


def name_warnings(layout: Layout, names: list[str] | None) -> list[str]:
    """A column that was taken for the row names may be one of data."""
    if not names or layout.name_column is None or layout.flags.row_names is not None or layout.flags.columns:
        return []
    place = layout.name_column
    heading = cell_at(layout.all_headings, place)
    is_declared = bool(layout.header and (not heading or NAMES_HEADING.fullmatch(heading)))
    is_declared = is_declared or names == layout.column_names
    values = [name for name in names if is_value(name) and not (is_declared and name.isalnum())]
    values += names if not is_declared and {name.upper() for name in names} in ANSWERS else []
    quantities = [] if is_declared else [name for name in names if QUANTITY.fullmatch(name)]
    repeated = [name for name, count in Counter(names).items() if count > 1 and name]
    if repeated:
        cause = f"{quoted(repeated[0])} comes more than once"
    elif names != layout.column_names and (values or 2 * len(quantities) > len(names)):
        cause = f"{quoted([*values, *quantities][0])} looks like a value"
    else:
        return []
    flag = f"--row-names {layout.flag_for(place)}"
    return [f"column {place + 1} was read as the row names, though {cause}; pass {flag} or --row-names none"]
