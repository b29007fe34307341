"""Judges a candidate. This is the one place that can say ``certified``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from distnull.certify import dominance, forest, norm, pivots, soundness, sparse
from distnull.certify.candidate import (
    Candidate,
    ChainCandidate,
    Failure,
    ForestCandidate,
    PivotCandidate,
    Proposal,
    SparseBasis,
    UnmeasuredCandidate,
    Unrefined,
    Vectors,
)
from distnull.certify.certifier import Certifier
from distnull.certify.completeness import prove_complete
from distnull.linalg import qr
from distnull.operators.filter import Unusable
from distnull.problem.problem import EPS, Problem

_WRONG_TRANSPOSE = Failure(
    "the operator's transposed product is too far from the adjoint of its product",
    "correct rmatvec, or with psd=True make the operator symmetric",
)


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str
    bounds: tuple[int, int]
    is_final: bool = False  # no other route could do better
    failure_probability: float | None = None
    orthogonality: float | None = None  # if it has been measured
    singular_values: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the smallest, where known
    residual: float | None = None  # a bound on ‖AV‖₂, if what was certified is not a dense basis
    sparse: SparseBasis | None = None
    enriched: np.ndarray | None = None  # vectors rich in the smallest singular directions outside the basis
    failure: Failure | None = None  # behind an unconverged verdict
    gap: float | None = None  # an estimate, which the certificate leaves to others
    gap_bound: float = 0.0  # of the next singular value from below, if the proof of a dense basis gave one

    def supersedes(self, earlier: Verdict | None) -> bool:
        return earlier is None or earlier.status != "ambiguous" or self.status != "unconverged"


def certify(certifier: Certifier, candidate: Proposal) -> Verdict:
    """Reads ``certifier.problem`` and the candidate, and changes neither. Collective."""
    problem = certifier.problem
    if isinstance(candidate, Failure):
        return unconverged(problem, candidate)
    if isinstance(candidate, Unrefined):
        message = "not refined and not checked for missed vectors; drop --no-refine for a certified basis"
        return Verdict("unverified", message, (0, problem.matrix.shape[1]), True)
    certifier.monitor.phase = "certify"
    try:
        if isinstance(candidate, PivotCandidate):
            return _judge_pivots(certifier, candidate)
        if isinstance(candidate, ForestCandidate):
            return _judge_forest(certifier, candidate)
        if isinstance(candidate, ChainCandidate):
            return _judge_chain(certifier, candidate)
        vectors = _read_only(candidate.basis)
        if isinstance(candidate, UnmeasuredCandidate):
            return _judge_unmeasured(certifier, candidate, vectors)
        return _judge_orthonormal(certifier, candidate, vectors)
    except (Unusable, qr.NotFinite) as error:
        return unconverged(problem, Failure(str(error) or "the certificate's solver diverged"))


def certify_empty(certifier: Certifier, refine: bool) -> Verdict:
    """For a matrix of which no column is left once the zero ones are set aside."""
    assert not certifier.problem.matrix.shape[1]
    return _certified(certifier, 0) if refine else certify(certifier, Unrefined())


def confirm_sparse(certifier: Certifier, verdict: Verdict, basis: SparseBasis) -> Verdict | None:
    """Carry a certified nullity over to a sparse basis of that size, if its span is null. Collective."""
    certifier.monitor.phase = "certify"
    vectors = sparse.in_real_form(certifier.problem, basis.local)
    if vectors.shape[1] != verdict.bounds[0] or not sparse.has_identity(certifier.problem, basis):
        return None
    residual = sparse.span_bound(certifier, vectors, sparse.residual_of(certifier, vectors), 1.0)
    if not residual <= max(0.0, norm.null_limit(certifier.problem, certifier.products())):
        return None
    risk = certifier.failure_probability
    return replace(verdict, residual=residual, sparse=basis, orthogonality=None, failure_probability=risk)


def unconverged(problem: Problem, failure: Failure, is_final: bool = False) -> Verdict:
    return Verdict(
        "unconverged",
        f"{failure.reason}; {failure.remedy}",
        (0, problem.matrix.shape[1]),
        is_final,
        failure=failure,
    )


def _certified(certifier: Certifier, nullity: int) -> Verdict:
    """Once both halves are proved."""
    message = "the basis is within the threshold, and no null vector is missing"
    return Verdict("certified", message, (nullity, nullity), True, certifier.failure_probability)


def _read_only(basis: Vectors) -> np.ndarray:
    vectors = basis.vectors.view()
    vectors.flags.writeable = False
    return vectors


def _is_clear(certifier: Certifier, gap: float) -> bool:
    """Whether a singular value of at least ``gap`` is over ten times the threshold."""
    products = certifier.products()
    if certifier.problem.gap_threshold < gap <= norm.gap_limit(certifier.problem, products):
        norm.tighten(certifier)
    return gap > norm.gap_limit(certifier.problem, products)


def _judge_pivots(certifier: Certifier, candidate: PivotCandidate) -> Verdict:
    products, free = certifier.products(), pivots.free_mask(certifier.problem, candidate.free_columns)
    nullity, solver, verdict = certifier.comm.sum(int(free.sum())), candidate.solver, None
    if nullity == certifier.problem.matrix.shape[1] or pivots.others_are_independent(
        certifier, products, solver, free
    ):
        if candidate.basis is not None:
            verdict = confirm_sparse(certifier, _certified(certifier, nullity), candidate.basis)
        else:
            residual = pivots.dependence_bound(certifier, products, solver, free) if nullity else 0.0
            if residual <= max(0.0, norm.null_limit(certifier.problem, products)):
                verdict = replace(_certified(certifier, nullity), residual=residual)
    return verdict or unconverged(
        certifier.problem, Failure("the pivots of elimination could not be certified")
    )


def _judge_forest(certifier: Certifier, candidate: ForestCandidate) -> Verdict:
    """What it certifies is the span of the trees' indicators, which the verdict holds."""
    bounds, roots = forest.measure(certifier, candidate.parents)
    problem, gap = certifier.problem, bounds.gap
    basis = (
        forest.indicators(problem.comm, problem.matrix.column_offsets, roots)
        if bounds.residual < np.inf
        else None
    )
    if basis and problem.comm.any(candidate.dominance is not None):
        count, bound = dominance.measure(certifier, candidate.dominance)
        gap = max(gap, bound if count == len(basis.free_columns) else 0)
    if not (
        basis
        and _is_clear(certifier, gap)
        and bounds.residual <= norm.null_limit(certifier.problem, certifier.products())
    ):
        return unconverged(problem, Failure("the graph's components could not be certified"))
    values = np.full(len(basis.free_columns), bounds.residual)
    return replace(
        _certified(certifier, len(values)), singular_values=values, residual=bounds.residual, sparse=basis
    )


def _judge_chain(certifier: Certifier, candidate: ChainCandidate) -> Verdict:
    failure = Failure("the chain's closed classes could not be certified")
    count, gap = dominance.measure(certifier, candidate.dominance)
    if not _is_clear(certifier, gap):
        return unconverged(certifier.problem, failure)
    if isinstance(candidate.basis, SparseBasis):
        verdict = confirm_sparse(certifier, _certified(certifier, count), candidate.basis)
        return verdict or unconverged(certifier.problem, failure)
    products, vectors = certifier.products(), _read_only(candidate.basis)
    defect, values = (
        soundness.orthogonality(certifier, vectors),
        soundness.image_norms(certifier, products, vectors),
    )
    if not (
        len(values) == count
        and defect.holds
        and soundness.is_paired(certifier.problem, vectors)
        and soundness.spans_null_vectors(certifier, products, vectors, defect, values)
    ):
        return unconverged(certifier.problem, failure)
    return replace(_certified(certifier, count), orthogonality=defect.estimate, singular_values=values)


def _judge_unmeasured(certifier: Certifier, candidate: UnmeasuredCandidate, vectors: np.ndarray) -> Verdict:
    products, defect = certifier.products(), soundness.orthogonality(certifier, vectors)
    if defect.holds and defect.estimate <= soundness.ORTHOGONALITY_GOAL:
        values = soundness.image_norms(certifier, products, vectors)
        if (
            np.linalg.norm(values) <= certifier.problem.target
            and soundness.is_paired(certifier.problem, vectors)
            and soundness.spans_null_vectors(certifier, products, vectors, defect, values)
            and (proof := prove_complete(certifier, products, vectors, candidate.solver)).holds
        ):
            verdict = replace(_certified(certifier, len(values)), gap_bound=proof.gap_bound)
            return replace(
                verdict, orthogonality=defect.estimate, singular_values=values, enriched=proof.enriched
            )
    return unconverged(certifier.problem, Failure("the vectors could not be certified"))


def _judge_orthonormal(certifier: Certifier, candidate: Candidate, vectors: np.ndarray) -> Verdict:
    known = candidate.beyond is not None
    values = (
        candidate.values if candidate.beyond is None else np.concatenate([candidate.values, candidate.beyond])
    )
    if np.any(candidate.values > certifier.problem.threshold):
        norm.tighten(certifier)
    defect = soundness.orthogonality(certifier, vectors)
    if not defect.holds:
        return unconverged(certifier.problem, Failure("the vectors could not be made orthonormal"))
    products = certifier.products()
    proof = prove_complete(certifier, products, vectors, candidate.solver)
    problem, count = certifier.problem, vectors.shape[1]
    if proof.blames_transpose and not problem.is_stored:
        return unconverged(problem, _WRONG_TRANSPOSE, is_final=True)
    all_null = not np.any(candidate.values > problem.threshold)
    # Probes cannot tell the side of a value that is very near ten times the threshold.
    crowded = not all_null or np.any(values[len(candidate.values) :] < 2 * problem.gap_threshold)
    if not (proof.holds or (crowded and (known or proof.solved))):
        return unconverged(problem, Failure("the certificate kept failing"))
    if proof.holds and all_null:
        if not soundness.is_paired(problem, vectors):
            return unconverged(problem, Failure("the real vectors could not be paired into complex ones"))
        if soundness.spans_null_vectors(certifier, products, vectors, defect):
            verdict = replace(_certified(certifier, count), gap_bound=proof.gap_bound)
            return replace(
                verdict, orthogonality=defect.estimate, singular_values=values, enriched=proof.enriched
            )
    most = count if proof.holds else problem.matrix.shape[1]
    if known or count == problem.matrix.shape[1]:
        # The error of an SVD can lift a zero far above a tight threshold.
        doubt = EPS * max(problem.matrix.shape) * problem.norm + products.entry_error(problem.norm)
        most = int(np.sum(values < max(1.01 * problem.gap_threshold, 2 * doubt)))
    bounds = int(np.sum(values <= min(problem.threshold / 10, norm.null_limit(problem, products)))), most
    return Verdict(
        "ambiguous",
        "no gap",
        bounds,
        candidate.accurate,
        singular_values=np.sort(values),
        enriched=proof.enriched,
    )
