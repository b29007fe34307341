"""Reduces the user's matrix to the one that the methods solve, and carries their answer back.

The methods see a real matrix of unit size, with no zero rows or columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from distnull.errors import InputError
from distnull.kernels.csr import by_length
from distnull.linalg import blocks, borrowed
from distnull.linalg.basis import Basis
from distnull.linalg.complex import real_form
from distnull.linalg.matrix import Matrix, SparseMatrix
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.linalg.rows import RowBlock
from distnull.linalg.selection import Selection
from distnull.operators.operator import plain_operator
from distnull.options import Options
from distnull.parallel import machine
from distnull.parallel.blas_threads import blas_threads
from distnull.parallel.comm import even_offsets
from distnull.parallel.load import blas_on_idle_cores
from distnull.problem import matrix_free
from distnull.problem.memory import WITHOUT_DENSE_BASIS
from distnull.problem.monitor import Monitor
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search
from distnull.problem.source import Source, pose

# Bounds allow this much for underflow, even where a product is exact.
_EXACT = 1e-140


class Reduction:
    """It poses the ``problem`` and begins the ``search``. Every method is collective."""

    def __init__(
        self, source: Source, options: Options, started: float, keep_zero_columns: bool = False
    ) -> None:
        comm = source.comm
        check_agreement(source, options)
        # Zero columns are kept to check the user's vectors, whose units are not those of a normalized matrix.
        assert not (keep_zero_columns and source.scaling)
        self.source, self.options = source, options
        self.offsets = source.offsets  # of the answer's rows
        self.surplus = 0  # how many more null vectors the user's problem has, if this is its adjoint
        self.parts = 2 if source.is_complex else 1  # real numbers in an entry
        self.nnz: int | None = None
        share = machine.share(comm, options.threads, options.max_memory)
        self.used = np.ones(np.diff(source.offsets)[comm.rank], bool)  # this rank's columns that remain
        self._product_roundoff = EPS
        self._row_order: np.ndarray | None = None
        matrix, unit = self._reduce(share.threads, keep_zero_columns)
        self.zero_offsets = source.offsets - matrix.column_offsets // self.parts
        self.zero_columns = int(self.zero_offsets[-1])
        rcond = source.rcond(options.rcond)
        roundoff = source.eps, source.entry_roundoff, self._product_roundoff
        self.problem = Problem(matrix, unit, rcond, source.is_complex, self._row_order, *roundoff)
        monitor = Monitor(comm, options, started, share.threads, plain_operator(matrix, psd=False).cost)
        self.search = search = Search(matrix, options, share, monitor)
        monitor.count_found, monitor.to_user_count = lambda: search.basis.count, self.user_count
        monitor.notes.extend(source.notes)
        if options.basis == "orthonormal":
            self.search.memory.extra_columns = self.zero_columns
            self.search.memory.extra_rows = self.parts * int(np.sum(~self.used))
            self.search.memory.alternative = WITHOUT_DENSE_BASIS

    @classmethod
    def posed(cls, source: Source, options: Options, started: float) -> Reduction:
        """The user's problem; or, for the rank of a wide matrix, its adjoint, whose null space is smaller."""
        m, n = source.shape[::-1] if options.left else source.shape
        stored = source.rows is not None and not (options.psd or options.has_custom_preconditioner)
        if not (options.basis == "none" and stored and m < n):
            return cls(pose(source, options), options, started)
        adjoint = cls(pose(source, options, as_adjoint=True), options, started)
        adjoint.surplus, adjoint.offsets = n - m, even_offsets(n, source.comm.size)
        return adjoint

    @contextmanager
    def threads(self) -> Iterator[None]:
        """Keep the ranks of a node from oversubscribing its cores. A count that the user gave is kept to."""
        count = self.search.share.threads
        if self.options.threads:
            with blas_threads(count):
                yield
        else:
            with blas_on_idle_cores(count) as self.search.monitor.follow_load:
                yield

    def user_count(self, count: int) -> int:
        return count // self.parts + self.zero_columns + self.surplus

    @property
    def user_shape(self) -> tuple[int, int]:
        return self.source.shape[::-1] if self.options.left != bool(self.surplus) else self.source.shape

    def user_size(self, value: float | None) -> float | None:
        """None also where the size is beyond float64's range."""
        size = math.nan if value is None else float(value) / self.problem.unit
        return size if math.isfinite(size) else None

    def user_residual(self, value: float | None) -> float | None:
        return self.user_size(0.0 if value is not None and value < _EXACT else value)

    def identity(self) -> tuple[dict[str, Any], list[float]]:
        """What tells this problem from another on any number of ranks: exact facts, and a sketch of A."""
        matrix = self.problem.matrix
        probes = RandomBlocks(0, matrix.column_offsets, matrix.comm.rank).centred(Purpose.MEASURE, 2)
        images = matrix.times(probes)
        sketch = blocks.inner(matrix.comm, images, images).ravel().tolist()
        facts = {
            name: bool(getattr(self.options, name)) for name in ("left", "laplacian", "normalize", "psd")
        }
        described = {"shape": list(self.source.shape), "nnz": self.nnz, "complex": self.source.is_complex}
        details = {
            "rcond": self.problem.rcond,
            "unit": self.problem.unit,
            "zero columns": matrix.comm.checksum(self.used),
        }
        return {**facts, **described, **details}, sketch

    def take_basis(self) -> np.ndarray:
        """This rank's rows of the answer, made in the memory of the search's basis, which it uses up.

        Complex vectors must have been paired up.
        """
        basis, used = self.search.basis, self.used
        count = basis.count // self.parts
        dtype = np.complex128 if self.source.is_complex else np.float64
        columns, short = count + self.zero_columns, int(used.sum())
        basis.resize_memory(self.parts * len(used) * columns)
        flat = basis.flat(0, self.parts * len(used) * columns).view(dtype)
        answer = flat.reshape((len(used), columns), order="F")
        # From the last column back, so that none is overwritten before it has moved.
        for column in reversed(range(count if short < len(used) else 0)):
            values = flat[column * short : (column + 1) * short].copy()
            answer[:, column] = 0
            answer[used, column] = values
        answer[:, count:] = 0
        earlier = int(self.zero_offsets[basis.comm.rank])
        answer[np.flatnonzero(~used), count + earlier + np.arange(len(used) - short)] = 1
        # The search is in reference cycles, and would keep this memory after the user has dropped the answer.
        self.search.basis = Basis(basis.comm, basis.offsets, self.search.admit)
        return answer

    def with_zero_columns(self, local: sp.csc_array, free: np.ndarray) -> tuple[sp.csc_array, np.ndarray]:
        """This rank's rows of a sparse basis, and its free columns, in the user's terms."""
        if not self.zero_columns:
            return local, free
        own, used = self.used, np.concatenate(self.source.comm.allgather(self.used))
        zeros = np.flatnonzero(~used)
        free = np.concatenate([np.flatnonzero(used)[free], zeros])
        rows = zeros - self.source.offsets[self.source.comm.rank]
        mine = np.flatnonzero((rows >= 0) & (rows < len(own)))
        units = sp.csc_array((np.ones(len(mine)), (rows[mine], mine)), (len(own), len(zeros)), local.dtype)
        found = sp.csc_array(
            (local.data, np.flatnonzero(own)[local.indices], local.indptr), (len(own), local.shape[1])
        )
        order = np.argsort(free)
        return sp.csc_array(sp.hstack([found, units], "csc")[:, order]), free[order]

    def _reduce(self, threads: int, keep_zeros: bool) -> tuple[Matrix, float]:
        source, comm = self.source, self.source.comm
        rows = source.rows
        if rows is None:
            matrix, unit, self._product_roundoff = matrix_free.prepare(
                source, self.options.psd, self.options.seed
            )
            if unit:
                return matrix, unit
            rows = RowBlock.stack(comm, sp.csr_array((matrix.local_shape[0] // self.parts, source.shape[1])))
        options, offsets, local = self.options, source.offsets, rows.local
        self.nnz = None if source.rows is None else int(comm.sum(local.nnz))
        largest = comm.max(float(np.abs(local.data.view(np.float64)).max(initial=0)))
        unit = matrix_free.unit_for(largest)
        if options.psd and not np.array_equal(rows.offsets, offsets):
            rows = rows.redistributed(offsets)
        # A preconditioner from the user has the size of the user's matrix.
        if keep_zeros or (options.has_custom_preconditioner and largest):
            selection = Selection.everything(rows, offsets)
        else:
            selection = Selection.nonzero(rows, offsets, symmetric=options.psd)
        self.used, offsets = selection.used, selection.column_offsets
        balanced = not selection.is_square and options.inner_preconditioner is None
        # Rows in order of length pay off only over the many products of a dense basis.
        reordered = balanced and options.basis == "orthonormal"
        if borrowed.can_borrow(rows, selection, unit):
            self._row_order = by_length(selection.apply(local, unit)) if reordered else None
            order = slice(None) if self._row_order is None else self._row_order
            return borrowed.BorrowedMatrix(
                rows, replace(selection, rows=selection.rows[order]), unit, threads
            ), unit
        rows = RowBlock(selection.apply(rows.local, unit), selection.row_offsets, comm)
        if selection.is_square:
            rows = rows.redistributed(offsets)
        elif balanced:
            rows = rows.redistributed(rows.balanced_offsets(comm.size))
        if reordered:
            self._row_order = by_length(rows.local)
            rows = rows.with_local(rows.local[self._row_order])
        return SparseMatrix(
            real_form(rows) if source.is_complex else rows, self.parts * offsets, threads
        ), unit


def check_agreement(source: Source, options: Options) -> None:
    own = options.comparable()
    first = source.comm.broadcast(own)
    with source.comm.together():
        for name, value in first.items():
            if own[name] != value:
                raise InputError(f"the ranks passed different values of {name}")
    if source.comm.size % (options.group_count or 1):
        raise InputError(
            f"--column-groups {options.group_count} does not divide the {source.comm.size} ranks"
        )
