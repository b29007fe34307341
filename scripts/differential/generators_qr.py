"""Matrices aimed at what sparse QR assumes: growth across fronts, long rows, units and misleading pivots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


class Request(Protocol):
    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def n(self) -> int: ...

    @property
    def small(self) -> np.ndarray: ...

    @property
    def is_complex(self) -> bool: ...


def _gaussian(request: Request, *shape: int) -> np.ndarray:
    block = request.rng.standard_normal(shape)
    return block + 1j * request.rng.standard_normal(shape) if request.is_complex else block


def _band(request: Request, rows: int, columns: int) -> sp.csr_array:
    """Each row has three entries near its place on the diagonal."""
    places = np.arange(rows)[:, None] * columns // rows + request.rng.integers(-3, 4, (rows, 3))
    at = np.repeat(np.arange(rows), 3), places.ravel().clip(0, columns - 1)
    return sp.csr_array((_gaussian(request, 3 * rows), at), (rows, columns))


def _recurrence(request: Request) -> sp.csr_array:
    """x′ = Ax + Bu for an unstable A, with the first state, both ends or neither given."""
    rng = request.rng
    states, controls = int(rng.integers(1, 5)), int(rng.integers(0, 3))
    steps = 3 + 2 * request.n // (states + controls)
    plant = la.expm(10 ** rng.uniform(-1.5, 0) * _gaussian(request, states, states))
    dynamics = sp.kron(sp.eye(steps, steps + 1, k=1), sp.eye(states)) - sp.kron(
        sp.eye(steps, steps + 1), plant
    )
    first, stop = [(0, None), (states, None), (states, -states)][rng.integers(3)]
    inputs = [sp.kron(sp.eye(steps), _gaussian(request, states, controls))] if controls else []
    return sp.csr_array(sp.hstack([sp.csr_array(dynamics)[:, first:stop], *inputs]))


def _long_rows(request: Request) -> sp.csr_array:
    """A band with full rows, of which some lie within a planted small value of the band's row space."""
    rng, n = request.rng, 40 + request.n
    band = _band(request, int(n * rng.uniform(0.4, 1.6)), n)
    near = request.small[:2, None]
    sums = _gaussian(request, len(near), band.shape[0]) @ band + near * _gaussian(request, len(near), n)
    matrix = sp.vstack(
        [band, sp.csr_array(np.vstack([_gaussian(request, int(rng.integers(1, 4)), n), sums]))]
    )
    return sp.csr_array(matrix if rng.random() < 0.7 else matrix.T)


def _graded(request: Request) -> sp.csr_array:
    """A band whose columns, and often rows, are in units that span many decades."""
    rng, n = request.rng, 2 * request.n
    band = _band(request, int(n * rng.uniform(0.5, 1.5)), n)
    rows, columns = (sp.diags(10 ** -rng.uniform(0, rng.choice([0, 2, 6]), size)) for size in band.shape)
    return sp.csr_array(rows @ band @ columns)


def _kahan(request: Request) -> sp.csr_array:
    """Column pivoting exchanges nothing, and no pivot is near the least singular value."""
    n, cosine = min(request.n, 100), request.rng.uniform(0.2, 0.6)
    rows = (1 - cosine**2) ** (np.arange(n) / 2)
    return sp.csr_array(rows[:, None] * (np.eye(n) - cosine * np.triu(np.ones((n, n)), 1)))


STRUCTURES: dict[str, Callable[[Request], sp.csr_array]] = {
    "recurrence": _recurrence,
    "long rows": _long_rows,
    "graded": _graded,
    "Kahan": _kahan,
}
