"""From a graph to its Laplacian."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.linalg.rows import RowBlock
from distnull.linalg.sums import rounded_sums
from distnull.problem.precision import ROUNDING, Precision


def laplacian(adjacency: RowBlock, precision: Precision) -> tuple[RowBlock, Precision]:
    """Loops are dropped and edges mirrored; of two weights for one edge, the larger counts. Collective."""
    comm, entries = adjacency.comm, adjacency.local.tocoo()
    # A complex PETSc holds real weights as complex numbers too.
    if np.iscomplexobj(entries) and comm.any(entries.data.imag.any()):
        raise InputError("--laplacian needs real edge weights")
    edges = entries.row + adjacency.start != entries.col
    weights = entries.data.real[edges]
    # Weights that are all negative are those of a matrix that is a Laplacian already.
    if comm.any(np.any(weights < 0)) and comm.any(np.any(weights > 0)):
        raise InputError("--laplacian needs edge weights of one sign, but the graph has both")
    listed = adjacency.with_local(
        sp.coo_array((abs(weights), (entries.row[edges], entries.col[edges])), entries.shape)
    )
    mirrored = listed.local.maximum(listed.transposed().redistributed(listed.offsets).local)
    degrees, is_rounded = rounded_sums(mirrored.tocoo().row, mirrored.data, mirrored.shape[0])
    # An error in a weight is mirrored, and shows on the diagonal again. The eps is that of these sums.
    errors = Precision().plus(precision.relative + ROUNDING * comm.any(is_rounded), 4 * precision.absolute)
    return listed.with_local(-mirrored).shifted(degrees), errors
