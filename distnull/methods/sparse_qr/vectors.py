"""Null vectors from a factor. One process.

Both kinds go down the tree of fronts, and a front works only on the vectors that are not zero in its border.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from distnull.linalg import blocks
from distnull.methods.sparse_qr.analysis import FRONT_COST
from distnull.methods.sparse_qr.factor import NEGLIGIBLE, Factor, Rules, Steps, TooLarge
from distnull.problem.problem import EPS

# For each entry of a sparse basis: its real numbers and indices in all copies, and the cost of storing it.
BYTES_PER_ENTRY = 56
ENTRY_COST = 2e3
# Of computing and testing one value of a front.
VALUE_COST = 300
# Entries up to these shares of their vector's unit entry are dropped. The later ones keep more round-off.
_DROPPED = (1e-13, 1e-15, EPS / 64)
_PROBES = 4


def sparse_basis(factor: Factor, dropped: float, room: float) -> Steps[sp.csc_array]:
    """Z, with the identity in the free rows. Raises ``TooLarge`` if it outgrows ``room`` bytes."""
    free, scales, n = factor.free_columns, factor.scales, factor.shape[1]
    numbers, place = np.arange(len(free), dtype=np.int32), np.zeros(n, np.int64)
    rows, lengths = [free], [np.ones(len(free), np.int64)]
    indices, values = [numbers], [np.ones(len(free), factor.dtype)]
    inherited = {len(factor.fronts) - 1: (numbers[:0], np.zeros((0, 0), factor.dtype))}
    least, entries = dropped * scales[free], 0
    for number, front in reversed(list(enumerate(factor.fronts))):
        (active, border), rank, own = inherited.pop(number), front.rank, front.free
        active = np.concatenate([numbers[free.searchsorted(front.columns[rank:][:own])], active])
        x = np.zeros((len(front.columns), len(active)), factor.dtype)
        x[rank:][:own, :own], x[rank + own :, own:] = np.eye(own), border
        found = blocks.times(x[rank:].T, front.coefficients.T).T
        kept = np.abs(found) * scales[front.columns[:rank], None] > least[active]
        np.negative(found, out=x[:rank], where=kept)
        rows.append(front.columns[:rank])
        lengths.append(np.count_nonzero(kept, axis=1))
        indices.append(np.broadcast_to(active, kept.shape)[kept])
        values.append(x[:rank][kept])
        entries += len(values[-1])
        if BYTES_PER_ENTRY * entries * factor.dtype.itemsize / 8 > room:
            raise TooLarge
        place[front.columns] = np.arange(len(x))
        for child in factor.children[number]:
            inherited[child] = _nonzero_vectors(active, x[place[factor.fronts[child].passed_columns]])
        yield FRONT_COST / 4 + x.size * (VALUE_COST + 2.0 * rank) + ENTRY_COST * len(values[-1])
    starts = np.concatenate([[0], np.cumsum(np.concatenate(lengths))])
    unsorted = sp.csr_array((np.concatenate(values), np.concatenate(indices), starts), (n, len(free)))
    return sp.csc_array(unsorted[np.argsort(np.concatenate(rows))].tocsc())


def sparsest_accurate(
    matrix: sp.csr_array, basis_for: Callable[[float], Steps[sp.csc_array]], rules: Rules
) -> Steps[tuple[sp.csc_array, float]]:
    """A basis and its residual. It drops fewer entries until that is on target or no longer falls."""
    basis = yield from basis_for(_DROPPED[0])
    residual = estimated_residual(matrix, basis, rules.seed)
    for dropped in _DROPPED[1:]:
        if residual <= rules.target:
            break
        fuller = yield from basis_for(dropped)
        if (smaller := estimated_residual(matrix, fuller, rules.seed)) > 0.7 * residual:
            break
        basis, residual = fuller, smaller
    return basis, residual


def estimated_residual(matrix: sp.csr_array, basis: sp.csc_array, seed: int) -> float:
    """‖AZ‖ in the Frobenius norm."""
    probes = np.random.default_rng(seed).standard_normal((basis.shape[1], _PROBES))
    return float(np.linalg.norm(matrix @ (basis @ probes))) / _PROBES**0.5


def left_null_vectors(factor: Factor, first: int, out: np.ndarray) -> Steps[None]:
    """Write Q's columns for the rows that became zero, from number ``first`` on, to a block of zeros."""
    inherited = {len(factor.fronts) - 1: (np.zeros(0, np.int64), np.zeros((0, 0), factor.dtype))}
    seen = -first
    for number, front in reversed(list(enumerate(factor.fronts))):
        (active, border), height = inherited.pop(number), len(front.rows)
        passed, first_zero = front.passed_rows, front.rank + front.passed_rows
        own = np.arange(max(seen, 0), min(seen + height - first_zero, out.shape[1]))
        units = np.concatenate([np.arange(front.rank, first_zero), first_zero + own - seen])
        seen, active = seen + height - first_zero, np.concatenate([active, own])
        x = np.zeros((height, 0), factor.dtype)
        if len(active):
            q = np.zeros((height, len(units)), factor.dtype, "F")
            q[units, np.arange(len(units))] = 1
            q = front.q_times(q)
            x = np.concatenate([blocks.times(q[:, :passed], border).T, q[:, passed:].T]).T
            yield FRONT_COST / 4 + x.size * (VALUE_COST + 2.0 * passed) + 4.0 * q.size * len(front.columns)
        for child in reversed(factor.children[number]):
            start = height - factor.fronts[child].passed_rows
            part, height = x[start:height], start
            inherited[child] = _nonzero_vectors(active, part * (np.abs(part) > NEGLIGIBLE))
        out.T[active[:, None], front.rows[:height]] = x[:height].T


def _nonzero_vectors(numbers: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = values.any(axis=0)
    return numbers[kept], values[:, kept]
