"""Parses a plain table, and hands its numbers to the reader of what they turn out to be."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace

from distnull.errors import InputError
from distnull.io.formats import matrix_market
from distnull.io.formats.plain import abaqus, edge_columns, edges, guess, named_edges, triplets
from distnull.io.input.arrays import from_array
from distnull.io.input.contents import Collective, Dense, Entries, Request, Shape
from distnull.io.input.source import Source
from distnull.io.messages import quoted
from distnull.io.text import doubts
from distnull.io.text.decoding import Text
from distnull.io.text.dialect import Dialect
from distnull.io.text.layout import Layout
from distnull.io.text.marks import DecimalMarks
from distnull.io.text.records import TRUTH
from distnull.io.text.sheet import Sheet, checked_names, read_sheet
from distnull.io.text.sniffing import layout_of
from distnull.parallel.comm import Communicator

OCTAVE_SIZE = re.compile(r"# type: .*matrix\n(?:# nnz: \d+\n)?# rows: (\d{1,18})\n# columns: (\d{1,18})")


def read(source: Source, request: Request) -> Entries | Dense | Collective:
    text = Text(source)
    as_graph = request.format == "edges" or (request.laplacian and request.format is None)
    if as_graph and not request.dialect.name_column:
        edge_columns.check_picks(request.dialect)
    layout = layout_of(text, as_graph, request.dialect)
    if as_graph and layout and layout.name_column is None and edges.has_marked_names(layout):
        layout = None

    may_list_vertices = as_graph and not request.rank and not request.dialect.columns
    warnings = edge_columns.vertex_list_warnings(text) if may_list_vertices else []

    def with_warnings(contents: Entries | Dense) -> Entries | Dense:
        contents.warnings += warnings
        return contents

    def on_rank_0() -> Entries | Dense:
        if request.rank:
            return Entries.none()
        return with_warnings(_read_whole(source, text, layout, as_graph, request))

    def on_all_ranks(comm: Communicator) -> Entries | Dense:
        assert layout is not None
        if not guess.size_line_stands_out(layout) and (entries := edges.read_in_shares(layout, comm)):
            return with_warnings(entries)
        with comm.together():
            return on_rank_0()

    is_list = layout and layout.name_column is None and not layout.table.is_complex and layout.table.width > 1
    return on_all_ranks if as_graph and is_list and request.ranks > 1 else on_rank_0()


def _read_whole(
    source: Source, text: Text, layout: Layout | None, as_graph: bool, request: Request
) -> Entries | Dense:
    if layout is None:
        if as_graph:
            return _named_edges(text, request)
        first = text.sample[0]
        raise first.error(
            f"not a matrix: found {quoted(first.text)}, and no lines of numbers below it "
            "(an edge list of names needs --laplacian)"
        )
    may_have_size_line = request.format is None and layout.flags.header == "auto" and not layout.headings
    if may_have_size_line and guess.size_line_stands_out(layout):
        return _without_banner(source, request, is_sure=True)
    sheet = _in_bulk(layout, request)
    try:
        if sheet is None and (not as_graph or _needs_cells(layout)):
            sheet = read_sheet(layout)
    except InputError:
        if not as_graph or guess.names_vertices_both_ways(layout) or request.dialect.name_column:
            raise
    if sheet is None:
        return _named_edges(text, request)
    is_bare = may_have_size_line and not request.for_basis and layout.name_column is None
    if is_bare and guess.size_line_fits(sheet.numbers):
        return _without_banner(source, request, is_sure=False)
    format, warnings = (
        (request.format, []) if request.format else guess.format_of(sheet.numbers, layout, request)
    )
    if format == "dense":
        may_have_empty_cells = sheet.table.lines is None and sheet.table.syntax.separator != " "
        sheet = read_sheet(layout) if may_have_empty_cells else sheet
        entries = _dense(sheet, layout, request)
    else:
        numbers = sheet.numbers[:, layout.named_order or slice(None)]
        if format == "edges" and not edges.has_whole_ids(numbers):
            entries = _named_edges(text, request)
            return replace(entries, warnings=warnings + entries.warnings)
        sheet.marks.see_values(numbers[:, 4 if format == "abaqus" else 2 :])
        if format == "edges":
            entries = edges.from_numbers(layout, numbers, request)
        else:
            entries = (abaqus if format == "abaqus" else triplets).from_numbers(sheet.table, numbers, request)
    if format != "edges" and not layout.flags.columns and not layout.flags.name_column:
        _check_octave_size(text, entries.shape)
    warnings += [
        *doubts.layout_warnings(layout, format == "edges"),
        *sheet.warnings,
        *sheet.marks.warnings(text),
    ]
    notes = layout.notes + sheet.notes + entries.notes
    return replace(entries, notes=notes, warnings=warnings + entries.warnings)


def _check_octave_size(text: Text, shape: Shape) -> None:
    """In Octave's text, more variables may follow, and a sparse matrix may end in empty columns."""
    size = OCTAVE_SIZE.search("\n".join(line.text for line in text.comments))
    if size and (int(size[1]), int(size[2])) != shape:
        sizes = f"a {size[1]} x {size[2]} matrix, and the lines give {shape[0]} x {shape[1]}"
        raise InputError(f"the comments declare {sizes}; in Octave, save it with -v7")


def _named_edges(text: Text, request: Request) -> Entries:
    if request.dialect.name_column:
        raise InputError("--row-names does not apply to an edge list; pick its columns with --columns")
    return named_edges.read(text, request.dialect)


def _needs_cells(layout: Layout) -> bool:
    """Whether a graph that cannot be read in bulk may still be a table of numbers."""
    has_truths = all(map(TRUTH.fullmatch, layout.rows[0]))
    return layout.name_column is not None or has_truths or layout.flags.thousands is not None


def _in_bulk(layout: Layout, request: Request) -> Sheet | None:
    """The quick way, for long lists. It takes no names, skips empty cells and cannot name a bad column."""
    table, columns = layout.table, layout.bulk_columns
    is_list = request.format != "dense" and (table.width <= 5 or request.laplacian or request.format)
    if columns is not None and (is_list or table.syntax.separator == " "):
        with suppress(InputError):
            marks = DecimalMarks(table.syntax.separator)
            numbers = table.read(marks)[:, columns]
            return Sheet(table, numbers, marks) if len(numbers) else None
    return None


def _dense(sheet: Sheet, layout: Layout, request: Request) -> Entries:
    sheet.marks.see_values(sheet.numbers)
    notes = guess.dense_notes(sheet.numbers, layout, request)
    warnings = [
        *doubts.first_row_warnings(layout, sheet.numbers),
        *doubts.key_warnings(layout, sheet.numbers),
        *doubts.name_warnings(layout, sheet.row_names),
    ]
    rows = checked_names(sheet.row_names, "row", notes)
    columns = checked_names(layout.column_names, "column", notes)
    if request.laplacian:
        if rows and columns and rows != columns and sorted(rows) == sorted(columns):
            raise InputError("an adjacency table must list the vertices in the same order down and across")
        rows = columns = rows or columns
    notes += sheet.table.text.code_page_notes([*(rows or []), *(columns or [])])
    entries = from_array(sheet.numbers, request)
    return replace(entries, row_names=rows, column_names=columns, notes=notes, warnings=warnings)


def _without_banner(source: Source, request: Request, is_sure: bool) -> Entries | Dense:
    if request.dialect != Dialect():
        raise InputError(
            "the top line may be 'rows columns entries'; delete it, or pass --header no if it is data"
        )
    # The other ranks have left the file to this one.
    entries = matrix_market.read(source, replace(request, ranks=1))
    assert isinstance(entries, Entries)
    other = "edges" if request.laplacian else "triplets"
    (entries.notes if is_sure else entries.warnings).append(
        "the top line was read as 'rows columns entries'; "
        f"--format mtx confirms this, and --format {other} reads it as data"
    )
    if entries.is_one_triangle and not request.laplacian:
        entries.notes.append("only one triangle is listed; a banner that says 'symmetric' would mirror it")
    return entries
