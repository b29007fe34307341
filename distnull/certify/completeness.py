"""The second half of the proof: no singular value up to t, ten times the threshold, is missing from V.

Suppose one were. Then some unit vector u, orthogonal to V, has ‖Au‖ ≤ t. Draw a Gaussian G and find, by any
means, W with G = V C + AᵀW + R. Then ‖Gᵀu‖ ≤ t‖W‖ + ‖R‖, which is too short for a Gaussian vector.
Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from distnull.certify import norm
from distnull.certify.candidate import DualSolver
from distnull.certify.certifier import Certifier
from distnull.certify.products import CheckedProducts, Product, summation_error
from distnull.certify.recurrence import Recurrence, normal_product
from distnull.linalg import blocks, qr
from distnull.linalg.norms import (
    block_norm,
)
from distnull.parallel.comm import Communicator
from distnull.problem.problem import EPS, Problem

_PROBE_COUNTS = (16, 64, 256, 1024)
_MAX_ROUNDS = 30
_POLYNOMIAL_PROBES = 8
_POLYNOMIAL_STEPS = 400


@dataclass(frozen=True)
class Proof:
    holds: bool
    solved: bool  # whether R is small; if so, only singular values near t can stand in the way
    enriched: np.ndarray  # vectors rich in the smallest singular directions outside V
    blames_transpose: bool = False  # whether the error of Aᵀ alone is too large for any proof
    gap_bound: float = 0.0  # of ‖Au‖ from below; the same test excludes every smaller t


@dataclass(frozen=True)
class _Decomposition:
    enriched: np.ndarray
    dual_norm: float  # ‖W‖₂
    rest: float  # ‖R‖₂, as computed
    error: float  # of that


def prove_complete(
    certifier: Certifier, products: CheckedProducts, vectors: np.ndarray, solver: DualSolver
) -> Proof:
    """Test that A has no more singular values up to ten times the threshold than V has columns."""
    n = certifier.problem.matrix.shape[1]
    if vectors.shape[1] == n:
        return Proof(True, True, blocks.empty(certifier.problem.matrix.local_shape[1], 0))
    for count in _PROBE_COUNTS:
        probes, typical, least = _probes(certifier, count)
        parts = _decompose(certifier.comm, products, vectors, solver, probes, typical)
        solved = parts.rest < 0.1 * typical
        if solved and not _bound(certifier.problem, products, parts) < least:
            norm.tighten(certifier)
        bound = _bound(certifier.problem, products, parts)
        holds, blamed = bound < least, solved and parts.error > 0.5 * least
        if (
            not holds
            and solved
            and count == _PROBE_COUNTS[0] < n / 2
            and _is_well_conditioned(certifier.problem, vectors.shape[1], parts)
        ):
            holds = _polynomial_proof(certifier, products, vectors)
        # With more probes the bound, over √r, falls toward t/σ.
        promising = solved and probes.shape[1] < n and bound < math.sqrt(_PROBE_COUNTS[-1])
        if holds or not promising or not _affordable(certifier, 8 * count):
            break
    slack = 1 + 4 * _PROBE_COUNTS[-1] * summation_error(max(certifier.problem.matrix.shape))
    gap = (least / slack - parts.rest - parts.error) / parts.dual_norm if parts.dual_norm else 0.0
    return Proof(holds, solved and (holds or not blamed), parts.enriched, blamed and not holds, gap)


def _probes(certifier: Certifier, count: int) -> tuple[np.ndarray, float, float]:
    """G, the typical ‖Gᵀu‖, and the least. With few columns, G = I leaves nothing to chance."""
    matrix = certifier.problem.matrix
    n = matrix.shape[1]
    if n <= 2 * count:
        return (
            np.eye(matrix.local_shape[1], n, int(matrix.column_offsets[certifier.comm.rank]), order="F"),
            1.0,
            1.0,
        )
    least = certifier.least_length(count)
    return certifier.gaussian(count), math.sqrt(count), least


def _bound(problem: Problem, products: CheckedProducts, parts: _Decomposition) -> float:
    """On ‖Gᵀu‖. The last factor covers round-off in the norms."""
    bound = norm.gap_limit(problem, products) * parts.dual_norm + parts.rest + parts.error
    return bound * (1 + 2 * _PROBE_COUNTS[-1] * summation_error(max(problem.matrix.shape)))


def _decompose(
    comm: Communicator,
    products: CheckedProducts,
    vectors: np.ndarray,
    solver: DualSolver,
    target: np.ndarray,
    typical: float,
) -> _Decomposition:
    """``target`` comes as G, and is overwritten."""
    error = float(np.linalg.norm(project_out(comm, vectors, target)))
    enriched = np.zeros_like(target)
    dual: np.ndarray | None = None
    rest, sizes, goal = target.copy("F"), [_norm(comm, target)], 0.02 * typical
    product_error = 0.0
    while sizes[-1] > goal and len(sizes) <= _MAX_ROUNDS and (len(sizes) < 4 or sizes[-1] < 0.8 * sizes[-2]):
        step, dual_step = solver.solve(rest, 0.2 * goal / sizes[-1])
        # At a tiny rcond, a solver may divide by round-off. Such a W proves nothing, and would overflow.
        if not blocks.column_norms(comm, dual_step).max() < 1e100:
            break
        enriched += step
        dual = np.asfortranarray(dual_step) if dual is None else dual + dual_step
        image = products.transposed_times(dual)
        if image.error > goal:
            image = products.transposed_times(dual, precise=True)
        rest, product_error = target - image.block, image.error
        sizes.append(_norm(comm, rest))
    dual_norm = 0.0 if dual is None else _norm(comm, dual)
    return _Decomposition(enriched[:, : _PROBE_COUNTS[0]], dual_norm, sizes[-1], error + product_error)


def project_out(comm: Communicator, vectors: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Subtract V C, which u does not see. Returns a bound on each column's round-off, which it may."""
    count, sizes = vectors.shape[1], blocks.column_norms(comm, block)
    coefficients = blocks.project_out(comm, vectors, block)
    subtracted = math.sqrt(2 * count) * np.linalg.norm(coefficients, axis=0)
    return summation_error(count + 2) * (sizes + subtracted)


def _is_well_conditioned(problem: Problem, found: int, parts: _Decomposition) -> bool:
    """Whether the polynomial proof has a hope: its degree grows as ‖A‖/σ."""
    rest = problem.matrix.shape[1] - found
    return problem.norm * parts.dual_norm / (math.sqrt(rest) + 4) < _POLYNOMIAL_STEPS / 8


def _polynomial_proof(certifier: Certifier, products: CheckedProducts, vectors: np.ndarray) -> bool:
    """For a large matrix at a loose rcond, where t‖W‖ is too large because ‖W‖ grows as √n.

    By interlacing, u can be an eigenvector of AᵀA restricted to the complement of V. Lanczos there builds a
    polynomial that is at least 1 up to t² and tiny on the rest of the spectrum.
    """
    limit, norm_bound = norm.gap_limit(certifier.problem, products), certifier.problem.norm_bound
    multiply = restricted_product(certifier, products, vectors, limit * norm_bound)
    return any(ratio < 1 for ratio in overlaps(certifier, vectors, multiply, limit**2, _POLYNOMIAL_STEPS))


def restricted_product(
    certifier: Certifier, products: CheckedProducts, vectors: np.ndarray, coupling: float
) -> Callable[[np.ndarray], Product]:
    """AᵀA as u sees it. ``coupling`` bounds ‖Au‖‖AV‖₂."""
    unrestricted = normal_product(products, certifier.problem.norm_bound)

    def multiply(block: np.ndarray) -> Product:
        # A part p of the block inside the span of V meets u through (Au)ᵀ(Ap).
        image = unrestricted(block)
        return image._replace(errors=image.errors + 2 * coupling * part_inside(certifier, vectors, block))

    return multiply


def part_inside(certifier: Certifier, vectors: np.ndarray, block: np.ndarray) -> np.ndarray:
    """A bound on ‖Vᵀx‖ for each column x, whose length must be at most 1."""
    inside = np.linalg.norm(blocks.inner(certifier.comm, vectors, block), axis=0)
    return inside + math.sqrt(2 * vectors.shape[1]) * summation_error(certifier.problem.matrix.shape[1]) + EPS


def overlaps(
    certifier: Certifier,
    vectors: np.ndarray,
    multiply: Callable[[np.ndarray], Product],
    shift: float,
    most_steps: int,
    above: bool = False,
) -> Iterator[float]:
    """Ever closer bounds on ‖Gᵀu‖ over its least length, for an eigenvector u beyond ``shift`` and outside V.

    One below 1 shows that there is no such u. They end early once round-off or a Ritz value forbids that.
    """
    least = certifier.least_length(_POLYNOMIAL_PROBES)
    probes = certifier.gaussian(_POLYNOMIAL_PROBES)
    runs = Recurrence(
        certifier.monitor, multiply, probes, lambda block: project_out(certifier.comm, vectors, block)
    )
    while runs.steps < most_steps:
        for _ in range(1 + runs.steps // 8):
            runs.step()
        if not certifier.comm.max(runs.overlap_bound(shift, above, only_errors=True)) < least:
            return
        yield certifier.comm.max(runs.overlap_bound(shift, above)) / least


def _norm(comm: Communicator, block: np.ndarray) -> float:
    size = block_norm(comm, block)
    if size == math.inf:
        raise qr.NotFinite
    return size


def _affordable(certifier: Certifier, probes: int) -> bool:
    return 20 * probes * sum(certifier.problem.matrix.shape) < certifier.memory.spare() * certifier.comm.size
