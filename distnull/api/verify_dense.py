"""Judges the span of given vectors in the memory of a dense basis. Every function is collective."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distnull.api.run import Run
from distnull.certify import norm, soundness
from distnull.certify.conditioning import Conditioned, condition
from distnull.estimates import quality
from distnull.problem.precision import Precision

DEPENDENT = "the vectors are linearly dependent, or so nearly that they are not provably independent"


class Finding(NamedTuple):
    """About the vectors themselves, whether or not any are missing."""

    fault: str = ""
    residual: float | None = None  # ‖AV‖₂ for an orthonormal basis of their span
    orthogonality: float | None = None  # as they were given
    risk: float = 0.0  # of random tests outside the run


def inspect_dense(run: Run, precision: Precision, weights: np.ndarray | None = None) -> Finding:
    """Of the run's basis, which is left nearly orthonormal. The arguments are those of ``condition``."""
    basis = run.search.basis
    conditioned, given = condition(run.certifier, basis.vectors, precision, weights)
    if not conditioned.is_independent:
        return Finding(DEPENDENT, None, given)
    basis.orthonormal = basis.count if conditioned.defect.holds else 0
    if run.problem.matrix.nnz == 0:
        return Finding("", 0.0, given)
    run.measure_norm()
    residual = quality.residual(run.problem, basis.vectors)
    return Finding(_fault(run, conditioned, residual), residual, given)


def _fault(run: Run, conditioned: Conditioned, residual: float) -> str:
    certifier, vectors, (defect, distance) = run.certifier, run.search.basis.vectors, conditioned
    if residual + distance * run.problem.norm_bound > 0.9 * run.problem.threshold:
        norm.tighten(certifier)
    problem, products = run.problem, certifier.products()
    longest = math.sqrt(1 + defect.bound + defect.roundoff)
    doubt = products.roundoff * math.sqrt(vectors.shape[1]) * longest + distance * problem.norm_bound
    is_above = (residual - doubt) / (longest + distance) > norm.not_null_limit(problem, products)
    if not is_above and soundness.spans_null_vectors(certifier, products, vectors, defect, distance=distance):
        return ""
    size, threshold = residual / problem.unit, problem.threshold / problem.unit
    if is_above:
        return f"‖AV‖ is {size:.2g}, above the threshold {threshold:.2g}"
    doubt /= problem.unit
    return f"‖AV‖ is {size:.2g} ± {doubt:.2g}, not provably below the threshold {threshold:.2g}"
