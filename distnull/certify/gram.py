"""Gram matrices of which each rank holds a share, and the proof that one is positive definite.

Everything is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from distnull.certify.certifier import Certifier
from distnull.linalg import blocks

_DENSE_VALUES = 2**21
# From this share of nonzeros on, dense arithmetic is faster.
_DENSE_SHARE = 0.03
_BLOCKS_PER_RANK = 4
# A bisection ends within this factor of the best bound.
_CLOSE = 1.05


@dataclass(frozen=True)
class Symmetric:
    """The ranks take blocks of rows in turn. ``rows`` has this rank's by first row, from the diagonal."""

    certifier: Certifier
    order: int
    rows: dict[int, np.ndarray]

    def trace(self) -> float:
        return self.certifier.comm.sum(float(sum(np.trace(block) for block in self.rows.values())))

    def rescale(self, factor: float, shift: float) -> None:
        """Make it ``factor`` times itself, plus ``shift`` times the identity."""
        for block in self.rows.values():
            block *= factor
            block[np.diag_indices(len(block))] += shift

    def exceeds(self, other: Symmetric | None, factor: float) -> bool:
        """Whether it has a Cholesky factorization, less ``factor`` times ``other`` or the identity."""
        certifier, comm = self.certifier, self.certifier.comm
        rows = {
            first: np.asfortranarray(
                block - factor * (other.rows[first] if other else np.eye(len(block), block.shape[1]))
            )
            for first, block in self.rows.items()
        }
        for number, first in enumerate(range(0, self.order, _width(certifier, self.order))):
            certifier.monitor.pause()
            done = comm.broadcast(_factored(rows.pop(first)) if first in rows else None, number % comm.size)
            if done is None:
                return False
            for later, block in rows.items():
                part = done[:, later - first :]
                rows[later] = blas.dgemm(
                    -1.0, part[:, : len(block)], part, 1.0, block, trans_a=True, overwrite_c=True
                )
                comm.profile.counts["dense_flops"] += 2 * len(done) * block.size
        return True


def fits(certifier: Certifier, order: int) -> bool:
    """Two Gram matrices, a factorization, and the dense rows that they are made of."""
    need = certifier.memory.for_bytes(
        40 * _width(certifier, order) * order, 32 * order**2 // certifier.comm.size
    )
    return need.total <= certifier.memory.limit


def gram(certifier: Certifier, runs: list[Any]) -> Symmetric:
    """Of the matrix whose runs of columns these are. Each has this rank's rows, sparse or dense."""
    comm, order = certifier.comm, sum(run.shape[1] for run in runs)
    width = _width(certifier, order)
    own = range(width * comm.rank, order, width * comm.size)
    rows = {first: np.zeros((min(width, order - first), order - first), order="F") for first in own}
    for first, term in _terms(certifier, [run.tocsr() if sp.issparse(run) else run for run in runs], order):
        if first in rows:
            rows[first] += term
    return Symmetric(certifier, order, rows)


def sharpened(holds: Callable[[float], bool], proved: float, hopeless: float) -> float:
    """A number that ``holds``, and is near the best one between those two, which are positive."""
    while abs(math.log(proved) - math.log(hopeless)) > math.log(_CLOSE):
        middle = math.sqrt(proved) * math.sqrt(hopeless)
        proved, hopeless = (middle, hopeless) if holds(middle) else (proved, middle)
    return proved


def _width(certifier: Certifier, order: int) -> int:
    return min(max(order // (_BLOCKS_PER_RANK * certifier.comm.size), 32), 256)


def _terms(certifier: Certifier, runs: list[Any], order: int) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of rows that add up to the Gram matrix, each with its first row. All ranks get all."""
    comm, height, width = certifier.comm, runs[0].shape[0], _width(certifier, order)
    entries = sum(run.nnz if sp.issparse(run) else run.size for run in runs)
    if comm.sum(entries) < _DENSE_SHARE * comm.sum(height) * order:
        whole = sp.csr_array(sp.hstack([sp.csr_array(run) for run in runs], "csr"))
        transposed = whole.T.tocsr()
        for first in range(0, order, width):
            yield first, comm.sum((transposed[first : first + width] @ whole).toarray(order="F")[:, first:])
        return
    step = max(64, _DENSE_VALUES // order, order // comm.size)
    for start in range(0, comm.max(height), step):
        certifier.monitor.pause()
        parts = [run[min(start, height) : min(start + step, height)] for run in runs]
        dense = blocks.empty(parts[0].shape[0], order)
        np.concatenate([part.toarray() if sp.issparse(part) else part for part in parts], axis=1, out=dense)
        for first in range(0, order, width):
            yield first, blocks.inner(comm, dense[:, first : first + width], dense[:, first:])


def _factored(block: np.ndarray) -> np.ndarray | None:
    """Those rows of the Cholesky factor, beyond its diagonal block, if that exists."""
    corner, failed = lapack.dpotrf(block[:, : len(block)])
    if failed or not np.isfinite(corner).all():
        return None
    block = blas.dtrsm(1.0, corner, block, trans_a=True, overwrite_b=True)
    return block if np.isfinite(block).all() else None
