"""Adds the gap to a verdict, and to an ambiguous one what the user can do about it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from distnull.certify.candidate import (
    Candidate,
    ChainCandidate,
    ForestCandidate,
    Proposal,
    SparseBasis,
    UnmeasuredCandidate,
)
from distnull.certify.verdict import Verdict
from distnull.estimates.gap import estimate_gap, trusted
from distnull.estimates.graph_gap import estimate_graph_gap
from distnull.estimates.inverse_iteration import estimate_gap_by_inverse_iteration
from distnull.linalg import qr
from distnull.operators.filter import Unusable
from distnull.problem.meter import Interruption
from distnull.problem.monitor import Monitor
from distnull.problem.problem import EPS, Problem

_GAP_STEPS = 6
# What the estimate may add to a certified solve.
_SHARE_FOR_GAP = 1.0
_SECONDS_FOR_GAP = 0.5
_LOOK_CLOSER = "`distnull smallest` shows the values"


def with_gap(
    problem: Problem,
    monitor: Monitor,
    candidate: Proposal,
    verdict: Verdict,
    seen: float | None,
    is_dense: bool,
) -> Verdict:
    """``seen`` is the gap that showed while the norm was measured. Collective.

    An answer that ``is_dense`` has cost enough to afford a closer estimate.
    """
    if verdict.status not in ("certified", "ambiguous"):
        return replace(verdict, enriched=None, gap=seen if verdict.status == "unverified" else None)
    gap = trusted(seen, problem.norm)
    # A limit that falls here costs the estimate, and not the verdict.
    allowance = (
        _SHARE_FOR_GAP * monitor.meter.seconds + _SECONDS_FOR_GAP
        if verdict.status == "certified"
        else math.inf
    )
    with (
        suppress(Interruption, Unusable, qr.NotFinite),
        monitor.meter.unlimited(),
        monitor.meter.budget(allowance),
    ):
        if isinstance(candidate, Candidate) and candidate.beyond is not None:
            gap = float(candidate.beyond[0]) if len(candidate.beyond) else None
        elif isinstance(candidate, ForestCandidate) and is_dense and gap is None:
            gap = estimate_graph_gap(problem.stored, monitor, candidate)
        elif isinstance(candidate, ChainCandidate | UnmeasuredCandidate) and candidate.slow_mode:
            assert not isinstance(candidate.basis, SparseBasis)
            found = estimate_gap_by_inverse_iteration(
                problem.matrix, candidate.basis.vectors, candidate.slow_mode
            )
            gap = min(filter(None, (gap, found)), default=None)
        elif isinstance(candidate, Candidate) or (isinstance(candidate, UnmeasuredCandidate) and gap is None):
            assert verdict.enriched is not None
            # Each step reads the basis four times, which would soon rival a direct method's whole work.
            steps = _GAP_STEPS if isinstance(candidate, Candidate) else 1
            gap = estimate_gap(
                problem.matrix, candidate.basis.vectors, candidate.solver, verdict.enriched, seen, steps
            )
    verdict = replace(verdict, enriched=None, gap=gap)
    return _with_advice(problem, verdict) if verdict.status == "ambiguous" else verdict


def _with_advice(problem: Problem, verdict: Verdict) -> Verdict:
    values, gap = verdict.singular_values, verdict.gap
    complete = len(values) == problem.matrix.shape[1]
    if gap is not None and not complete:
        values = np.append(values, values.max(initial=gap))
    above = values[values > problem.threshold]
    gap = float(above[0]) if len(above) else None
    cause = "round-off keeps ‖AV‖ from being proved within the threshold"
    if gap and problem.threshold and gap < 2 * problem.gap_threshold:
        cause = f"singular values crowd the threshold, the nearest at {gap / problem.threshold:.2g} times it"
    rcond = rcond_in_gap(values / problem.norm, problem.rcond, complete, problem.product_roundoff)
    remedy = f"--rcond {rcond:.2g} falls in a gap" if rcond else "no rcond nearby falls in a gap"
    message = f"{verdict.message}: {cause}; {remedy}; {_LOOK_CLOSER}"
    return replace(verdict, message=message, gap=gap, singular_values=values)


def rcond_in_gap(relative: np.ndarray, rcond: float, complete: bool, roundoff: float = EPS) -> float | None:
    """The nearest value that is above one singular value and below a tenth of the next, with room."""
    below = np.maximum(np.concatenate([[0], relative]), 2 * roundoff)
    above = np.concatenate([relative, [0]]) / 10
    # The last of an incomplete list is only an estimate, from above.
    if not complete and len(relative):
        above[-2] /= 3
    middles = np.sqrt(below * above)[above >= 2 * below]
    nearest = min(middles, key=lambda middle: abs(math.log(middle / max(rcond, EPS))), default=None)
    return None if nearest is None else float(nearest)


def rcond_in_widest_gap(relative: np.ndarray, rcond: float) -> float | None:
    """For ascending singular values over the norm, which are known to within ``rcond``."""
    below, above = relative[:-1] + max(rcond, EPS), (relative[1:] - rcond) / 10
    widest = int(np.argmax(above / below)) if len(below) else None
    if widest is None or above[widest] < 2 * below[widest]:
        return None
    return float(f"{math.sqrt(below[widest] * above[widest]):.2g}")
