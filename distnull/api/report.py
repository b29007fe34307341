"""Measures the basis that a solve ends with, and expresses everything in the user's terms."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from distnull.api.libraries import notes_on_lost_time
from distnull.api.normalized import restore_units
from distnull.api.run import Run
from distnull.api.sparse import with_sparse_basis
from distnull.certify.verdict import Verdict
from distnull.estimates import quality
from distnull.methods import refinement
from distnull.problem.component_labels import component_labels
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.source import scaling_warnings
from distnull.result import Result, usage

# Of the residual and the orthogonality, for each entry of the basis: ten passes at the speed of memory.
_MEASURING_COST = 1e3


def conclude(run: Run, verdict: Verdict, began: float, resumed: bool = False) -> Result:
    """Collective."""
    reduction, problem, search, options = run.reduction, run.problem, run.search, run.options
    source, comm, monitor = reduction.source, problem.comm, search.monitor
    monitor.phase = "report"
    if options.basis != "sparse":
        monitor.announce("report")
    is_dense = verdict.residual is None
    if verdict.status != "certified":
        _tidy(problem, search, verdict)
    residual, defect = verdict.residual, verdict.orthogonality
    if verdict.sparse is not None and options.basis != "sparse":
        # A graph's indicators.
        defect = search.basis.set_indicators(verdict.sparse.local) if options.basis == "orthonormal" else None
        verdict = replace(verdict, sparse=None)
    measuring = _MEASURING_COST * problem.matrix.shape[1] * search.basis.count
    is_cut_short = verdict.status == "unconverged" and not monitor.has_time_for(measuring)
    if is_dense and verdict.status != "stopped" and not is_cut_short:
        norms = verdict.singular_values if verdict.status == "certified" else None
        residual = quality.residual(problem, search.basis.vectors, norms)
        defect = quality.orthogonality(comm, search.basis.vectors) if defect is None else defect
    found = search.basis.count if is_dense else verdict.bounds[0]
    monitor.count_found = lambda: found
    monitor.record()
    if is_dense and options.basis == "sparse" and verdict.status != "stopped":
        with run.log.taking("sparse basis", None) as step:
            verdict, step.outcome = with_sparse_basis(run, verdict), "made from the dense one"
        residual = verdict.residual or residual
    if options.basis == "sparse":
        monitor.announce("report")
    basis: Any = reduction.take_basis() if options.basis == "orthonormal" else None
    free_columns = entries = None
    if verdict.sparse is not None:
        basis, free_columns = reduction.with_zero_columns(verdict.sparse.local, verdict.sparse.free_columns)
        entries = int(comm.sum(basis.nnz))
    labelled = options.laplacian and verdict.status in ("certified", "unverified") and basis is not None
    components = component_labels(comm, basis) if labelled else None
    lower, upper = verdict.bounds
    with np.errstate(over="ignore"):
        small_values = np.sort(verdict.singular_values)[:: reduction.parts] / problem.unit
    threshold = run.problem.threshold / problem.unit
    result = Result(
        nullity=reduction.user_count(found),
        nullity_bounds=(reduction.user_count(lower), reduction.user_count(upper + reduction.parts - 1)),
        status=verdict.status,
        message=verdict.message,
        shape=reduction.user_shape,
        nnz=reduction.nnz,
        method=run.method,
        preconditioner=run.preconditioner,
        ranks=comm.size,
        threads=search.share.threads,
        column_groups=run.column_groups,
        rcond=problem.rcond,
        norm=reduction.user_size(run.problem.norm),
        residual=reduction.user_residual(residual),
        orthogonality=defect if options.basis == "orthonormal" else None,
        gap=reduction.user_size(verdict.gap),
        failure_probability=verdict.failure_probability,
        matvecs=monitor.matvecs,
        restarts=monitor.restarts,
        resumed=resumed,
        seed=options.seed,
        notes=monitor.notes + scaling_warnings(source, options, threshold, reduction.surplus > 0),
        normalized=bool(options.normalize),
        seconds={"read": 0.0, "solve": 0.0, "write": 0.0},
        steps=comm.broadcast(run.log.report()),
        **usage(comm),
        basis=basis,
        basis_kind=options.basis,
        basis_nnz=entries,
        free_columns=free_columns,
        rows=range(*reduction.offsets[comm.rank : comm.rank + 2]),
        components=components,
        labels=source.row_names if reduction.surplus else source.column_names,
        history=monitor.history,
        small_singular_values=np.concatenate(
            [np.zeros(reduction.zero_columns + reduction.surplus), small_values]
        ),
        _offsets=reduction.offsets,
        _comm=comm.parent,
        _is_left=bool(options.left),
    )
    result.notes += notes_on_lost_time(result.steps, comm)
    restore_units(result, source, options, monitor, reduction.zero_columns)
    result.seconds["solve"] = comm.max(time.perf_counter() - began)
    return result


def _tidy(problem: Problem, search: Search, verdict: Verdict) -> None:
    """Make the basis what an uncertified result promises. A certified one is returned untouched."""
    basis, monitor, status = search.basis, search.monitor, verdict.status
    basis.settle()
    if status != "stopped":
        if monitor.has_time_for(2.0 * problem.matrix.shape[1] * (basis.count**2 - basis.orthonormal**2)):
            refinement.orthonormalize(search)
        elif search.options.basis == "orthonormal":
            monitor.note("no time was left to make the vectors orthonormal")
    if status == "ambiguous":
        # A final verdict is on the basis as it is, which then consists of singular vectors in order.
        values = verdict.singular_values[: basis.count]
        if problem.is_complex or not verdict.is_final:
            values = refinement.singular_values(problem, search, problem.matrix.image_norms(basis.vectors))
        basis.truncate(int(np.sum(values <= problem.threshold)))
    if problem.is_complex:
        basis.pair_up()
