"""The first half of the proof: every unit vector in the span of the basis is null. All is collective."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from distnull.certify.certifier import Certifier
from distnull.certify.norm import null_limit
from distnull.certify.products import CheckedProducts, Product, summation_error
from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.linalg.norms import (
    block_norm,
    is_cheap_to_measure,
    orthogonality_defect,
    sketched_defect,
)
from distnull.linalg.random import Purpose
from distnull.problem.problem import Problem

ORTHONORMAL = 1e-10
# What a solve aims at.
ORTHOGONALITY_GOAL = 5e-13
_PROBES = 8
_BATCH_VALUES = 2**20
_VALUES_BETWEEN_PAUSES = 2**27


class Orthogonality(NamedTuple):
    """‖VᵀV - I‖₂ as it is reported, a bound on it, and the most that round-off can have hidden from that."""

    estimate: float
    bound: float
    roundoff: float

    @property
    def holds(self) -> bool:
        return self.bound <= ORTHONORMAL

    @property
    def shortest(self) -> float:
        """σ_min(V), from below."""
        return math.sqrt(max(0, 1 - self.bound - self.roundoff))


def orthogonality(certifier: Certifier, vectors: np.ndarray) -> Orthogonality:
    """Exact for a small basis. Otherwise, with E = VᵀV - I, ‖E‖²‖Gᵀu‖ ≤ ‖E²G‖ for its top eigenvector u."""
    n, count = certifier.problem.matrix.shape[1], vectors.shape[1]
    roundoff = 2 * count * summation_error(n + count)
    if is_cheap_to_measure(n, count):
        exact = orthogonality_defect(certifier.comm, vectors)
        return Orthogonality(exact, exact, roundoff)
    probes, least = (
        certifier.random.replicated_gaussian(Purpose.CERTIFICATE, count, _PROBES),
        certifier.least_length(_PROBES),
    )
    estimate, squared = sketched_defect(certifier.comm, vectors, probes)
    roundoff *= certifier.comm.broadcast(float(la.norm(probes, 2))) / least
    return Orthogonality(estimate, max(estimate, math.sqrt(squared / least)), roundoff)


def is_paired(problem: Problem, vectors: np.ndarray) -> bool:
    """Whether a complex problem's vectors are [V, iV], so that what is measured is what the user gets."""
    if not problem.is_complex:
        return True
    half, odd = divmod(vectors.shape[1], 2)
    columns = as_complex(vectors).T
    paired = not odd and all(np.array_equal(1j * columns[k], columns[half + k]) for k in range(half))
    return not problem.comm.any(not paired)


def image_norms(certifier: Certifier, products: CheckedProducts, vectors: np.ndarray) -> np.ndarray:
    """Each vector's ‖Av‖, with pauses if the basis is large."""
    count, norms = vectors.shape[1], [np.zeros(0)]
    width = 16 * max(
        1, _VALUES_BETWEEN_PAUSES * certifier.comm.size // (16 * max(certifier.problem.matrix.shape))
    )
    for start in range(0, count, width):
        if count > width:
            certifier.monitor.pause()
        norms.append(products.image_norms(vectors[:, start : start + width]))
    return np.concatenate(norms)


def spans_null_vectors(
    certifier: Certifier,
    products: CheckedProducts,
    vectors: np.ndarray,
    defect: Orthogonality,
    norms: np.ndarray | None = None,
    distance: float = 0.0,
) -> bool:
    """Whether ‖AV‖₂ ≤ τ σ_min(V), by the cheapest measure that shows it.

    ``norms`` are those of ``image_norms``, if they are at hand. With a ``distance`` below σ_min(V), the
    same is shown of every matrix that is so near V in the 2-norm.
    """
    count = vectors.shape[1]
    if not count:
        return True
    limit = null_limit(certifier.problem, products) * (defect.shortest - distance)
    limit -= certifier.problem.norm_bound * distance if distance else 0.0
    # The last factor covers round-off in the norms of AV.
    limit *= 1 - count * summation_error(certifier.problem.matrix.shape[0] + count)
    norms = image_norms(certifier, products, vectors) if norms is None else norms
    size, error = (
        float(np.linalg.norm(norms)),
        products.image_error(vectors, 1 + defect.bound + defect.roundoff),
    )
    precise = error > 0.02 * limit or size < limit
    if size + error > limit > size - error:
        size, error = _precise_frobenius_norm(certifier.problem, products, vectors)
    if size + error <= limit or count == 1:
        return size + error <= limit
    certifier.memory.require(
        certifier.memory.for_bytes(24 * count**2, 8 * certifier.problem.matrix.local_shape[0] * count), "AV"
    )
    images, errors = blocks.empty(certifier.problem.matrix.local_shape[0], count), np.zeros(count)
    for batch in _batches(certifier.problem, vectors.shape[1]):
        images[:, batch], errors[batch] = products.times(vectors[:, batch], precise)
    size = block_norm(certifier.comm, images)
    return size + Product(images, errors).error <= limit


def _precise_frobenius_norm(
    problem: Problem, products: CheckedProducts, vectors: np.ndarray
) -> tuple[float, float]:
    """Of AV, and a bound on its error."""
    size = error = 0.0
    for batch in _batches(problem, vectors.shape[1]):
        image = products.times(vectors[:, batch], precise=True)
        size = math.hypot(size, *blocks.column_norms(problem.comm, image.block))
        error = math.hypot(error, image.error)
    return size, error


def _batches(problem: Problem, count: int) -> list[slice]:
    width = 16 * max(2, _BATCH_VALUES * problem.comm.size // (16 * max(problem.matrix.shape)))
    return [slice(start, start + width) for start in range(0, count, width)]
