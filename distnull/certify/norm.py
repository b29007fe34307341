"""Bounds ‖A‖₂ from both sides, since each half of the proof needs the side that is safe for it.

``norm`` is ‖Ax‖/‖x‖ for a good x, so it is never too high. ``norm_bound`` is never too low. It
starts as a crude bound, which is enough where the gap is wide. Every function is collective.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distnull.certify.certifier import Certifier
from distnull.certify.products import CheckedProducts, Product, summation_error
from distnull.certify.recurrence import Recurrence, normal_product
from distnull.linalg import blocks
from distnull.problem.problem import Problem

# These give the norm to about 1%, which is enough unless a singular value lies as near the threshold.
LEAST_STEPS = 12
MOST_STEPS = 80
_SETTLED = 1e-7
_PROBES = 8
_TIGHT = 1.002
_MOST_TIGHTENING_STEPS = 160

Watch = Callable[[Recurrence], bool]


def measure_norm(certifier: Certifier, start: np.ndarray, goes_on: Watch | None = None) -> None:
    """By Lanczos from one random vector: a few steps, and more for as long as ``goes_on`` says."""
    certifier.monitor.phase = "survey"
    products = certifier.products()
    norm = _lower_bound(certifier, products, _unchecked(certifier.problem, start).block, LEAST_STEPS, goes_on)
    certifier.problem = replace(certifier.problem, norm=norm, norm_bound=max(products.norm_bound, norm))
    if not norm > 0:
        tighten(certifier)


def tighten(certifier: Certifier) -> None:
    """Bring the bounds within 0.2% of each other, or as near as 160 steps get."""
    if certifier.norm_is_tight or certifier.problem.norm_bound <= _TIGHT * certifier.problem.norm:
        return
    products, least = certifier.products(), certifier.least_length(_PROBES)
    probes = certifier.gaussian(_PROBES)
    runs = Recurrence(certifier.monitor, normal_product(products, certifier.problem.norm_bound), probes)
    while True:
        for _ in range(4 + runs.steps // 4):
            runs.step()
        tops = np.array([runs.ritz_values(run)[-1] for run in range(_PROBES)])
        shifts = tops.max() * (1 + np.geomspace(1e-6, 16, 32))
        bound = _least_excluded(runs, shifts, least) ** 0.5
        if (
            certifier.comm.broadcast(bound <= _TIGHT * tops.max() ** 0.5)
            or runs.steps >= _MOST_TIGHTENING_STEPS
        ):
            break
    norm = certifier.problem.norm
    if tops.max() > 1.0001 * norm**2:
        best, steps = probes[:, [np.argmax(tops)]], min(runs.steps, MOST_STEPS)
        norm = max(norm, _lower_bound(certifier, products, best, steps))
    bound = max(min(certifier.problem.norm_bound, certifier.comm.max(bound)), norm)
    certifier.problem, certifier.norm_is_tight = replace(certifier.problem, norm=norm, norm_bound=bound), True


def null_limit(problem: Problem, products: CheckedProducts) -> float:
    """A unit vector that this matrix maps to at most this length is null for the user's matrix."""
    error = products.entry_error(problem.norm)
    return problem.rcond * (problem.norm - error) - error


def not_null_limit(problem: Problem, products: CheckedProducts) -> float:
    """A unit vector that this matrix maps to more than this length is not null for the user's matrix."""
    error = products.entry_error(problem.norm)
    return problem.rcond * (problem.norm_bound + error) + error


def gap_limit(problem: Problem, products: CheckedProducts) -> float:
    """A singular value of this matrix above this is at least ten times the threshold for the user's."""
    error = products.entry_error(problem.norm)
    return problem.gap_threshold / problem.norm * (problem.norm_bound + error) + error


def _least_excluded(runs: Recurrence, shifts: np.ndarray, least: float) -> float:
    """The lowest shift from which on an eigenvector would have to be almost orthogonal to the probes."""
    low, high = 0, len(shifts)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if runs.overlap_bound(shifts[middle], True) < least else (middle + 1, high)
    return float(shifts[low]) if low < len(shifts) else math.inf


def _unchecked(problem: Problem, block: np.ndarray) -> Product:
    """For one vector, whose block is a panel too."""
    image = np.empty_like(block)
    with problem.comm.profile.phase("products"):
        problem.matrix.normal(block, image)
    return Product(image, np.zeros(1))


def _lower_bound(
    certifier: Certifier,
    products: CheckedProducts,
    start: np.ndarray,
    least_steps: int,
    goes_on: Watch | None = None,
) -> float:
    run = Recurrence(certifier.monitor, lambda block: _unchecked(certifier.problem, block), start)
    # An error in x changes ‖Ax‖/‖x‖ only by its square, so single precision will do.
    kept = np.empty((len(start), MOST_STEPS), np.float32, "F")
    wanted = True
    while run.steps < MOST_STEPS and (wanted or run.steps < least_steps):
        kept[:, run.steps] = run.vectors[:, 0]
        run.step()
        wanted = wanted and goes_on is not None and goes_on(run)
    # Once a Ritz value has come again, its vector can cancel to noise. So take it as soon as it is there.
    goal = (1 - _SETTLED) * run.ritz_values(0)[-1]
    steps = 1 + bisect_left(range(1, run.steps), goal, key=lambda steps: run.ritz_values(0, steps)[-1])
    tops = blocks.times(kept[:, :steps], run.top_ritz_vector(0, steps).astype(np.float32)[:, None]).astype(
        float
    )
    image, lengths = products.times(tops), blocks.column_norms(certifier.comm, tops)
    sizes = (blocks.column_norms(certifier.comm, image.block) - image.errors) / np.where(
        lengths > 0, lengths, np.inf
    )
    return float(sizes.max() * (1 - summation_error(sum(certifier.problem.matrix.shape))))
