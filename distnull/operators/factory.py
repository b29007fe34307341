"""Builds the operators of one matrix, and keeps the last scaled copy of it for the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from distnull.linalg.groups import ColumnGroups, Layout
from distnull.linalg.matrix import SparseMatrix
from distnull.linalg.rows import RowBlock
from distnull.operators import grouping, outer, scaling
from distnull.operators.operator import FOREIGN_COST, SPARSE_FLOP, Coordinates, Operator, plain_operator
from distnull.operators.sweeps import sweep_operator
from distnull.parallel.comm import even_offsets
from distnull.parallel.machine import Share

# Below this, a row of round-off could not be told from a real one in a sweep.
_MIN_LIMIT_FOR_SWEEPS = 30


class OperatorFactory:
    """Every method is collective."""

    def __init__(
        self,
        matrix: SparseMatrix,
        share: Share,
        group_count: int | None,
        rcond: float,
        scale: bool,
        nullity: Callable[[Callable[[bool], Operator]], float] | None = None,
    ):
        """To choose ``group_count``, it may ask ``nullity`` for an estimate, from operators of one group."""
        self._matrix, self._rcond, self._scale, self._threads = matrix, rcond, scale, share.threads
        self._memory, self._given_count, self._nullity = share.memory, group_count, nullity
        self._last: dict[tuple[int, float, bool], tuple[RowBlock, Coordinates]] = {}

    @cached_property
    def group_count(self) -> int:
        estimate = self._nullity and partial(self._nullity, lambda psd: self.scaled_operator(psd, 1)[0])
        return self._given_count or grouping.choose_group_count(self._matrix, self._memory, estimate)

    def release(self) -> None:
        self._last = {}

    def diagonal(self, psd: bool) -> Operator:
        """Scaling alone, or nothing."""
        return self.scaled_operator(psd)[0]

    def cheap(self, psd: bool) -> Operator:
        """The best operator that takes no factorization."""
        whole = self.group_count == self._matrix.comm.size
        if psd or not whole or self._limit(psd) < _MIN_LIMIT_FOR_SWEEPS:
            return self.diagonal(psd)
        rows, coordinates = self.scaled(psd)
        return sweep_operator(rows.local, coordinates)

    def ichol(self, psd: bool) -> Operator:
        operator, matrix = self.scaled_operator(psd)
        factors, entries = outer.ichol(matrix, psd)
        return replace(operator, name="ichol", outer=factors, cost=operator.cost + SPARSE_FLOP * 4 * entries)

    def petsc(self, psd: bool) -> Operator:
        operator, matrix = self.scaled_operator(psd)
        preconditioner = outer.from_petsc_options(matrix, psd)
        cost = operator.cost + FOREIGN_COST * matrix.shape[1]
        return replace(operator, name="petsc", outer=preconditioner, cost=cost, compiled=False, single=False)

    def _limit(self, psd: bool) -> float:
        return scaling.scale_limit(self._rcond, psd) if self._scale else 1.0

    def scaled_operator(self, psd: bool, groups: int | None = None) -> tuple[Operator, SparseMatrix]:
        rows, coordinates = self.scaled(psd, groups)
        matrix = SparseMatrix(rows, coordinates.columns.group, single=True)
        name = "none" if coordinates.column_scale is None else "scaling"
        return replace(plain_operator(matrix, psd, coordinates, name), single=True), matrix

    def scaled(
        self, psd: bool, groups: int | None = None, scale: bool = True
    ) -> tuple[RowBlock, Coordinates]:
        key = count, limit, _ = groups or self.group_count, self._limit(psd) if scale else 1.0, psd and scale
        if key not in self._last:
            self.release()
            rows, coordinates = self._spread(count)
            if limit != 1:
                rows, row_scale, column_scale = scaling.scaled(rows, coordinates.columns.group, limit, psd)
                coordinates = replace(coordinates, column_scale=column_scale, row_scale=row_scale)
            self._last[key] = rows, coordinates
        return self._last[key]

    def _spread(self, count: int) -> tuple[RowBlock, Coordinates]:
        """One copy of A in each of ``count`` groups."""
        matrix = self._matrix
        if count == 1:
            return matrix.rows, Coordinates.of(matrix)
        groups = ColumnGroups(matrix.comm, count, self._threads)
        rows = matrix.rows.balanced_offsets(groups.group.size)
        square = matrix.shape[0] == matrix.shape[1]
        columns = rows if square else even_offsets(matrix.shape[1], groups.group.size)
        coordinates = Coordinates(
            groups, Layout(matrix.column_offsets, columns), Layout(matrix.row_offsets, rows)
        )
        return matrix.rows.redistributed(rows, groups.group), coordinates
