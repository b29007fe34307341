"""The first half of the proof for a stored sparse Z: every unit vector in its span is null.

Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.certify import gram, norm
from distnull.certify.candidate import SparseBasis
from distnull.certify.certifier import Certifier
from distnull.certify.products import StoredProducts, summation_error
from distnull.linalg.complex import real_form
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import even_offsets
from distnull.problem.problem import Problem

_ENTRIES_AT_ONCE = 2**21
_DENSE_VALUES = 2**21
# From this share of nonzeros on, dense arithmetic is faster for A Z.
_DENSE_PRODUCT_SHARE = 0.25
# A bound is not sharpened below this share of the limit.
_SHARPEST = 1e-6


class Residual(NamedTuple):
    """Of E = A Z, for the real form of a complex Z."""

    images: list[Any]  # this rank's rows of E as computed, in runs of columns
    norms: np.ndarray  # of its columns
    error: float  # bounds the 2-norm of its distance from the exact one

    @property
    def bound(self) -> float:
        """On ‖E‖₂. The factor covers round-off in the norms."""
        return 1.0001 * float(np.linalg.norm(self.norms)) + self.error


def has_identity(problem: Problem, basis: SparseBasis) -> bool:
    """Whether the rows ``free_columns`` are the identity, so that ‖Zc‖ ≥ ‖c‖."""
    local, free = basis.local, basis.free_columns
    first = problem.matrix.column_offsets[problem.comm.rank] // problem.parts
    mine = np.flatnonzero((free >= first) & (free < first + local.shape[0]))
    is_free = np.zeros(local.shape[0], bool)
    is_free[free[mine] - first] = True
    at = np.flatnonzero(is_free[local.indices])
    right = (
        local.shape[1] == len(free)
        and np.array_equal(np.searchsorted(local.indptr, at, "right") - 1, mine)
        and np.array_equal(local.indices[at], free[mine] - first)
        and np.all(local.data[at] == 1)
    )
    return not problem.comm.any(not right) and problem.comm.sum(int(is_free.sum())) == len(free)


def in_real_form(problem: Problem, local: sp.sparray) -> sp.csc_array:
    if problem.is_complex:
        local = real_form(
            RowBlock(sp.csr_array(local), problem.matrix.column_offsets // 2, problem.comm)
        ).local
    return sp.csc_array(local)


def column_norms(problem: Problem, vectors: sp.csc_array) -> np.ndarray:
    return np.sqrt(problem.comm.sum(np.ravel(vectors.multiply(vectors).sum(axis=0))))


def residual_of(certifier: Certifier, vectors: sp.csc_array) -> Residual:
    """A run of columns at a time, so that no rank holds all of Z."""
    comm, products, count = certifier.comm, certifier.products(), vectors.shape[1]
    entries = comm.sum(vectors.nnz)
    is_sparse = (
        isinstance(products, StoredProducts)
        and entries < _DENSE_PRODUCT_SHARE * count * certifier.problem.matrix.shape[1]
    )
    runs = (
        entries / _ENTRIES_AT_ONCE
        if is_sparse
        else count * max(certifier.problem.matrix.shape) / _DENSE_VALUES
    )
    cuts = np.unique(even_offsets(count, max(math.ceil(runs), comm.size)))
    images, error = [], 0.0
    squares: list[np.ndarray] = [np.zeros(0)]
    for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
        certifier.monitor.spend(int(stop - start))
        run = vectors if stop - start == count else vectors[:, start:stop]
        if is_sparse:
            assert isinstance(products, StoredProducts)
            image, run_error = products.times_sparse(run)
            squares.append(np.bincount(image.indices, image.data**2, stop - start))
        else:
            product = products.times(run.toarray(order="F"), precise=True)
            image, run_error = product.block, product.error
            squares.append(np.einsum("ij,ij->j", image, image))
        images.append(image if is_sparse or squares[-1].any() else sp.csr_array(image.shape))
        error = math.hypot(error, run_error)
    if not certifier.problem.is_stored:
        # An operator's products err in proportion to the vectors, however much these cancel in the span.
        size = float(np.linalg.norm(column_norms(certifier.problem, vectors)))
        error += products.entry_error(certifier.problem.norm) * size
    return Residual(images, np.sqrt(comm.sum(np.concatenate(squares))), error)


def span_bound(
    certifier: Certifier, vectors: sp.csc_array, residual: Residual, floor: float, distance: float = 0.0
) -> float:
    """A bound on ‖Ax‖/‖x‖ over the span, given that σ_min(Z) ≥ ``floor``.

    It is at most ``norm.null_limit`` if that could be shown. With a ``distance`` below ``floor``, it holds
    for every matrix that is so near Z in the 2-norm.
    """
    if not vectors.shape[1]:
        return 0.0
    if distance:
        moved = residual._replace(error=residual.error + certifier.problem.norm_bound * distance)
        return span_bound(certifier, vectors, moved, floor) / (1 - distance / floor)
    limit, simple = norm.null_limit(certifier.problem, certifier.products()), residual.bound / floor
    if simple <= limit:
        return simple
    lengths = column_norms(certifier.problem, vectors)
    hopeless = not np.all(residual.norms <= limit * lengths) or not residual.error < limit * floor / 2
    if certifier.comm.any(hopeless) or not gram.fits(certifier, len(lengths)):
        return simple
    holds, error = _ratio_test(certifier, vectors, residual, floor), residual.error / floor
    most = certifier.comm.broadcast(0.9999 * (limit - error))
    least = certifier.comm.broadcast(max(float(np.max(residual.norms / lengths)), _SHARPEST * most))
    return gram.sharpened(holds, most, min(least, most)) + error if holds(most) else simple


def _ratio_test(
    certifier: Certifier, vectors: sp.csc_array, residual: Residual, floor: float
) -> Callable[[float], bool]:
    """Of whether EᵀE ≤ r² ZᵀZ, for a given r. A Cholesky factorization is the proof.

    Each matrix, and the factorization, errs by at most ``terms`` times a trace. Where that would swamp ZᵀZ, a
    mean of it and of its lower bound floor² I stands in.
    """
    metric, images = gram.gram(certifier, [vectors]), gram.gram(certifier, residual.images)
    terms = summation_error(max(certifier.problem.matrix.shape) + 4 * metric.order + 8)
    doubt = terms * metric.trace()
    weight = min(1.0, floor**2 / (4 * doubt))
    metric.rescale(weight, (1 - weight - terms * metric.order) * floor**2 - weight * doubt)
    images.rescale(1.0, terms * images.trace())
    # The factor covers the rounding of r², and of the products with it.
    return lambda ratio: ratio**2 > 0 and metric.exceeds(images, 1.0001 / ratio**2)
