"""The SVD, for matrices so small that it is quickest. Tall ones are first reduced to a triangle."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from distnull.certify.candidate import Candidate
from distnull.linalg import blocks, qr
from distnull.linalg.matrix import SparseMatrix
from distnull.methods import refinement
from distnull.operators.filter import Indefinite
from distnull.problem.memory import Need
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_CHUNK_VALUES = 2**20
_COLUMNS_AT_ONCE = 64
_SMALL = 1e-6


def memory_need(problem: Problem, search: Search) -> Need:
    m, n = problem.matrix.shape
    stored = 0 if isinstance(problem.matrix, SparseMatrix) else 16 * n * problem.matrix.local_shape[0]
    return search.memory.for_bytes(
        8 * (3 * n * n + 5 * min(m, n) ** 2), stored + 8 * n * problem.matrix.local_shape[1]
    )


def propose(problem: Problem, search: Search) -> Iterator[Candidate]:
    """The singular vectors up to ten times the threshold. Collective."""
    values, vectors = decompose(problem, search)
    # The largest value is the norm itself, of which the problem has only a bound.
    limit = (problem.gap_threshold if search.options.refine else problem.threshold) * max(
        1, values[-1] / problem.norm
    )
    count = int(np.sum(values <= limit))
    search.basis.truncate(count)
    inverse = PseudoInverse(problem, values[count:], vectors[:, count:])
    yield refinement.candidate(problem, search, inverse, values[:count], values[count:], accurate=True)


def decompose(problem: Problem, search: Search) -> tuple[np.ndarray, np.ndarray]:
    """All singular values, the smallest first, and their vectors. The basis gets the nearly null ones."""
    search.monitor.phase = "dense"
    search.memory.require(memory_need(problem, search), "the dense method")
    search.monitor.pause()
    comm, rows = problem.comm, _local_rows(problem, search)
    triangle = search.monitor.wait_for(partial(_reduced, rows))
    triangle = triangle if comm.size == 1 else qr.triangular_factor(comm, triangle)
    values, vectors = qr.singular_pairs(comm, triangle, search.monitor.wait_for)
    del rows, triangle
    basis, count = search.basis, int(np.sum(values <= refinement.NEAR * problem.gap_threshold))
    vectors = np.asfortranarray(vectors[slice(*basis.offsets[problem.comm.rank : problem.comm.rank + 2])])
    if search.options.psd:
        _check_semidefinite(problem, vectors)
    basis.truncate(0)
    basis.reserve(count)
    basis.count = basis.orthonormal = count
    basis.vectors[...] = vectors[:, :count]
    residuals = problem.matrix.image_norms(basis.vectors)
    if np.linalg.norm(residuals - values[:count]) <= problem.threshold / 4:
        values[:count] = (
            np.maximum.accumulate(residuals)
            if values[:count].max(initial=0) > problem.threshold / 2
            else residuals
        )
    else:
        values[:count] = refinement.singular_values(
            problem, search, _polish(problem, search, values[count:], vectors[:, count:])
        )
    vectors[:, :count] = basis.vectors
    return values, vectors


class PseudoInverse:
    """From the right singular vectors and their ascending values.

    Left singular vectors are as long as A is tall, so the semi-normal equations stand in for most of them.
    Those would drown the small values in round-off, so theirs are formed.
    """

    power = 2

    def __init__(self, problem: Problem, values: np.ndarray, vectors: np.ndarray) -> None:
        self._comm, self._matrix = problem.comm, problem.matrix
        small = int(np.sum(values < _SMALL * problem.norm))
        self._values, self._vectors = values[small:, None], vectors[:, small:]
        self._small_values = values[:small][::-1, None]
        self._small_vectors = np.asfortranarray(vectors[:, :small][:, ::-1])
        self._left = problem.matrix.times(self._small_vectors / self._small_values.T)
        if small:
            for _ in range(2):
                self._left -= self._semi_normal(problem.matrix.transposed_times(self._left))[1]
            qr.orthonormalize(problem.comm, self._left, 0.0)

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        solution, dual = self._semi_normal(block)
        amounts = blocks.inner(self._comm, self._small_vectors, block) / self._small_values
        solution += blocks.times(self._small_vectors, amounts / self._small_values)
        return solution, dual + blocks.times(self._left, amounts)

    def _semi_normal(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = blocks.times(
            self._vectors, blocks.inner(self._comm, self._vectors, block) / self._values**2
        )
        return solution, self._matrix.times(solution)


def _local_rows(problem: Problem, search: Search) -> np.ndarray | sp.csr_array:
    matrix, n = problem.matrix, problem.matrix.shape[1]
    if problem.is_stored:
        return problem.stored.rows.local
    rows, first = blocks.empty(matrix.local_shape[0], n), int(matrix.column_offsets[problem.comm.rank])
    for start in range(0, n, _COLUMNS_AT_ONCE):
        width = min(_COLUMNS_AT_ONCE, n - start)
        search.monitor.spend(width)
        rows[:, start : start + width] = matrix.times(
            np.eye(matrix.local_shape[1], width, first - start, order="F")
        )
    return rows


def _reduced(rows: np.ndarray | sp.csr_array) -> np.ndarray:
    """A dense matrix with the same right singular vectors and values, and no more rows than columns."""
    n = rows.shape[1]
    triangle, step = np.zeros((0, n)), max(4 * n, _CHUNK_VALUES // n)
    for start in range(0, rows.shape[0], step):
        part = rows[start : start + step]
        triangle = np.vstack([triangle, part if isinstance(part, np.ndarray) else part.toarray()])
        triangle = qr.local_triangle(triangle) if len(triangle) > n else triangle
    return triangle


def _polish(problem: Problem, search: Search, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """An SVD's own error can exceed the threshold of a tiny matrix. Correct for it, and return each ‖Av‖."""
    basis, matrix = search.basis, problem.matrix
    amounts = blocks.inner(problem.comm, vectors, matrix.transposed_times(matrix.times(basis.vectors)))
    blocks.subtract(problem.comm, basis.vectors, vectors, amounts / values[:, None] ** 2)
    basis.changed_from(0)
    refinement.orthonormalize(search)
    return matrix.image_norms(basis.vectors)


def _check_semidefinite(problem: Problem, vectors: np.ndarray) -> None:
    least = la.eigvalsh(blocks.inner(problem.comm, vectors, problem.matrix.times(vectors)))[0]
    if problem.comm.broadcast(least < -problem.gap_threshold):
        raise Indefinite
