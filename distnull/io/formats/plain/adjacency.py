"""From the lines of an edge list to an adjacency matrix."""

from __future__ import annotations

import re

import numpy as np

from distnull.io.input.contents import Entries
from distnull.io.labels import Labels
from distnull.io.text.decoding import Text
from distnull.parallel.comm import Communicator, even_offsets

# SNAP's comment, and that of KONECT and the Network Repository.
DECLARED_EDGES = re.compile(
    r"#\s*nodes:\s*\d+\s+edges:\s*(\d{1,18})|%\s*(\d{1,18})\s+\d+\s+\d+$", re.IGNORECASE
)


def adjacency(
    text: Text,
    ids: Labels,
    ends: np.ndarray,
    weights: np.ndarray,
    notes: list[str],
    comm: Communicator | None = None,
) -> Entries:
    """``ends`` are places among ``ids``. With ``comm``, each rank brings some of the edges. Collective."""
    comm, size = comm or Communicator(), len(ids)
    keys, weights = _sorted(ends[:, 0] * size + ends[:, 1], weights)
    if comm.size > 1:
        # The copies of an edge must meet, to count once.
        cuts = np.searchsorted(keys, even_offsets(size, comm.size)[1:-1] * size)
        keys, weights = _sorted(*(np.concatenate(comm.exchange(np.split(a, cuts))) for a in (keys, weights)))
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    largest = np.maximum.reduceat(weights, starts)
    if comm.any(np.any(largest != np.minimum.reduceat(weights, starts))):
        notes = [*notes, "an edge that is listed with several weights got the largest"]
    notes = notes + _count_notes(text, comm.sum(len(keys)))
    rows, columns = np.divmod(keys[starts], max(size, 1))
    return Entries((size, size), rows, columns, largest, row_names=ids, column_names=ids, notes=notes)


def _sorted(keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys, kind="stable")
    return keys[order], weights[order]


def _count_notes(text: Text, found: int) -> list[str]:
    """Only a note: the comment often outlives an edit, and some files count both directions."""
    for line in text.comments:
        if match := DECLARED_EDGES.match(line.text):
            declared = int(match[1] or match[2])
            if found not in (declared, 2 * declared):
                return [f"line {line.number} declares {declared} edges, and {found} follow: is it whole?"]
    return []
