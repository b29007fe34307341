"""Edge lists of numbers: two vertex ids a line, which may be any integers, and perhaps a weight."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.plain import named_edges
from distnull.io.formats.plain.adjacency import adjacency
from distnull.io.formats.plain.edge_columns import column_warnings, weight_notes
from distnull.io.input.contents import Entries, Request
from distnull.io.labels import Labels
from distnull.io.text.cells import is_whole
from distnull.io.text.decoding import Text
from distnull.io.text.doubts import layout_warnings
from distnull.io.text.layout import Layout, heading_note
from distnull.io.text.marks import DecimalMarks
from distnull.io.text.records import first_records
from distnull.io.text.table import whole_numbers
from distnull.parallel.comm import Communicator

BIPARTITE = re.compile(r"%\s*bip\b", re.IGNORECASE)


def has_whole_ids(numbers: np.ndarray) -> bool:
    return numbers.shape[1] > 1 and not np.iscomplexobj(numbers) and bool(is_whole(numbers[:, :2]).all())


def has_marked_names(layout: Layout) -> bool:
    """Whether one of the first lines may be an edge from a vertex such as #python, and not a comment."""
    text, syntax = layout.table.text, layout.table.syntax
    lines = first_records(text, with_marked_names=True)[len(layout.headings) :]
    return syntax.separator != " " and any(
        not line.is_record and named_edges.may_be_edge(line, syntax, layout.table.width) for line in lines
    )


def from_numbers(layout: Layout, numbers: np.ndarray, request: Request) -> Entries:
    text, width = layout.table.text, numbers.shape[1]
    ends = numbers[:, :2].astype(np.int64)
    weights = numbers[:, 2] if width > 2 else np.ones(len(ends))
    notes, warnings = _column_remarks(layout, width)
    if _is_bipartite(text):
        notes.append("the file is marked bipartite, so each column numbers its own vertices")
        ids, ends = _numbered(np.char.add(["left:", "right:"], ends.astype(str)))
    elif request.format is None and (vertices := _counted_vertices(layout, ends)) is not None:
        request.check_size(len(vertices), len(vertices))
        note = heading_note([*layout.headings, layout.sample[0]][0], "read as 'vertices edges'")
        if not layout.headings:
            ends, weights = ends[1:], weights[1:]
        ids, ends = Labels(vertices), ends - vertices.start
        # As an edge, the line would end at a vertex far beyond a full run of ids.
        if layout.headings or (
            len(ends) > 2 * len(ids) and np.count_nonzero(np.bincount(ends.ravel())) == len(ids)
        ):
            notes.append(note)
        else:
            warnings.append(f"{note}; --header yes confirms this, and --header no reads it as an edge")
    else:
        ids, ends = _numbered(ends)
    return replace(adjacency(text, ids, ends, weights, notes), warnings=warnings)


def read_in_shares(layout: Layout, comm: Communicator) -> Entries | None:
    """Each rank parses a part of the file. None if it may be anything but a plain list. Collective."""
    table, numbers = replace(layout.table, rank=comm.rank, ranks=comm.size), None
    marks, columns = DecimalMarks(table.syntax.separator), layout.bulk_columns
    with comm.together(), suppress(InputError):
        if columns is not None and not _is_bipartite(table.text):
            numbers = table.read(marks)[:, columns][:, layout.named_order or slice(None)]
    if comm.any(numbers is None or not has_whole_ids(numbers)):
        return None
    assert numbers is not None
    count, width = comm.sum(len(numbers)), numbers.shape[1]
    top = whole_numbers(table.syntax.cells([*layout.headings, layout.sample[0]][0])[-1:])
    # A square table may be an adjacency matrix, and the top line may count the others.
    if count == width or top == [count - (not layout.headings)]:
        return None
    marks.see_values(numbers[:, 2:])
    marks = DecimalMarks.joined(comm.allgather(marks))
    notes, warnings = _column_remarks(layout, width)
    with comm.together():
        warnings = [*layout_warnings(layout, True), *marks.warnings(table.text), *warnings]
    ids = _all_ids(ends := numbers[:, :2].astype(np.int64), comm)
    weights = numbers[:, 2] if width > 2 else np.ones(len(ends))
    ends = np.searchsorted(ids, ends)
    entries = adjacency(table.text, Labels.of_numbers(ids), ends, weights, layout.notes + notes, comm)
    return replace(entries, warnings=warnings)


def _column_remarks(layout: Layout, width: int) -> tuple[list[str], list[str]]:
    """The notes and the warnings."""
    order = layout.named_order or [*range(width)]
    names = (layout.column_names or []) if layout.headings else []
    notes = [] if layout.flags.columns else weight_notes(width > 2, width)
    return notes, column_warnings(names, order[:3], width, layout.flags)


def _all_ids(ends: np.ndarray, comm: Communicator) -> np.ndarray:
    """In ascending order. Each id first goes to one rank, so that no rank receives it from all."""
    mine = np.unique(ends)
    mine = mine[np.argsort(mine % comm.size, kind="stable")]
    cuts = np.searchsorted(mine % comm.size, np.arange(1, comm.size))
    ids = np.concatenate(comm.allgather(np.unique(np.concatenate(comm.exchange(np.split(mine, cuts))))))
    ids.sort()
    return ids


def _is_bipartite(text: Text) -> bool:
    return any(BIPARTITE.match(line.text) for line in text.comments)


def _counted_vertices(layout: Layout, ends: np.ndarray) -> range | None:
    """The vertices, if the file's first line counts them and the edges below it."""
    if layout.flags.header == "yes" and len(layout.headings) == 1:
        top = whole_numbers(layout.table.syntax.cells(layout.headings[0])) or []
    elif layout.flags.header == "auto" and not layout.headings and layout.table.width == 2:
        top, ends = ends[0].tolist(), ends[1:]
    else:
        return None
    if len(top) != 2 or top[1] != len(ends) or not len(ends):
        return None
    base = int(ends.min() != 0)
    return range(base, top[0] + base) if ends.min() >= 0 and ends.max() < top[0] + base else None


def _numbered(ends: np.ndarray) -> tuple[Labels, np.ndarray]:
    """The sorted ids, and the ends as places among them."""
    if ends.dtype.kind == "i" and ends.min() >= 0 and ends.max() < 4 * ends.size:
        # A table of the ids in use spares a sort.
        used = np.bincount(ends.ravel()) > 0
        return Labels.of_numbers(np.flatnonzero(used)), (np.cumsum(used) - 1)[ends]
    ids, places = np.unique(ends.ravel(), return_inverse=True)
    return (Labels.of_numbers if ids.dtype.kind == "i" else Labels.of_words)(ids), places.reshape(-1, 2)
