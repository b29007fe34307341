"""Matrices aimed at what elimination's dense core assumes. Each has about as many columns as ``values``."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

Rng = np.random.Generator


def graded_core(rng: Rng, values: np.ndarray, is_complex: bool) -> np.ndarray:
    """A triangle that peels, and behind it a dense Schur complement with the smaller half of ``values``."""
    planted = np.sort(values)[: (len(values) + 1) // 2]
    free, peeled = len(planted), len(values) - len(planted)
    rest = int(free * rng.uniform(1, 4))
    schur = _orthonormal(rng, rest, free, is_complex) * planted @ _orthonormal(rng, free, free, is_complex)
    pivots = np.hstack([np.eye(peeled) - np.eye(peeled, k=-1) / 2, _sparse_signs(rng, peeled, free) / 2])
    others = _sparse_signs(rng, rest, peeled) / 2 @ pivots + np.hstack([np.zeros((rest, peeled)), schur])
    return np.vstack([pivots, others]) / 2


def pivot_growth(rng: Rng, values: np.ndarray, is_complex: bool) -> np.ndarray:
    """Wilkinson's matrix, whose LU factors double at each step, with dependent columns and rows."""
    rank = max(2, min(int(np.sum(values > 1e-3)), 100))
    square = np.eye(rank) - np.tril(np.ones((rank, rank)), -1) * rng.uniform(0.9, 1)
    square[:, -1] = 1
    # No entry is zero, so that little of it peels.
    square = square + 1e-3 * _gaussian(rng, rank, rank, is_complex)
    square = square.T if rng.random() < 0.5 else square
    wide = np.hstack([square, square @ _sparse_signs(rng, max(0, len(values) - rank), rank).T / 4])
    return np.vstack([wide, _sparse_signs(rng, rank // 2, rank) @ wide / 4])


def rare_rows(rng: Rng, values: np.ndarray, is_complex: bool) -> np.ndarray:
    """Most rows lie in a few dimensions, so a sample of them misses the rest of the rank."""
    n = len(values)
    rows = values[:, None] * _orthonormal(rng, n, n, is_complex)
    common = np.argsort(values)[-3:]
    crowd = _gaussian(rng, 5 * n, len(common), is_complex) @ rows[common] / np.sqrt(5 * n)
    return rng.permutation(np.vstack([rows, crowd]))


def unstable_recurrence(rng: Rng, values: np.ndarray, is_complex: bool) -> sp.csr_array:
    """x′ = Ax + bu over many steps, between given ends. Substitution grows whichever way it runs."""
    steps = max(2, len(values) // 3)
    turn = _orthonormal(rng, 2, 2, is_complex)
    plant = turn * rng.uniform(1.1, 2) ** np.array([1, -1]) @ turn.conj().T
    states = sp.kron(sp.eye(steps, steps + 1, k=1), sp.eye(2)) - sp.kron(sp.eye(steps, steps + 1), plant)
    controls = sp.kron(sp.eye(steps), turn.sum(axis=1, keepdims=True))
    return sp.csr_array(sp.hstack([sp.csr_array(states)[:, 2:-2], controls]))


def _gaussian(rng: Rng, rows: int, columns: int, is_complex: bool) -> np.ndarray:
    block = rng.standard_normal((rows, columns))
    return block + 1j * rng.standard_normal((rows, columns)) if is_complex else block


def _orthonormal(rng: Rng, rows: int, columns: int, is_complex: bool) -> np.ndarray:
    return la.qr(_gaussian(rng, rows, columns, is_complex), mode="economic")[0]


def _sparse_signs(rng: Rng, rows: int, columns: int) -> np.ndarray:
    return rng.choice([-1.0, 1.0], (rows, columns)) * (rng.random((rows, columns)) < 2 / columns)


GENERATORS = {
    "graded core": graded_core,
    "pivot growth": pivot_growth,
    "rare rows": rare_rows,
    "unstable recurrence": unstable_recurrence,
}
