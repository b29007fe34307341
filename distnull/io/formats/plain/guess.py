"""Decides what a table of numbers is, where no ``--format`` says."""

from __future__ import annotations

import re

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.plain import abaqus, triplets
from distnull.io.input.contents import Request
from distnull.io.messages import quoted
from distnull.io.text.cells import is_whole
from distnull.io.text.layout import Layout
from distnull.io.text.records import TRUTH, cell_at
from distnull.io.text.table import whole_numbers

# Triplets with a few bad indices must be refused, not taken for a dense table.
SHARE_OF_GOOD_INDICES = 0.75
# Columns with no more different values than this may be categories or small counts.
MOST_LEVELS = 10
RATINGS_HEADER = re.compile(r"user[\W_]*(id)?,(item|movie|product)[\W_]*(id)?", re.IGNORECASE)
ID_HEADING = re.compile(r"(?i:(.*[\W_])?(id|idx|index|node|vertex|dof)([\W_].*|\d)?)|.*[a-z]I[dD]")
IMAGINARY_HEADING = re.compile(r"(.*[\W_])?im(ag(inary)?)?([\W_].*)?", re.IGNORECASE)
TRIPLETS_OR_TABLE = "pass --format triplets or --format dense"


def format_of(numbers: np.ndarray, layout: Layout, request: Request) -> tuple[str, list[str]]:
    """The format, and a warning if the numbers may well be meant otherwise."""
    count, width = numbers.shape
    if request.laplacian:
        return _graph_format(numbers, layout)
    if request.for_basis or layout.flags.row_names is not None:
        return "dense", []
    if width in (3, 4) and layout.named_order and (width == 3 or not np.iscomplexobj(numbers)):
        last = (layout.column_names or [])[layout.named_order[-1]]
        if width == 4 and not IMAGINARY_HEADING.fullmatch(last):
            doubt = f"the column {quoted(last)} was read as the imaginary parts of triplets"
            return "triplets", [f"{doubt}; {TRIPLETS_OR_TABLE}, or leave it out with --columns"]
        if not np.iscomplexobj(numbers) or _share_of_indices(numbers) == 1:
            return "triplets", []
    has_truths = any(TRUTH.fullmatch(cell_at(layout.rows[0], place)) for place in layout.number_columns)
    if _has_named_rows(layout) or has_truths:
        return "dense", []
    if width == 5 and not np.iscomplexobj(numbers) and abaqus.fits(numbers):
        return "abaqus", []
    if width not in (2, 3) or _share_of_indices(numbers) < SHARE_OF_GOOD_INDICES:
        return "dense", []
    if np.iscomplexobj(numbers) and not (count > width == 3 and _share_of_indices(numbers) == 1):
        return "dense", []
    names, pairs = layout.column_names, numbers[:, :2].real
    if names and width == 3 and RATINGS_HEADER.fullmatch(",".join(names[:2])):
        return "triplets", []
    if names and not (layout.named_order or all(map(ID_HEADING.fullmatch, names[:2])) or _are_indices(pairs)):
        starts_low = set(pairs.min(axis=0)) <= {0, 1} and pairs.max(axis=0).min() > 1
        may_count = count > width == 3 and starts_low
        doubt = "read as a table, though its first two columns may be indices"
        return "dense", [f"{doubt}; {TRIPLETS_OR_TABLE}"] if may_count else []
    if count == width == 3 and triplets.fill_a_small_matrix(numbers):
        raise InputError(
            "3 lines of 3 numbers can be read two ways; pass --format dense or --format triplets"
        )
    if count > width == 2:
        raise InputError(
            "two columns of whole numbers look like an edge list; pass --laplacian, "
            "--format edges for its adjacency matrix, or --format dense"
        )
    if count == width or width == 2:
        return "dense", []
    doubt = "three columns were read as row, column and value, but may be a table"
    return "triplets", [f"{doubt}; {TRIPLETS_OR_TABLE}"]


def _are_indices(pairs: np.ndarray) -> bool:
    """Whether they use half of the rows and columns up to the largest, and mostly name different places."""
    used = [len(np.unique(column)) for column in pairs.T]
    if min(used) < 2 or np.any(2 * np.array(used) < pairs.max(axis=0)):
        return False
    return 2 * len(np.unique(pairs[:, 0] + 1j * pairs[:, 1])) > len(pairs) or min(used) > MOST_LEVELS


def _graph_format(numbers: np.ndarray, layout: Layout) -> tuple[str, list[str]]:
    count, width = numbers.shape
    if count == width and (names_vertices_both_ways(layout) or layout.flags.name_column):
        return "dense", []
    if layout.flags.columns or layout.named_order:
        return "edges", []
    if _is_adjacency_table(numbers):
        return "dense", []
    is_sparse = not numbers.diagonal().any() if width == 2 else np.sum(numbers == 0) >= width
    may_be_table = count == width and (is_sparse or (width > 2 and np.array_equal(numbers, numbers.T)))
    doubt = "read as an edge list, but may be an adjacency table; pass --format edges or --format dense"
    return "edges", [doubt] if may_be_table or _has_named_rows(layout) else []


def _has_named_rows(layout: Layout) -> bool:
    """Numbers are no names here: pandas and R put them before the lines of any table."""
    place = layout.name_column
    return place is not None and not all(
        cell.isdigit() for row in layout.rows for cell in row[place : place + 1]
    )


def names_vertices_both_ways(layout: Layout) -> bool:
    return layout.name_column == 0 and layout.rows[0][0] in (layout.column_names or [])


def _is_adjacency_table(numbers: np.ndarray) -> bool:
    count, width = numbers.shape
    if count != width or width <= 2:
        return False
    return width > 4 or (np.array_equal(numbers, numbers.T) and not numbers.diagonal().any())


def _share_of_indices(numbers: np.ndarray) -> float:
    pairs = numbers[:, :2].real
    return float(np.mean((is_whole(pairs) & (pairs >= 0) & (pairs == numbers[:, :2])).all(axis=1)))


def dense_notes(numbers: np.ndarray, layout: Layout, request: Request) -> list[str]:
    count, width = numbers.shape
    if request.format is not None or request.for_vectors or _has_named_rows(layout):
        return []
    reading = f"read as a dense {count} x {width} matrix"
    notes = []
    if request.laplacian:
        notes += [f"{reading}; --format edges reads an edge list"] if width <= 4 else []
    elif width == 3 or (width == 4 and _share_of_indices(numbers) == 1):
        notes += [f"{reading}; --format triplets reads row, column, value"]
    return notes


def size_line_stands_out(layout: Layout) -> bool:
    """Whether three whole numbers stand above lines of two, as in a Matrix Market pattern."""
    first, *rest = (layout.table.syntax.cells(line) for line in layout.sample)
    is_first = layout.table.start == layout.table.text.sample[0].start
    return (
        is_first and len(first) == 3 and bool(whole_numbers(first)) and {len(cells) for cells in rest} == {2}
    )


def size_line_fits(numbers: np.ndarray) -> bool:
    """Whether the first line gives the size of the triplets below it, and their number."""
    if numbers.shape[1] != 3 or len(numbers) <= 3 or np.iscomplexobj(numbers):
        return False
    pairs = numbers[1:, :2]
    return numbers[0, 2] == len(pairs) and bool(
        np.all(is_whole(pairs) & (pairs >= 1) & (pairs <= numbers[0, :2]))
    )
