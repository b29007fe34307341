"""Holds lstsq, pinv and projector against the dense SVD, on the problems that null_space is tested on."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import scipy.linalg as la

import distnull
from differential.judge import Outcome
from differential.problems import Problem, draw

_EPS = float(np.finfo(float).eps)
_SVD_ERROR = 4 * _EPS
_MAX_MATVECS = 2_000_000


class Truth:
    """The SVD, cut at the threshold, of the matrix scaled to norm 1."""

    def __init__(self, problem: Problem, rcond: float) -> None:
        self.norm, self.rcond = problem.values.max() or 1.0, rcond
        self.matrix = problem.matrix.toarray() / self.norm
        left, self.values, right = la.svd(self.matrix, full_matrices=False, lapack_driver="gesvd")
        kept = self.values > rcond
        self.rows, self.gap = right[kept], self.values[kept].min(initial=1)
        self.inverse = self.rows.conj().T @ (left[:, kept] / self.values[kept]).conj().T

    @property
    def has_gap(self) -> bool:
        return not np.any((self.values > self.rcond / 100) & (self.values < 100 * self.rcond))

    @property
    def is_crowded(self) -> bool:
        return bool(
            np.any((self.values > self.rcond + _SVD_ERROR) & (self.values < 10 * self.rcond - _SVD_ERROR))
        )

    def sensitivity(self, b: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """How far each solution moves, for each unit by which the matrix changes."""
        matrix, inverse = (part.conj().T if adjoint else part for part in (self.matrix, self.inverse))
        x = inverse @ b
        return (_norms(x) + _norms(b) + _norms(b - matrix @ x) / self.gap) / self.gap


def run(seed: int, comm: Any = None) -> Outcome:
    problem, rng = draw(seed, large_share=0), np.random.default_rng([seed, 1])
    options = {name: value for name, value in problem.options.items() if name != "basis"}
    # The routes that need no basis would seldom get a turn beside the SVD of so small a matrix.
    if rng.random() < 0.3 and options["preconditioner"] != "ichol":
        options["method"] = "filter"
    function = str(rng.choice(["lstsq", "lstsq", "pinv", "projector"]))
    form = type(problem.given).__name__.strip("_")
    description = (
        f"{function} {problem.structure} {problem.matrix.shape} {problem.given.dtype} {form} {options}"
    )
    eps = np.finfo(np.float32 if problem.given.dtype in ("f4", "c8") else float).eps
    truth = Truth(problem, options["rcond"] or float(eps) * max(problem.matrix.shape))
    options.update(comm=comm, threads=1, max_matvecs=_MAX_MATVECS)
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", distnull.UncertifiedWarning)
            warnings.simplefilter("ignore", distnull.ScalingWarning)
            status, message, fault = _CHECKS[function](problem, truth, rng, options)
    except Exception as error:
        return Outcome(seed, description, "raised", repr(error), repr(error), False, False, 0.0)
    if status == "certified" and caught:
        status, message, fault = "unconverged", str(caught[0].message), ""
    elif status == "certified" and truth.is_crowded:
        fault = "a singular value lies within a factor 10 above the threshold"
    elif status != "certified" and not caught:
        fault = f"{status} with no warning"
    seconds = time.process_time() - began
    return Outcome(seed, description, status, message, fault, truth.has_gap, status == "certified", seconds)


def fault_in_solution(truth: Truth, b: np.ndarray, solution: distnull.Solution) -> str:
    if solution.status != "certified":
        return ""
    x = solution.x * truth.norm
    errors, doubt = _norms(x - truth.inverse @ b), 10 * _SVD_ERROR * truth.sensitivity(b)
    if np.any(errors > solution.error_bound * truth.norm + doubt):
        return f"the error {errors} is above its bound {solution.error_bound * truth.norm}"
    if solution.gap_bound and solution.gap_bound / truth.norm > truth.gap * (1 + truth.rcond) + _SVD_ERROR:
        return f"the gap {truth.gap} is below its bound {solution.gap_bound / truth.norm}"
    mismatch = np.abs(solution.residual_norm - _norms(b - truth.matrix @ x))
    if np.any(mismatch > _backward_error(truth) * (_norms(b) + _norms(x))):
        return "the residual norm is wrong"
    return _fault(errors, truth.sensitivity(b), truth)


def _check_lstsq(
    problem: Problem, truth: Truth, rng: np.random.Generator, options: dict[str, Any]
) -> tuple[str, str, str]:
    b = _vectors(rng, truth.matrix)
    solution = distnull.lstsq(problem.given, b, **options)
    return solution.status, solution.message, fault_in_solution(truth, b, solution)


def _check_pinv(
    problem: Problem, truth: Truth, rng: np.random.Generator, options: dict[str, Any]
) -> tuple[str, str, str]:
    inverse, fault = distnull.pinv(problem.given, **options), ""
    if inverse.status == "certified":
        b, c = _vectors(rng, truth.matrix), _vectors(rng, truth.matrix.conj().T)
        errors = _norms(truth.norm * (inverse @ b) - truth.inverse @ b)
        adjoint_errors = _norms(truth.norm * (inverse.H @ c) - truth.inverse.conj().T @ c)
        fault = _fault(errors, truth.sensitivity(b), truth)
        fault = fault or _fault(adjoint_errors, truth.sensitivity(c, adjoint=True), truth)
    inverse.close()
    return inverse.status, inverse.message, fault


def _check_projector(
    problem: Problem, truth: Truth, rng: np.random.Generator, options: dict[str, Any]
) -> tuple[str, str, str]:
    projector, fault = distnull.projector(problem.given, **options), ""
    if projector.status == "certified":
        g = _vectors(rng, truth.matrix.conj().T)
        errors = _norms(projector @ g - g + truth.rows.conj().T @ (truth.rows @ g))
        fault = _fault(errors, _norms(g) / truth.gap, truth)
    projector.close()
    return projector.status, projector.message, fault


def _vectors(rng: np.random.Generator, matrix: np.ndarray) -> np.ndarray:
    """In the space of the rows: in the range, near it, anywhere and zero."""
    (m, n), count = matrix.shape, int(rng.choice([1, 1, 2, 4, 11]))
    kind = 1j if rng.random() < 0.3 else 0
    inside, anywhere = (rng.standard_normal((size, count, 2)) @ [1, kind] for size in (n, m))
    weights = np.array([(1, 0), (1, 1e-9), (0, 1), (0, 1), (0, 0)])[rng.integers(5, size=count)]
    return (matrix @ inside * weights[:, 0] + anywhere * weights[:, 1]) * 10 ** rng.uniform(-20, 20, count)


def _backward_error(truth: Truth) -> float:
    return max(2 * truth.rcond, 64 * _EPS)


def _fault(errors: np.ndarray, sensitivity: np.ndarray, truth: Truth) -> str:
    """No answer may be further off than a change of the matrix by the backward error explains."""
    allowed = 4 * _backward_error(truth) * sensitivity
    return f"the error {errors} is above {allowed}" if np.any(errors > allowed) else ""


def _norms(block: np.ndarray) -> np.ndarray:
    return np.linalg.norm(block, axis=0)


_CHECKS = {"lstsq": _check_lstsq, "pinv": _check_pinv, "projector": _check_projector}
