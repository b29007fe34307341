"""Proves that given values are A's smallest singular values, each to six digits or to the threshold.

The columns of AV bound them from above. They are bounds from below too, if ‖Au‖ ≥ t for every unit u outside
the span of V, at a level t that is the higher the more A couples that span to the rest. docs/smallest.md has
the argument. Every function is collective.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from distnull.certify import completeness, norm, soundness
from distnull.certify.candidate import Vectors
from distnull.certify.certifier import Certifier
from distnull.certify.products import UNDERFLOW, CheckedProducts, Product, summation_error
from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.linalg.norms import orthogonality_defect
from distnull.problem.problem import EPS, Problem

RELATIVE_ERROR = 1e-6
# Of each tolerance. The rest covers round-off in the scalar formulas of this file, and in the user's units.
_SHARE_USED = 0.999
_MOST_INVERSE_STEPS = 200
_MOST_POLYNOMIAL_STEPS = 50_000


class Inverse(Protocol):
    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        """z outside the span of V, and w ≈ Az, such that Aᵀw is near the block outside that span."""


@dataclass(frozen=True)
class SmallestCandidate:
    """The claim that the first ``count`` vectors belong to the smallest singular values.

    Those of a complex problem come in pairs v, iv. More vectors than ``count`` make the proof easier.
    """

    basis: Vectors
    count: int
    null_count: int  # leading vectors whose span is null; the others are Ritz vectors, in ascending order
    beyond: float = 0.0  # an estimate of the least singular value outside the basis
    inverse: Inverse | None = None


class SmallestVerdict(NamedTuple):
    status: str
    message: str
    values: np.ndarray  # ‖Av‖ of the vectors asked for
    failure_probability: float | None = None


class _Images(NamedTuple):
    """X, the computed AV for the vectors that are not null."""

    product: Product
    lengths: np.ndarray
    upper: np.ndarray  # entry j bounds the 2-norm of the exact AV's columns up to j
    shrinkage: np.ndarray  # ‖AVa‖² ≥ shrinkage[j] Σ(lengths a)², if a is zero before entry j


def certify_smallest(certifier: Certifier, candidate: SmallestCandidate) -> SmallestVerdict:
    """Reads ``certifier.problem`` and the candidate, and changes neither."""
    certifier.monitor.phase = "certify"
    values, doubt = _prove(certifier, candidate) if candidate.count else (np.zeros(0), "")
    if doubt:
        return SmallestVerdict("unverified", doubt, values)
    message = "each value is right to six digits or to the threshold, and none is missing"
    return SmallestVerdict("certified", message, values, certifier.failure_probability)


def after_unscaling(problem: Problem, verdict: SmallestVerdict) -> SmallestVerdict:
    """What still holds once the values are in the user's units, where they may overflow or be subnormal."""
    with np.errstate(over="ignore"):
        lost = np.abs(verdict.values / problem.unit * problem.unit - verdict.values)
    spare = (1 - _SHARE_USED) / 2 * np.maximum(RELATIVE_ERROR * verdict.values, problem.threshold)
    if verdict.status == "certified" and np.any(lost > spare):
        doubt = "a value is too large or too small for float64 to hold its digits; scale the matrix toward 1"
        return SmallestVerdict("unverified", doubt, verdict.values)
    return verdict


def _prove(certifier: Certifier, candidate: SmallestCandidate) -> tuple[np.ndarray, str]:
    """The values, and what could not be proved of them."""
    problem, products, vectors = certifier.problem, certifier.products(), candidate.basis.vectors.view()
    vectors.flags.writeable = False
    null, others = vectors[:, : candidate.null_count], vectors[:, candidate.null_count :]
    null_values, images = (
        soundness.image_norms(certifier, products, null),
        _measure(problem, products, others),
    )
    values = np.concatenate([null_values, images.lengths])[: candidate.count]
    defect = soundness.orthogonality(certifier, vectors)
    if len(values) < candidate.count or not (defect.holds and _is_paired(problem, vectors)):
        return values, "the vectors could not be made orthonormal"
    if not soundness.spans_null_vectors(certifier, products, null, defect, null_values):
        return values, "round-off keeps the smallest values from being proved within the threshold"
    null_norm = norm.null_limit(problem, products) if candidate.null_count else 0.0
    # The proof is closer than a plain product, whose round-off may exceed the threshold.
    values[: candidate.null_count] = np.minimum(null_values[: candidate.count], null_norm)
    wanted = images.lengths[: max(0, candidate.count - candidate.null_count)]
    if not len(wanted):
        return values, ""

    entry_error = products.entry_error(problem.norm)
    allowed = np.maximum(RELATIVE_ERROR * wanted, problem.rcond * (problem.norm - entry_error))
    allowed = _SHARE_USED * allowed - entry_error
    distortion = _distortion(certifier, null, others, defect)
    upper = np.hypot(null_norm, images.upper) / math.sqrt(1 - distortion)
    level = math.inf
    if np.all(upper[: len(wanted)] <= wanted + allowed):
        lower = (wanted - allowed) * math.sqrt(1 + distortion)
        level = _level(certifier, products, candidate, images, lower)
    if level == math.inf:
        return values, "the values could not be proved to six digits or to the threshold"
    is_clear = level == 0 or vectors.shape[1] == problem.matrix.shape[1]
    if is_clear or _nothing_below(certifier, products, candidate, level, float(upper[-1])):
        return values, ""
    return values, "it could not be proved that no smaller value is missing"


def _distortion(
    certifier: Certifier, null: np.ndarray, others: np.ndarray, defect: soundness.Orthogonality
) -> float:
    """Bounds the relative difference of ‖p + others a‖² from ‖p‖² + ‖a‖², for p in the span of ``null``.

    The ``defect`` of the whole basis would do, but its round-off grows with the nullity.
    """
    count, n = others.shape[1], certifier.problem.matrix.shape[1]
    across = float(np.linalg.norm(completeness.part_inside(certifier, null, others))) / defect.shortest
    return orthogonality_defect(certifier.comm, others) + 2 * count * summation_error(n + count) + 2 * across


def _is_paired(problem: Problem, vectors: np.ndarray) -> bool:
    if not problem.is_complex:
        return True
    columns = as_complex(vectors)
    return not problem.comm.any(not np.array_equal(1j * columns[:, ::2], columns[:, 1::2]))


def _measure(problem: Problem, products: CheckedProducts, vectors: np.ndarray) -> _Images:
    comm, count = problem.comm, vectors.shape[1]
    product = products.times(vectors) if count else Product(vectors, np.zeros(0))
    if np.any(product.errors > 1e-3 * RELATIVE_ERROR * blocks.column_norms(comm, product.block)):
        product = products.times(vectors, precise=True)
    gram = blocks.gram(comm, product.block)
    lengths, beside = np.sqrt(gram.diagonal()), np.triu(gram, 1)
    roundoff = 2 * count * summation_error(problem.matrix.shape[0])
    squares = np.maximum.accumulate(lengths**2) + np.sqrt(2 * np.cumsum(np.sum(beside**2, axis=0)))
    upper = np.sqrt(squares * (1 + roundoff)) + np.sqrt(np.cumsum(product.errors**2))
    divisors = np.maximum(lengths, UNDERFLOW)
    cosines = np.sqrt(2 * _sums_from(np.sum((beside / divisors / divisors[:, None]) ** 2, axis=1)))
    least = np.sqrt(np.maximum(0, 1 - cosines - roundoff)) - np.sqrt(
        _sums_from((product.errors / divisors) ** 2)
    )
    return _Images(product, lengths, upper, np.maximum(least, 0) ** 2)


def _sums_from(terms: np.ndarray) -> np.ndarray:
    return np.cumsum(terms[::-1])[::-1]


def _level(
    certifier: Certifier,
    products: CheckedProducts,
    candidate: SmallestCandidate,
    images: _Images,
    lower: np.ndarray,
) -> float:
    """The least t from which it follows that the singular values are at least ``lower``."""
    problem, comm, vectors = certifier.problem, certifier.comm, candidate.basis.vectors
    claimed = np.flatnonzero(lower > 0)
    if not len(claimed):
        return 0.0
    slack = images.shrinkage[claimed, None] * images.lengths**2 - lower[claimed, None] ** 2
    slack[np.arange(len(images.lengths)) < claimed[:, None]] = np.inf
    if not slack.min() > 0:
        return math.inf
    if vectors.shape[1] == problem.matrix.shape[1]:
        return 0.0

    def with_left_vectors(left: np.ndarray, precise: bool) -> tuple[float, np.ndarray]:
        """For any Y, column i of AV meets Au in at most (‖AV - Y‖ᵢ + ‖AᵀY outside V‖ᵢ / t) ‖Au‖."""
        rest, errors = products.transposed_times(left, precise)
        errors = errors + completeness.project_out(comm, vectors, rest)
        distances = blocks.column_norms(comm, images.product.block - left) + images.product.errors
        sizes = blocks.column_norms(comm, rest) + errors
        margin = 1 + summation_error(max(problem.matrix.shape) + len(sizes))
        level = _least_level(
            lower[claimed], 1 / slack, margin * distances, margin * sizes, problem.norm_bound
        )
        return comm.max(level), rest

    level, rest = with_left_vectors(images.product.block, precise=False)
    if level <= lower.max() + max(0.1 * (candidate.beyond - lower.max()), 0.1 * RELATIVE_ERROR * lower.max()):
        return level
    # Round-off in a vector leaves eps ‖A‖² in AᵀAv, which a left singular vector of its own does not have.
    correction = candidate.inverse.solve(rest, 1e-6)[1] if candidate.inverse else 0.0
    return min(level, with_left_vectors(images.product.block - correction, precise=True)[0])


def _least_level(
    lower: np.ndarray, weights: np.ndarray, distances: np.ndarray, sizes: np.ndarray, highest: float
) -> float:
    """By bisection, for Σᵢ weights[j, i] (distances[i] + sizes[i] / t)² ≤ 1 - (lower[j] / t)² for all j."""
    constant, linear, square = (weights @ terms for terms in (distances**2, distances * sizes, sizes**2))

    def suffices(level: float) -> bool:
        coupling = constant + (2 * linear + square / level) / level
        return bool(np.all(coupling <= _SHARE_USED * (1 - lower / level) * (1 + lower / level) - 4 * EPS))

    low, high = float(lower.max()), 2 * highest
    if not suffices(high):
        return math.inf
    for _ in range(50):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _nothing_below(
    certifier: Certifier, products: CheckedProducts, candidate: SmallestCandidate, level: float, top: float
) -> bool:
    """Test that ‖Au‖ > ``level`` for every unit u that is orthogonal to V. ``top`` bounds ‖AV‖₂."""
    vectors, problem = candidate.basis.vectors, certifier.problem
    gap = max((candidate.beyond / level) ** 2 - 1, RELATIVE_ERROR)
    if candidate.inverse is None:
        steps = min(100 + 30 * problem.norm / level / math.sqrt(max(gap, 1e-3)), _MOST_POLYNOMIAL_STEPS)
        multiply = completeness.restricted_product(certifier, products, vectors, level * top)
        ratios = completeness.overlaps(certifier, vectors, multiply, level**2, int(steps))
        return any(ratio < 1 for ratio in ratios)
    inverse = _CheckedInverse(certifier, products, candidate, level, top)
    # A solve's error counts in proportion to what is left of the probes, which start about this long.
    share = 0.03 * min(gap, 1)
    inverse.reduction = share / (50 * math.sqrt(problem.matrix.shape[1]))
    for ratio in completeness.overlaps(certifier, vectors, inverse, 1.0, _MOST_INVERSE_STEPS, above=True):
        if ratio < 1:
            return True
        inverse.reduction = max(inverse.reduction, min(share / ratio, 1e-4))
    return False


class _CheckedInverse:
    """t² times the inverse of AᵀA outside V, as an eigenvector u with an eigenvalue λ ≤ t² sees it.

    If x = Aᵀw + VC + r and w = Az + s, then uᵀx and λuᵀz differ by at most ‖r‖ + t‖s‖. The error of t²z is
    t²/λ times that. But the recurrence's weights fall at least as fast as 1/λ grows, so λ = t² is the worst.
    """

    def __init__(
        self,
        certifier: Certifier,
        products: CheckedProducts,
        candidate: SmallestCandidate,
        level: float,
        top: float,
    ) -> None:
        assert candidate.inverse is not None
        self._certifier, self._products, self._level, self._top = certifier, products, level, top
        self._vectors, self._inverse, self._is_first = candidate.basis.vectors, candidate.inverse, True
        self.reduction = 0.0

    def __call__(self, block: np.ndarray) -> Product:
        comm = self._certifier.comm
        solution, dual = self._inverse.solve(block.copy(order="F"), self.reduction)
        errors, roundoff = self._mismatch(block, solution, dual, precise=False)
        if roundoff.max() > self.reduction:
            errors, roundoff = self._mismatch(block, solution, dual, precise=True)
        lengths = blocks.column_norms(comm, solution)
        inside = completeness.part_inside(
            self._certifier, self._vectors, solution / np.maximum(lengths, 1e-140)
        )
        errors += roundoff + (2 * self._level * self._top * inside + EPS * self._level**2) * lengths
        image = self._level**2 * solution
        # The weights fall that fast only if the first diagonal entry of T is not negative.
        if self._is_first and comm.sum(np.einsum("ij,ij->j", block, image)).min() < 0:
            errors[:] = np.inf
        self._is_first = False
        return Product(image, errors)

    def _mismatch(
        self, block: np.ndarray, solution: np.ndarray, dual: np.ndarray, precise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """‖r‖ + t‖s‖ for each column, and a bound on its round-off."""
        comm = self._certifier.comm
        image, back = self._products.times(solution, precise), self._products.transposed_times(dual, precise)
        rest = np.asfortranarray(block - back.block)
        roundoff = completeness.project_out(comm, self._vectors, rest) + back.errors
        sizes = blocks.column_norms(comm, rest) + self._level * blocks.column_norms(comm, dual - image.block)
        return sizes, roundoff + self._level * image.errors
