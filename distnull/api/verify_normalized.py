"""Certifies a basis in the user's own units against the normalized matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from distnull.api.solve import solve
from distnull.certify.spans import SpanJudge
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.problem.source import Source
from distnull.result import Result

_NOT_NULL = (
    "once the matrix is normalized, the vectors are not provably independent and within the threshold; "
    "`distnull solve --normalize` computes a basis"
)


def verify_normalized(
    source: Source, posed: Source, given: RowBlock, options: Options, started: float
) -> Result:
    """The result has the true nullity, and the vectors as a sparse basis. Collective."""
    result, basis, comm = (
        solve(source, replace(options, basis="none"), started),
        sp.csc_matrix(given.local),
        source.comm,
    )
    result.residual = None
    if given.shape[1] and result.status in ("certified", "ambiguous"):
        assert result.norm is not None
        posed = replace(posed, is_complex=posed.is_complex or np.iscomplexobj(basis))
        result.residual = SpanJudge(posed, options, result.rcond, result.norm).residual(basis)
        if result.residual is None:
            result.status, result.message, result.failure_probability = "unconverged", _NOT_NULL, None
    result.basis, result.basis_kind, result.basis_nnz = basis, "sparse", int(comm.sum(basis.nnz))
    result.rows, result._offsets = range(*posed.offsets[comm.rank : comm.rank + 2]), posed.offsets
    return result
