"""An orthonormal basis V = Z C, by block Gram-Schmidt on the triangular C in the metric ZᴴZ.

Products with Z are sparse solves, so the dense work grows as N³ and not as nN². The ranks share the columns
of each solve, and deal out C in blocks of rows. Every function is collective.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from distnull.kernels.elimination import LANES
from distnull.linalg import blocks
from distnull.linalg.complex import as_complex
from distnull.methods.elimination.null_vectors import NullVectors
from distnull.operators.filter import Unusable
from distnull.parallel.comm import Communicator, even_offsets
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_NEGLIGIBLE = 1e-12
_PROBES = 4


class Inexact(Exception):
    """The vectors would need refinement, which costs several times as much as making them."""


def block_width(nullity: int) -> int:
    return 64 if nullity < 1200 else 128 if nullity < 4000 else 256


def orthonormalize(problem: Problem, search: Search, null_vectors: NullVectors, may_be_inexact: bool) -> None:
    """Fill ``search.basis``, from where a checkpoint of this work left off. Complex vectors come unpaired.

    Unless it ``may_be_inexact``, a residual after 1, 2, 4, … blocks empties the basis and raises ``Inexact``.
    """
    basis, count = search.basis, len(null_vectors.free_columns)
    if not count:
        basis.truncate(0)
        return
    basis.reserve(count)
    builder = _Builder(problem, search, null_vectors)
    basis.truncate(builder.resume(null_vectors.free_columns))
    for number, start in enumerate(range(basis.count, count, builder.width), 1):
        stop = min(start + builder.width, count)
        search.monitor.spend(stop - start)
        with problem.comm.profile.phase("orthogonalization"):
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
    def __init__(self, problem: Problem, search: Search, null_vectors: NullVectors) -> None:
        self._search, self._comm = search, problem.comm
        self._is_complex = problem.is_complex
        self._null_vectors, self._threads = null_vectors, search.share.threads
        count, self._dtype = len(null_vectors.free_columns), null_vectors.triangle.dtype
        self._offsets = problem.matrix.column_offsets // problem.parts
        self.width = width = block_width(count)
        # This rank's blocks of rows, by their first row, each from the diagonal on.
        self._rows = {
            first: np.empty((min(width, count - first), count - first), self._dtype, "F")
            for first in range(width * self._comm.rank, count, width * self._comm.size)
        }
        self._single = np.dtype(np.complex64 if problem.is_complex else np.float32)
        self._single_rows = {first: np.empty_like(rows, self._single) for first, rows in self._rows.items()}

    def resume(self, free_columns: np.ndarray) -> int:
        """C is V's rows ``free_columns``. Returns how many of the basis's vectors fit that."""
        basis, comm = self._search.basis, self._comm
        own = free_columns - self._offsets[comm.rank]
        mine = (own >= 0) & (own < np.diff(self._offsets)[comm.rank])
        done = min(basis.count, len(own)) // self.width * self.width
        for start in range(0, done, self.width):
            stop = start + self.width
            block = np.zeros((len(own), self.width), self._dtype, "F")
            block[mine] = self._vectors(start, stop)[own[mine]]
            block = comm.sum(block)
            if np.tril(block, -start - 1).any() or not block.diagonal(-start).all():
                return start
            self._store(block, start, stop)
        return done

    def add(self, start: int, stop: int) -> None:
        block = np.eye(stop, stop - start, -start, self._dtype, "F")
        image = self._metric_times(block[start:], start)
        block = self._one_pass(block, image, image[start:], self._rows)
        # One pass loses orthogonality as the square of Z's condition number. What the second removes is
        # so small that single precision will do.
        image, own = self._metric_times(block, 0), self._share(stop)
        gram = self._comm.sum(_product(block[own], image[own], trans_a=2))
        block = self._one_pass(block, image, gram, self._single_rows)
        self._store(block, start, stop)
        self._write_vectors(block, self._vectors(start, stop))

    def _one_pass(
        self, block: np.ndarray, image: np.ndarray, gram: np.ndarray, stored: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Make Z block orthonormal, and orthogonal to the earlier vectors. ``image`` is ZᴴZ block."""
        comm, width, start = self._comm, block.shape[1], len(block) - block.shape[1]
        dtype = self._dtype if stored is self._rows else self._single
        gemm = la.get_blas_funcs("gemm", dtype=dtype)
        earlier = [(first, rows[:, : start - first]) for first, rows in stored.items() if first < start]
        overlaps = np.zeros((width, start), dtype, "F")
        for first, rows in earlier:
            part = np.asfortranarray(image[first : first + len(rows)], dtype)
            gemm(1.0, part, rows, 1.0, overlaps[:, first:], trans_a=2, overwrite_c=True)
        overlaps = comm.sum(overlaps)
        # By Pythagoras, the Gram matrix after the projection needs no further solve.
        own = overlaps[:, self._share(start)]
        inverse = _agreed_inverse_factor(comm, gram - comm.sum(_product(own, own, trans_b=2)))
        for first, rows in earlier:
            block[first : first + len(rows)] -= gemm(1.0, rows, overlaps[:, first:], trans_b=2)
        comm.profile.counts["dense_flops"] += 4 * width * sum(rows.size for _, rows in earlier)
        trmm = la.get_blas_funcs("trmm", (block,))
        if comm.size == 1:
            return trmm(1.0, inverse, block, side=1, overwrite_b=True)
        result = np.zeros_like(block)
        for first in (first for first in stored if first <= start):
            result[first : first + self.width] = trmm(1.0, inverse, block[first : first + self.width], side=1)
        return comm.sum(result)

    def _share(self, count: int) -> slice:
        return slice(*even_offsets(count, self._comm.size)[self._comm.rank : self._comm.rank + 2])

    def _metric_times(self, block: np.ndarray, first: int) -> np.ndarray:
        """The leading rows of ZᴴZ times a block that begins at row ``first``."""
        own, comm = self._null_vectors.gram_times(self._own_columns(block), first, self._threads), self._comm
        if comm.size == 1:
            return own
        return np.concatenate(comm.exchange([own.T] * comm.size)).reshape((len(own), -1), order="F")

    def _write_vectors(self, block: np.ndarray, out: np.ndarray) -> None:
        comm = self._comm
        if comm.size == 1:
            self._null_vectors.times(block, self._threads, out)
            return
        pieces = np.split(
            self._null_vectors.times(self._own_columns(block), self._threads), self._offsets[1:-1]
        )
        np.concatenate(comm.exchange([piece.T for piece in pieces]), out=out.ravel(order="F"))

    def _own_columns(self, block: np.ndarray) -> np.ndarray:
        shares = LANES * even_offsets(-(-block.shape[1] // LANES), self._comm.size)
        return block[:, slice(*shares[self._comm.rank : self._comm.rank + 2])]

    def _store(self, block: np.ndarray, start: int, stop: int) -> None:
        for first, rows in self._rows.items():
            if first < stop:
                part, span = block[first : first + len(rows)], slice(start - first, stop - first)
                rows[:, span] = part
                # Products that underflow in single precision would be slow.
                self._single_rows[first][:, span] = np.where(np.abs(part) > _NEGLIGIBLE, part, 0)

    def _vectors(self, start: int, stop: int) -> np.ndarray:
        columns = self._search.basis.columns(start, stop)
        return as_complex(columns) if self._is_complex else columns


def _product(a: np.ndarray, b: np.ndarray, **transposed: int) -> np.ndarray:
    """A square one, which may be of empty factors."""
    width = a.shape[1 if "trans_a" in transposed else 0]
    if not a.size:
        return np.zeros((width, width), a.dtype, "F")
    return la.get_blas_funcs("gemm", (a,))(1.0, a, b, **transposed)


def _agreed_inverse_factor(comm: Communicator, gram: np.ndarray) -> np.ndarray:
    potrf, trtri = la.get_lapack_funcs(("potrf", "trtri"), (gram,))
    factor, failed = potrf(gram)
    if comm.any(failed or not np.isfinite(factor).all()):
        raise Unusable("the eliminated null vectors are too close to dependent")
    return comm.agreed(trtri(factor)[0])[0]
