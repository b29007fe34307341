"""Solves the connected blocks of a matrix one by one, so that no vector is longer than its block.

Rank 0 takes the SVDs of the small blocks. Each large one becomes a problem of its own, whose rows and columns
stay on the ranks that own them. Everything is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Candidate, DenseCandidate, DualSolver
from distnull.kernels.graph import column_blocks
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.rows import RowBlock
from distnull.methods import refinement
from distnull.parallel.comm import Communicator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# On rank 0, for the matrix and its entries sorted by block.
BYTES_PER_ENTRY = 64
# A problem of its own costs about as much as an SVD of this many flops.
_PROBLEM_COST = 5e8
_STACK_VALUES = 2**22

BlockSolver = Callable[[Problem, Search], DenseCandidate | None]


class Sizes(NamedTuple):
    """What all ranks know of the split."""

    blocks: int
    large: np.ndarray  # the columns of each large block
    svd_cost: float
    svd_values: float  # entries of the small blocks, as dense matrices


class Split:
    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search, self._matrix = problem, search, problem.stored
        is_root = problem.comm.rank == 0
        self._whole = self._matrix.rows.fetch(0, problem.matrix.shape[0] if is_root else 0)
        firsts = column_blocks(self._whole) if is_root else np.zeros(0, np.int32)
        self._of_column = (np.cumsum(firsts == np.arange(len(firsts))) - 1)[firsts]
        # A zero row or column, which psd=True can leave in, makes no block. Then nothing is split.
        if np.all(np.diff(self._whole.indptr)) and np.all(
            np.bincount(self._whole.indices, None, len(firsts))
        ):
            self._of_row = self._of_column[self._whole.indices[self._whole.indptr[:-1]]]
        else:
            self._of_column[:], self._of_row = 0, np.zeros(self._whole.shape[0], int)
        self._widths = np.bincount(self._of_column)
        self._heights = np.bincount(self._of_row, minlength=len(self._widths))
        costs = 20.0 * np.maximum(self._heights, self._widths) * self._widths**2
        self._is_large = costs > _PROBLEM_COST
        small = ~self._is_large
        dense_size = float(np.sum(self._heights[small] * self._widths[small]))
        sizes = Sizes(len(costs), self._widths[self._is_large], float(costs[small].sum()), dense_size)
        self.sizes = problem.comm.broadcast(sizes)
        self.small_nullity = 0

    def _solve_small(self) -> None:
        """Sets ``small_nullity``."""
        problem, search, (m, n) = self._problem, self._search, self._matrix.shape
        search.monitor.phase = "blocks"
        null, inverse = search.monitor.wait_for(self._small_svds)
        self.small_nullity = problem.comm.broadcast(null.shape[1])

        def spread(part: sp.coo_array, shape: tuple[int, int], offsets: np.ndarray) -> RowBlock:
            return RowBlock.assemble(problem.comm, shape, part.row, part.col, part.data).redistributed(
                offsets
            )

        self._null = spread(null, (n, self.small_nullity), self._matrix.column_offsets).local.tocoo()
        rows = spread(inverse, (m, n), self._matrix.row_offsets)
        self._inverse = SparseMatrix(rows, self._matrix.column_offsets, search.share.threads)

    def propose(self, solve_block: BlockSolver) -> Iterator[Candidate]:
        problem, search = self._problem, self._search
        self._solve_small()
        basis, parts = search.basis, []
        basis.reserve(self.small_nullity)
        basis.count = basis.orthonormal = self.small_nullity
        basis.vectors[...] = 0
        basis.vectors[self._null.row, self._null.col] = self._null.data
        numbers = np.where(self._is_large, np.cumsum(self._is_large) - 1, -1)
        of_row = _scattered(problem.comm, numbers[self._of_row], self._matrix.row_offsets)
        of_column = _scattered(problem.comm, numbers[self._of_column], self._matrix.column_offsets)
        for index in range(len(self.sizes.large)):
            rows, columns = np.flatnonzero(of_row == index), np.flatnonzero(of_column == index)
            block, inner = self._posed(rows, columns)
            with search.monitor.unfinished.not_saving():
                found = solve_block(block, inner)
            # What is not clear-cut is left to a method that sees the whole matrix.
            if found is None or np.any(block.matrix.image_norms(inner.basis.vectors) > problem.threshold):
                return
            basis.reserve(basis.count + inner.basis.count)
            _embed(inner.basis.vectors, columns, basis.columns(basis.count, basis.count + inner.basis.count))
            basis.count = basis.orthonormal = basis.count + inner.basis.count
            inner.basis.truncate(0)
            inner.basis.resize_memory(0)
            layouts = block.matrix.row_offsets, problem.comm.offsets(len(rows))
            parts.append(_Part(found.solver, rows, columns, partial(_moved, problem.comm, *layouts)))
        values = problem.matrix.image_norms(basis.vectors)
        yield refinement.candidate(problem, search, _Solver(self._inverse, parts), values)

    def _posed(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Problem, Search]:
        problem, search, comm = self._problem, self._search, self._problem.comm
        numbers = np.concatenate(comm.allgather(columns + self._matrix.column_offsets[comm.rank]))
        local = self._matrix.rows.local[rows]
        renumbered = local.data, np.searchsorted(numbers, local.indices), local.indptr
        block = RowBlock(sp.csr_array(renumbered, (len(rows), len(numbers))), comm.offsets(len(rows)), comm)
        offsets = comm.offsets(len(columns))
        if block.shape[0] == block.shape[1]:
            block = block.redistributed(offsets)
        # The threshold stays that of the whole matrix.
        matrix = SparseMatrix(block, offsets, search.share.threads)
        options = replace(search.options, laplacian=False, basis="orthonormal", method="auto")
        inner = Search(matrix, options, search.share, search.monitor)
        return replace(problem, matrix=matrix, is_complex=False, row_order=None), inner

    def _small_svds(self) -> tuple[sp.coo_array, sp.coo_array]:
        """The null vectors, and the pseudo-inverse of Aᵀ. Blocks of one shape go to LAPACK in stacks."""
        rows, columns = (np.argsort(of, kind="stable") for of in (self._of_row, self._of_column))
        row_starts, column_starts = (np.cumsum(sizes) - sizes for sizes in (self._heights, self._widths))
        place = np.argsort(columns) - column_starts[self._of_column]
        null, inverse, count = _Triplets(), _Triplets(), 0
        for members in self._stacks():
            height, width = self._heights[members[0]], self._widths[members[0]]
            own_rows = rows[row_starts[members, None] + np.arange(height)]
            own_columns = columns[column_starts[members, None] + np.arange(width)]
            entries, stack = self._whole[own_rows.ravel()].tocoo(), np.zeros((own_rows.size, width))
            stack[entries.row, place[entries.col]] = entries.data
            left, values, right = np.linalg.svd(stack.reshape(-1, height, width), height < width)
            kept = values > self._problem.threshold
            weighted = left * np.divide(1, values, out=np.zeros_like(values), where=kept)[:, None]
            inverse.add(own_rows[:, :, None], own_columns[:, None], weighted @ right[:, : values.shape[1]])
            member, vector = np.nonzero(np.arange(width) >= kept.sum(axis=1, keepdims=True))
            null.add(own_columns[member], count + np.arange(len(member))[:, None], right[member, vector])
            count += len(member)
        return null.matrix((self._matrix.shape[1], count)), inverse.matrix(self._matrix.shape)

    def _stacks(self) -> Iterator[np.ndarray]:
        small = np.flatnonzero(~self._is_large)
        shapes = self._heights[small] * (self._matrix.shape[1] + 1) + self._widths[small]
        order = np.argsort(shapes, kind="stable")
        for members in np.split(small[order], 1 + np.flatnonzero(np.diff(shapes[order]))):
            if len(members):
                height, width = self._heights[members[0]], self._widths[members[0]]
                step = max(1, _STACK_VALUES // (max(height, width) * width))
                yield from np.split(members, np.arange(step, len(members), step))


class _Triplets:
    def __init__(self) -> None:
        self._parts = [[np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)]]

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self._parts.append([array.ravel() for array in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, shape: tuple[int, int]) -> sp.coo_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        return sp.coo_array((values, (rows, columns)), shape)


class _Part(NamedTuple):
    solver: DualSolver
    rows: np.ndarray
    columns: np.ndarray
    to_owners: Callable[[np.ndarray], np.ndarray]  # from the rows' layout in the block's own problem


class _Solver:
    power = 2

    def __init__(self, small_inverse: SparseMatrix, parts: list[_Part]) -> None:
        self._small_inverse, self._parts = small_inverse, parts

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        dual = self._small_inverse.times(block)
        solution = self._small_inverse.transposed_times(dual)
        for part in self._parts:
            z, w = part.solver.solve(np.asfortranarray(block[part.columns]), reduction)
            solution[part.columns], dual[part.rows] = z, part.to_owners(w)
        return solution, dual


def _embed(vectors: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Column by column, which is several times faster than indexing the rows of a block."""
    for longer, vector in zip(out.T, vectors.T, strict=True):
        longer[:], longer[rows] = 0, vector


def _scattered(comm: Communicator, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    ends = offsets if comm.rank == 0 else 0 * offsets
    return comm.route(values.astype(np.int64), ends[:-1], ends[1:])


def _moved(comm: Communicator, source: np.ndarray, target: np.ndarray, block: np.ndarray) -> np.ndarray:
    if np.array_equal(source, target):
        return block
    ends = np.clip(target - source[comm.rank], 0, len(block)) * block.shape[1]
    return comm.route(block.ravel(), ends[:-1], ends[1:]).reshape(-1, block.shape[1])
