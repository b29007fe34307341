"""smallest_singular(): the null space, and the singular values just above it."""

from __future__ import annotations

import numbers
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal, NoReturn

import numpy as np

from distnull.api.arguments import checked, warn_of_scaling
from distnull.api.keywords import reworded
from distnull.api.run import Run
from distnull.api.singular_values import SingularValues
from distnull.api.smallest_search import Found, find_smallest
from distnull.certify.smallest import after_unscaling
from distnull.errors import InputError, UncertifiedWarning
from distnull.estimates.advice import rcond_in_widest_gap
from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.options import SMALLEST_METHODS, SMALLEST_PRECONDITIONERS, Options
from distnull.problem.monitor import Progress
from distnull.problem.problem import Problem
from distnull.problem.reduction import Reduction, check_agreement
from distnull.problem.source import Source, scaling_warnings
from distnull.problem.symmetry import checking_semidefinite
from distnull.result import usage


def smallest_singular(
    A: Any,
    k: int,
    rcond: float | None = None,
    *,
    left: bool = False,
    psd: bool = False,
    laplacian: bool = False,
    normalize: bool = False,
    method: Literal["auto", "lanczos", "dense"] = "auto",
    preconditioner: Literal["auto", "none", "factor"] = "auto",
    seed: int = 0,
    max_matvecs: int | None = None,
    max_time: float | str | None = None,
    max_memory: int | str | None = None,
    comm: Any = None,
    threads: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    **unknown: NoReturn,
) -> SingularValues:
    """Compute the k smallest singular values and their vectors, and prove that none is missing.

    Zeros count, and so does every copy of a repeated value. A matrix with more columns than rows has that
    many more zeros. The call is collective: all ranks make it, with the same options.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    k : int
        How many values, from 1 to the number of columns (rows, with ``left``).
    rcond : float, optional
        Each value is right to six digits, or to within the threshold rcond ‖A‖₂ if that is more. The
        default is eps times max(m, n).
    left : bool
        Return the left singular vectors, which are the right ones of the conjugate transpose.
    psd, laplacian : bool
        As for ``null_space``.
    normalize : bool
        The values and the vectors are those of AD, where D scales each nonzero column (row, with ``left``)
        to length 1.
    method : {"auto", "lanczos", "dense"}
        Block Lanczos or the SVD. ``"auto"`` tries them in order of predicted cost.
    preconditioner : {"auto", "none", "factor"}
        Whether Lanczos works with products alone, or on the inverse that a sparse factorization gives.
    seed, max_matvecs, max_time, max_memory, comm, threads, callback, progress
        As for ``null_space``.
    **unknown
        Any other keyword raises ``TypeError``.

    Returns
    -------
    SingularValues
        Check its ``status``. Any but ``certified`` also emits an ``UncertifiedWarning``.

    Raises
    ------
    InputError
        If the matrix or an option cannot be used.
    InsufficientMemoryError
        If the run cannot fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import distnull
    >>> result = distnull.smallest_singular(np.diag([5.0, 2.0, 0.0, 2.0]), 3)
    >>> result.status, result.values.round(6).tolist()
    ('certified', [0.0, 2.0, 2.0])
    """
    keywords = {name: value for name, value in locals().items() if name != "k"}
    with checked(**keywords) as (source, options, started):
        result = smallest_of(source, k, options, started)
    warn_of_scaling(result.notes)
    reworded(result)
    if result.status != "certified":
        warnings.warn(f"{result.status}: {result.message}", UncertifiedWarning, stacklevel=2)
    return result


def smallest_of(source: Source, k: int, options: Options, started: float) -> SingularValues:
    """``started`` is the ``perf_counter`` reading from which ``max_time`` counts. Collective."""
    began, comm = time.perf_counter(), source.comm
    _check(source, k, options)
    run = Run(reduction := Reduction.posed(source, options, started))
    zeros, monitor = min(int(k), reduction.zero_columns), run.search.monitor
    count, memory = reduction.parts * (int(k) - zeros), run.search.memory
    # The answer is a copy, beside the basis that it comes from.
    memory.extra_columns, memory.alternative = int(k), "a smaller k needs less"
    memory.require_basis(memory.for_basis(count), f"{k} vectors")
    with reduction.threads(), checking_semidefinite(run.problem, run.search):
        found = find_smallest(run, count)
        monitor.phase = "report"
        monitor.announce("report")
        verdict = after_unscaling(run.problem, found.verdict)
        values, residuals, vectors = _in_users_terms(reduction, run.problem, found, zeros)
    problem, norm = run.problem, reduction.user_size(run.problem.norm)
    labels = reduction.source.column_names
    notes = scaling_warnings(reduction.source, options, problem.threshold / problem.unit, False)
    is_certified = verdict.status == "certified"
    return SingularValues(
        status=verdict.status,
        message=verdict.message,
        values=values,
        residuals=residuals,
        rcond_in_gap=rcond_in_widest_gap(values / norm, problem.rcond) if norm and is_certified else None,
        shape=reduction.user_shape,
        nnz=reduction.nnz,
        method=run.method,
        preconditioner=run.preconditioner,
        ranks=comm.size,
        threads=run.search.share.threads,
        rcond=problem.rcond,
        norm=norm,
        normalized=bool(options.normalize),
        failure_probability=verdict.failure_probability,
        matvecs=monitor.matvecs,
        restarts=monitor.restarts,
        seed=options.seed,
        notes=[*reduction.source.notes, *notes],
        seconds={"read": 0.0, "solve": comm.max(time.perf_counter() - began), "write": 0.0},
        steps=comm.broadcast(run.log.report()),
        **usage(comm),
        vectors=vectors,
        rows=range(*reduction.offsets[comm.rank : comm.rank + 2]),
        labels=None if labels is None else list(labels),
    )


def _check(source: Source, k: object, options: Options) -> None:
    length, noun = (source.shape[0], "rows") if options.left else (source.shape[1], "columns")
    check_agreement(source, options)
    first = source.comm.broadcast(str(k))
    with source.comm.together():
        if not isinstance(k, numbers.Integral) or isinstance(k, bool) or not 1 <= int(k) <= length:
            raise InputError(f"k must be a whole number from 1 to {length}, the number of {noun}, not {k!r}")
        if str(k) != first:
            raise InputError("the ranks passed different values of k")
        for name, value, choices in (
            ("method", options.method, SMALLEST_METHODS),
            ("preconditioner", options.preconditioner_name, SMALLEST_PRECONDITIONERS),
        ):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _in_users_terms(
    reduction: Reduction, problem: Problem, found: Found, zeros: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ascending values, residuals and this rank's rows of the vectors, led by those of the zero columns."""
    values, used = found.verdict.values[:: problem.parts], reduction.used
    own = found.vectors[:, : len(found.verdict.values) : problem.parts]
    residuals, order = _residuals(problem, own, values), np.argsort(values, kind="stable")
    own = as_complex(np.asfortranarray(own)) if problem.is_complex else own
    vectors = np.zeros((len(used), zeros + len(values)), own.dtype, "F")
    rows, first = np.flatnonzero(used), int(reduction.zero_offsets[problem.comm.rank])
    for place, column in enumerate(order, zeros):
        vectors[rows, place] = own[:, column]
    units = np.flatnonzero(~used)[: max(0, zeros - first)]
    vectors[units, first + np.arange(len(units))] = 1
    with np.errstate(over="ignore"):
        values, residuals = (
            np.r_[np.zeros(zeros), part[order] / problem.unit] for part in (values, residuals)
        )
    return values, residuals, vectors


def _residuals(problem: Problem, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    residuals, chosen = values.copy(), np.flatnonzero(values > problem.product_roundoff**0.75 * problem.norm)
    if len(chosen):
        block, sizes = np.asfortranarray(vectors[:, chosen]), values[chosen]
        rest = problem.matrix.transposed_times(problem.matrix.times(block)) / sizes - block * sizes
        residuals[chosen] = np.minimum(sizes, blocks.column_norms(problem.comm, rest))
    return residuals
