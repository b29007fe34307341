"""Certifies a basis from any source."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.api.arguments import checked, warn_if_uncertain, warn_of_guesses
from distnull.api.report import conclude
from distnull.api.run import Run
from distnull.api.solve import solve
from distnull.api.verify_dense import Finding, inspect_dense
from distnull.api.verify_integer import exactly_null_rows, has_long_integers
from distnull.api.verify_sparse import inspect_sparse, with_rows_scaled
from distnull.certify.candidate import Failure
from distnull.certify.soundness import ORTHONORMAL
from distnull.certify.verdict import unconverged
from distnull.errors import InputError
from distnull.io.basis import BasisRows, basis_warnings_among, load_basis, load_basis_rows
from distnull.linalg.complex import as_complex
from distnull.linalg.rows import RowBlock
from distnull.methods import refinement
from distnull.options import Options
from distnull.problem.exact import as_real_decimals
from distnull.problem.monitor import Halt
from distnull.problem.precision import Precision
from distnull.problem.reduction import Reduction
from distnull.problem.source import Source, from_object, pose
from distnull.problem.units import Scaling
from distnull.result import Result

_REMEDY = "`distnull solve` computes a basis"


def verify(A: Any, basis: Any, rcond: float | None = None, **options: Any) -> Result:
    """Prove that a basis from any source spans the null space of A, or say what is wrong with it.

    The call is collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    basis : dense or sparse array, PETSc.Mat, Result or path
        The vectors, as the columns of an n × nullity matrix. They need not be orthonormal, and sparse
        ones stay sparse. Each process passes the whole of an array.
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
    warn_of_guesses(basis_warnings_among(result.notes))
    warn_if_uncertain(result)
    return result


def verify_source(source: Source, basis: Any, options: Options, started: float) -> Result:
    """A basis is right if it is within the threshold and the nullity, proved from it onward, is its size."""
    began = time.perf_counter()
    if options.checkpoint is not None or not options.refine:
        raise InputError("verify takes no checkpoint, and cannot leave out the certificate")
    posed = pose(source, options)
    rows = _rows_to_keep(basis, posed)
    if rows is None:
        result, given = _verify_dense(source, posed, basis, replace(options, basis="orthonormal"), started)
    may_be_exact = result.status == "unconverged" if rows is None else has_long_integers(rows.rows)
    if may_be_exact and (exact := exactly_null_rows(source, basis, options, posed.offsets)):
        result = solve(as_real_decimals(source, options), replace(options, basis="none"), started)
        _adopt(result, exact, "integer")
        result.residual, given = 0.0, exact.shape[1]
    elif rows is not None:
        result = _verify_rows(source, posed, rows, replace(options, basis="none"), started)
        given = rows.rows.shape[1]
        result.notes += rows.warnings
    if result.status == "certified" and result.nullity != given:
        result.status, result.failure_probability = "unconverged", None
        result.message = (
            f"the basis has {given} vectors but the nullity is {result.nullity}: it is incomplete"
        )
    result.seconds["solve"] = source.comm.max(time.perf_counter() - began)
    result.nullity, result.rank = given, posed.shape[1] - given
    return result


def _verify_dense(
    source: Source, posed: Source, basis: Any, options: Options, started: float
) -> tuple[Result, int]:
    """The solve goes on from the given vectors, in their memory."""
    began = time.perf_counter()
    run, precision, doubts = _load(posed, basis, options, started)
    given, finding = run.search.basis.count // run.problem.parts, Finding()
    with run.reduction.threads():
        try:
            finding = inspect_dense(run, precision)
            failure = Failure(finding.fault, _REMEDY) if finding.fault else None
            if not failure:
                refinement.orthonormalize(run.search)
        except Halt as halt:
            failure = Failure(str(halt), halt.remedy)
        if failure:
            result = conclude(run, unconverged(run.problem, failure), began)
        else:
            result = solve(source, options, started, None if run.problem.matrix.nnz == 0 else run)
    defect = finding.orthogonality
    if result.status == "certified" and (defect is None or defect > ORTHONORMAL):
        result.message = "the vectors span the null space, but they are not orthonormal"
    result.residual, result.orthogonality = run.reduction.user_size(finding.residual), defect
    result.notes += doubts
    return result, given


def _verify_rows(source: Source, posed: Source, given: BasisRows, options: Options, started: float) -> Result:
    """The nullity is found as for a rank, and the result has the given vectors as a sparse basis."""
    began, basis = time.perf_counter(), given.rows.local
    run, finding = _run(posed, np.iscomplexobj(basis), options, started), Finding()
    with run.reduction.threads():
        try:
            finding = _inspect_rows(run, given, posed.scaling, started)
            failure = Failure(finding.fault, _REMEDY) if finding.fault else None
        except Halt as halt:
            failure = Failure(str(halt), halt.remedy)
        run.search.basis.truncate(0)
        if failure:
            result = conclude(run, unconverged(run.problem, failure), began)
        else:
            result = solve(source, options, started)
    if result.failure_probability is not None:
        # A wrong basis has to pass only the check of what is wrong with it: its span, or its size.
        of_span = run.certifier.failure_probability + finding.risk
        result.failure_probability = max(result.failure_probability, of_span)
    _adopt(result, given.rows, "sparse")
    result.residual = run.reduction.user_residual(finding.residual)
    return result


def _adopt(result: Result, rows: RowBlock, kind: str) -> None:
    comm, basis = rows.comm, sp.csc_array(rows.local)
    result.basis, result.basis_kind, result.basis_nnz = basis, kind, int(comm.sum(basis.nnz))
    result.rows, result._offsets = range(*rows.offsets[comm.rank : comm.rank + 2]), rows.offsets


def _inspect_rows(run: Run, given: BasisRows, scaling: Scaling | None, started: float) -> Finding:
    """For a normalized AD it is D⁻¹Z that must be null, and D⁻¹ is powers of two times weights."""
    weights = None
    if scaling is not None:
        given, weights = with_rows_scaled(given, scaling.exponents), scaling.mantissas
    finding = inspect_sparse(run, given, weights, started) if given.is_sparse else None
    if finding is None:
        _copy(given.rows, run)
        finding = inspect_dense(
            run, given.precision, None if weights is None else weights.repeat(run.problem.parts)
        )
    return finding


def _run(posed: Source, is_complex: bool, options: Options, started: float) -> Run:
    """Its vectors are in the units of the posed matrix."""
    posed = replace(posed, is_complex=posed.is_complex or is_complex, scaling=None)
    return Run(Reduction(posed, options, started, keep_zero_columns=True))


def _rows_to_keep(basis: Any, posed: Source) -> BasisRows | None:
    """Those of a sparse basis, or of any whose units are not the posed matrix's."""
    is_scaled = posed.scaling is not None
    if isinstance(basis, str | os.PathLike):
        return load_basis_rows(basis, posed.comm, posed.offsets, or_dense=is_scaled)
    return _rows_of(basis, posed) if is_scaled or _is_sparse(basis) else None


def _load(posed: Source, basis: Any, options: Options, started: float) -> tuple[Run, Precision, list[str]]:
    """A run that has the vectors in its basis, what it took to hold them in float64, and any warnings."""
    if not isinstance(basis, str | os.PathLike):
        rows, precision, *_ = _rows_of(basis, posed)
        run = _run(posed, np.iscomplexobj(rows.local), options, started)
        _copy(rows, run)
        return run, precision, []
    runs: list[Run] = []

    def allocate(columns: int, is_complex: bool) -> np.ndarray:
        runs.append(_run(posed, is_complex, options, started))
        return _room(runs[0], columns)

    precision, doubts = load_basis(basis, posed.comm, posed.offsets, allocate)
    _complete_real_form(runs[0])
    return runs[0], precision, doubts


def _copy(rows: RowBlock, run: Run) -> None:
    place = _room(run, rows.shape[1])
    sp.csc_array(rows.local, dtype=place.dtype).toarray(out=place)
    _complete_real_form(run)


def _room(run: Run, columns: int) -> np.ndarray:
    basis = run.search.basis
    basis.reserve(run.problem.parts * columns)
    basis.count = columns
    return as_complex(basis.vectors) if run.problem.is_complex else basis.vectors


def _complete_real_form(run: Run) -> None:
    if run.problem.is_complex:
        run.search.basis.add_multiples_by_i(run.search.basis.count)


def _is_sparse(basis: Any) -> bool:
    return sp.issparse(basis.basis if isinstance(basis, Result) else basis)


def _rows_of(basis: Any, source: Source) -> BasisRows:
    comm, precision = source.comm, Precision()
    if isinstance(basis, Result) and basis.basis is None:
        raise InputError("the result holds no basis to verify")
    if isinstance(basis, Result) and basis.ranks > 1:
        rows: RowBlock | None = RowBlock.stack(comm, basis.basis)
    else:
        try:
            given = from_object(basis.basis if isinstance(basis, Result) else basis, comm)
        except InputError as error:
            raise InputError(f"in the basis: {error}") from None
        rows, precision = given.rows, given.precision
    if rows is None or rows.shape[0] != source.shape[1]:
        found = "no stored entries" if rows is None else f"{rows.shape[0]} rows"
        raise InputError(f"the basis has {found}, and the matrix needs vectors of length {source.shape[1]}")
    return BasisRows(rows.redistributed(source.offsets), precision, _is_sparse(basis))
