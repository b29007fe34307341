"""Abaqus's MATRIX INPUT lines: row node, its degree of freedom, column node, its degree of freedom, value."""

from __future__ import annotations

import numpy as np

from distnull.errors import InputError
from distnull.io.input.contents import Entries, Request, first_true
from distnull.io.text.cells import is_whole
from distnull.io.text.table import Table

# Node numbers may be negative (internal nodes); degrees of freedom are small and positive.
FREEDOMS = 2**8
LARGEST_NODE = 2**40


def fits(numbers: np.ndarray) -> bool:
    """Whether a table of five columns is such a matrix: well-formed, and with most of its diagonal."""
    if len(numbers) <= 5 or not _well_formed(numbers).all():
        return False
    rows, columns, size = _numbered(numbers)
    return 2 * len(np.unique(rows[rows == columns])) > size


def from_numbers(table: Table, numbers: np.ndarray, request: Request) -> Entries:
    if numbers.shape[1] != 5 or np.iscomplexobj(numbers):
        raise InputError("an Abaqus matrix has five real numbers a line; with three, use --format triplets")
    if (bad := first_true(~_well_formed(numbers))) is not None:
        raise table.error(bad, "expected node, degree of freedom, node, degree of freedom, value")
    rows, columns, size = _numbered(numbers)
    # A symmetric matrix is exported as one triangle, an unsymmetric one whole.
    apart = rows != columns
    is_whole_matrix = np.isin((rows * size + columns)[apart], (columns * size + rows)[apart]).any()
    symmetry = "general" if is_whole_matrix else "symmetric"
    note = f"read as a {symmetry} Abaqus matrix, its rows ordered by node and then by degree of freedom"
    entries = Entries(request.check_size(size, size), rows, columns, numbers[:, 4], symmetry)
    if not request.format:
        # Abaqus lists each place once, and the whole diagonal.
        is_exported = len(np.unique(rows * size + columns)) == len(rows) and np.sum(~apart) == size
        remarks = entries.notes if is_exported else entries.warnings
        remarks.append(f"{note}; --format abaqus confirms this, and --format dense reads a table")
    return entries


def _well_formed(numbers: np.ndarray) -> np.ndarray:
    nodes, freedoms = numbers[:, 0:4:2], numbers[:, 1:4:2]
    in_range = (np.abs(nodes) < LARGEST_NODE) & (freedoms >= 1) & (freedoms < FREEDOMS)
    return (in_range & is_whole(nodes) & is_whole(freedoms)).all(axis=1)


def _numbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    labels = numbers[:, 0:4:2] * FREEDOMS + numbers[:, 1:4:2]
    used, indices = np.unique(labels.ravel(), return_inverse=True)
    return indices[0::2], indices[1::2], len(used)
