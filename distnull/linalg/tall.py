"""Factorizations of a tall block whose rows are spread over the ranks. All is collective."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from distnull.linalg import blocks
from distnull.linalg.norms import block_norm
from distnull.linalg.qr import local_triangle
from distnull.parallel.comm import Communicator

_FIRST_PANEL = 32
_WIDEST_PANEL = 128
_MOST_MOVED = 1 / 4


def triangle(comm: Communicator, block: np.ndarray) -> np.ndarray:
    """R of a real or complex block, with the same bits on every rank."""
    return comm.agreed(local_triangle(np.vstack(comm.allgather(local_triangle(block)))))[0]


def orthonormalized(comm: Communicator, vectors: np.ndarray) -> np.ndarray:
    """In two passes. Each column takes parts only of those before it, and the rows never mix."""
    for _ in range(2 if vectors.shape[1] else 0):
        factor = triangle(comm, vectors)
        if len(vectors):
            vectors = la.solve_triangular(factor, vectors.T, trans="T").T
    return vectors


def split_off_dominant(
    comm: Communicator, x: np.ndarray, image: np.ndarray, total: float, each: float
) -> np.ndarray:
    """Rotate the columns of x and of its ``image`` alike, so that the image's large directions come last.

    Returns the norms of the image's columns before those. Together they are at most ``total``, and by an
    estimate no direction among them is above ``each``. There are none if too many directions are large.
    """
    random, count, width = np.random.default_rng(0), x.shape[1], _FIRST_PANEL
    while x.shape[1] - count + width <= _MOST_MOVED * x.shape[1]:
        rest = image[:, :count]
        sample = blocks.inner(comm, rest, blocks.times(rest, random.standard_normal((count, width))))
        if not np.isfinite(sample).all():
            break
        # Reflections I - W T Wᵀ that take the sample's span to the last columns.
        packed, factor, _ = la.lapack.dgeqrt(width, sample[::-1])
        comm.profile.counts.update(dense_flops=2 * rest.size * width, lapack_flops=3 * sample.size * width)
        w, t = comm.agreed(
            np.asfortranarray((np.tril(packed, -1) + np.eye(count, width))[::-1]), np.triu(factor)
        )
        for block in (x[:, :count], rest):
            blocks.subtract(comm, block, blocks.times(blocks.times(block, w), t), w.T)
            comm.profile.counts["dense_flops"] += 2 * block.size * width
        count -= width
        norms = blocks.column_norms(comm, image[:, :count])
        is_small = block_norm(comm, rest[:, count:]) <= each and norms.max() <= each
        if not comm.any(not (is_small and np.linalg.norm(norms) <= total)):
            return norms
        width = min(x.shape[1] - count, _WIDEST_PANEL)
    return np.zeros(0)
