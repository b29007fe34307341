"""Edge lists: two vertex ids a line, which may be any numbers or names, and perhaps a weight."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from distnull.io.contents import Entries, Request
from distnull.io.headings import heading_note, split
from distnull.io.messages import quoted
from distnull.io.table import REAL, Dialect, Table, is_whole, real_number
from distnull.io.text import NO_DATA, Line, Text, decoded

_COLUMN_NAME = r"(source|target|src|dst|dest(ination)?|from|to|start|end|head|tail)"
HEADER = re.compile(rf"{_COLUMN_NAME}[\W_]*(node|vertex)?[\W_]*(id|name)?", re.IGNORECASE)
NUMBERED_HEADER = re.compile(r"(node|vertex|id|protein|gene|user)[\W_]*(id)?[\W_]*[12ab]", re.IGNORECASE)
# NetworkX writes an edge's attributes as a Python dictionary.
ATTRIBUTE_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,})]*)""")
# SNAP's comment, and that of KONECT and the Network Repository.
DECLARED_EDGES = re.compile(
    r"#\s*nodes:\s*\d+\s+edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+$", re.IGNORECASE
)
BIPARTITE = re.compile(r"%\s*bip\b", re.IGNORECASE)


def from_numbers(table: Table, numbers: np.ndarray, request: Request) -> Entries:
    if table.width < 2 or np.iscomplexobj(numbers) or not is_whole(numbers[:, :2]).all():
        return from_names(table.text)
    ends = numbers[:, :2].astype(np.int64)
    weights = numbers[:, 2] if table.width > 2 else np.ones(len(ends))
    notes = _weight_notes(table.width)
    if any(BIPARTITE.match(line.text) for line in table.text.comments):
        names = np.char.add(["left:", "right:"], ends.astype(str))
        notes.append("the file is marked bipartite, so each column numbers its own vertices")
        return _graph(table.text, *_numbered(names), weights, notes)
    if request.format is None and table.width == 2 and (ids := _counted_vertices(ends)) is not None:
        request.check_size(len(ids), len(ids))
        notes.append("the first line was read as 'vertices edges'; --format edges reads it as an edge")
        return _graph(table.text, np.arange(ids.start, ids.stop), ends[1:] - ids.start, weights[1:], notes)
    return _graph(table.text, *_numbered(ends), weights, notes)


def from_names(text: Text) -> Entries:
    """Vertices are numbered as they first appear."""
    first, last = text.sample[0], text.sample[-1]
    dialect = _dialect(last)
    has_header = _is_header(split(first.text, dialect), split(last.text, dialect))
    weighted = _is_weighted(text.sample[has_header:], dialect)
    numbers: dict[str, int] = {}
    ends, weights = [], []
    number = first.number + has_header
    for _, block in text.blocks(first.end if has_header else first.start):
        lines = decoded(block).split("\n")
        for at, line in enumerate(lines, number):
            if not NO_DATA.match(line):
                source, target, weight = _edge(Line(at, 0, 0, line.strip()), dialect, weighted)
                ends += [numbers.setdefault(source, len(numbers)), numbers.setdefault(target, len(numbers))]
                weights.append(weight)
        number += len(lines) - 1
    notes = [heading_note(first)] * has_header + _weight_notes(2 + weighted)
    ids = np.array(list(numbers), dtype=object)
    return _graph(text, ids, np.array(ends, np.int64).reshape(-1, 2), np.array(weights), notes)


def _dialect(line: Line) -> Dialect:
    bare = re.sub(r'"[^"]*"|\{.*', "x", line.text)
    return Dialect(next((separator for separator in "\t;," if separator in bare), " "))


def _is_header(first: list[str], other: list[str]) -> bool:
    if len(first) < 2:
        return False
    # An edge may well join node1 to node2, but then the other edges have such names too.
    numbered = all(map(NUMBERED_HEADER.fullmatch, first[:2])) and not other[0].startswith(first[0][:-1])
    names_weight = len(first) > 2 and len(other) > 2 and not _is_weight(first[2]) and _is_weight(other[2])
    return numbered or names_weight or all(map(HEADER.fullmatch, first[:2]))


def _is_weight(cell: str) -> bool:
    return bool(REAL.fullmatch(cell.replace(",", ".")))


def _is_weighted(sample: list[Line], dialect: Dialect) -> bool:
    return any(_is_weight(cell) for line in sample for cell in split(line.text, dialect)[2:3])


def _edge(line: Line, dialect: Dialect, weighted: bool) -> tuple[str, str, float]:
    source, target, extra = [*split(line.text, dialect), "", ""][:3]
    if not source or not target:
        raise line.error(f"{quoted(line.text)} is not an edge, which needs two vertices")
    if extra.startswith("{"):
        weight = [*ATTRIBUTE_WEIGHT.findall(line.text), "1"][0]
    elif (
        extra and not weighted and dialect.separator == " " and extra[0] not in "#%" and not _is_weight(extra)
    ):
        raise line.error(f"{quoted(line.text)} is not an edge; put names that hold spaces in quotes")
    elif extra and extra[0] not in "#%" and (weighted or _is_weight(extra)):
        weight = extra
    else:
        return source, target, 1.0
    if not _is_weight(weight) or not math.isfinite(value := real_number(weight.replace(",", "."))):
        raise line.error(f"the weight {quoted(weight)} is not a finite number")
    return source, target, value


def _weight_notes(width: int) -> list[str]:
    ignored = ", and later columns were ignored" if width > 3 else ""
    return [f"the third column was read as edge weights{ignored}"] if width > 2 else []


def _counted_vertices(ends: np.ndarray) -> range | None:
    """The vertices, if the first line counts them and the edges below it."""
    vertices, count = map(int, ends[0])
    if count != len(ends) - 1 or count == 0:
        return None
    base = int(ends[1:].min() != 0)
    fits = ends[1:].min() >= 0 and ends[1:].max() < vertices + base
    return range(base, vertices + base) if fits else None


def _numbered(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids, and the ends as places among them."""
    if ends.dtype.kind == "i" and ends.min() >= 0 and ends.max() < 4 * ends.size:
        # A table of the ids in use spares a sort.
        used = np.bincount(ends.ravel()) > 0
        return np.flatnonzero(used), (np.cumsum(used) - 1)[ends]
    ids, places = np.unique(ends.ravel(), return_inverse=True)
    return ids, places.reshape(-1, 2)


def _graph(text: Text, ids: np.ndarray, ends: np.ndarray, weights: np.ndarray, notes: list[str]) -> Entries:
    size = len(ids)
    keys = ends[:, 0] * size + ends[:, 1]
    order = np.argsort(keys, kind="stable")
    keys, weights = keys[order], weights[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    largest = np.maximum.reduceat(weights, starts)
    if np.any(largest != np.minimum.reduceat(weights, starts)):
        notes = [*notes, "an edge that is listed with several weights got the largest"]
    entries = Entries((size, size), keys[starts] // max(size, 1), keys[starts] % max(size, 1), largest)
    return replace(entries, vertex_ids=ids, notes=notes + _count_notes(text, len(keys)))


def _count_notes(text: Text, found: int) -> list[str]:
    """Only a note: the comment often outlives an edit, and some files count both directions."""
    for line in text.comments:
        if match := DECLARED_EDGES.match(line.text):
            declared = int(match[1] or match[2])
            if found not in (declared, 2 * declared):
                return [f"line {line.number} declares {declared} edges, and {found} follow: is it whole?"]
    return []
