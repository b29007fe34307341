"""Solves a drawn problem, and holds the answer against the dense SVD with code that the solver lacks."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import distnull
from differential.problems import Problem, draw

# The SVD's own error, relative to the norm.
SVD_ERROR = 4 * float(np.finfo(float).eps)
MAX_MATVECS = 500_000


@dataclass(frozen=True)
class Outcome:
    seed: int
    description: str
    status: str  # the result's, or "raised"
    message: str
    fault: str  # why the answer is wrong, or empty
    has_gap: bool  # of a factor 100 on both sides of the threshold
    succeeded: bool  # certified, and not by the last resort
    seconds: float


@contextmanager
def warnings_as_errors() -> Iterator[None]:
    """But for the two that drawn problems earn by design."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", distnull.UncertifiedWarning)
        warnings.simplefilter("ignore", distnull.ScalingWarning)
        yield


def run(seed: int, comm: Any = None, large_share: float = 0.02) -> Outcome:
    problem = draw(seed, large_share)
    form = type(problem.given).__name__.strip("_")
    description = f"{problem.structure} {problem.matrix.shape} {problem.given.dtype} {form} {problem.options}"
    began = time.process_time()
    try:
        with warnings_as_errors():
            result = distnull.null_space(
                problem.given, comm=comm, threads=1, max_matvecs=MAX_MATVECS, **problem.options
            )
    except Exception as error:
        return Outcome(seed, description, "raised", repr(error), repr(error), False, False, 0.0)
    seconds, threshold = time.process_time() - began, result.rcond * problem.values.max()
    has_gap = not np.any((problem.values > threshold / 100) & (problem.values < 100 * threshold))
    rescued = any("became dense" in note for note in result.notes)
    succeeded = result.status == "certified" and not rescued
    fault = fault_in(problem, result, comm)
    return Outcome(seed, description, result.status, result.message, fault, has_gap, succeeded, seconds)


def fault_in(problem: Problem, result: distnull.Result, comm: Any = None) -> str:
    norm = problem.values.max()
    values, rcond = problem.values / (norm or 1), result.rcond
    lower, upper = result.nullity_bounds
    if lower > np.sum(values <= rcond + SVD_ERROR) or upper < np.sum(values <= rcond - SVD_ERROR):
        return f"the nullity is {np.sum(values <= rcond)}, outside {result.nullity_bounds}"
    if result.status != "certified":
        return ""
    if np.any((values > rcond + SVD_ERROR) & (values < 10 * rcond - SVD_ERROR)):
        return "a singular value lies within a factor 10 above the threshold"
    if not lower == result.nullity == upper or not (result.failure_probability or 0) <= 1e-10:
        return "the report contradicts its status"
    if result.basis is None or not result.nullity:
        return ""
    parts = [result.basis] if comm is None else comm.allgather(result.basis)
    if sp.issparse(result.basis):
        sparse = sp.vstack(parts).toarray()
        if not np.array_equal(sparse[result.free_columns], np.eye(result.nullity)):
            return "the free rows are not the identity"
        basis, slack = la.qr(sparse, mode="economic")[0], SVD_ERROR * np.linalg.cond(sparse)
    else:
        basis, slack = np.vstack(parts), SVD_ERROR
    if la.norm(basis.conj().T @ basis - np.eye(result.nullity), 2) > 1e-10:
        return "the basis is not orthonormal"
    residual = la.norm(problem.matrix / (norm or 1) @ basis, 2)
    return "" if residual <= rcond + slack else f"‖AV‖/‖A‖ is {residual:.2g}"
