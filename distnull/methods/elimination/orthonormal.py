"""An orthonormal basis V = Z Y, by block Gram-Schmidt on the coordinates Y in the metric ZᴴZ.

Products with Z are sparse solves, so the dense work grows with the free columns and not with all n. The ranks
share the columns of each solve, and the rows of Y. Every function is collective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.methods.elimination.coordinates import Coordinates
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.operators.filter import Unusable
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_PROBES = 4
# Whole vectors that a thread holds before they go to the ranks that own their rows.
_WRITTEN_AT_ONCE = 32

# Gives rank 0 those columns of K.
Coupling = Callable[[int, int], np.ndarray | None]


class Inexact(Exception):
    """The vectors would need refinement, which costs several times as much as making them."""


def block_width(nullity: int) -> int:
    return 64 if nullity < 1200 else 128 if nullity < 4000 else 256


def orthonormalize(
    problem: Problem, search: Search, null_vectors: NullVectors, coupling: Coupling, may_be_inexact: bool
) -> None:
    """Fill ``search.basis``, from where a checkpoint of this work left off. Complex vectors come unpaired.

    Unless it ``may_be_inexact``, a residual after 1, 2, 4, … blocks empties the basis and raises ``Inexact``.
    """
    basis, count = search.basis, len(null_vectors.free_columns)
    if not count:
        basis.truncate(0)
        return
    basis.reserve(count)
    builder = _Builder(problem, search, null_vectors, coupling)
    basis.truncate(builder.coordinates.resume(basis.count))
    for number, start in enumerate(range(basis.count, count, builder.width), 1):
        stop = min(start + builder.width, count)
        search.monitor.spend(stop - start)
        builder.add(start, stop)
        # A block that is probed stands for those since the last one.
        is_probed = not may_be_inexact and (number.bit_count() == 1 or stop == count)
        if is_probed and not _is_accurate(problem, basis.columns(start, stop), (number + 1) // 2):
            basis.truncate(0)
            raise Inexact
        basis.count = basis.orthonormal = stop


def _is_accurate(problem: Problem, block: np.ndarray, copies: int) -> bool:
    """Sums of the vectors with random signs estimate ‖AV‖ in the Frobenius norm."""
    probes = blocks.times(block, np.random.default_rng(0).choice([-1.0, 1.0], (block.shape[1], _PROBES)))
    squared_residual = problem.parts * copies * np.mean(problem.matrix.image_norms(probes) ** 2)
    return bool(squared_residual <= problem.target**2)


class _Builder:
    def __init__(
        self, problem: Problem, search: Search, null_vectors: NullVectors, coupling: Coupling
    ) -> None:
        self._basis, self._comm, self._is_complex = search.basis, problem.comm, problem.is_complex
        self._null_vectors, self._coupling, self._threads = null_vectors, coupling, search.share.threads
        self._offsets = problem.matrix.column_offsets // problem.parts
        self.width = block_width(len(null_vectors.free_columns))
        self.coordinates = Coordinates(self._comm, null_vectors, self._offsets, self.width, self._vectors)

    def add(self, start: int, stop: int) -> None:
        coordinates, (own, at) = self.coordinates, self._first_form(start, stop)
        height = self._null_vectors.height(stop)
        with self._comm.profile.phase("orthogonalization"):
            block, image = coordinates.by_rows(_spread(own, at)), self._metric_times(own, at)
            filled = np.isin(coordinates.own[: len(block)], at)
            self._one_pass(block, image, _inner(block[filled], image[filled]), start, is_second=False)
            # One pass loses orthogonality as the square of the vectors' condition number.
            image = self._metric_times(coordinates.by_columns(block, height), np.arange(height))
            self._one_pass(block, image, _inner(block, image), start, is_second=True)
            coordinates.store(block, start)
        step = _WRITTEN_AT_ONCE * self._comm.size * self._threads if self._comm.size > 1 else self.width
        for first in range(start, stop, step):
            own = coordinates.by_columns(block[:, first - start :][:, :step], height)
            self._write_vectors(own, self._vectors(first, min(first + step, stop)))

    def _first_form(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """This rank's columns of [K; I] for those vectors, and the coordinates that its rows stand for."""
        vectors, comm, cuts = self._null_vectors, self._comm, self.coordinates.shares(stop - start)
        dtype, rank, untouched = vectors.triangle.dtype, vectors.core_rank, vectors.untouched
        first, count = cuts[comm.rank], cuts[comm.rank + 1] - cuts[comm.rank]
        own, at = np.eye(stop - start, count, -first, dtype, "F"), vectors.ones(start, stop)
        if vectors.height(stop) == stop:
            return own, at
        plain = max(0, untouched - start)
        coupling = self._coupling(start + plain - untouched, stop - untouched)
        coupling = np.zeros((rank, 0), dtype) if coupling is None else coupling
        parts = np.split(coupling.T, np.maximum(cuts[1:-1] - plain, 0))
        coupled = comm.exchange(parts)[0].reshape(-1, rank)
        coupled = np.vstack([np.zeros((count - len(coupled), rank), dtype), coupled])
        rows = np.r_[at[:plain], untouched : untouched + rank, at[plain:]]
        return np.hstack([own[:plain].T, coupled, own[plain:].T]).T, rows

    def _one_pass(
        self, block: np.ndarray, image: np.ndarray, gram: np.ndarray, start: int, is_second: bool
    ) -> None:
        """Make Z block orthonormal, and orthogonal to the earlier vectors. ``image`` is ZᴴZ block.

        ``gram`` is this rank's term of blockᴴ image. What a second pass removes is so small that single
        precision will do. Without K nothing cancels in its overlaps, so that holds for them too.
        """
        comm, coordinates = self._comm, self.coordinates
        change = np.zeros_like(block, coordinates.single) if is_second else block
        is_rough = is_second and self._null_vectors.height(start) == start
        image = image.astype(coordinates.single) if is_rough else image
        share = slice(*even_offsets(self.width, comm.size)[comm.rank : comm.rank + 2])
        for first in range(0, start, self.width):
            earlier = coordinates.rough(first) if is_rough else coordinates.exact(first)
            overlaps = comm.sum(_inner(earlier, image[: len(earlier)]))
            if is_second:
                earlier = earlier if is_rough else coordinates.rough(first, earlier)
                overlaps = overlaps.astype(earlier.dtype, copy=False)
            # By Pythagoras, the Gram matrix after the projection needs no further solve.
            gram -= _inner(overlaps[share], overlaps[share])
            if len(earlier):
                gemm, target = la.get_blas_funcs("gemm", (change,)), change[: len(earlier)].T
                gemm(-1.0, overlaps, earlier, 1.0, target, trans_a=1, trans_b=1, overwrite_c=True)
            comm.profile.counts["dense_flops"] += 4 * block.shape[1] * earlier.size
        if is_second:
            block += change
        inverse = _agreed_inverse_factor(comm, comm.sum(gram))
        if len(block):
            la.get_blas_funcs("trmm", (block,))(1.0, inverse, block.T, trans_a=1, overwrite_b=True)

    def _metric_times(self, own: np.ndarray, at: np.ndarray) -> np.ndarray:
        """This rank's rows of ZᴴZ times a block, from its columns of the block's rows ``at``."""
        with self._comm.profile.phase("products"):
            image = self._null_vectors.gram_times(own, at, self._threads)
        return self.coordinates.by_rows(image)

    def _write_vectors(self, own: np.ndarray, out: np.ndarray) -> None:
        comm = self._comm
        with comm.profile.phase("products"):
            vectors = self._null_vectors.times(own, self._threads, out if comm.size == 1 else None)
        if comm.size > 1:
            pieces = np.split(vectors, self._offsets[1:-1])
            np.concatenate(comm.exchange([piece.T for piece in pieces]), out=out.ravel(order="F"))

    def _vectors(self, start: int, stop: int) -> np.ndarray:
        columns = self._basis.columns(start, stop)
        return as_complex(columns) if self._is_complex else columns


def _spread(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The block that has these rows at the ascending places ``at``, and zeros between."""
    block = np.zeros((at[-1] + 1, rows.shape[1]), rows.dtype)
    block[at] = rows
    return block


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """aᴴb, for factors that may be empty. A real one in either order is not copied, nor is ``b``."""
    if not a.size:
        return np.zeros((a.shape[1], b.shape[1]), a.dtype, "F")
    gemm = la.get_blas_funcs("gemm", (a,))
    right, flip = (b, 0) if b.flags.f_contiguous else (b.T, 1)
    if a.flags.f_contiguous:
        return gemm(1.0, a, right, trans_a=2, trans_b=flip)
    return gemm(1.0, a.T.conj(), right, trans_b=flip)


def _agreed_inverse_factor(comm: Communicator, gram: np.ndarray) -> np.ndarray:
    potrf, trtri = la.get_lapack_funcs(("potrf", "trtri"), (gram,))
    factor, failed = potrf(gram)
    if comm.any(failed or not np.isfinite(factor).all()):
        raise Unusable("the eliminated null vectors are too close to dependent")
    return comm.agreed(trtri(factor)[0])[0]
