"""Reads a Markov chain from the signs of a matrix, and finds its closed classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels.graph import breadth_first_forest
from distnull.linalg import blocks
from distnull.methods.markov.solver import entry_rows, typical_depth, with_short_indices
from distnull.problem.problem import Problem


class Convention(NamedTuple):
    signs: tuple[int, ...]  # that the diagonal may have
    rows_sum_to_zero: bool  # if not, the columns do


class Chain(NamedTuple):
    """Its states are A's columns, and then those absorbing states whose zero columns were set aside."""

    matrix: sp.csr_array  # square, with a positive diagonal that makes the sums zero, or 1 if all else is
    rows_sum_to_zero: bool
    row_of_state: np.ndarray  # in A, for each state that has one
    classes: np.ndarray  # each state's closed class, or -1 if it is transient
    depth: int  # as ``typical_depth`` gives it


def convention_of(problem: Problem) -> Convention | None:
    """None if the matrix is no generator, as far as counts and sums show. Collective.

    An absorbing state has a zero row or column, which is gone by now. So the matrix need not be square, and
    its diagonal is told by its sign.
    """
    if not problem.is_stored or problem.is_complex:
        return None
    matrix, comm = problem.stored, problem.comm
    (m, n), entries = matrix.shape, matrix.rows.local.data
    counts = comm.sum(np.array([np.count_nonzero(entries > 0), np.count_nonzero(entries < 0)]))
    signs = tuple(sign for sign, count in zip((1, -1), counts, strict=True) if count == min(m, n))
    if not signs:
        return None
    # Sums that are off by more than the threshold leave no null vector.
    sums = [
        blocks.column_norms(comm, product(np.ones((rows, 1))))[0] / length**0.5 if is_possible else np.inf
        for product, rows, length, is_possible in (
            (matrix.times, matrix.local_shape[1], n, m <= n),
            (matrix.transposed_times, matrix.local_shape[0], m, m >= n),
        )
    ]
    if not min(sums) <= problem.threshold:
        return None
    return Convention(signs, bool(sums[0] <= sums[1]))


def read_chain(matrix: sp.csr_array, convention: Convention) -> Chain | None:
    """None if two entries of the diagonal's sign share a row or a column."""
    (m, n), size = matrix.shape, max(matrix.shape)
    for sign in convention.signs:
        rates = sign * matrix.data
        at = np.flatnonzero(rates > 0)
        rows, states = np.searchsorted(matrix.indptr, at, "right") - 1, matrix.indices[at]
        if max(np.bincount(rows).max(), np.bincount(states).max()) == 1:
            break
    else:
        return None
    row_of_state = np.full(size, -1)
    row_of_state[states] = rows
    row_of_state[n:] = np.flatnonzero(np.bincount(rows, minlength=m) == 0)
    square = sp.csr_array((rates, matrix.indices, matrix.indptr), (m, size))
    if not np.array_equal(row_of_state, np.arange(size)) or m != n:
        present = np.flatnonzero(row_of_state >= 0)
        placing = sp.csr_array((np.ones(len(present)), (present, row_of_state[present])), (size, m))
        absorbing = np.flatnonzero(np.bincount(states, minlength=size) == 0)
        square = placing @ square + sp.csr_array((np.ones(len(absorbing)), (absorbing,) * 2), (size,) * 2)
        square.sort_indices()
        at = np.flatnonzero(square.data > 0)
    # With rounded sums there would be no exact solution for an iteration to converge to.
    square.data[at] = 0
    leaving = -((square if convention.rows_sum_to_zero else square.T) @ np.ones(size))
    square.data[at] = np.where(leaving > 0, leaving, 1)
    classes = _closed_classes(square, convention.rows_sum_to_zero)
    depth = typical_depth(breadth_first_forest(square, 0.0, np.arange(size)))
    return Chain(square, convention.rows_sum_to_zero, row_of_state, classes, depth)


def _closed_classes(matrix: sp.csr_array, leads_from_rows: bool) -> np.ndarray:
    """The strong components that no transition leaves."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(with_short_indices(matrix), connection="strong")
    is_closed = np.ones(count, bool)
    if count > 1:
        ends = labels[entry_rows(matrix)], labels[matrix.indices]
        is_closed[ends[0 if leads_from_rows else 1][ends[0] != ends[1]]] = False
    return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[labels]
