"""Lines of row, column and value, with nothing to give the size or the first index."""

from __future__ import annotations

import numpy as np

from distnull.errors import InputError
from distnull.io.input.contents import Entries, Request
from distnull.io.labels import Labels
from distnull.io.text.table import Table

BASES = {"triplets0": 0, "triplets1": 1}


def fill_a_small_matrix(numbers: np.ndarray) -> bool:
    """Whether the lines name different places in a matrix with no more rows than there are lines."""
    pairs = numbers[:, :2]
    return pairs.max() < len(pairs) + min(1, pairs.min()) and len(np.unique(pairs, axis=0)) == len(pairs)


def from_numbers(table: Table, numbers: np.ndarray, request: Request) -> Entries:
    """The largest indices give the size, so a line 'rows columns 0' sets it, as in MATLAB's spconvert."""
    if np.iscomplexobj(numbers) and numbers.shape[1] == 3 and not numbers[:, :2].imag.any():
        numbers = np.column_stack([numbers.real, numbers[:, 2].imag])
    if not 2 <= numbers.shape[1] <= 4 or np.iscomplexobj(numbers):
        raise InputError("triplets are lines of row, column, value and perhaps an imaginary part")
    base = BASES.get(request.format or "", 0 if np.any(numbers[:, :2] == 0) else 1)
    sizes = [max(0, int(last) + 1 - base) for last in numbers[:, :2].max(axis=0)]
    mirrored = request.format == "triplets-symmetric"
    shape = request.check_size(*([max(sizes)] * 2 if mirrored or request.laplacian else sizes))
    entries = table.entries(numbers, shape, base, "" if request.format else "; is this --format dense?")
    entries.symmetry = "symmetric" if mirrored else "general"
    if request.laplacian:
        entries.row_names = entries.column_names = Labels(range(base, shape[0] + base))
    if request.format not in BASES:
        entries.notes = _notes(entries, base, request)
    return entries


def _notes(entries: Entries, base: int, request: Request) -> list[str]:
    rows, columns = entries.shape
    options = ["--format triplets0 counts from 0"] if base else []
    options += [] if request.format else ["--format dense reads a table"]
    notes = ["; ".join([f"read as triplets counted from {base}, of a {rows} x {columns} matrix", *options])]
    if entries.is_one_triangle and not request.laplacian:
        notes.append(
            "only one triangle is listed, and was read as it is; --format triplets-symmetric mirrors it"
        )
    return notes
