"""Orthonormalization of blocks, in place: CholeskyQR, with rank-revealing fallbacks. All is collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from distnull.linalg import blocks
from distnull.parallel.comm import Communicator

# One pass loses about eps times the square of this much orthogonality.
_ONE_PASS_CONDITION = 50.0
# A Gram matrix cannot see singular values much below this share of the largest.
_GRAM_RESOLUTION = 1e-6
_SINGLE_GRAM_RESOLUTION = 5e-3
# A projection multiplies the basis's own error by the ratio of what it removes to what it leaves.
_HARMLESS_RATIO = 4.0
# In a narrower block, looking for the combinations above that ratio saves too little.
_WIDE = 64

Runner = Callable[[Callable[[], None]], None]


class NotFinite(ArithmeticError):
    """A block holds NaN or has overflowed."""


class Factor(NamedTuple):
    """The block as it was is about (its first ``rank`` columns now) @ ``r``."""

    r: np.ndarray
    largest: float
    smallest: float  # of the singular values that were kept

    @property
    def rank(self) -> int:
        return len(self.r)


def orthonormalize(
    comm: Communicator, x: np.ndarray, floor: float, against: np.ndarray | None = None
) -> Factor:
    """Make x orthonormal, and orthogonal to ``against``. Directions no longer than ``floor`` are dropped."""
    with comm.profile.phase("orthogonalization"):
        coefficients = np.zeros((0, 0)) if against is None else blocks.project_out(comm, against, x)
        removed, first = norm_estimate(coefficients), _one_pass(comm, x, floor)
        if against is not None and _project_few_again(comm, against, x, coefficients, removed, first):
            return first
        cancelled = max(removed, first.largest) > _ONE_PASS_CONDITION * first.smallest
        if not comm.any(cancelled and first.rank > 0):
            return first
        x = x[:, : first.rank]
        if against is not None:
            blocks.project_out(comm, against, x)
        second = _one_pass(comm, x, 0.01)
        return first._replace(r=blocks.times(second.r, first.r))


def triangular_factor(comm: Communicator, x: np.ndarray) -> np.ndarray:
    """R of x = QR by TSQR: as accurate as x, where a Gram matrix would square its condition number."""
    r = _triangle_on_root(comm, x)
    rows = comm.largest(len(r))[0]
    r = np.asfortranarray(r) if comm.rank == 0 else blocks.empty(rows, x.shape[1])
    comm.broadcast_into(r)
    return r


def rotate_to_singular_vectors(comm: Communicator, x: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Rotate x by the right singular vectors of ``image``, and return the singular values, ascending.

    The SVD runs once, and no other rank ever holds its whole result.
    """
    values, rotation = _singular_pairs_on_root(comm, _triangle_on_root(comm, image))
    blocks.rotate_by_root(comm, x, rotation, len(values))
    return values


def local_triangle(x: np.ndarray) -> np.ndarray:
    """R of this rank's rows alone, with no more rows than columns."""
    if not x.size:
        return np.zeros((0, x.shape[1]))
    return la.qr(x, mode="raw", check_finite=False)[1]


def singular_pairs(
    comm: Communicator, r: np.ndarray, run: Runner | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """One singular value for each column of a small matrix, ascending, and the right singular vectors.

    ``run`` makes the call to LAPACK, for a caller that must not be held up by it.
    """
    values, vectors = _singular_pairs_on_root(comm, r, run)
    vectors = blocks.empty(len(values), len(values)) if vectors is None else vectors
    comm.broadcast_into(vectors)
    return values, vectors


def right_singular_pairs(comm: Communicator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``singular_pairs`` of a block to a few digits: from its Gram matrix, wherever that resolves them."""
    gram = blocks.gram(comm, x)
    if len(gram) and np.isfinite(gram).all():
        squares, vectors = comm.agreed(*eigenpairs(gram.T))
        if squares[0] > _GRAM_RESOLUTION**2 * squares[-1]:
            return np.sqrt(squares), vectors
    return singular_pairs(comm, _triangle_on_root(comm, x))


def eigenpairs(lower_triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By divide and conquer, the driver that copes with clusters. Not collective."""
    if len(lower_triangle) < 2:
        return lower_triangle.diagonal().copy(), np.eye(len(lower_triangle))
    return la.eigh(lower_triangle, driver="evd", check_finite=False)


def norm_estimate(small: np.ndarray) -> float:
    """The 2-norm, from below, by a few power steps. Not collective."""
    squares = np.einsum("ij,ij->i", small, small)
    if not squares.any():
        return 0.0
    size, vector = 0.0, small[np.argmax(squares)]
    for _ in range(1 if min(small.shape) == 1 else 4):
        image = np.einsum("ij,j->i", small, vector / np.linalg.norm(vector))
        size = float(np.linalg.norm(image))
        vector = np.einsum("ij,i->j", small, image / size)
    return size


def _project_few_again(
    comm: Communicator,
    against: np.ndarray,
    x: np.ndarray,
    coefficients: np.ndarray,
    removed: float,
    first: Factor,
) -> bool:
    """Project again the combinations of x that lost much the first time. Returns whether they were few.

    They are few if all vectors share some large parts, as they do once widely scaled columns are scaled back.
    """
    width = x.shape[1]
    if not _WIDE <= width == first.rank <= against.shape[1]:
        return False
    resolved = first.largest <= _ONE_PASS_CONDITION * first.smallest
    if comm.any(not resolved or removed <= 2 * _HARMLESS_RATIO * first.smallest):
        return False
    ratios = blocks.times(coefficients, la.inv(first.r, check_finite=False))
    squares, directions = comm.agreed(*eigenpairs(blocks.times(ratios.T, ratios)))
    lossy = directions[:, squares > _HARMLESS_RATIO**2]
    # Round-off in the coefficients spreads over all combinations, so the mean must be small too.
    if 4 * lossy.shape[1] > width or squares.mean() > (2 * _HARMLESS_RATIO) ** 2:
        return False
    # A factor in float64 would have the BLAS wrapper copy all of a float32 basis.
    lossy = lossy.astype(x.dtype)
    left = blocks.inner(comm, against, blocks.times(x, lossy)).astype(x.dtype)
    blocks.subtract(comm, x, blocks.times(against, left), lossy.T)
    return True


def _triangle_on_root(comm: Communicator, x: np.ndarray) -> np.ndarray:
    """R on rank 0, and no rows on the others. A tree keeps what a rank receives to one triangle at a time."""
    comm.profile.counts["lapack_flops"] += 2 * x.size * min(x.shape)
    r, distance = local_triangle(x), 1
    while distance < comm.size:
        if comm.rank % (2 * distance):
            comm.send(r, comm.rank - distance)
            return np.zeros((0, x.shape[1]))
        if comm.rank + distance < comm.size:
            r = local_triangle(np.vstack([r, comm.receive(comm.rank + distance)]))
        distance *= 2
    return r


def _singular_pairs_on_root(
    comm: Communicator, r: np.ndarray, run: Runner | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values on every rank, and the vectors on rank 0, whose ``r`` alone is read."""
    values, vectors = np.zeros(r.shape[1]), None

    def decompose() -> None:
        nonlocal vectors
        if comm.rank == 0:
            descending, right = _svd(r)
            values[len(values) - len(descending) :] = descending[::-1]
            vectors = right[::-1].T.copy(order="F")

    comm.profile.counts["lapack_flops"] += 7 * r.size * r.shape[1]
    with comm.profile.phase("eigenproblem"):
        (run or comm.on_root)(decompose)
    comm.broadcast_into(values)
    return values, vectors


def _svd(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(r).all():
        raise NotFinite
    if not r.size:
        return np.zeros(0), np.eye(r.shape[1])[::-1]
    try:
        return la.svd(r)[1:]
    except la.LinAlgError:
        return la.svd(r, lapack_driver="gesvd")[1:]


def _one_pass(comm: Communicator, x: np.ndarray, floor: float) -> Factor:
    gram = blocks.gram(comm, x)
    if not np.isfinite(gram).all():
        raise NotFinite
    r, inverse, sizes = comm.agreed(*_cholesky(gram))
    largest, smallest = sizes
    resolution = _SINGLE_GRAM_RESOLUTION if blocks.is_single(x) else _GRAM_RESOLUTION
    if smallest > max(2 * floor, resolution * largest):
        blocks.times_upper(comm, x, inverse)
        return Factor(r, largest, smallest)
    if blocks.is_single(x):
        double = x.astype(np.float64, order="F")
        factor = _one_pass(comm, double, floor)
        x[...] = double
        return factor
    if floor**2 >= (_GRAM_RESOLUTION / 10) ** 2 * np.trace(gram):
        squares, vectors = comm.agreed(*eigenpairs(gram.T))
        values = np.sqrt(np.maximum(squares, 0))
    else:
        values, vectors = singular_pairs(comm, _triangle_on_root(comm, x))
    kept = np.flatnonzero(values > max(floor, 1e-14 * values[-1]))[::-1]
    blocks.rotate(comm, x, vectors[:, kept] / values[kept])
    return Factor((vectors[:, kept] * values[kept]).T, values[-1], values[kept].min(initial=np.inf))


def _cholesky(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, its inverse, and its extreme singular values: zero if the factorization fails."""
    r, failed = lapack.dpotrf(gram)
    if failed or r.diagonal().min() < 1e-9 * r.diagonal().max():
        return r, r, np.zeros(2)
    inverse, _ = lapack.dtrtri(r)
    return r, inverse, np.array([norm_estimate(r), 1 / norm_estimate(inverse)])
