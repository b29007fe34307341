"""Estimates the smallest nonzero singular value of A, from above. Every function is collective."""

from __future__ import annotations

import math

import numpy as np

from distnull.certify.candidate import DualSolver
from distnull.certify.norm import LEAST_STEPS, MOST_STEPS
from distnull.certify.recurrence import Recurrence
from distnull.linalg import blocks, qr
from distnull.linalg.matrix import Matrix
from distnull.operators.filter import Filter, Unusable
from distnull.problem.problem import Problem

_WIDTH = 8
# Once conjugate gradients have gained this much, the lowest Ritz value shows the gap.
_TOLERANCE = 1e-5
_VISIBLE = 0.04
_APART = 2


class GapWatch:
    """Follows the Lanczos run that measures the norm, and keeps it going while the ``gap`` may yet show."""

    def __init__(self, problem: Problem) -> None:
        self.gap: float | None = None
        self._problem = problem
        self._residuals: dict[int, float] = {}

    def __call__(self, run: Recurrence) -> bool:
        if run.steps >= 8 and run.steps % 4:
            return True
        self._residuals[run.steps] = residual = self._problem.comm.broadcast(float(run.residuals(0.0)[0]))
        if residual <= _TOLERANCE:
            values = run.ritz_values(0)
            floor = max(min(10 * self._problem.rcond, 1) ** 2, 1e-14) * values[-1]
            self.gap = float(values[values >= floor].min(initial=math.inf)) ** 0.5
            return False
        # It gives up if the gap would not show in time, even at one and a half times the recent rate.
        gain = min(1.0, residual / self._residuals.get(run.steps - 8, math.inf))
        return (
            run.steps < LEAST_STEPS or residual * gain ** (1.5 * (MOST_STEPS - run.steps) / 8) <= _TOLERANCE
        )


def trusted(gap: float | None, norm: float) -> float | None:
    """A ``GapWatch``'s gap, unless it is so small that its run could have missed smaller values."""
    return gap if gap and gap >= _VISIBLE * norm else None


def estimate_gap(
    matrix: Matrix,
    basis: np.ndarray,
    solver: DualSolver,
    enriched: np.ndarray,
    seen: float | None,
    steps: int,
) -> float | None:
    """By preconditioned Rayleigh-Ritz steps from the certificate's iterate, unless they confirm ``seen``."""
    if basis.shape[1] == matrix.shape[1]:
        return None
    values, vectors = _lowest_pairs(matrix, basis, enriched)
    if not len(values) or (seen is not None and seen <= 1.01 * values[0]):
        return seen
    for taken in range(steps):
        # After two solves with A, values that lie well apart are those of the lowest modes.
        if solver.power + taken >= 2 and _APART * values[0] < values[-1]:
            break
        images = matrix.times(vectors)
        if solver.power == 2:
            images = matrix.transposed_times(images)
        rest = images - vectors * values**solver.power
        blocks.project_out(matrix.comm, basis, rest)
        step, _ = solver.solve(rest, 0.1)
        before, (values, vectors) = values[0], _lowest_pairs(matrix, basis, np.hstack([vectors, step]))
        if not len(values) or values[0] > 0.85 * before:
            # Dropping nearly dependent directions can make a step worse than the last.
            return float(values.min(initial=before))
    return float(values[0])


def rough_gap(matrix: Matrix, null_filter: Filter, probes: np.ndarray) -> float | None:
    """By inverse iteration in the range of Aᵀ, which needs no basis. Scaling can make it too high."""
    block = matrix.transposed_times(matrix.times(probes))
    try:
        for _ in range(3):
            block = null_filter.solve(block / blocks.column_norms(matrix.comm, block), 0.01)[0]
            null_part = block.copy(order="F")
            null_filter.apply(null_part, 1e-8)
            block -= null_part
    except Unusable:
        return None
    return float(np.min(matrix.image_norms(block) / blocks.column_norms(matrix.comm, block)))


def _lowest_pairs(matrix: Matrix, basis: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    comm = matrix.comm
    block = np.asfortranarray(block / np.maximum(blocks.column_norms(comm, block), 1e-300))
    block = block[:, : qr.orthonormalize(comm, block, 1e-7, basis).rank]
    values, rotation = qr.right_singular_pairs(comm, matrix.times(block))
    return values[:_WIDTH], blocks.times(block, rotation[:, :_WIDTH])
