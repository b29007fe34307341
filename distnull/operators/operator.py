"""The form that all preconditioned operators share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distnull.kernels import panels
from distnull.linalg import blocks
from distnull.linalg.groups import ColumnGroups, Layout
from distnull.linalg.matrix import Matrix, PanelProduct

InPlace = Callable[[np.ndarray], None]
BlockWork = Callable[[np.ndarray, np.ndarray], None]

# The planner's unit is one dense flop. A sparse one, bound by memory, takes about this many.
SPARSE_FLOP = 3
# What a product that distnull cannot see into is taken to cost, for each unknown.
FOREIGN_COST = 500
# What a step of an iteration spends on one vector beside the product: for each entry, and in Python.
_VECTOR_COST = 20
_CALL_COST = 1e5


@dataclass(frozen=True)
class Coordinates:
    """Where an operator's panels live, and the diagonals R and C by which it sees R A C for A."""

    groups: ColumnGroups
    columns: Layout
    rows: Layout
    column_scale: np.ndarray | None = None
    row_scale: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: Matrix) -> Coordinates:
        """The matrix's own layout, unscaled."""
        columns, rows = matrix.column_offsets, matrix.row_offsets
        return cls(matrix.ungrouped, Layout(columns, columns), Layout(rows, rows))


@dataclass(frozen=True)
class Outer:
    """The paper's outer preconditioner K = P⁻ᵀP⁻¹, in place on panels; ``halves`` apply P⁻¹ and P⁻ᵀ."""

    solve: InPlace
    halves: tuple[InPlace, InPlace] | None = None

    @classmethod
    def from_halves(cls, first: InPlace, second: InPlace) -> Outer:
        def solve(x: np.ndarray) -> None:
            first(x)
            second(x)

        return cls(solve, (first, second))


@dataclass(frozen=True)
class Operator:
    """N = ÂᵀMÂ for Â = R A C, with an optional outer preconditioner K. It is semi-definite and shares
    the null space of Â. M is the paper's inner preconditioner; for semi-definite A, N may be Â itself.
    """

    name: str
    coordinates: Coordinates
    product: PanelProduct  # out = N x
    dual: Callable[[np.ndarray], np.ndarray]  # x -> w with Âᵀw = N x
    cost: float  # of one product with one vector
    power: int  # eigenvalues of N grow as singular values to this power
    compiled: bool = False  # threads help and padding is free
    single: bool = False  # float32 panels work
    outer: Outer | None = None
    ceiling: float | None = None  # a known bound on the eigenvalues of K N

    @property
    def overhead(self) -> float:
        return _VECTOR_COST * float(self.coordinates.columns.world[-1]) + _CALL_COST

    @property
    def filter_cost(self) -> float:
        """Of one degree of a filter, for one vector."""
        return self.cost / (2 if self.single else 1) + self.overhead

    def preconditioned(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = K N x"""
        self.product(x, out)
        self.precondition(out)

    def precondition(self, x: np.ndarray) -> None:
        if self.outer:
            self.outer.solve(x)

    def map(
        self, work: BlockWork, block: np.ndarray, out: np.ndarray, width: int = panels.DOUBLE_WIDTH
    ) -> None:
        """Call ``work(columns, their place in out)`` for runs of columns, on whichever group and thread."""
        groups, layout = self.coordinates.groups, self.coordinates.columns
        source = groups.scatter(block, layout)
        target = out if groups.count == 1 else source
        spans = panels.spans(source.shape[1], width, self.compiled)
        groups.each(lambda span: work(source[:, span], target[:, span]), spans, self.compiled)
        groups.gather(target, layout, out)

    def apply(self, block: np.ndarray, out: np.ndarray) -> None:
        """out = N block, in the operator's coordinates. Both may be float32."""
        single = self.single and blocks.is_single(block)

        def multiply(columns: np.ndarray, place: np.ndarray) -> None:
            x = panels.pack(columns, dtype=np.float32 if single and columns.shape[1] > 1 else np.float64)
            image = panels.like(x)
            self.product(x, image)
            if blocks.is_single(place):
                place[...] = image[:, : place.shape[1]]
            else:
                panels.unpack(image, place)

        self.map(multiply, block, out, panels.SINGLE_WIDTH if single else panels.DOUBLE_WIDTH)

    def symmetric(self) -> Operator:
        """An operator with K folded in, for Lanczos. ``lift`` maps its null vectors to those of A."""
        if self.outer is None:
            return self
        outer = self.outer

        def split(x: np.ndarray, out: np.ndarray) -> None:
            assert outer.halves
            x = panels.copy(x)
            outer.halves[1](x)
            self.product(x, out)
            outer.halves[0](out)

        def squared(x: np.ndarray, out: np.ndarray) -> None:
            between = panels.like(x)
            self.preconditioned(x, between)
            outer.solve(between)
            self.product(between, out)

        if outer.halves:
            return replace(self, product=split, outer=None)
        return replace(self, product=squared, outer=None, cost=2 * self.cost, power=2 * self.power)

    @property
    def lifts_diagonally(self) -> bool:
        return self.outer is None or self.outer.halves is None

    def lift(self, block: np.ndarray) -> None:
        """In place, from the coordinates of ``symmetric()`` to those of A."""

        def work(columns: np.ndarray, place: np.ndarray) -> None:
            x = panels.pack(columns)
            if self.outer and self.outer.halves:
                self.outer.halves[1](x)
            panels.unpack(x, place, self.coordinates.column_scale)

        if self.lifts_diagonally:
            # Only the diagonal need travel between the column groups.
            diagonal = np.ones((len(block), 1), order="F")
            self.map(work, diagonal, diagonal)
            block *= diagonal
        else:
            for batch in self.batches(block.shape[1]):
                self.map(work, block[:, batch], block[:, batch])

    def lower(self, block: np.ndarray) -> None:
        """The reverse of ``lift``, where that is diagonal."""
        diagonal = np.ones((len(block), 1), order="F")
        self.lift(diagonal)
        block /= diagonal

    def inverse_scale(self) -> np.ndarray | None:
        return None if self.coordinates.column_scale is None else 1 / self.coordinates.column_scale

    @property
    def granule(self) -> int:
        """The fewest columns that keep every group and thread busy."""
        groups = self.coordinates.groups
        if self.compiled:
            return panels.SINGLE_WIDTH * groups.count * groups.threads
        return panels.DOUBLE_WIDTH * groups.count

    def batches(self, columns: int, most: int = 256) -> list[slice]:
        """Runs of columns that are small enough to copy."""
        width = self.granule * max(1, most // self.granule)
        return [slice(start, min(start + width, columns)) for start in range(0, columns, width)]


def plain_operator(
    matrix: Matrix, psd: bool, coordinates: Coordinates | None = None, name: str = "none"
) -> Operator:
    """N = AᵀA, or A itself if that is semi-definite."""
    power = 1 if psd else 2
    cost = FOREIGN_COST * matrix.shape[1] if matrix.nnz is None else SPARSE_FLOP * 2 * power * matrix.nnz
    product, dual = (matrix.forward, panels.copy) if psd else (matrix.normal, matrix.image)
    return Operator(name, coordinates or Coordinates.of(matrix), product, dual, cost, power, matrix.compiled)
