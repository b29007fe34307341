"""Which lines of an edge list are headings, and which columns hold the two ends and the weight."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

from distnull.errors import InputError
from distnull.io.messages import quoted
from distnull.io.text.decoding import SAMPLE_RECORDS, Line, Text
from distnull.io.text.dialect import Dialect
from distnull.io.text.doubts import row_number_warning
from distnull.io.text.layout import lacks_a_cell, may_number_rows, named_order
from distnull.io.text.records import MISSING, cell_at, is_value, split, top_comments
from distnull.io.text.sniffing import MOST_HEADINGS, comment_header, starts_with_name
from distnull.io.text.table import Syntax

NUMBERED_HEADING = re.compile(r"(node|vertex|id|protein|gene|user)[\W_]*(id)?[\W_]*[12ab]", re.IGNORECASE)
LONE_HASH = re.compile(rb"#[ \t]*[\r\n]")
COUNTER_HEADING = re.compile(r"|id|index|Unnamed: 0", re.IGNORECASE)
WEIGHT_HEADING = re.compile(
    r"w|wt|(.*[\W_])?(weight|value|val|score|count|strength|capacity|conductance|cost|distance|length)s?(\W.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class EdgeColumns:
    headings: list[Line]
    # The last heading, or the comment that names the columns.
    header: Line | None
    # The heading of each cell of a line, if there is a header.
    names: list[str]
    # The places of the two ends, and of what may be the weight.
    order: list[int]
    warnings: list[str]


def columns_of(text: Text, sample: list[Line], syntax: Syntax, flags: Dialect) -> EdgeColumns:
    rows = [split(line.text, syntax) for line in sample]
    count = _count_headings(rows, flags)
    header = sample[count - 1] if count else None
    if not count and flags.header != "no" and (flags.header == "yes" or flags.headings):
        header = comment_header(text, syntax, len(rows[0]), flags)
        is_cells = any(
            starts_with_name(line, syntax) for line in top_comments(text) if header and line.end == header.end
        )
        if header and not (flags.headings or is_cells or names_the_ends(split(header.padded, syntax))):
            # A comment may have as many words as an edge by chance.
            below = {cell for row in rows[1:] for cell in row[:2]}
            header = header if below & {*rows[0][:2]} or any(map(is_value, rows[0])) else None
        if header is None and flags.header == "yes":
            count = next((at for at, row in enumerate(rows) if cell_at(row, 1)), 0) + 1
            header = sample[count - 1]
    has_empty_corner = header is not None and header.padded.startswith("\t") and syntax.separator == "\t"
    if header and syntax.separator == "\t":
        header = header._replace(padded=header.text)
    names, warnings = split(header.padded, syntax) if header else [], []
    if lacks_a_cell(names, rows[count:]):
        # Otherwise it is the weights that have no heading.
        is_numbered = may_number_rows(rows[count:]) and not all(map(is_value, names))
        if has_empty_corner or (is_numbered and sample[count].text.startswith('"')):
            names = ["", *names]
        elif is_numbered and (flags.headings or not flags.columns):
            warnings.append(row_number_warning(as_graph=True))
    if flags.columns:
        return EdgeColumns(sample[:count], header, names, flags.places(names, max(map(len, rows))), warnings)
    order = named_order(names) or [0, 1]
    # A column that only numbers the edges, as pandas writes one, holds no weights.
    others = [at for at in order[2:] if not COUNTER_HEADING.fullmatch(names[at])]
    return EdgeColumns(sample[:count], header, names, [*order[:2], *others, len(order)][:3], warnings)


def _count_headings(rows: list[list[str]], flags: Dialect) -> int:
    if flags.header == "no":
        return 0
    for count, cells in enumerate(rows[:MOST_HEADINGS], 1):
        if flags.headings <= {*cells} if flags.headings else names_the_ends(cells):
            return count
    first, below = rows[0], rows[1:]
    if len(first) < 2 or not below or any(map(is_value, first)):
        return 0
    # An edge may well join node1 to node2, but then the other edges have such names too.
    is_numbered = are_numbered(first) and not below[-1][0].startswith(first[0][:-1])
    is_word = re.match(r"[^\W\d]", cell_at(first, 2)) and not MISSING.fullmatch(first[2])
    names_weight = is_word and is_value(cell_at(below[-1], 2))
    return int(bool(is_numbered or names_weight or all(cell.isdigit() for row in below for cell in row[:2])))


def names_the_ends(cells: list[str]) -> bool:
    # In a list of one-letter names, i and j are vertices.
    order = named_order(cells)
    return order is not None and len(cells[order[0]]) > 1


def are_numbered(cells: list[str]) -> bool:
    return all(map(NUMBERED_HEADING.fullmatch, cells[:2]))


def vertex_list_warnings(text: Text) -> list[str]:
    """The Trivial Graph Format lists each vertex with its label, then a lone #, and then the edges."""
    vertices: set[str] = set()
    lines = (line for line in text.lines(text.sample[0].start) if line.is_record or line.text == "#")
    for line in lines:
        if line.text == "#":
            break
        if (vertex := re.split(r"[\s,;]", line.text)[0]) in vertices:
            return []
        vertices.add(vertex)
        # Going on line by line would be slow.
        if len(vertices) == SAMPLE_RECORDS and not any(LONE_HASH.search(b) for _, b in text.blocks(line.end)):
            return []
    edges = [edge.text.split()[:2] for edge in islice(lines, SAMPLE_RECORDS) if edge.is_record]
    if not edges or not all(len(ends) == 2 and vertices.issuperset(ends) for ends in edges):
        return []
    return [
        f"the lines above the # in line {line.number} were read as edges, which --columns confirms; "
        "if they list the vertices, as in a TGF file, delete them"
    ]


def check_picks(flags: Dialect) -> None:
    if len(flags.picks) not in (0, 2, 3):
        raise InputError("--columns takes the two ends of an edge, and perhaps its weight")


def weight_notes(is_weighted: bool, width: int) -> list[str]:
    ignored = ", and the others were ignored" if width > 3 else ""
    return [f"a third column was read as edge weights{ignored}"] if is_weighted else []


def column_warnings(names: list[str], order: list[int], width: int, flags: Dialect) -> list[str]:
    """``order`` has the places of the columns that were read, of the ``width`` that the file has."""
    if flags.columns:
        return []
    advice = "name the two ends and any weight with --columns"
    weight = cell_at(names, order[2]) if order[2:] else ""
    if weight and not WEIGHT_HEADING.fullmatch(weight):
        return [f"the column {quoted(weight)} was read as edge weights; {advice}"]
    if named_order(names):
        left_out = [name for name in names if WEIGHT_HEADING.fullmatch(name)] if len(order) == 2 else []
        return [f"the column {quoted(name)} was ignored; {advice}" for name in left_out[:1]]
    if width > len(order):
        return [f"only the first {len(order)} of {width} columns were read; {advice}"]
    return []
