"""Reads a basis of whole numbers as int64, where float64 would round the long ones. One process."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.io.formats import basis_csv, matrix_market
from distnull.io.formats.detect import reader_of
from distnull.io.input.contents import Dense, Request
from distnull.io.messages import StrPath
from distnull.io.read import contents_of, entries_of
from distnull.parallel.comm import Communicator

_TEXT_READERS = {"basis_csv": basis_csv.read_integers, "matrix_market": matrix_market.read_integers}


def load_integers(path: StrPath) -> sp.coo_array | None:
    """None unless the file, which must be readable, certainly holds such numbers and no others."""
    alone = Communicator()
    contents, text = contents_of(path, alone, Request(for_basis=True))
    if contents.symmetry != "general":
        return None
    if text is not None:
        read = _TEXT_READERS.get(reader_of(text, for_basis=True))
        try:
            return read and as_integers(read(text, contents.shape))
        except (ValueError, OverflowError):
            return None
    # Tile by tile, since a dense basis in floating point may not fit this process.
    if isinstance(contents, Dense) and not all(
        _are_integers(tile) for _, _, tile in contents.tiles(0, contents.shape[0])
    ):
        return None
    entries = entries_of(contents, alone)
    if entries.were_rounded or not _are_integers(entries.values):
        return None
    return as_integers(
        sp.coo_array((entries.values.astype(np.int64), (entries.rows, entries.columns)), entries.shape)
    )


def as_integers(matrix: np.ndarray | sp.sparray) -> sp.coo_array | None:
    """None if int64 cannot hold an entry, or if entries are repeated, whose sum might overflow."""
    if not _are_integers(sp.coo_array(matrix).data if sp.issparse(matrix) else matrix):
        return None
    entries = sp.coo_array(matrix if sp.issparse(matrix) else matrix.astype(np.int64))
    entries = sp.coo_array((entries.data.astype(np.int64), (entries.row, entries.col)), entries.shape)
    return entries if entries.tocsr().nnz == entries.nnz else None


def _are_integers(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return bool(np.all((values == np.floor(values)) & (np.abs(values) < np.float64(2**63))))
    return values.dtype.kind in "biu" and int(values.max(initial=0)) < 2**63
