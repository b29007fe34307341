"""Judges the span of sparse vectors without making them dense. Every function is collective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from distnull.api.run import Run
from distnull.api.solve import solve
from distnull.api.verify_dense import DEPENDENT, Finding
from distnull.certify import norm, sparse
from distnull.certify.conditioning import entry_distance
from distnull.io.basis import BasisRows
from distnull.linalg.rows import RowBlock
from distnull.options import Options
from distnull.problem.precision import ROUNDING
from distnull.problem.problem import EPS
from distnull.problem.source import from_rows
from distnull.problem.units import times_powers_of_two, with_values
from distnull.result import Result

# Rows times the square of the columns, up to which vectors that seem dependent get a dense second look.
_SECOND_LOOK = 1e9
# A column is scaled by the entry in its own row, if that is within so many bits of its largest.
_OWN_ROW_BITS = 13
_NO_EXPONENT = -(10**6)


def inspect_sparse(run: Run, given: BasisRows, weights: np.ndarray | None, started: float) -> Finding | None:
    """None if only a dense check can decide. ``weights``, from 1 to 2, multiply the rows."""
    (n, count), comm = given.rows.shape, given.rows.comm
    largest, own = _exponents(given.rows, np.zeros(given.rows.local.shape[0], int))
    if count > n or np.any(largest == _NO_EXPONENT):
        return Finding(DEPENDENT)
    if not count or run.problem.matrix.nnz == 0:
        return None
    # Then the rows that the columns have to themselves make σ_min at least 1.
    has_own_rows = bool(np.all(own >= largest - _OWN_ROW_BITS))
    rows, precision, *_ = _scaled(
        given, np.zeros(given.rows.local.shape[0], int), own if has_own_rows else largest
    )
    if weights is not None:
        rows.local.data *= np.repeat(weights, np.diff(rows.local.indptr))
        precision = precision.plus(ROUNDING, precision.absolute)
    run.measure_norm()
    certifier, vectors = run.certifier, sparse.in_real_form(run.problem, rows.local)
    products, lengths = certifier.products(), sparse.column_norms(run.problem, vectors)
    size, residual = float(np.linalg.norm(lengths)), sparse.residual_of(certifier, vectors)
    distance = entry_distance(precision, size, 0)
    if distance * run.problem.norm_bound > 0.01 * run.problem.threshold:
        norm.tighten(certifier)
    problem, moved = run.problem, distance * run.problem.norm_bound
    worst = float(np.max((residual.norms - residual.error - moved) / (lengths + min(distance, 1e100))))
    if worst > norm.not_null_limit(problem, products):
        least, threshold = worst / problem.unit, problem.threshold / problem.unit
        return Finding(f"‖AV‖ is at least {least:.2g}, above the threshold {threshold:.2g}", worst)
    limit, floor, risk = norm.null_limit(problem, products), 1.0, 0.0
    if not has_own_rows:
        # Z has full rank at this rcond if σ_min(Z) is large enough, since its norm is at least 1.
        least = EPS * n
        rcond = min(max(least, (residual.bound + moved) / (5 * limit) if limit > 0 else 0.0), 1e-4)
        rank = _rank_of(run.options, rows, rcond, started)
        if rank.status != "certified" or rank.nullity or rank.norm is None:
            if n * count**2 <= _SECOND_LOOK:
                return None
            rank = rank if rcond == least else _rank_of(run.options, rows, least, started)
            return Finding(DEPENDENT) if rank.status == "certified" and rank.nullity else None
        floor, risk = 10 * rcond * rank.norm, rank.failure_probability or 0.0
    if not distance < floor / 2:
        return None
    bound = sparse.span_bound(certifier, vectors, residual, floor, distance)
    return Finding("", bound, risk=risk) if comm.broadcast(bound <= limit) else None


def with_rows_scaled(given: BasisRows, exponents: np.ndarray) -> BasisRows:
    """Each row times two to its exponent, and each column times a power of two that keeps it in range."""
    return _scaled(given, exponents, _exponents(given.rows, exponents)[0])


def _rank_of(options: Options, vectors: RowBlock, rcond: float, started: float) -> Result:
    shared = {
        name: getattr(options, name) for name in ("seed", "threads", "max_time", "max_memory", "callback")
    }
    return solve(from_rows(vectors), Options(rcond, basis="none", **shared), started)


def _exponents(rows: RowBlock, by_row: np.ndarray) -> np.ndarray:
    """For each column, that of its largest entry, and of its largest in a row which no other column has."""
    local, counts = rows.local, np.diff(rows.local.indptr)
    sizes = np.maximum(abs(local.data.real), abs(local.data.imag))
    exponents = np.where(sizes > 0, np.frexp(sizes)[1] + np.repeat(by_row, counts), _NO_EXPONENT)
    alone, tops = np.repeat(counts == 1, counts), np.full((2, rows.shape[1]), _NO_EXPONENT)
    np.maximum.at(tops[0], local.indices, exponents)
    np.maximum.at(tops[1], local.indices[alone], exponents[alone])
    return np.max(rows.comm.allgather(tops), axis=0)


def _scaled(given: BasisRows, by_row: np.ndarray, tops: np.ndarray) -> BasisRows:
    """A copy, in which an entry with the exponent ``tops`` of its column comes to lie between 1 and 2."""
    rows, local, precision = given.rows, given.rows.local, given.precision
    shifts = np.repeat(by_row, np.diff(local.indptr)) + 1 - tops[local.indices]
    if precision.absolute:
        most = rows.comm.max(int(by_row.max(initial=_NO_EXPONENT))) + 1 - int(tops.min(initial=2000))
        exponent = math.frexp(precision.absolute)[1] + most
        precision = replace(precision, absolute=2.0 ** min(max(exponent, -1000), 100))
    scaled = rows.with_local(with_values(local, times_powers_of_two(local.data, shifts)))
    return given._replace(rows=scaled, precision=precision)
