"""Carries the answer for a normalized matrix AD back to the user's units. Every function is collective.

A null vector v of AD gives Dv, in which the round-off of v may grow by the ratio of two columns' lengths and
bury the rest. So entries at the level of round-off are cleared first, and what results is judged anew.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.api.negligible import Terms, adopt_first_null, keeping_terms_at_a_limit
from distnull.certify.soundness import ORTHONORMAL
from distnull.certify.spans import SpanJudge, columns_of, rescaled
from distnull.linalg import tall
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.monitor import Halt, Monitor
from distnull.problem.source import Source
from distnull.problem.units import Scaling, with_values
from distnull.result import Result

# Lengths of a row of an orthonormal basis that may be round-off, over rcond.
_NOISE_LEVELS = (100.0, 1.0, 0.01, 0.0)
_MOST_NOISE = 1e-2
# One singular value decomposition settles the directions whose lengths are within this of the longest.
_GRADE = 1e-3
# Of that and of the orthonormalization after it, over the rows times the square of the columns.
_GRADE_COST = 20.0
_COPIES = 7
_NOT_CONFIRMED = (
    "the nullity is proved, but round-off keeps the basis in your own units above the threshold; "
    "raise --rcond"
)


def restore_units(
    result: Result, posed: Source, options: Options, monitor: Monitor, zero_columns: int
) -> None:
    """Change the basis of AD in ``result`` to A's. A certified result stays so only if that is null too."""
    if posed.scaling is None or result.basis is None or result.nullity == zero_columns:
        return
    # The search has given up its basis, which a checkpoint has taken already.
    monitor.save, monitor.phase = None, "report"
    judge = SpanJudge(posed, options, result.rcond, result.norm or 1.0, monitor)
    try:
        if sp.issparse(result.basis):
            _restore_sparse(result, judge)
        else:
            _restore_orthonormal(result, judge, posed.scaling, result.nullity - zero_columns)
    except Halt as halt:
        result.residual = None
        if options.checkpoint is not None and halt.resumable:
            _withdraw(result, f"{halt}; the same command continues from the checkpoint", "stopped")
        else:
            _withdraw(
                result, f"the nullity is proved, but {halt} before its basis in your units; {halt.remedy}"
            )
    result.matvecs = monitor.matvecs


def _restore_sparse(result: Result, judge: SpanJudge) -> None:
    """The plain form is judged first, so that a limit costs only the tidier ones."""
    result.basis = plain = _in_users_units(result, judge)
    if result.status != "certified":
        return
    if adopt_first_null(result, judge, [plain]):
        with keeping_terms_at_a_limit(result):
            adopt_first_null(result, judge, _tidier(result, judge, plain))
    elif judge.comm.any(not np.isfinite(plain.data).all()) or not adopt_first_null(
        result, judge, _tidier(result, judge, plain)
    ):
        _withdraw(result)


def _in_users_units(result: Result, judge: SpanJudge) -> sp.csc_array:
    """D Z with the identity back in its free rows."""
    given, free = result.basis, result.free_columns
    assert free is not None
    own = np.flatnonzero((free >= result.rows.start) & (free < result.rows.stop))
    lengths = np.zeros((2, len(free)))
    lengths[:, own] = np.array([judge.weights, judge.exponents])[:, free[own] - result.rows.start]
    mantissas, exponents = judge.comm.sum(lengths)
    values = given.data * (mantissas[columns_of(given)] / judge.weights[given.indices])
    return rescaled(with_values(given, values), -judge.exponents, exponents.astype(int))


def _tidier(result: Result, judge: SpanJudge, plain: sp.csc_array) -> Iterator[sp.csc_array]:
    """The tidiest first."""
    assert result.free_columns is not None
    for basis in Terms(judge, plain, result.free_columns).fewer():
        yield _with_whole_numbers(basis)
        yield basis
    yield _with_whole_numbers(plain)


def _with_whole_numbers(basis: sp.csc_array) -> sp.csc_array:
    """Those that scaling has only just missed."""
    whole = basis.data.round()
    is_near = (abs(basis.data - whole) <= 2.0**-44 * abs(whole)) & (abs(whole) < 2**32)
    return with_values(basis, np.where(is_near, whole, basis.data))


def _restore_orthonormal(result: Result, judge: SpanJudge, scaling: Scaling, count: int) -> None:
    """The vectors after the first ``count`` are those of zero columns, which no scaling changes."""
    comm, found, memory = judge.comm, result.basis[:, :count], judge.certifier.memory
    memory.require(memory.for_bytes(0, _COPIES * found.nbytes), "the basis in your own units")
    given, defect, is_certified = found.copy(), result.orthogonality, result.status == "certified"
    # This is what a run that is cut short returns.
    found[...], result.orthogonality = _scaled(comm, given, scaling), None
    if not is_certified and (defect is None or defect > _GRADE):
        return
    levels = _NOISE_LEVELS if is_certified else _NOISE_LEVELS[1:2]
    # Clearing rows must leave the vectors independent.
    most = _MOST_NOISE / judge.exact.shape[1] ** 0.5
    for noise in dict.fromkeys(min(level * result.rcond, most) for level in levels):
        vectors = tall.orthonormalized(comm, _graded(judge, given, scaling, noise, is_certified))
        residual = judge.residual(sp.csc_array(vectors)) if is_certified else None
        if residual is not None:
            result.residual = residual
            break
    found[...] = vectors
    result.orthogonality = _defect(comm, vectors)
    if residual is None or result.orthogonality > ORTHONORMAL:
        _withdraw(result)


def _graded(
    judge: SpanJudge, vectors: np.ndarray, scaling: Scaling, noise: float, may_stop: bool
) -> np.ndarray:
    """D V, turned so that its columns are nearly orthogonal and fall in length; then each has length 1.

    Once the long directions are split off, all that the others have in those rows is round-off.
    """
    comm, parts, rest = judge.comm, [], vectors.copy()
    while count := rest.shape[1]:
        if may_stop:
            judge.monitor.pause()
        if not judge.monitor.has_time_for(_GRADE_COST * (judge.exact.shape[1] + count) * count**2):
            raise Halt("the time limit was reached", "raise --max-time", resumable=True)
        rest[np.linalg.norm(rest, axis=1) <= noise] = 0
        scaled = _scaled(comm, rest, scaling)
        values, rotation = comm.agreed(*la.svd(tall.triangle(comm, scaled), lapack_driver="gesvd")[1:])
        settled = int(np.sum(values >= _GRADE * values[0]))
        parts.append(scaled @ (rotation[:settled].conj().T / values[:settled]))
        rest = rest @ rotation[settled:].conj().T
    return np.hstack(parts)


def _scaled(comm: Communicator, vectors: np.ndarray, scaling: Scaling) -> np.ndarray:
    """D V, times the power of two that keeps it in range."""
    exponents = scaling.exponents
    least = comm.min(int(exponents[vectors.any(axis=1)].min(initial=2000)))
    return vectors * np.ldexp(1 / scaling.mantissas, np.minimum(least - exponents, 0))[:, None]


def _defect(comm: Communicator, vectors: np.ndarray) -> float:
    """‖VᴴV - I‖₂."""
    gram = comm.sum(vectors.conj().T @ vectors) - np.eye(vectors.shape[1])
    return comm.on_root(lambda: float(np.abs(la.eigvalsh(gram)).max()))


def _withdraw(result: Result, message: str = _NOT_CONFIRMED, status: str = "unconverged") -> None:
    if result.status == "certified":
        result.status, result.message, result.failure_probability = status, message, None
