"""Prepares an operator that is known by its products alone, and measures how far they can be trusted."""

from __future__ import annotations

import math

import numpy as np

from distnull.errors import InputError
from distnull.linalg import blocks
from distnull.linalg.blocks import ArrayMap
from distnull.linalg.complex import on_real_form
from distnull.linalg.matrix import FreeMatrix
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.problem.problem import EPS
from distnull.problem.source import Source

_ZERO_PROBES = 16
# Lifts the products of an operator with tiny entries clear of underflow, and still fits a float32.
_MAGNIFICATION = 2.0**100
# Below this, a product has so few digits that a second one, with the transpose, has none.
_LEAST_PRODUCT = 2.0**-1040
# The certificate counts a smaller mismatch as an error of the transposed product.
_PLAINLY_NOT_ADJOINT = 1e-4


def unit_for(largest: float) -> float:
    """The power of two that brings ``largest`` near 1. It rounds nothing, and keeps squares in range."""
    return 2.0 ** -max(math.frexp(largest)[1], -1020)


def prepare(source: Source, psd: bool, seed: int) -> tuple[FreeMatrix, float, float]:
    """The matrix, its unit, which is 0 for the zero operator, and its products' round-off. Collective."""
    plain, comm = _scaled(source, psd, 1.0), source.comm
    if not min(source.shape):
        return plain, 0.0, EPS
    random = RandomBlocks(seed, plain.column_offsets, comm.rank)

    def largest_image(probes: np.ndarray) -> float:
        return comm.max(float(np.abs(plain.times(probes)).max(initial=0)))

    # The unit is part of a checkpoint's identity, so its first probe does not depend on the seed.
    largest = largest_image(RandomBlocks(0, plain.column_offsets, comm.rank).centred(Purpose.MEASURE, 1))
    if not largest:
        probes = random.gaussian(Purpose.CERTIFICATE, _ZERO_PROBES)
        largest = largest_image(probes)
    if largest < _LEAST_PRODUCT and (largest or largest_image(_MAGNIFICATION * probes)):
        raise InputError("the operator's products underflow; multiply it by a large number")
    if not largest:
        return plain, 0.0, EPS
    matrix = _scaled(source, psd, unit_for(largest))
    probes = random.gaussian(Purpose.MEASURE, 2)
    images = matrix.times(probes)
    roundoff = _roundoff(matrix, probes, images)
    _check_adjoint(matrix, probes, images, psd, roundoff)
    return matrix, unit_for(largest), roundoff


def _scaled(source: Source, psd: bool, factor: float) -> FreeMatrix:
    assert source.products is not None
    parts = 2 if source.is_complex else 1

    def scaled(product: ArrayMap) -> ArrayMap:
        real = on_real_form(product) if source.is_complex else product

        def function(block: np.ndarray) -> np.ndarray:
            result = np.asarray(real(block))
            return factor * result.astype(np.promote_types(result.dtype, float), copy=False)

        return function

    forward, backward = map(scaled, source.products)
    layout = parts * source.row_offsets, parts * source.offsets
    return FreeMatrix(source.comm, *layout, forward, forward if psd else backward)


def _roundoff(matrix: FreeMatrix, probes: np.ndarray, images: np.ndarray) -> float:
    """How far the products are from linear. A declared dtype does not tell in what the operator computes."""
    comm, weights = matrix.comm, np.array([[0.6], [0.8]])
    defect = matrix.times(blocks.times(probes, weights)) - blocks.times(images, weights)
    size = float(blocks.column_norms(comm, images).max())
    relative = float(blocks.column_norms(comm, defect)[0]) / size if size else 0.0
    return EPS if relative < 1000 * EPS else 2 * relative


def _check_adjoint(matrix: FreeMatrix, x: np.ndarray, image: np.ndarray, psd: bool, roundoff: float) -> None:
    comm = matrix.comm
    y = RandomBlocks(1, matrix.row_offsets, comm.rank).centred(Purpose.MEASURE, 2)
    mismatch = blocks.inner(comm, y, image) - blocks.inner(comm, matrix.transposed_times(y), x)
    allowed = max(_PLAINLY_NOT_ADJOINT, min(30 * roundoff, 0.01))
    if np.abs(mismatch).max() > allowed * blocks.column_norms(comm, image).max():
        raise InputError(
            "--psd was given, but the matrix is unsymmetric; drop --psd"
            if psd
            else "the operator's transposed product (rmatvec) is not the adjoint of its product"
        )
