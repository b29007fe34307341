"""Holds ``smallest_singular`` against the dense SVD, on the problems that are drawn for the null space."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.linalg as la

import distnull
from differential.judge import MAX_MATVECS, SVD_ERROR, Outcome, warnings_as_errors
from differential.problems import Problem, draw


def run(seed: int, comm: Any = None, large_share: float = 0.02) -> Outcome:
    """No gap is needed, so every problem counts as having one, unless round-off is near its threshold."""
    problem = draw(seed, large_share)
    k, options = _request(problem, np.random.default_rng([seed, 1]))
    form = type(problem.given).__name__.strip("_")
    description = f"{problem.structure} {problem.matrix.shape} {problem.given.dtype} {form} k={k} {options}"
    began = time.process_time()
    try:
        with warnings_as_errors():
            result = distnull.smallest_singular(
                problem.given, k, comm=comm, threads=1, max_matvecs=MAX_MATVECS, **options
            )
    except Exception as error:
        return Outcome(seed, description, "raised", repr(error), repr(error), False, False, 0.0)
    seconds, fault = time.process_time() - began, fault_in(problem, k, result, comm)
    is_single_operator = not hasattr(problem.given, "nnz") and problem.given.dtype in ("f4", "c8")
    is_provable = result.rcond > 30 * float(np.finfo(np.float32 if is_single_operator else float).eps)
    succeeded = result.status == "certified"
    return Outcome(seed, description, result.status, result.message, fault, is_provable, succeeded, seconds)


def _request(problem: Problem, rng: np.random.Generator) -> tuple[int, dict[str, Any]]:
    """k ends inside the null space, just above it, or anywhere."""
    options = {name: problem.options[name] for name in ("rcond", "seed", "psd", "left")}
    method, preconditioner = problem.options["method"], problem.options["preconditioner"]
    options["method"] = {"filter": "lanczos", "lanczos": "lanczos", "dense": "dense"}.get(method, "auto")
    options["preconditioner"] = preconditioner if preconditioner in ("none", "factor") else "auto"
    n, small = len(problem.values), int(np.sum(problem.values <= 1e-6 * problem.values.max()))
    k = rng.choice(
        [rng.integers(small + 1), small + 1, small + rng.integers(12), rng.integers(min(n, 200)) + 1]
    )
    return int(np.clip(k, 1, n)), options


def fault_in(problem: Problem, k: int, result: distnull.SingularValues, comm: Any = None) -> str:
    norm = problem.values.max() or 1
    truth, values = np.sort(problem.values)[: len(result.values)] / norm, result.values / norm
    vectors = np.vstack([result.vectors] if comm is None else comm.allgather(result.vectors))
    if vectors.shape != (len(problem.values), len(values)) or np.any(np.diff(values) < 0):
        return "the values are out of order, or do not match the vectors"
    if result.status != "unconverged" and len(values) != k:
        return f"there are {len(values)} values"
    if result.status != "certified":
        return ""
    allowed = np.maximum(1e-6 * values, result.rcond) + SVD_ERROR
    if np.any(wrong := np.abs(values - truth) > allowed):
        index = int(np.argmax(wrong))
        return f"value {index} is {values[index]:.9g} of the norm, not {truth[index]:.9g}"
    if result.failure_probability is None or result.failure_probability > 1e-10:
        return "the report contradicts its status"
    if la.norm(vectors.conj().T @ vectors - np.eye(k), 2) > 1e-10:
        return "the vectors are not orthonormal"
    lengths = la.norm(problem.matrix / norm @ vectors, axis=0)
    return "" if np.all(np.abs(lengths - values) <= allowed) else "a value is not its vector's ‖Av‖"
