"""Both halves of the proof with no dense basis, from a split of the columns into B and N free ones, F.

At most N: the singular values of A_B interlace A's, so it is enough that σ_min(A_B) is above t.

At least N: let ρ = ‖(I - Π)A_F‖₂, where Π projects on the range of A_B. The vectors x with x_F = c and
x_B = -A_B⁺A_F c fill N dimensions, and have ‖Ax‖ ≤ ρ‖c‖ ≤ ρ‖x‖. So it is enough that ρ is at most τ.

Every function is collective.
"""

from __future__ import annotations

import math

import numpy as np

from distnull.certify import norm
from distnull.certify.candidate import PivotSolver
from distnull.certify.certifier import Certifier
from distnull.certify.products import CheckedProducts, summation_error
from distnull.linalg import blocks
from distnull.linalg.norms import block_norm
from distnull.problem.problem import EPS, Problem

_PROBE_COUNTS = (8, 32, 128)
_MAX_CORRECTIONS = 3


def free_mask(problem: Problem, free_columns: np.ndarray) -> np.ndarray:
    """Which of this rank's rows of a block are free. A complex column is two real ones."""
    parts = problem.parts
    first, stop = problem.matrix.column_offsets[problem.comm.rank : problem.comm.rank + 2] // parts
    mask = np.zeros(stop - first, bool)
    mask[free_columns[(free_columns >= first) & (free_columns < stop)] - first] = True
    return np.repeat(mask, parts)


def others_are_independent(
    certifier: Certifier, products: CheckedProducts, solver: PivotSolver, free: np.ndarray
) -> bool:
    """Whether σ_min(A_B) > t.

    If not, a unit u that is zero on F has ‖Au‖ ≤ t. With G = AᵀW + R on B, ‖Gᵀu‖ ≤ t‖W‖ + ‖R‖.
    """
    for count in _PROBE_COUNTS:
        least = certifier.least_length(count)
        probes = certifier.gaussian(count)
        probes[free] = 0
        dual, rest, size, error = None, probes.copy("F"), math.inf, 0.0
        for _ in range(_MAX_CORRECTIONS):
            certifier.monitor.spend(count)
            step = solver.solve_pivots_transposed(rest)
            dual = step if dual is None else dual + step
            image = products.transposed_times(dual)
            if image.error > 0.1 * least:
                image = products.transposed_times(dual, precise=True)
            rest = probes - image.block
            rest[free] = 0
            size, error = block_norm(certifier.comm, rest), image.error
            if not size > 0.1 * least:
                break
        assert dual is not None
        length = block_norm(certifier.comm, dual)
        too_crude = (
            certifier.problem.gap_threshold * length
            < least
            <= norm.gap_limit(certifier.problem, products) * length
        )
        if too_crude and count == _PROBE_COUNTS[-1]:
            norm.tighten(certifier)
        if (norm.gap_limit(certifier.problem, products) * length + size + error) * _slack(
            certifier.problem, count
        ) < least:
            return True
        # With more probes the least length, over √r, rises toward 1.
        if not certifier.problem.gap_threshold * length + size < 2 * math.sqrt(count) or not _affordable(
            certifier, 4 * count
        ):
            break
    return False


def dependence_bound(
    certifier: Certifier, products: CheckedProducts, solver: PivotSolver, free: np.ndarray
) -> float:
    """A bound on ρ, which is at most ``norm.null_limit`` if that could be shown.

    With u the top right singular vector of (I - Π)A_F, any X that is Gaussian G on F has ‖AX‖ ≥ ρ‖Gᵀu‖. X is
    kept as a sum of terms, since rounding it to one would alone leave too large a residual.
    """
    limit, bound = norm.null_limit(certifier.problem, products), math.inf
    for count in _PROBE_COUNTS:
        least = certifier.least_length(count) / _slack(certifier.problem, count)
        probes = certifier.gaussian(count)
        probes[~free] = 0
        certifier.monitor.spend(count)
        first = probes - _correction(solver, certifier.problem.matrix.times(probes), free)
        rough = products.roundoff * float(np.linalg.norm(blocks.column_norms(certifier.comm, first)))
        image = products.times(first, precise=not rough < 0.3 * limit * least)
        residual, error = image.block, image.error
        size = block_norm(certifier.comm, residual)
        for _ in range(_MAX_CORRECTIONS):
            if not size + error > limit * least:
                break
            certifier.monitor.spend(count)
            image = products.times(_correction(solver, residual.copy("F"), free))
            residual -= image.block
            before, size = size, block_norm(certifier.comm, residual)
            error += image.error + EPS * math.sqrt(count) * size
            if size > before / 2:
                break
        bound = (size + error) / least
        if not limit < bound < 2 * limit * math.sqrt(count) / least or not _affordable(certifier, 4 * count):
            break
    return bound


def _correction(solver: PivotSolver, residual: np.ndarray, free: np.ndarray) -> np.ndarray:
    """May overwrite ``residual``."""
    correction = solver.solve_pivots(residual)
    correction[free] = 0
    return correction


def _slack(problem: Problem, count: int) -> float:
    """Covers the round-off in a norm."""
    return 1 + 2 * count * summation_error(max(problem.matrix.shape) + count)


def _affordable(certifier: Certifier, probes: int) -> bool:
    """Rank 0 solves for whole vectors."""
    return 48 * probes * sum(certifier.problem.matrix.shape) < certifier.memory.spare()
