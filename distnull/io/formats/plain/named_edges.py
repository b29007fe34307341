"""Edge lists whose vertices have names, or whose lines differ in length. They are read line by line."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.plain import edge_columns
from distnull.io.formats.plain.adjacency import adjacency
from distnull.io.formats.plain.edge_columns import EdgeColumns
from distnull.io.input.contents import Entries
from distnull.io.labels import Labels
from distnull.io.messages import quoted
from distnull.io.text.decoding import COMMENT_MARK, Line, Text
from distnull.io.text.dialect import Dialect
from distnull.io.text.layout import heading_note
from distnull.io.text.marks import ADVICE, DecimalMarks
from distnull.io.text.records import (
    COMMENT_SIGNS,
    GROUPED,
    MARKED_NAME,
    MISSING,
    TRUTH,
    as_numbers,
    cell_at,
    first_records,
    is_value,
    records,
    split,
)
from distnull.io.text.sniffing import stated_syntax
from distnull.io.text.table import REAL, Syntax, real_number

# NetworkX writes an edge's attributes as a Python dictionary.
ATTRIBUTE_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,})]*)""")
# A missing value, a number that is not whole, or a name with a comment after it.
ODD_NAME = re.compile(rf"{MISSING.pattern}|NaN|nan|[-?]|-?\d*\.\d*[1-9]\d*|.*\s[#%]\s.*")
INTEGER = re.compile(r"-?[0-9]{1,40}")
DECIMAL_COMMA_EDGE = re.compile(r"[^\s,]+ +[^\s,]+ +[+-]?\d+,\d+")
# For a separator, the lines that another would make edges of. A comma before a blank is part of a name.
OTHER_SEPARATORS = {
    ";": {
        ",": re.compile(r"([^;]*;)?[^;]*,\S|[^,]*;[^,]*(\D,\S|,[^\d\s])"),
        " ": re.compile(r"\S*[^\s;] [^\s;]\S*( [-+.,\d]+)?$"),
    },
    " ": {"|": re.compile(r"[^|]+\|[^|]+(\|[-+.\d]+)?$")},
}
HEADER_ADVICE = "pass --header yes or --header no"


@dataclass
class Edges:
    """The lines of a list. ``ends`` has two numbers for each, given to the names as they first appear."""

    marks: DecimalMarks
    numbers: dict[str, int] = field(default_factory=dict)
    ends: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    # The edges whose lines start like comments, by their places in the list.
    marked: dict[int, Line] = field(default_factory=dict)
    # How many edges have a weight written, and the most cells that a line has.
    weighted: int = 0
    width: int = 2


def read(text: Text, flags: Dialect) -> Entries:
    """Vertices are numbered as they first appear, unless all are integers."""
    sample = first_records(text)
    syntax = _syntax(sample, flags)
    columns = edge_columns.columns_of(text, sample, syntax, flags)
    body = sample[len(columns.headings) :]
    edges = _edges(text, columns, body or sample[-1:], syntax, flags)
    comments, notes, warnings = _comments_among(edges, columns, body, syntax, flags)
    (notes if flags.columns else warnings).extend(_separator_doubts(sample, syntax))
    names, ends, weights = _renumbered(edges, comments)
    if not names:
        raise InputError("the edge list is empty but for its header")
    edges.marks.see_values(weights if edges.weighted else np.empty(0))
    order = columns.order[: 2 + bool(edges.weighted)]
    # The first edge may start like a comment.
    firsts = [*body[:1], *(edges.marked[place] for place in sorted(edges.marked.keys() - comments)[:1])]
    warnings += [
        *columns.warnings,
        *_header_warnings(columns, firsts, syntax, names, ends, flags),
        *edge_columns.column_warnings(columns.names, order, edges.width, flags),
        *edges.marks.warnings(text),
        *([] if flags.columns else _name_warnings(names)),
    ]
    notes += [
        *map(heading_note, columns.headings),
        *([] if flags.columns else edge_columns.weight_notes(bool(edges.weighted), edges.width)),
        *text.code_page_notes(names),
    ]
    if 0 < edges.weighted < len(weights) and not flags.columns:
        warnings.append("an edge that is listed without a weight got the weight 1, which --columns confirms")
    entries = adjacency(text, Labels.of_words(names), ends, weights, notes)
    entries.warnings = warnings
    return entries


def may_be_edge(line: Line, syntax: Syntax, width: int) -> bool:
    """Whether a line that starts like a comment is shaped as an edge of ``width`` cells."""
    cells, separator = [cell for cell in split(line.text, syntax) if cell], syntax.separator
    if len(cells) < 2 or all(map(is_value, [cells[0].lstrip(COMMENT_SIGNS + " "), *cells[1:]])):
        return False
    if _is_name(line):
        return len(cells) == width or separator != " "
    # In prose, a blank follows a comma.
    is_named = bool(cells[0].strip(COMMENT_SIGNS))
    return is_named and len(cells) == width and separator != " " and f"{separator} " not in line.text


def _is_name(marked: Line) -> bool:
    """With a blank after it, a mark starts a comment, unless the file shows otherwise."""
    return marked.text.startswith('"') or bool(MARKED_NAME.match(marked.text))


def _syntax(sample: list[Line], flags: Dialect) -> Syntax:
    """Of the separators in the last line, the one that most lines have. A name may hold the others."""
    bare = [*map(_bare, sample)]
    # Names such as sp|P1 are common, so a bar counts only where blanks cannot serve.
    has_bars = all("|" in line for line in bare) and not all(" " in line for line in bare)
    present = [separator for separator in "\t;," if separator in bare[-1]] or ["|" if has_bars else " "]
    usual = Syntax(max(present, key=lambda separator: sum(separator in line for line in bare)))
    return Syntax((stated_syntax(sample, [], flags, True) or usual).separator, flags.thousands, flags.decimal)


def _bare(line: Line) -> str:
    """Without what is in quotes, and without a dictionary of attributes."""
    return re.sub(r'"[^"]*"|\{.*', "x", line.text)


def _separator_doubts(sample: list[Line], syntax: Syntax) -> list[str]:
    """The lines may be edges under another separator too."""
    bare, used = [*map(_bare, sample)], syntax.separator
    reading = f"{quoted(sample[0].text)} was split at {used!r}"
    if used == "," and not syntax.decimal and all(DECIMAL_COMMA_EDGE.fullmatch(line) for line in bare):
        return [f"{reading}, which --decimal '.' confirms; --decimal ',' splits it at blanks"]
    for other, pattern in OTHER_SEPARATORS.get(used, {}).items():
        if len({line.count(other) for line in bare}) == 1 and all(map(pattern.match, bare)):
            return [
                f"{reading} and not at {other!r}, which --columns confirms; or else put the names in quotes"
            ]
    return []


def _edges(text: Text, columns: EdgeColumns, body: list[Line], syntax: Syntax, flags: Dialect) -> Edges:
    order, edges = columns.order, Edges(DecimalMarks(syntax.separator))
    # Tabs before every line only indent it.
    blanks = " \t" if syntax.separator != "\t" or all(line.padded[:1] == "\t" for line in body) else " "
    rows = [split(line.padded.lstrip(blanks), syntax) for line in body]
    thirds = [cell_at(row, place) for row in rows for place in order[2:]]
    is_named = order[2:] and edge_columns.WEIGHT_HEADING.fullmatch(cell_at(columns.names, order[2]))
    is_weighted = len(flags.picks) == 3 or any(map(is_value if is_named else _is_weight, thirds))
    width, numbers = len(rows[-1]) - rows[-1].count(""), edges.numbers
    for line in records(text, columns.header.end if columns.header else 0):
        is_marked = not line.is_record
        if is_marked and not may_be_edge(line, syntax, width):
            continue
        written = normalize("NFC", line.padded.lstrip(blanks).rstrip())
        cells = split(written, syntax)
        try:
            source, target, weight = _edge(written, cells, syntax, order, is_weighted)
            edges.weights.append(1.0 if weight is None else _weight(weight, syntax))
        except InputError as error:
            if is_marked and not any(map(is_value, cells[2:])) and line.text[:1] != '"':
                continue
            raise line.error(str(error)) from None
        if weight is not None:
            edges.weighted += 1
            if syntax.guesses_marks:
                edges.marks.see(line.start, weight)
        if is_marked:
            edges.marked[len(edges.weights) - 1] = line
        if len(cells) > edges.width:
            edges.width = max(edges.width, _width(cells))
        edges.ends += [numbers.setdefault(source, len(numbers)), numbers.setdefault(target, len(numbers))]
    return edges


def _width(cells: list[str]) -> int:
    """The cells up to the last that holds data. A dictionary of attributes is no column."""
    ends = (at for at, cell in enumerate(cells) if at > 1 and re.match(rf"\{{|{COMMENT_MARK}", cell))
    return max(at + 1 for at, cell in enumerate(cells[: next(ends, None)]) if cell or not at)


def _edge(
    line: str, cells: list[str], syntax: Syntax, order: list[int], is_weighted: bool
) -> tuple[str, str, str | None]:
    """The two ends, and the weight as it is written."""
    source, target = cell_at(cells, order[0]), cell_at(cells, order[1])
    if not source or not target:
        raise InputError(f"{quoted(line)} is not an edge, which needs two vertices")
    if len(order) == 2 or order[2] >= len(cells) or re.match(COMMENT_MARK, extra := cells[order[2]]):
        return source, target, None
    if extra.startswith("{"):
        return source, target, next(iter(ATTRIBUTE_WEIGHT.findall(line)), "1")
    if is_weighted or _is_weight(extra):
        return source, target, extra
    if syntax.separator == " ":
        advice = "put names that hold spaces in quotes, or pick the two ends with --columns"
        raise InputError(f"{quoted(line)} is not an edge; {advice}")
    return source, target, None


def _is_weight(cell: str) -> bool:
    """A column of truth values is one of weights only if its heading or the user says so."""
    return is_value(cell) and not TRUTH.fullmatch(cell)


def _weight(cell: str, syntax: Syntax) -> float:
    number = as_numbers(cell, syntax)
    if not REAL.fullmatch(number) or not math.isfinite(weight := real_number(number)):
        advice = f"; {ADVICE}" if GROUPED.fullmatch(cell) and not syntax.thousands else ""
        raise InputError(f"the weight {quoted(cell)} is not a finite number{advice}")
    return weight


def _comments_among(
    edges: Edges, columns: EdgeColumns, body: list[Line], syntax: Syntax, flags: Dialect
) -> tuple[list[int], list[str], list[str]]:
    """Which of the marked lines are comments after all, and a note or a warning for each kind of guess."""
    comments, notes, warnings = [], dict[str, str](), dict[str, str]()
    names, targets = (list(edges.numbers), set(edges.ends[1::2])) if edges.marked else ([], set())
    for place, line in edges.marked.items():
        source, target = edges.ends[2 * place : 2 * place + 2]
        bare = [names[source].lstrip(COMMENT_SIGNS + " "), names[target]]
        is_top = not columns.header and line.start < body[0].start
        flag, is_given = ("--header no", flags.header == "no") if is_top else ("--columns", flags.columns)
        is_header = edge_columns.names_the_ends(bare) or edge_columns.are_numbered(bare)
        is_sure = line.text.startswith('"') or source in targets or MARKED_NAME.match(names[target])
        if is_top and is_header and not is_sure:
            comments.append(place)
        elif not is_sure and not (is_given and _is_name(line)):
            if not _is_name(line):
                fate = f"skipped as a comment, which {flag} confirms; put a name that starts so in quotes"
            elif is_top or syntax.separator == " " or bare[0] in edges.numbers:
                fate = f"skipped as a comment; with {flag} it is an edge"
            else:
                fate = f"read as an edge, not as a comment; {flag} confirms this"
            comments += [place] * fate.startswith("skipped")
            (notes if is_given else warnings).setdefault(fate, heading_note(line, fate))
    return comments, list(notes.values()), list(warnings.values())


def _renumbered(edges: Edges, comments: list[int]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, ends and weights of the lines that are no comments."""
    names, ends = list(edges.numbers), np.delete(np.array(edges.ends, np.int64).reshape(-1, 2), comments, 0)
    kept = list(dict.fromkeys(ends.ravel().tolist()) if comments else range(len(names)))
    if all(INTEGER.fullmatch(names[vertex]) for vertex in kept):
        kept.sort(key=lambda vertex: int(names[vertex]))
    places = np.empty(len(names), np.int64)
    places[kept] = np.arange(len(kept))
    return [names[vertex] for vertex in kept], places[ends], np.delete(edges.weights, comments)


def _header_warnings(
    columns: EdgeColumns,
    firsts: list[Line],
    syntax: Syntax,
    names: list[str],
    ends: np.ndarray,
    flags: Dialect,
) -> list[str]:
    """A header's names are those of no vertex, so as an edge it would be a component to itself."""
    if flags.header != "auto" or flags.headings:
        return []
    for line in columns.headings or sorted(firsts)[:1]:
        cells = split(normalize("NFC", line.text), syntax)
        pair = [cell_at(cells, place) for place in columns.order[:2]]
        if columns.headings:
            is_title = line is not columns.headings[-1]
            if all(pair) and (is_title or any(name in names for name in pair)):
                return [f"{heading_note(line)}, but may be an edge; {HEADER_ADVICE}"]
        elif len(ends) > 1 and all(name in names for name in pair):
            is_alone = np.isin(ends, [names.index(name) for name in pair]).sum() == 2
            has_weight = any(_is_weight(cell_at(cells, place)) for place in columns.order[2:])
            counts_edges = pair[0].isdigit() and pair[1] == str(len(ends) - 1)
            # pandas heads the columns 0 and 1 where they have no names.
            may_name = pair == ["0", "1"] or not all(map(is_value, pair))
            if not has_weight and (counts_edges or (is_alone and may_name)):
                return [f"{heading_note(line, 'read as an edge')}, but may be a header; {HEADER_ADVICE}"]
    return []


def _name_warnings(names: Collection[str]) -> list[str]:
    """A few words among numbers are more likely slips than names."""
    words = [name for name in names if not REAL.fullmatch(name) or name.isalpha()]
    advice = "it was read as a name, which --columns confirms"
    if 0 < 2 * len(words) < len(names):
        return [f"most vertex ids are numbers, but {quoted(words[0])} is not; {advice}"]
    if odd := next(filter(ODD_NAME.fullmatch, names), None):
        return [f"{quoted(odd)} may be no vertex; {advice}"]
    return []
