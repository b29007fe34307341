"""Square matrices aimed at what the routes ``markov`` and ``krylov`` assume."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


def chain(rng: np.random.Generator, n: int, small: np.ndarray) -> sp.csr_array:
    """A generator of either sign and orientation, with closed classes, transient and absorbing states.

    The rates span up to eight decades. A few of the ``small`` values open a class, or spoil a sum.
    """
    groups = rng.integers(rng.choice([1, 2, 4, n // 2]), size=n)
    is_transient = rng.random(n) < rng.choice([0, 0, 0.3, 0.9])
    order = np.argsort(groups, kind="stable")
    sources, targets = rng.integers(n, size=(2, n * rng.choice([0, 1, 4])))
    sources, targets = np.r_[order[:-1], order[1:], sources], np.r_[order[1:], order[:-1], targets]
    kept = ((groups[sources] == groups[targets]) | is_transient[sources]) & (sources != targets)
    rates = np.zeros((n, n))
    rates[sources[kept], targets[kept]] = 10 ** -rng.uniform(0, rng.choice([0, 1, 3, 8]), kept.sum())
    # A drift makes some states very unlikely.
    rates[np.triu_indices(n)] *= rng.choice([1, 1, 0.3])
    rates[rng.random(n) < rng.choice([0, 0, 0.05])] = 0
    rates[0, 1] = 1
    for value in rng.permutation(small)[: rng.choice([0, 0, 1, 3])]:
        rates[tuple(rng.choice(n, 2, replace=False))] += value
    matrix = np.diag(rates.sum(axis=1)) - rates
    if len(small) and rng.random() < 0.2:
        matrix[np.diag_indices(n)] += rng.choice(small) * rng.uniform(-1, 1, n)
    return sp.csr_array(rng.choice([-1, 1]) * (matrix if rng.random() < 0.4 else matrix.T))


def unsymmetric(rng: np.random.Generator, values: np.ndarray, is_complex: bool) -> np.ndarray:
    """Its eigenvalues have those sizes, and lie in a sector or all around zero, which may be defective."""
    n, spread = len(values), rng.choice([0, 0.5, 1.4, np.pi])
    angles = rng.uniform(-spread, spread, n) + rng.uniform(0, 2 * np.pi)
    triangle = np.diag(values * (np.exp(1j * angles) if is_complex else np.sign(np.cos(angles))))
    coupling = rng.choice([0, 0.1, 0.5]) * np.triu(rng.standard_normal((n, n)), 1) / np.sqrt(n)
    triangle += values[:, None] * coupling
    if rng.random() < 0.3:
        triangle[0, 1] = 1
    rotation = la.qr(rng.standard_normal((n, n)))[0]
    return rotation @ triangle @ rotation.T
