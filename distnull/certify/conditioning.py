"""Replaces given vectors by nearly orthonormal ones, and bounds how far that leaves their exact span.

Z T has the span of Z for any invertible T, so T needs no proof. Only the product must be accurate, and it is
made in as many digits as that takes. All is collective, unless it says otherwise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.linalg import blas, lapack

from distnull.certify.certifier import Certifier
from distnull.certify.products import UNDERFLOW, UNIT_ROUNDOFF, leading_bits, summation_error
from distnull.certify.soundness import Orthogonality, orthogonality
from distnull.linalg import blocks, qr
from distnull.linalg.double_double import Pair, two_product, two_sum
from distnull.linalg.norms import block_norm
from distnull.parallel.comm import Communicator
from distnull.problem.precision import Precision
from distnull.problem.problem import EPS

# Such a defect costs the proof a two-thousandth of the threshold.
_NEARLY_ORTHONORMAL = 1e-3
_MOST_PASSES = 3
_TILE_VALUES = 2**18
# Covers round-off in the norms that enter a bound.
_MARGIN = 1.001


class Conditioned(NamedTuple):
    """Of vectors Q, for which some W in the exact span has ‖Q - W‖₂ ≤ ``distance``."""

    defect: Orthogonality
    distance: float

    @property
    def is_independent(self) -> bool:
        return self.defect.bound <= _NEARLY_ORTHONORMAL and self.distance < self.defect.shortest / 2


def condition(
    certifier: Certifier, vectors: np.ndarray, precision: Precision, weights: np.ndarray | None = None
) -> tuple[Conditioned, float | None]:
    """In place. Also returns ‖VᵀV - I‖₂ as the vectors were, if that is in range.

    ``precision`` says how they differ from the user's. With ``weights``, from 1 to 2, the span is that of the
    vectors with each row times its weight.
    """
    comm, count = certifier.comm, vectors.shape[1]
    if not count:
        return Conditioned(Orthogonality(0.0, 0.0, 0.0), 0.0), 0.0
    sizes = np.max(comm.allgather([np.abs(column).max(initial=0) for column in vectors.T]), axis=0)
    given = orthogonality(certifier, vectors) if weights is None and sizes.max(initial=0) < 1e50 else None
    if given is not None and given.bound <= _NEARLY_ORTHONORMAL:
        size = math.sqrt(count * (1 + given.bound + given.roundoff))
        return Conditioned(given, entry_distance(precision, size, 0)), given.estimate
    exponents = 1 - np.frexp(sizes)[1]
    np.ldexp(vectors, exponents, out=vectors)
    shifts = 1 - np.frexp(blocks.column_norms(comm, vectors))[1]
    np.ldexp(vectors, shifts, out=vectors)
    distance, low = entry_distance(precision, _size(comm, vectors), int(np.max(exponents + shifts))), None
    if weights is not None:
        low, distance = _room_for_low_parts(certifier, vectors), 2 * distance
        for rows in _tiles(vectors):
            vectors[rows], low[rows] = two_product(vectors[rows], weights[rows, None])
    result = Conditioned(Orthogonality(math.inf, math.inf, 0.0), math.inf)
    if sizes.all() and count <= certifier.problem.matrix.shape[1] and distance < 1:
        result = _orthonormalize(certifier, vectors, low, distance)
    return result, None if given is None else given.estimate


def entry_distance(precision: Precision, size: float, exponent: int) -> float:
    """Bounds the 2-norm of what rounding took from a basis. Not collective.

    It has the Frobenius norm ``size``, now that its columns are scaled by at most two to that ``exponent``.
    """
    with np.errstate(over="ignore"):
        absolute = float(np.ldexp(precision.absolute, exponent))
    return _MARGIN * (precision.relative * size + absolute) + UNDERFLOW


def _orthonormalize(
    certifier: Certifier, vectors: np.ndarray, low: np.ndarray | None, distance: float
) -> Conditioned:
    """``vectors`` + ``low`` is within ``distance`` of the span. A pass gains up to 14 digits of condition."""
    comm, count = certifier.comm, vectors.shape[1]
    for _ in range(_MOST_PASSES):
        certifier.memory.require(certifier.memory.for_bytes(48 * count**2), "a basis that is not orthonormal")
        size = _size(comm, vectors)
        factor = _inverse_factor(certifier, vectors, EPS * size)
        growth = comm.broadcast(float(la.norm(factor)))
        # Otherwise another pass may follow, and magnify what this one rounds off.
        is_last = EPS * size * growth < _NEARLY_ORTHONORMAL / 100
        goal = max(certifier.problem.rcond, EPS) / 1000 if is_last else EPS**2
        if distance * growth > goal:
            growth = comm.on_root(lambda: block_norm(Communicator(), factor))  # noqa: B023
        if low is None and not is_last:
            low = _room_for_low_parts(certifier, vectors)
        error = _multiply(certifier, vectors, low, factor, min(goal, 1e-12) / size)
        distance = _MARGIN * (distance * growth + error)
        result = Conditioned(
            orthogonality(certifier, vectors), distance + (0 if low is None else _MARGIN * _size(comm, low))
        )
        if result.defect.bound <= _NEARLY_ORTHONORMAL or not distance < 1:
            break
    return result


def _inverse_factor(certifier: Certifier, vectors: np.ndarray, shift: float) -> np.ndarray:
    """R⁻¹ of a QR factorization, a tile at a time. ``shift`` times the identity on top keeps it finite."""
    comm, count = certifier.comm, vectors.shape[1]
    upper = shift * np.eye(count, order="F")
    for rows in _tiles(vectors, comm):
        certifier.monitor.pause()
        if len(tile := vectors[rows]):
            upper = lapack.dtpqrt(0, min(count, 32), upper, tile, overwrite_a=True)[0]
    upper = upper if comm.size == 1 else qr.triangular_factor(comm, upper)
    return comm.agreed(la.solve_triangular(upper, np.eye(count, order="F"), overwrite_b=True))[0]


def _multiply(
    certifier: Certifier, vectors: np.ndarray, low: np.ndarray | None, factor: np.ndarray, goal: float
) -> float:
    """In place, and returns a bound on the error's Frobenius norm. ``goal`` is relative to the vectors'."""
    comm, count = certifier.comm, len(factor)
    bits, plain = (53 - count.bit_length()) // 2, summation_error(count) * la.norm(factor)
    levels = comm.broadcast(max(0, math.ceil(math.log2(plain / goal) / bits)))
    certifier.memory.require(
        certifier.memory.for_bytes(16 * (levels + 1) * count**2), "a basis that is not orthonormal"
    )
    product, error = SplitProduct(factor, bits, levels), 0.0
    for rows in _tiles(vectors, comm):
        certifier.monitor.pause()
        if len(tile := vectors[rows]):
            (vectors[rows], rest), own = product.of(tile, None if low is None else low[rows])
            if low is None:
                own += float(la.norm(rest))
            else:
                low[rows] = rest
            error = math.hypot(error, own)
    return math.sqrt(comm.sum(error**2)) + UNDERFLOW


class SplitProduct:
    """X T for an upper triangular T, by Ozaki's splitting. Not collective.

    Both are cut into ``levels`` slices of so few ``bits`` that BLAS multiplies two slices with no round-off.
    """

    def __init__(self, factor: np.ndarray, bits: int, levels: int) -> None:
        self._bits, self._levels = bits, levels
        self._slices, self._rests = self._sliced(factor, axis=0)
        self._rest_sizes = [float(la.norm(rest)) for rest in self._rests]

    def of(self, high: np.ndarray, low: np.ndarray | None) -> tuple[Pair, float]:
        """For X = ``high`` + ``low``. With a bound on the Frobenius norm of the error."""
        levels, (slices, rests) = self._levels, self._sliced(high, axis=1)
        exact = [(slices[i], self._slices[level - i]) for level in range(levels) for i in range(level + 1)]
        # What the exact terms leave out is small, and so is its round-off.
        small = [(part, levels - i) for i, part in enumerate([*slices, rests[-1]])]
        small += [] if low is None else [(low, 0)]
        error = summation_error(high.shape[1]) * sum(la.norm(x) * self._rest_sizes[k] for x, k in small)
        total, carried = np.zeros((2, *high.shape[::-1])).transpose(0, 2, 1)
        for left, right in exact + [(x, self._rests[k]) for x, k in small]:
            if left.any():
                total, lost = two_sum(total, blas.dtrmm(1.0, right, left, side=1))
                carried += lost
                error += UNIT_ROUNDOFF * la.norm(carried)
        return two_sum(total, carried), float(error)

    def _sliced(self, block: np.ndarray, axis: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The slices, and what is left before each and after the last. Lines along ``axis`` share a unit."""
        top = np.frexp(np.maximum(np.abs(block).max(axis=axis, keepdims=True), UNDERFLOW))[1]
        slices, rests = [], [np.asfortranarray(block)]
        for level in range(1, self._levels + 1):
            slices.append(leading_bits(rests[-1], top - level * self._bits))
            rests.append(rests[-1] - slices[-1])
        return slices, rests


def _room_for_low_parts(certifier: Certifier, vectors: np.ndarray) -> np.ndarray:
    certifier.memory.require(certifier.memory.for_bytes(0, vectors.nbytes), "the basis in more digits")
    return np.zeros_like(vectors)


def _tiles(vectors: np.ndarray, comm: Communicator | None = None) -> list[slice]:
    """Runs of rows. With ``comm``, all ranks get as many, so that they can pause together."""
    rows, step = len(vectors), max(256, _TILE_VALUES // vectors.shape[1])
    return [slice(start, start + step) for start in range(0, comm.max(rows) if comm else rows, step)]


def _size(comm: Communicator, block: np.ndarray) -> float:
    return float(la.norm(blocks.column_norms(comm, block)))
