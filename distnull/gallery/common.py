"""What every generator does first and last: check its arguments, and tidy its result."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from distnull.errors import InputError
from distnull.linalg.released import as_released
from distnull.parallel import machine
from distnull.parallel.comm import Communicator

# Coordinates, values and the CSR copy, which exist together during assembly.
BYTES_PER_ENTRY = 48


def require(condition: bool, need: str) -> None:
    if not condition:
        raise InputError(f"it needs {need}")


def require_room(entries: int) -> None:
    """Refuse, before anything is allocated, to assemble more entries than memory can hold."""
    share = machine.share(Communicator())
    if entries * BYTES_PER_ENTRY > share.memory:
        raise InputError(
            f"too large for the {share.memory / 2**30:.3g} GiB that {share.memory_source} allows"
        )


def from_row_lists(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix whose row i holds ``values[i]``, or one shared row of values, in ``columns[i]``."""
    rows, per_row = columns.shape
    data = np.broadcast_to(values, columns.shape).astype(float).ravel()
    return sparse.csr_array((data, columns.ravel(), per_row * np.arange(rows + 1)), shape=(rows, width))


def canonical(matrix: sparse.sparray) -> sparse.csr_array:
    """Float64 CSR with sorted indices, no duplicates and no stored zeros, of the class that users get."""
    matrix = sparse.csr_array(matrix, dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return as_released(matrix)
