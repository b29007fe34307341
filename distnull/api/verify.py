"""Certifies a basis from any source."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.api.arguments import checked, warn_if_uncertain
from distnull.api.report import conclude
from distnull.api.run import Run
from distnull.api.solve import solve
from distnull.api.verify_normalized import verify_normalized
from distnull.api.verify_sparse import verify_sparse
from distnull.certify import norm, soundness
from distnull.certify.candidate import Failure
from distnull.certify.verdict import unconverged
from distnull.errors import InputError
from distnull.estimates import quality
from distnull.io.read import load_basis, load_basis_rows, load_sparse_basis
from distnull.linalg.complex import as_complex
from distnull.linalg.rows import RowBlock
from distnull.methods import refinement
from distnull.options import Options
from distnull.problem.monitor import Halt
from distnull.problem.reduction import Reduction
from distnull.problem.source import Source, from_object, pose
from distnull.result import Result

_Allocate = Callable[[int, bool], np.ndarray]


def verify(A: Any, basis: Any, rcond: float | None = None, **options: Any) -> Result:
    """Prove that a basis from any source spans the null space of A, or say what is wrong with it.

    The call is collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    basis : dense or sparse array, PETSc.Mat, Result or path
        The vectors, as the columns of an n × nullity matrix. They need not be orthonormal, and sparse
        ones stay sparse. Each rank passes the whole of an array.
    rcond : float, optional
        The relative threshold, as for ``null_space``.
    **options
        The other keywords of ``null_space``.

    Returns
    -------
    Result
        Its status is ``certified`` only if the vectors are independent, null and complete.

    Examples
    --------
    >>> import distnull
    >>> distnull.verify([[1, 1, 0], [0, 0, 1]], [[2], [-2], [0]]).status
    'certified'
    """
    with checked(A, rcond=rcond, **options) as (source, settings, started):
        result = verify_source(source, basis, settings, started)
    warn_if_uncertain(result)
    return result


def verify_source(source: Source, basis: Any, options: Options, started: float) -> Result:
    """A basis is right if it is within the threshold and the nullity, proved from it onward, is its size."""
    began = time.perf_counter()
    if options.checkpoint is not None or not options.refine:
        raise InputError("verify takes no checkpoint, and cannot leave out the certificate")
    posed = pose(source, options)
    result: Result | None
    rows: RowBlock | None
    if posed.scaling is not None:
        is_file = isinstance(basis, str | os.PathLike)
        rows = load_basis_rows(basis, posed.comm, posed.offsets) if is_file else _rows_of(basis, posed)
        result = verify_normalized(source, posed, rows, options, started)
    else:
        rows = _sparse_rows(basis, posed)
        result = None if rows is None else verify_sparse(source, posed, rows, options, started)
    if rows is not None and result is not None:
        given = rows.shape[1]
    else:
        result, given = _verify_dense(source, posed, basis, replace(options, basis="orthonormal"), started)
    if result.status == "certified" and result.nullity != given:
        result.status, result.failure_probability = "unconverged", None
        result.message = (
            f"the basis has {given} vectors but the nullity is {result.nullity}: it is incomplete"
        )
    result.seconds["solve"] = source.comm.max(time.perf_counter() - began)
    result.nullity, result.rank = given, posed.shape[1] - given
    return result


def _sparse_rows(basis: Any, posed: Source) -> RowBlock | None:
    if isinstance(basis, str | os.PathLike):
        return load_sparse_basis(basis, posed.comm, posed.offsets)
    return (
        _rows_of(basis, posed) if sp.issparse(basis.basis if isinstance(basis, Result) else basis) else None
    )


def _verify_dense(
    source: Source, posed: Source, basis: Any, options: Options, started: float
) -> tuple[Result, int]:
    began = time.perf_counter()
    run, given = _load(posed, basis, options, started)
    reduction, residual, orthogonality = run.reduction, None, None
    with reduction.threads():
        try:
            orthogonality = _orthonormalize(run)
            fault, residual = _inspect(run, reduction.parts * given)
            failure = Failure(fault, "`distnull solve` computes a basis") if fault else None
        except Halt as halt:
            failure = Failure(str(halt), halt.remedy)
        if failure:
            result = conclude(run, unconverged(run.problem, failure), began)
        else:
            result = solve(source, options, started, run if reduction.nnz != 0 else None)
    if result.status == "certified" and (orthogonality is None or orthogonality > soundness.ORTHONORMAL):
        result.message = "the vectors span the null space, but they are not orthonormal"
    result.residual, result.orthogonality = reduction.user_size(residual), orthogonality
    return result, given


def _load(source: Source, basis: Any, options: Options, started: float) -> tuple[Run, int]:
    reductions: list[Reduction] = []

    def allocate(columns: int, is_complex: bool) -> np.ndarray:
        posed = replace(source, is_complex=source.is_complex or is_complex)
        reductions.append(Reduction(posed, options, started, keep_zero_columns=True))
        room, parts = reductions[0].search.basis, reductions[0].parts
        room.reserve(parts * columns)
        room.count = parts * columns
        return as_complex(room.columns(0, columns)) if posed.is_complex else room.vectors

    if isinstance(basis, str | os.PathLike):
        load_basis(basis, source.comm, source.offsets, allocate)
    else:
        _copy_basis(basis, source, allocate)
    run, given = Run(reductions[0]), reductions[0].search.basis.count // reductions[0].parts
    if run.problem.is_complex:
        run.search.basis.add_multiples_by_i(given)
    return run, given


def _copy_basis(basis: Any, source: Source, allocate: _Allocate) -> None:
    rows = _rows_of(basis, source)
    place = allocate(rows.shape[1], np.iscomplexobj(rows.local))
    sp.csc_matrix(rows.local, dtype=place.dtype).toarray(out=place)


def _rows_of(basis: Any, source: Source) -> RowBlock:
    comm = source.comm
    if isinstance(basis, Result) and basis.basis is None:
        raise InputError("the result holds no basis to verify")
    if isinstance(basis, Result) and basis.ranks > 1:
        rows: RowBlock | None = RowBlock.stack(comm, basis.basis)
    else:
        try:
            rows = from_object(basis.basis if isinstance(basis, Result) else basis, comm).rows
        except InputError as error:
            raise InputError(f"in the basis: {error}") from None
    if rows is None or rows.shape[0] != source.shape[1]:
        found = "no stored entries" if rows is None else f"{rows.shape[0]} rows"
        raise InputError(f"the basis has {found}, and the matrix needs vectors of length {source.shape[1]}")
    return rows.redistributed(source.offsets)


def _orthonormalize(run: Run) -> float | None:
    """Replace the vectors by an orthonormal basis of their span. Returns ‖VᵀV - I‖₂ as they were."""
    basis, vectors = run.search.basis, run.search.basis.vectors
    sizes = np.max(run.search.comm.allgather([np.abs(column).max(initial=0) for column in vectors.T]), axis=0)
    defect = (
        soundness.orthogonality(run.certifier, run.search.basis.vectors)
        if sizes.max(initial=0) < 1e50
        else None
    )
    if defect is not None and defect.holds:
        basis.orthonormal = basis.count
    else:
        vectors /= np.where(sizes > 0, sizes, 1)
        refinement.orthonormalize(run.search)
    return None if defect is None else defect.estimate


def _inspect(run: Run, given: int) -> tuple[str, float | None]:
    """What is wrong with the ``given`` vectors themselves, if anything, and ‖AV‖₂."""
    if run.search.basis.count < given:
        return "the vectors are linearly dependent", None
    if run.problem.matrix.nnz == 0:
        return "", 0.0
    run.measure_norm()
    residual = quality.residual(run.problem, run.search.basis.vectors)
    if residual > 0.9 * run.problem.threshold:
        norm.tighten(run.certifier)
    defect = soundness.orthogonality(run.certifier, run.search.basis.vectors)
    if residual <= run.problem.threshold and soundness.spans_null_vectors(
        run.certifier, run.certifier.products(), run.search.basis.vectors, defect
    ):
        return "", residual
    where = "above" if residual > run.problem.threshold else "not provably below"
    size, threshold = residual / run.problem.unit, run.problem.threshold / run.problem.unit
    return f"‖AV‖ is {size:.2g}, {where} the threshold {threshold:.2g}", residual
