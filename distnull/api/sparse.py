"""Gives a solve that ended with orthonormal vectors the sparse basis that was asked for."""

from __future__ import annotations

from dataclasses import replace

from distnull.api.run import Run
from distnull.certify.verdict import Verdict, confirm_sparse
from distnull.methods.elimination.echelon import conversion_cost, sparse_bases
from distnull.problem.monitor import Halt

_NOT_CONFIRMED = (
    "the nullity is proved, but round-off keeps the sparse basis above the threshold; "
    "use --basis orthonormal, or raise --rcond"
)


def with_sparse_basis(run: Run, verdict: Verdict) -> Verdict:
    """Uses up the search's basis, which a checkpoint must have taken already. Collective."""
    problem, search, monitor = run.problem, run.search, run.search.monitor
    resumable, monitor.save = monitor.save is not None, None
    if verdict.status != "certified":
        if not monitor.has_time_for(conversion_cost(problem.matrix.shape[1], search.basis.count)):
            monitor.note("no time was left to make the vectors sparse")
            return verdict
        return replace(verdict, sparse=next(sparse_bases(problem, search, may_stop=False)))
    failed = replace(verdict, status="unconverged", message=_NOT_CONFIRMED, failure_probability=None)
    try:
        for basis in sparse_bases(problem, search, may_stop=True):
            failed = replace(failed, sparse=basis)
            if confirmed := confirm_sparse(run.certifier, verdict, basis):
                return confirmed
    except Halt as halt:
        if resumable and halt.resumable:
            return replace(
                failed, status="stopped", message=f"{halt}; the same command continues from the checkpoint"
            )
        return replace(
            failed, message=f"the nullity is proved, but {halt} before its sparse basis; {halt.remedy}"
        )
    return failed
