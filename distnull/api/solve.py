"""The whole solve: prepare the problem, let each route propose, certify, and report the best verdict."""

from __future__ import annotations

import time

from distnull.api.report import conclude
from distnull.api.resume import Resumption
from distnull.api.run import Run
from distnull.certify.candidate import Failure, Unrefined
from distnull.certify.verdict import Verdict, certify, certify_empty, unconverged
from distnull.estimates.advice import with_gap
from distnull.options import Options
from distnull.planning.facts import Facts
from distnull.planning.routes import proposals, take_routes
from distnull.planning.scheduler import Offer
from distnull.problem.monitor import Halt
from distnull.problem.reduction import Reduction
from distnull.problem.source import Source
from distnull.problem.symmetry import checking_semidefinite
from distnull.result import Result


def solve(source: Source, options: Options, started: float, run: Run | None = None) -> Result:
    """``started`` is the ``perf_counter`` reading from which ``max_time`` counts. Collective.

    ``run`` has ``source`` prepared already, for a caller that has put vectors in its basis.
    """
    began = time.perf_counter()
    run = run or Run(Reduction.posed(source, options, started))
    with run.reduction.threads(), checking_semidefinite(run.problem, run.search):
        if options.basis == "orthonormal":
            run.search.admit(0)
        resumption = Resumption(run)
        try:
            run.measure_norm()
            verdict = _best_verdict(run)
            resumption.save()
        except Halt as halt:
            verdict = resumption.verdict_after(halt)
        return conclude(run, verdict, began, resumption.resumed)


def _best_verdict(run: Run) -> Verdict:
    if not run.problem.matrix.shape[1]:
        run.method = run.method.replace("auto", "dense")
        return certify_empty(run.certifier, run.options.refine)
    facts, best = Facts(run.problem, run.search, run.log), None

    def attempt(offer: Offer) -> str | None:
        nonlocal best
        run.method, fault = offer.route.name, "it had nothing to propose"
        try:
            for candidate in proposals(facts, offer):
                if not (run.options.refine or isinstance(candidate, Failure)):
                    candidate = Unrefined()
                verdict = certify(run.certifier, candidate)
                verdict = with_gap(
                    run.problem,
                    run.search.monitor,
                    candidate,
                    verdict,
                    run.seen_gap,
                    run.options.basis == "orthonormal",
                )
                if verdict.is_final or verdict.supersedes(best):
                    best = verdict
                if verdict.is_final:
                    return None
                fault = verdict.message.split(";")[0]
                if verdict.failure and not offer.route.is_special:
                    facts.failure = verdict.failure
            return fault
        finally:
            run.preconditioner, run.column_groups = facts.preconditioner, facts.column_groups

    if take_routes(facts, attempt) or (best and best.status == "ambiguous"):
        assert best
        return best
    if facts.shortage and not best:
        run.search.memory.require_basis(facts.shortage)
    return unconverged(run.problem, facts.failure or Failure("no route applies to this matrix"))
