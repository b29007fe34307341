"""Checks an answer against the matrix and its known nullity. It shares no code with the solvers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.cases import Case

RIGHT = "right"


def check(case: Case, matrix: Any, report: dict[str, Any], path: Path) -> tuple[float | None, str]:
    """‖AV‖₂ over ‖A‖₂, if there is a basis, and the verdict."""
    status = report.get("status", "certified")
    if not case.has_gap:
        return None, RIGHT if status == "ambiguous" else f"WRONG: {status}, though there is no gap"
    if report["nullity"] != case.nullity:
        return None, f"WRONG: nullity {report['nullity']}"
    if status not in ("certified", "unverified"):
        return None, f"right nullity, {status}"
    if case.basis == "none":
        return None, RIGHT
    basis = sp.load_npz(path).tocsr() if case.basis == "sparse" else np.load(path, mmap_mode="r")
    if basis.shape != (matrix.shape[1], case.nullity):
        return None, f"WRONG: a basis of shape {basis.shape}"
    if not (_holds_identity(basis) if case.basis == "sparse" else _is_orthonormal(basis)):
        return None, f"WRONG: the basis is not {case.basis}"
    identity = sp.identity(matrix.shape[1], format="csr")
    residual = _norm(matrix, basis, steps=2) / _norm(matrix, identity, steps=15)
    rcond = case.rcond or np.finfo(float).eps * max(matrix.shape)
    return residual, RIGHT if residual <= rcond else "right nullity, inexact"


def _probes(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, 4))


def _adjoint_times(matrix: Any, block: np.ndarray) -> np.ndarray:
    """Conjugates the block, since the matrix may be too large to copy."""
    return (matrix.T @ block.conj()).conj()


def _is_orthonormal(basis: np.ndarray) -> bool:
    probes = _probes(basis.shape[1])
    return bool(
        np.linalg.norm(_adjoint_times(basis, basis @ probes) - probes) <= 1e-10 * np.linalg.norm(probes)
    )


def _holds_identity(basis: Any) -> bool:
    """Then the columns are independent, and no combination is shorter than its coefficients."""
    units = basis[np.diff(basis.indptr) == 1]
    return len(np.unique(units.indices[units.data == 1])) == basis.shape[1]


def _norm(matrix: Any, basis: Any, steps: int) -> float:
    """Of their product, from below, by subspace iteration."""
    if not basis.shape[1]:
        return 0.0
    probes = _probes(basis.shape[1])
    for _ in range(steps):
        image = matrix @ (basis @ np.linalg.qr(probes)[0])
        probes = _adjoint_times(basis, _adjoint_times(matrix, image))
    return float(np.linalg.norm(image, 2))
