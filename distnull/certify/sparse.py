"""The first half of the proof for a stored sparse Z: every unit vector in its span is null.

Every function is collective.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.certify import norm
from distnull.certify.candidate import SparseBasis
from distnull.certify.certifier import Certifier
from distnull.certify.products import StoredProducts, summation_error
from distnull.linalg import blocks
from distnull.linalg.complex import real_form
from distnull.linalg.rows import RowBlock
from distnull.parallel.comm import even_offsets
from distnull.problem.problem import Problem

_ENTRIES_AT_ONCE = 2**21
_DENSE_VALUES = 2**21
# From these shares of nonzeros on, dense arithmetic is faster: for A Z, and for a Gram matrix.
_DENSE_PRODUCT_SHARE = 0.25
_DENSE_GRAM_SHARE = 0.03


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
    fits = certifier.memory.for_bytes(40 * len(lengths) ** 2).total <= certifier.memory.limit
    if hopeless or not fits:
        return simple
    metric, images = _gram(certifier.problem, [vectors]), _gram(certifier.problem, residual.images)
    terms = summation_error(max(certifier.problem.matrix.shape) + 4 * len(lengths) + 8)
    ratio = certifier.monitor.wait_for(
        lambda: 0.0 if certifier.comm.rank else _ratio(images, metric, floor, terms)
    )
    return min(simple, certifier.comm.broadcast(ratio) + residual.error / floor)


def _ratio(images: np.ndarray, metric: np.ndarray, floor: float, terms: float) -> float:
    """A bound r with EᵀE ≤ r² ZᵀZ, from the upper triangles of both. A Cholesky factorization is the proof.

    Each matrix, and the factorization, errs by at most ``terms`` times a trace. Where that would swamp ZᵀZ, a
    mean of it and of its lower bound floor² I stands in.
    """
    diagonal, doubt = np.diag_indices(len(metric)), terms * np.trace(metric)
    weight = min(1.0, floor**2 / (4 * doubt))
    metric *= weight
    metric[diagonal] += (1 - weight - terms * len(metric)) * floor**2 - weight * doubt
    images[diagonal] += terms * np.trace(images)
    top = len(metric) - 1
    try:
        square = 1.0002 * la.eigvalsh(images, metric, lower=False, subset_by_index=(top, top))[0]
        la.cholesky(metric - images / square)
    except (la.LinAlgError, ValueError):
        return math.inf
    return math.sqrt(square)


def _gram(problem: Problem, runs: list[Any]) -> np.ndarray:
    """The upper triangle, for the matrix whose runs of columns these are."""
    rows, count = runs[0].shape[0], sum(run.shape[1] for run in runs)
    runs = [run.tocsr() if sp.issparse(run) else run for run in runs]
    if (
        all(sp.issparse(run) for run in runs)
        and sum(run.nnz for run in runs) < _DENSE_GRAM_SHARE * rows * count
    ):
        whole = sp.hstack(runs, "csr")
        return problem.comm.sum(np.asfortranarray(np.triu((whole.T @ whole).toarray())))
    gram, step = np.zeros((count, count), order="F"), max(64, _DENSE_VALUES // count)
    for start in range(0, rows, step):
        parts = [run[start : start + step] for run in runs]
        dense = blocks.empty(parts[0].shape[0], count)
        np.concatenate([part.toarray() if sp.issparse(part) else part for part in parts], axis=1, out=dense)
        gram = la.blas.dsyrk(1.0, dense, 1.0, gram, trans=True, overwrite_c=True)
    return problem.comm.sum(gram)
