"""Tells from the first lines of a plain table where its headings, its numbers and its row names are."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from distnull.errors import InputError
from distnull.io.messages import quoted
from distnull.io.text.decoding import Line, Text
from distnull.io.text.dialect import Dialect, place_of
from distnull.io.text.layout import TOTAL, Layout, names_in
from distnull.io.text.records import (
    COMMENT_SIGNS,
    MARKED_NAME,
    MISSING,
    TRUTH,
    cells_of,
    first_records,
    is_value,
    split,
    top_comments,
)
from distnull.io.text.table import COMPLEX, Syntax, Table, is_number, whole_numbers

MOST_HEADINGS = 5
# The heading of a column of names, even of names that are numbers.
NAMES_HEADING = re.compile(r"(row\W?)?(name|label)s?|Unnamed: 0", re.IGNORECASE)
# A missing value, an answer or an amount is a bad cell in a column of data, and no name.
_BAD_VALUE = re.compile(
    rf"{MISSING.pattern}|[-–—?.]+|[Yy]es|[Nn]o"
    r"|(?!\d\d?\.\d\d?\.\d\d(\d\d)?$)[-+(<>$€£¥ ]*\d[\d,.'’ ]*([-%$€£¥ )]*| [a-zµ°]\w?)"
)


def layout_of(text: Text, as_graph: bool, flags: Dialect) -> Layout | None:
    """None if no line of numbers comes soon, or if ``as_graph`` and the words in a row may be vertices."""
    layout = _guessed(text, first_records(text), as_graph, flags)
    if layout is None and not as_graph:
        # Every row name may start like a comment.
        lines = [_unmarked(line) for line in first_records(text, with_marked_names=True)]
        layout = _guessed(text, lines, as_graph, flags)
    if layout is None:
        return None
    try:
        layout = _as_flagged(layout)
    except InputError:
        if as_graph and not flags.name_column:
            return None
        raise
    is_title = layout.table.syntax.separator == " " and len(layout.all_headings) > len(layout.rows[0])
    if flags.header == "yes" and layout.header and (is_title or not layout.column_names) and not as_graph:
        cause = f"does not name the {len(layout.number_columns)} columns, as --header yes says"
        raise layout.header.error(f"{quoted(layout.header.text)} {cause}")
    rows, places = layout.rows, layout.number_columns
    is_complex = any(COMPLEX.fullmatch(row[at]) for row in rows for at in places if at < len(row))
    syntax = replace(layout.table.syntax, thousands=flags.thousands, decimal=flags.decimal)
    width = len(places if layout.name_column is not None else syntax.cells(layout.sample[0]))
    return replace(layout, table=replace(layout.table, width=width, syntax=syntax, is_complex=is_complex))


def _unmarked(line: Line) -> Line:
    return line if line.is_record else line._replace(padded=re.sub(f"[{COMMENT_SIGNS}]", "x", line.padded))


def _guessed(text: Text, lines: list[Line], as_graph: bool, flags: Dialect) -> Layout | None:
    count = _count_headings(text, lines, flags, as_graph)
    if count > MOST_HEADINGS or count == len(lines):
        return None
    headings, sample = lines[:count], lines[count:]
    syntax = stated_syntax(sample, headings[-1:], flags, as_graph) or _syntax_of(sample, headings[-1:])
    rows = [cells_of(row, syntax) for row in sample]
    if len(rows) > 1 and any(map(TOTAL.fullmatch, rows[-1])):
        rows.pop()
    last = split(headings[-1].padded, syntax) if headings else []
    names = _name_column(last, rows, sample[0], as_graph)
    starts_with_number = is_value(next(filter(None, rows[0]), ""))
    if as_graph and names is None and not flags.name_column and not starts_with_number:
        return None
    places = _number_columns(rows, names, syntax)
    if not places and not all(map(NAMES_HEADING.fullmatch, last or [""])):
        return None
    header = headings[-1] if headings else comment_header(text, syntax, len(rows[0]), flags)
    if len(headings) > 1 and syntax.separator != " " and len(places) > 1 and flags.header == "auto":
        # The last heading may give units.
        above = names_in(headings[-2], syntax, places, names) or [""]
        is_last_named = flags.headings and flags.headings <= {*last}
        if all(above) and len(set(above)) == len(above) and not is_last_named:
            header = headings[-2]
    return Layout(Table(text, sample[0].start, 0, syntax), flags, headings, header, sample, places, names)


def _as_flagged(layout: Layout) -> Layout:
    """With the columns that the user has named in place of the guessed ones."""
    flags, names, width = layout.flags, layout.name_column, max(map(len, layout.rows))
    if flags.row_names is not None:
        column = flags.name_column
        names = None if column is None else place_of("--row-names", column, layout.all_headings, width)
        places = _number_columns(layout.rows, names, layout.table.syntax)
        layout = replace(layout, number_columns=places, name_column=names)
    if flags.columns:
        places = flags.places(layout.all_headings, width)
        if names in places and flags.name_column:
            raise InputError("--row-names and --columns name the same column")
        layout = replace(layout, number_columns=places, name_column=None if names in places else names)
    return layout


def _count_headings(text: Text, lines: list[Line], flags: Dialect, as_graph: bool) -> int:
    if flags.header == "no":
        return 0
    top = lines[: MOST_HEADINGS + 1]
    count = next((at for at, line in enumerate(top) if not _is_heading(line, lines[at + 1 :])), len(top))
    if flags.header == "auto" and not flags.headings:
        return count
    below, above = lines[count:] or lines[-1:], lines[:count][-1:]
    syntax = stated_syntax(below, above, flags, as_graph) or _syntax_of(below, above)
    cells = [[cell for cell in split(line.padded, syntax) if cell] for line in top]
    named = [at + 1 for at, line in enumerate(cells) if flags.headings and flags.headings <= {*line}]
    if flags.header == "auto":
        has_units = named and count == named[0] + 1 and not any(map(is_value, cells[count - 1]))
        return named[0] if named and not has_units else count
    row = cells_of(lines[min(count, len(lines) - 1)], syntax)
    starts_with_data = not count or 2 * sum(map(is_value, cells[0])) > len(cells[0])
    if starts_with_data and not named and comment_header(text, syntax, len(row), flags):
        return 0
    # Titles come before the header. It is as wide as a row, or lacks only the corner.
    width = len(row) - row.count("")
    wide = [at + 1 for at in range(count) if len(cells[at]) >= min(2, width)]
    fitting = [at for at in wide if width - 1 <= len(cells[at - 1]) <= len(row)]
    if found := [*named, *fitting, *wide]:
        return found[0]
    for line in top_comments(text):
        if _is_list(line, syntax) and len(split(line.padded, syntax)) >= len(row):
            raise line.error(
                "this comment may be the header, but does not fit the rows; put its names in quotes"
            )
    return count + 1


def _is_list(comment: Line, syntax: Syntax) -> bool:
    """In prose, a blank follows a comma."""
    return syntax.separator != " " and bool(re.search(rf"[{syntax.separator}]\S", comment.text))


def starts_with_name(comment: Line, syntax: Syntax) -> bool:
    """Whether a line that starts like a comment may as well be cells, of which the first is a name."""
    return comment.text.startswith('"') or bool(MARKED_NAME.match(comment.text)) or _is_list(comment, syntax)


def comment_header(text: Text, syntax: Syntax, width: int, flags: Dialect) -> Line | None:
    """The comment above the data that names the columns, as ``numpy.savetxt`` writes one."""
    if flags.header == "yes" or flags.headings:
        # Rows below the header may start like comments too, and prose stands above it.
        comments = top_comments(text)
        comments = [line for line in comments if starts_with_name(line, syntax)] + comments[::-1]
        lines = [line for comment in comments for line in (_without_hash(comment), comment)]
        lines.sort(key=lambda line: 2 * sum(map(is_value, split(line.padded, syntax))) >= width)
        for line in lines:
            cells = split(line.padded, syntax)
            fits = len(cells) == width and any(
                cell.strip(COMMENT_SIGNS) and not is_value(cell) for cell in cells
            )
            if flags.headings <= {*cells} if flags.headings else fits:
                return line
    last = text.comments[-1].text if text.comments and flags.header != "yes" else ""
    is_list = last[:1] == "#" and syntax.separator != " " and syntax.separator in last
    is_header = is_list and not any(map(is_value, split(last[1:], syntax)))
    return _without_hash(text.comments[-1]) if is_header else None


def _without_hash(line: Line) -> Line:
    return line._replace(padded=line.text.removeprefix("#"))


def stated_syntax(lines: list[Line], header: list[Line], flags: Dialect, as_graph: bool) -> Syntax | None:
    """A blank or a comma that the user has called a mark in numbers sets no cells apart, if it need not."""
    bare = [re.sub(r'"[^"]*"', "x", line.text) for line in lines]
    has_tabs = all("\t" in line for line in bare)
    if flags.thousands == " " and has_tabs:
        return Syntax("\t")
    if "," not in (flags.thousands, flags.decimal) or any(re.search(r";|\D,|,\D", line) for line in bare):
        return None
    has_blanks = flags.thousands != " " and all(" " in line for line in bare)
    is_column = not as_graph and all(map(is_value, bare)) and not any("," in line.text for line in header)
    return Syntax("\t" if has_tabs else " ") if has_tabs or has_blanks or is_column else None


def _syntax_of(lines: list[Line], header: list[Line] | None = None) -> Syntax:
    """Names may hold blanks and marks. So among words, the separator that sets most numbers apart wins."""
    usual = Syntax.of(lines[0])
    if all(map(is_number, usual.cells(lines[0]))) and not header:
        return usual

    def merit(syntax: Syntax) -> tuple[bool, int]:
        rows = [cells_of(line, syntax) for line in lines[:5]]
        widths = [len(split(line.padded, syntax)) for line in header or []]
        least = len(rows[0]) - _is_word(rows[0][0]) if rows[0][1:] else math.inf
        fits = syntax.separator != " " and any(width >= max(2, least) for width in widths)
        return fits, sum(2 if is_value(cell) else -1 for row in rows for cell in row if cell)

    bare = [re.sub(r'"[^"]*"', "x", line.padded) for line in lines[:2]]
    present = [Syntax(mark) for mark in "\t;,|" if all(mark in line for line in bare)]
    # In a tie, a blank inside a name or a number must not pass for a separator.
    return max([usual] * (usual.separator != " ") + present + [usual], key=merit)


def _filled_cells(line: Line, usual: Syntax) -> tuple[list[str], bool]:
    """The cells that are not empty, and whether the first one is."""
    syntax = usual if usual.separator != " " and usual.separator in line.padded else _syntax_of([line])
    cells = cells_of(line, syntax)
    is_plain = all(map(is_number, plain := syntax.cells(line)))
    return plain if is_plain else [cell for cell in cells if cell], cells[:1] == [""]


def _is_heading(line: Line, below: list[Line]) -> bool:
    """Words, or numbers that name columns. A row with one bad cell is not a heading."""
    usual = _syntax_of(below or [line], [line])
    cells, has_empty_corner = _filled_cells(line, usual)
    under, under_is_indented = _filled_cells(below[0], usual) if below else (cells, True)
    if not any(map(_is_data, cells)) or not any(is_value(cell) or cell[:1].isdigit() for cell in cells):
        return 2 * sum(bool(MISSING.fullmatch(cell)) for cell in cells) < max(1, len(cells))
    if all(TRUTH.fullmatch(cell) or _is_word(cell) for cell in cells) and not any(
        map(TRUTH.fullmatch, under[1:] or under)
    ):
        return True
    if has_empty_corner and len(under) == len(cells) + 1 and not under_is_indented:
        counted = whole_numbers(cells) in ([*range(len(cells))], [*range(1, len(cells) + 1)])
        return counted or _is_word(under[0]) or any(map(_is_word, cells))
    if len(under) != len(cells) or not any(map(is_value, under)):
        numbers = sum(map(is_value, cells))
        has_names = any(map(_is_word, under)) and any(map(is_value, under)) and numbers > 1
        return not is_value(cells[0]) and 2 * numbers <= len(cells) and not has_names
    over_numbers = [cell for cell, other in zip(cells, under, strict=True) if is_value(other)]
    if 2 * sum(map(_is_word, over_numbers)) > len(over_numbers) or NAMES_HEADING.fullmatch(cells[0]):
        return True
    return _is_word(under[0]) and are_years(over_numbers)


def are_years(cells: list[str]) -> bool:
    """Several, in rising or in falling order."""
    years = whole_numbers(cells) or []
    is_sorted = years in (sorted(years), sorted(years, reverse=True))
    return len(set(years)) > 1 and is_sorted and 1800 < min(years) < max(years) < 2200


def _is_word(cell: str) -> bool:
    return bool(cell) and not _is_data(cell)


def _is_data(cell: str) -> bool:
    return is_value(cell) or bool(_BAD_VALUE.fullmatch(cell))


def _name_column(header: list[str], rows: list[list[str]], first: Line, as_graph: bool) -> int | None:
    """As pandas and R write one, under an empty corner or none; or else the first that is mostly words."""
    leading = [row[0] for row in rows]
    if header and all(leading) and len(rows[0]) > (not NAMES_HEADING.fullmatch(header[0])):
        is_r_table = first.text.startswith('"') and len(header) == len(rows[0]) - 1 > 1
        is_adjacency = len(header) > 2 and leading == header[1 : len(leading) + 1] and len(leading) > 1
        if (
            not header[0]
            or is_r_table
            or is_adjacency
            or (NAMES_HEADING.fullmatch(header[0]) and not as_graph)
        ):
            return 0
    if as_graph or not (header or len(rows) > 1):
        return None
    for place in range(len(rows[0])):
        column = [row[place] for row in rows if place < len(row)]
        if sum(map(_is_word, column)) > sum(is_value(cell) and not TRUTH.fullmatch(cell) for cell in column):
            return place
    return None


def _number_columns(rows: list[list[str]], name_column: int | None, syntax: Syntax) -> list[int]:
    """All but empty margins. Runs of tabs may only line the columns up."""
    span = range(len(rows[0]))
    filled = [at for at in span if at != name_column and any(at < len(row) and row[at] for row in rows)]
    if syntax.separator == "\t" or not filled:
        return filled
    return [at for at in range(filled[0], filled[-1] + 1) if at != name_column]
