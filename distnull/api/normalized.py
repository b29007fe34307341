"""Carries the answer for a normalized matrix AD back to the user's units. Every function is collective.

A null vector v of AD gives Dv, in which the round-off of v may grow by the ratio of two columns' lengths and
bury the rest. So entries at the level of round-off are cleared first, and what results is judged anew.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.api.negligible import Terms
from distnull.certify.soundness import ORTHONORMAL
from distnull.certify.spans import SpanJudge, columns_of, rescaled
from distnull.linalg import tall
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.source import Source
from distnull.problem.units import Scaling, with_values
from distnull.result import Result

# Lengths of a row of an orthonormal basis that may be round-off, over rcond.
_NOISE_LEVELS = (100.0, 1.0, 0.01, 0.0)
_MOST_NOISE = 1e-2
# One singular value decomposition settles the directions whose lengths are within this of the longest.
_GRADE = 1e-3
_COPIES = 6
_NOT_CONFIRMED = (
    "the nullity is proved, but round-off keeps the basis in your own units above the threshold; "
    "raise --rcond"
)


def restore_units(result: Result, posed: Source, options: Options, zero_columns: int) -> None:
    """Change the basis of AD in ``result`` to A's. A certified result stays so only if that is null too."""
    if posed.scaling is None or result.basis is None or result.nullity == zero_columns:
        return
    judge = SpanJudge(posed, options, result.rcond, result.norm or 1.0)
    if sp.issparse(result.basis):
        _restore_sparse(result, judge)
    else:
        _restore_orthonormal(result, judge, posed.scaling, result.nullity - zero_columns)


def _restore_sparse(result: Result, judge: SpanJudge) -> None:
    for basis in _sparse_bases(result, judge):
        result.basis, result.basis_nnz = basis, int(judge.comm.sum(basis.nnz))
        if _settles(result, judge, basis):
            return
    _withdraw(result)


def _sparse_bases(result: Result, judge: SpanJudge) -> Iterator[sp.csc_array]:
    """D Z with the identity back in its free rows; the tidiest form first."""
    given, free, comm = result.basis, result.free_columns, judge.comm
    assert free is not None
    own = np.flatnonzero((free >= result.rows.start) & (free < result.rows.stop))
    lengths = np.zeros((2, len(free)))
    lengths[:, own] = np.array([judge.weights, judge.exponents])[:, free[own] - result.rows.start]
    mantissas, exponents = comm.sum(lengths)
    values = given.data * (mantissas[columns_of(given)] / judge.weights[given.indices])
    plain = rescaled(with_values(given, values), -judge.exponents, exponents.astype(int))
    if result.status == "certified" and not comm.any(not np.isfinite(plain.data).all()):
        for basis in Terms(judge, plain, free).fewer():
            yield _with_whole_numbers(basis)
            yield basis
        yield _with_whole_numbers(plain)
    yield plain


def _with_whole_numbers(basis: sp.csc_array) -> sp.csc_array:
    """Those that scaling has only just missed."""
    whole = basis.data.round()
    is_near = (abs(basis.data - whole) <= 2.0**-44 * abs(whole)) & (abs(whole) < 2**32)
    return with_values(basis, np.where(is_near, whole, basis.data))


def _restore_orthonormal(result: Result, judge: SpanJudge, scaling: Scaling, count: int) -> None:
    """The vectors after the first ``count`` are those of zero columns, which no scaling changes."""
    comm, found, memory = judge.comm, result.basis[:, :count], judge.certifier.memory
    memory.require(memory.for_bytes(0, _COPIES * found.nbytes), "the basis in your own units")
    if result.status != "certified" and (result.orthogonality is None or result.orthogonality > _GRADE):
        # A run that was cut short has not made them orthonormal, and has no time for it now.
        result.orthogonality = None
        found[...] = _scaled(comm, found, scaling)
        return
    levels = _NOISE_LEVELS if result.status == "certified" else _NOISE_LEVELS[1:2]
    # Clearing rows must leave the vectors independent.
    most = _MOST_NOISE / judge.exact.shape[1] ** 0.5
    for noise in dict.fromkeys(min(level * result.rcond, most) for level in levels):
        vectors = tall.orthonormalized(comm, _graded(comm, found, scaling, noise))
        if is_settled := _settles(result, judge, sp.csc_array(vectors)):
            break
    found[...] = vectors
    result.orthogonality = _defect(comm, vectors)
    if not is_settled or result.orthogonality > ORTHONORMAL:
        _withdraw(result)


def _graded(comm: Communicator, vectors: np.ndarray, scaling: Scaling, noise: float) -> np.ndarray:
    """D V, turned so that its columns are nearly orthogonal and fall in length; then each has length 1.

    Once the long directions are split off, all that the others have in those rows is round-off.
    """
    parts, rest = [], vectors.copy()
    while rest.shape[1]:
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


def _settles(result: Result, judge: SpanJudge, basis: sp.csc_array) -> bool:
    if result.status != "certified":
        return True
    residual = judge.residual(basis)
    result.residual = result.residual if residual is None else residual
    return residual is not None


def _withdraw(result: Result) -> None:
    if result.status == "certified":
        result.status, result.message, result.failure_probability = "unconverged", _NOT_CONFIRMED, None
