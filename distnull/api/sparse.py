"""Gives a solve that ended with orthonormal vectors a sparse basis, and a sparse basis its tidiest form."""

from __future__ import annotations

import time
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from distnull.api.negligible import drop_negligible_terms
from distnull.api.run import Run
from distnull.certify.verdict import Verdict, confirm_sparse
from distnull.linalg.rows import RowBlock
from distnull.methods.elimination.echelon import conversion_cost, sparse_bases
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.monitor import Halt
from distnull.problem.source import Source
from distnull.result import Result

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


def term_dropper(source: Source, options: Options) -> Callable[[Result, Communicator], sp.csc_array]:
    """For ``Result.dependencies``, so that only those who call it pay for leaving out negligible terms.

    By then the user may have changed the matrix, so its entries are copied. Not collective.
    """
    assert source.rows is not None
    local, offsets = source.rows.local.copy(), source.rows.offsets
    rest = replace(source, comm=Communicator(), rows=None)
    kept = ("rcond", "left", "laplacian", "normalize", "threads", "max_memory")
    question = Options(basis="sparse", **{name: getattr(options, name) for name in kept})
    return partial(_with_fewer_terms, rest, local, offsets, question)


def _with_fewer_terms(
    rest: Source,
    local: sp.csr_array,
    offsets: np.ndarray,
    options: Options,
    result: Result,
    comm: Communicator,
) -> sp.csc_array:
    tidied, source = copy(result), replace(rest, comm=comm, rows=RowBlock(local, offsets, comm))
    drop_negligible_terms(tidied, source, options, time.perf_counter())
    return tidied.basis
