"""Certifies a sparse basis from any source, without making it dense. Every function is collective."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from distnull.api.report import conclude
from distnull.api.run import Run
from distnull.api.solve import solve
from distnull.certify import norm, sparse
from distnull.certify.candidate import Failure
from distnull.certify.verdict import unconverged
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.problem.monitor import Halt
from distnull.problem.problem import EPS
from distnull.problem.reduction import Reduction
from distnull.problem.source import Source, from_rows
from distnull.result import Result

_REMEDY = "`distnull solve` computes a basis"


def verify_sparse(
    source: Source, posed: Source, given: RowBlock, options: Options, started: float
) -> Result | None:
    """``given`` is laid out as ``posed`` wants its vectors. None if only a dense check can decide."""
    began, options = time.perf_counter(), replace(options, basis="none")
    posed = replace(posed, is_complex=posed.is_complex or np.iscomplexobj(given.local))
    reduction = Reduction(posed, options, started, keep_zero_columns=True)
    run, count = Run(reduction), given.shape[1]
    if reduction.nnz == 0 or not count:
        return None
    with reduction.threads():
        try:
            finding = _inspect(run, given, started)
        except Halt as halt:
            finding = Failure(str(halt), halt.remedy), None, 0.0
        if finding is None:
            return None
        failure, residual, risk = finding
        result = (
            conclude(run, unconverged(run.problem, failure), began)
            if failure
            else solve(source, options, started)
        )
    if result.failure_probability is not None:
        result.failure_probability += risk
    basis, rank = sp.csc_matrix(given.local), source.comm.rank
    result.basis, result.basis_kind, result.basis_nnz = basis, "sparse", int(source.comm.sum(basis.nnz))
    result.rows, result._offsets = range(*posed.offsets[rank : rank + 2]), posed.offsets
    result.residual = reduction.user_residual(residual)
    return result


def _inspect(run: Run, given: RowBlock, started: float) -> tuple[Failure | None, float | None, float] | None:
    """What is wrong with the vectors themselves, a bound on ‖AV‖₂, and the chance that this is wrong."""
    comm, dependent = given.comm, (Failure("the vectors are linearly dependent", _REMEDY), None, 0.0)
    local, has_own_rows = _scaled(given)
    if local is None:
        return dependent
    run.measure_norm()
    problem, certifier = run.problem, run.certifier
    vectors = sparse.in_real_form(problem, local)
    residual, limit = sparse.residual_of(certifier, vectors), norm.null_limit(problem, certifier.products())
    worst = float(np.max((residual.norms - residual.error) / sparse.column_norms(problem, vectors)))
    if worst > problem.rcond * problem.norm_bound:
        size, threshold = worst / problem.unit, problem.threshold / problem.unit
        fault = f"‖AV‖ is at least {size:.2g}, above the threshold {threshold:.2g}"
        return Failure(fault, _REMEDY), worst, 0.0
    floor, risk = 1.0, 0.0
    if not has_own_rows:
        # Z has full rank at this rcond if σ_min(Z) is large enough, since its norm is at least 1.
        least = EPS * max(given.shape)
        rcond = min(max(least, residual.bound / (5 * limit) if limit > 0 else 0.0), 1e-4)
        own = _rank_of(run.options, given.with_local(local), rcond, started)
        if own.status != "certified" or own.nullity or own.norm is None:
            own = own if rcond == least else _rank_of(run.options, given.with_local(local), least, started)
            return dependent if own.status == "certified" and own.nullity else None
        floor, risk = 10 * rcond * own.norm, own.failure_probability or 0.0
    bound = sparse.span_bound(certifier, vectors, residual, floor)
    return (None, bound, risk) if comm.broadcast(bound <= limit) else None


def _rank_of(options: Options, vectors: RowBlock, rcond: float, started: float) -> Result:
    shared = {
        name: getattr(options, name) for name in ("seed", "threads", "max_time", "max_memory", "callback")
    }
    return solve(from_rows(vectors), Options(rcond, basis="none", **shared), started)


def _scaled(given: RowBlock) -> tuple[sp.csr_matrix | None, bool]:
    """The columns times powers of two, or None if one is zero; and whether that makes σ_min at least 1.

    It does if each column has a row to itself, whose entry is then scaled to at least 1.
    """
    local, count = given.local.copy(), given.shape[1]
    local.eliminate_zeros()
    alone = np.repeat(np.diff(local.indptr) == 1, np.diff(local.indptr))
    sizes = np.zeros((2, count))
    np.maximum.at(sizes[0], local.indices, np.abs(local.data))
    np.maximum.at(sizes[1], local.indices[alone], np.abs(local.data[alone]))
    largest, own = np.max(given.comm.allgather(sizes), axis=0)
    if not largest.all():
        return None, False
    has_own_rows = bool(np.all(own > 1e-4 * largest))
    shifts = 1 - np.frexp(own if has_own_rows else largest)[1][local.indices]
    parts = local.data.view(np.float64).reshape(local.nnz, local.data.itemsize // 8)
    np.ldexp(parts, shifts[:, None], out=parts)
    return local, has_own_rows
