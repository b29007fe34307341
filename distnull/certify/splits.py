"""Judges solutions and projections by products with A. docs/least-squares.md has the proof. Collective.

Write B for A or for Aᵀ. A split of a block G is G = Z + BW + R, where BᵀZ and R are small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from distnull.certify import norm, soundness
from distnull.certify.certifier import Certifier
from distnull.certify.products import UNDERFLOW, CheckedProducts, Product, summation_error
from distnull.certify.verdict import Verdict
from distnull.linalg import blocks
from distnull.linalg.norms import block_norm
from distnull.problem.problem import EPS, Problem

_PROBE_COUNTS = (8, 32, 128)
_BATCH = 16
# A backward error need not be below this many times the round-off of a product.
_LEAST_BACKWARD_ERROR = 64
# Relative to x. No further work is done to remove a smaller error, or to show that it is unavoidable.
_HARMLESS_ERROR = 1e-6
# What the terms for underflow can add up to, for vectors of unit size.
_NEGLIGIBLE = 1e10 * UNDERFLOW


class Split(NamedTuple):
    """The claim that a block is ``rest`` + B ``weights``, and that Bᵀ maps ``rest`` to zero."""

    rest: np.ndarray
    weights: np.ndarray


class Splitter(Protocol):
    basis: np.ndarray | None  # of the null space of A, if one has been certified

    def split(self, block: np.ndarray, transposed: bool, goal: float, negligible: float) -> Split:
        """B is Aᵀ if ``transposed``. ‖Bᵀ rest‖ need not fall below ``goal``, nor ‖R‖ below ``negligible``.

        Both are relative to the length of a column.
        """


class LeastSquares(NamedTuple):
    """The claim that b = Bx + s with Bᵀs = 0, which makes x a solution, and x = Bᵀy, the shortest."""

    x: np.ndarray
    s: np.ndarray
    y: np.ndarray | None  # None claims instead that x is orthogonal to the certified basis, where B is A


class Gap(NamedTuple):
    """Of the user's matrix: null singular values are at most ``below``, and the others at least ``above``."""

    below: float
    above: float


class Findings(NamedTuple):
    """For each column: whether it passed, and a bound on its distance from the exact answer."""

    holds: np.ndarray
    errors: np.ndarray

    @classmethod
    def failed(cls, block: np.ndarray) -> Findings:
        return cls(np.zeros(block.shape[1], bool), np.full(block.shape[1], math.inf))


def prove_gap(certifier: Certifier, splitter: Splitter) -> Gap | None:
    """None unless the gap reaches from τ to 10τ."""
    products, n = certifier.products(), certifier.problem.matrix.shape[1]
    for count in _PROBE_COUNTS:
        probes, least = _probes(certifier, count)
        image, length, rest = _measure_split(certifier, products, splitter, probes, least)
        low, high = _excluded_interval(image, length, least - rest)
        if certifier.problem.gap_threshold < high <= norm.gap_limit(certifier.problem, products):
            norm.tighten(certifier)
        problem = certifier.problem
        if low <= norm.null_limit(problem, products) and high > norm.gap_limit(problem, products):
            return Gap(low + products.entry_error(problem.norm), _above(problem, products, high))
        # With more probes the least length, over √r, rises toward 1.
        bound = image / max(problem.threshold, UNDERFLOW) + problem.gap_threshold * length + rest
        room = certifier.memory.spare() * certifier.comm.size
        if (
            probes.shape[1] == n
            or not bound < math.sqrt(_PROBE_COUNTS[-1])
            or 256 * count * sum(problem.matrix.shape) > room
        ):
            break
    return None


def gap_of_basis(certifier: Certifier, basis: np.ndarray, verdict: Verdict) -> Gap:
    """Of a certified basis. ``below`` also bounds ‖Av‖ for every unit vector v in its span."""
    assert verdict.status == "certified"
    problem, products, count = certifier.problem, certifier.products(), basis.shape[1]
    size, allowed = 0.0, 0.01 * problem.threshold / math.sqrt(max(1, count))
    for start in range(0, count, _BATCH):
        certifier.monitor.pause()
        image = _within(products.times, basis[:, start : start + _BATCH], allowed)
        size = math.hypot(size, *(blocks.column_norms(certifier.comm, image.block) + image.errors))
    size *= 1 + 4 * summation_error(max(problem.matrix.shape) + count)
    below = size / soundness.orthogonality(certifier, basis).shortest + products.entry_error(problem.norm)
    return Gap(min(below, problem.threshold), _above(problem, products, verdict.gap_bound))


def _above(problem: Problem, products: CheckedProducts, bound: float) -> float:
    """For the user's matrix, from a bound for ours, once the gap is proved."""
    ours = max(norm.gap_limit(problem, products), min(bound, problem.norm_bound))
    return ours - products.entry_error(problem.norm)


def _probes(certifier: Certifier, count: int) -> tuple[np.ndarray, float]:
    """G, and the least ‖Gᵀv‖ of the singular vectors on the two sides of the threshold: a test for each."""
    matrix = certifier.problem.matrix
    if matrix.shape[1] <= 2 * count:
        first = int(matrix.column_offsets[certifier.comm.rank])
        return np.eye(matrix.local_shape[1], matrix.shape[1], first, order="F"), 1.0
    return certifier.gaussian(count), min(certifier.least_length(count) for _ in range(2))


def _measure_split(
    certifier: Certifier, products: CheckedProducts, splitter: Splitter, probes: np.ndarray, least: float
) -> tuple[float, float, float]:
    """Bounds on ‖AZ‖₂, ‖W‖₂ and ‖R‖₂ in G = Z + AᵀW + R."""
    problem, comm = certifier.problem, certifier.comm
    count, size = probes.shape[1], float(np.linalg.norm(blocks.column_norms(comm, probes)))
    allowed = problem.threshold * least
    goal = min(problem.accuracy, allowed) / (4 * size)
    null, dual = splitter.split(probes.copy("F"), True, goal, 0.05 * least / size)
    if not _are_moderate(certifier, null, dual):
        return math.inf, math.inf, math.inf
    certifier.monitor.phase = "certify"
    certifier.monitor.spend(count)
    image = _within(products.times, null, 0.1 * allowed / math.sqrt(count))
    back = _within(products.transposed_times, dual, 0.1 * least / math.sqrt(count))
    # An operator's round-off is known only by its size, and grows with Z.
    unseen = 0.0 if problem.is_stored else products.entry_error(problem.norm) * block_norm(comm, null)
    outside = probes - null
    rest = outside - back.block
    roundoff = EPS * float(np.linalg.norm(blocks.column_norms(comm, outside)))
    slack = 1 + 2 * count * summation_error(max(problem.matrix.shape) + count)
    return (
        slack * (block_norm(comm, image.block) + image.error + unseen),
        slack * block_norm(comm, dual),
        slack * (block_norm(comm, rest) + back.error + roundoff),
    )


def _excluded_interval(image: float, length: float, room: float) -> tuple[float, float]:
    """The σ for which image/σ + σ length < room. It is empty, with low above high, if there are none."""
    room *= 1 - 1e-6
    if not (room > 0 and room**2 > 4 * image * length):
        return math.inf, 0.0
    half_sum = (room + math.sqrt(room**2 - 4 * image * length)) / 2
    return image / half_sum, half_sum / length if length else math.inf


def _within(
    multiply: Callable[[np.ndarray, bool], Product], block: np.ndarray, errors: np.ndarray | float
) -> Product:
    """The precise product, if the plain one may have larger ``errors`` than these."""
    product = multiply(block, False)
    return multiply(block, True) if np.any(product.errors > errors + _NEGLIGIBLE) else product


def _are_moderate(certifier: Certifier, *given: np.ndarray) -> bool:
    """A solver that divides by round-off can return what would overflow in a norm."""
    return not certifier.comm.any(not all(np.abs(block).max(initial=0) < 1e100 for block in given))


class Judge:
    """Checks vectors, once the ``gap`` is proved."""

    def __init__(self, certifier: Certifier, gap: Gap, splitter: Splitter) -> None:
        self._certifier, self.gap, self._splitter = certifier, gap, splitter
        self._products, problem = certifier.products(), certifier.problem
        self._norm, self._entry_error = problem.norm, self._products.entry_error(problem.norm)
        self._slack = 1 + 4 * summation_error(max(problem.matrix.shape) + 4)
        self.backward_error = max(2 * problem.rcond, _LEAST_BACKWARD_ERROR * problem.product_roundoff)
        self.is_stored = problem.is_stored
        # The smallest singular value above the threshold is at most this.
        self._gap_ceiling = max(gap.above, problem.norm_bound)

    def solution(self, block: np.ndarray, claim: LeastSquares, transposed: bool) -> Findings:
        """Of x as B⁺ ``block``."""
        x, s, y = claim
        if not _are_moderate(self._certifier, *(part for part in claim if part is not None)):
            return Findings.failed(block)
        self._certifier.monitor.spend(2 * block.shape[1])
        allowed = self.backward_error * (self._norm * self._sizes(x) + self._sizes(block))
        # The entries of the block may have been rounded to float64.
        mismatch = self._distance(block - s, x, transposed, allowed) + EPS * self._sizes(block)
        most_slope = self.backward_error * self._norm * self._sizes(s)
        harmless = _HARMLESS_ERROR * self.gap.above**2 * self._sizes(x)
        slope = self._distance(None, s, not transposed, np.minimum(most_slope, harmless))
        if y is None:
            assert not transposed
            null_part, is_shortest = self._null_part_by_basis(x)
        else:
            null_part, is_shortest = self._null_part(x, y, not transposed, self._sizes(x))
        holds = (mismatch <= allowed + _NEGLIGIBLE) & (slope <= most_slope + _NEGLIGIBLE) & is_shortest
        return Findings(holds, (mismatch + slope / self.gap.above) / self.gap.above + null_part)

    def projection(self, block: np.ndarray, claim: Split) -> Findings:
        """Of ``claim.rest`` as the block's part in the null space of A."""
        if not _are_moderate(self._certifier, *claim):
            return Findings.failed(block)
        self._certifier.monitor.spend(block.shape[1])
        sizes = self._sizes(block)
        allowed = self.backward_error * self._norm * sizes
        image = self._distance(None, claim.rest, False, allowed)
        null_part, is_orthogonal = self._null_part(block - claim.rest, claim.weights, True, sizes)
        holds = (image <= allowed + _NEGLIGIBLE) & is_orthogonal
        return Findings(holds, image / self.gap.above + null_part + EPS * sizes)

    def projection_by_basis(self, block: np.ndarray) -> Findings:
        """Of VVᵀ ``block``, which needs no check of its own."""
        return Findings(np.ones(block.shape[1], bool), self._basis_error * self._sizes(block))

    @cached_property
    def _basis_error(self) -> float:
        """‖P - VVᵀ‖₂, by the sine of the angle between the two spans, and the round-off in applying it."""
        basis = self._splitter.basis
        assert basis is not None
        if not basis.shape[1]:
            return 0.0
        defect = soundness.orthogonality(self._certifier, basis)
        return self.gap.below / self.gap.above + defect.bound + 2 * defect.roundoff

    def _null_part_by_basis(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A bound on ‖Px‖, and whether Vᵀx is little of x."""
        assert self._splitter.basis is not None
        inside = np.linalg.norm(blocks.inner(self._certifier.comm, self._splitter.basis, x), axis=0)
        sizes = self._sizes(x)
        bound = 2 * inside + self._slack * self._basis_error * sizes + _NEGLIGIBLE
        return bound, inside <= self.backward_error * sizes + _NEGLIGIBLE

    def _null_part(
        self, block: np.ndarray, weights: np.ndarray, transposed: bool, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A bound on what of the block is outside the range of B, and whether that is little of ``sizes``."""
        bound = self._outside_range(block, weights, transposed)
        shares = (bound - _NEGLIGIBLE) / np.maximum(sizes, UNDERFLOW)
        in_doubt = (shares > self._null_share()) & (shares <= self._turn(self.gap.above))
        if in_doubt.any():
            self._lower_gap_ceiling(weights[:, [np.argmax(in_doubt * shares)]], not transposed)
        return bound, shares <= self._null_share()

    def _null_share(self) -> float:
        """How much of an answer may lie on the wrong side. A poor lower bound on the gap is no excuse."""
        return min(self._turn(self.gap.above), max(self._turn(self._gap_ceiling), _HARMLESS_ERROR))

    def _turn(self, singular_value: float) -> float:
        """How far the backward error can turn the singular vector of that value into the null space."""
        return min(0.5, 2 * self.backward_error * self._norm / singular_value)

    def _lower_gap_ceiling(self, vector: np.ndarray, transposed: bool) -> None:
        """By the vector's part u in the range of B: Bᵀ stretches that by at least the singular value."""
        goal = self.backward_error * self._norm / 4
        rest, weights = self._splitter.split(vector.copy("F"), transposed, goal, 1e-3)
        if _are_moderate(self._certifier, rest, weights):
            part = vector - rest
            inside = self._sizes(part) / self._slack - self._outside_range(part, weights, transposed)
            if inside[0] > 0:
                image = self._distance(None, part, not transposed, self.gap.above * inside)
                self._gap_ceiling = min(self._gap_ceiling, float(image[0] / inside[0]))

    def _outside_range(self, block: np.ndarray, weights: np.ndarray, transposed: bool) -> np.ndarray:
        lengths = self._sizes(weights)
        distance = self._distance(block, weights, transposed, self.backward_error * self._norm * lengths)
        return self._slack * self.gap.below * lengths + distance

    def _distance(
        self, target: np.ndarray | None, block: np.ndarray, transposed: bool, allowed: np.ndarray
    ) -> np.ndarray:
        """Bounds on ‖target - B block‖ for the user's matrix. ``target`` may have been rounded once."""
        multiply = self._products.transposed_times if transposed else self._products.times
        image = _within(multiply, block, allowed / 4)
        errors = image.errors + self._entry_error * self._sizes(block)
        if target is None:
            return self._slack * (self._sizes(image.block) + errors)
        return self._slack * (self._sizes(target - image.block) + errors + EPS * self._sizes(target))

    def _sizes(self, block: np.ndarray) -> np.ndarray:
        return blocks.column_norms(self._certifier.comm, block)


def conclusion(judge: Judge, holds: np.ndarray) -> tuple[str, str]:
    """The status and the message, for vectors of which each ``holds`` or not."""
    if holds.all():
        return "certified", "the gap is proved, and the answer passed its checks against the matrix"
    remedy = "try the preconditioner factor" if judge.is_stored else "check that rmatvec is the exact adjoint"
    return (
        "unconverged",
        f"the gap is proved, but {np.sum(~holds)} of {len(holds)} vectors did not reach the backward error "
        f"{judge.backward_error:.2g}; {remedy}, or use a larger rcond",
    )
