"""Sparse Gaussian elimination in exact fractions, with pivots that keep the numbers short.

Pivots for floating point are large, and here they are simple: first ±1, then 2 or 1/2, and so on. Columns
with long decimals thus stay free, and their digits reach no vector but their own.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from distnull.problem.exact import DecimalMatrix

# The height of a fraction is its numerator times its denominator. Each stage takes the pivots up to one.
_HEIGHTS = (1, 2, 4, 2**4, 2**8, 2**16, 2**32, 2**64, 2**128, 2**256, 2**512, 2**1024)
_LARGEST = int(np.iinfo(np.int64).max)


class TooLong(Exception):
    """The numbers have outgrown their limit. The message says which."""


@dataclass
class Row:
    """Fractions with a common, positive denominator. No numerator is zero."""

    numerators: dict[int, int]
    denominator: int

    def height(self, column: int) -> int:
        numerator = self.numerators[column]
        return abs(numerator) * self.denominator // math.gcd(numerator, self.denominator) ** 2

    def expand(self, factor: int) -> None:
        self.denominator *= factor
        self.numerators = {column: factor * value for column, value in self.numerators.items()}

    def reduce(self) -> None:
        if (common := math.gcd(self.denominator, *self.numerators.values())) > 1:
            self.denominator //= common
            self.numerators = {column: value // common for column, value in self.numerators.items()}

    def subtract(self, factor: int, numerators: dict[int, int]) -> None:
        own = self.numerators
        for column, value in numerators.items():
            if difference := own.get(column, 0) - factor * value:
                own[column] = difference
            else:
                del own[column]


class ExactElimination:
    """Run ``eliminate`` and then ``substitute``. They yield often, so that the caller can pause."""

    def __init__(self, matrix: DecimalMatrix) -> None:
        self._matrix, self._width = matrix, matrix.digits.shape[1]
        self._rows: dict[int, Row] = {}  # that hold no pivot yet
        self._rows_of: list[set[int]] = [set() for _ in range(self._width)]
        self._pivots: dict[int, dict[int, int]] = {}  # the equation for each pivot column, in order
        self._solved: dict[int, Row] = {}  # the rows of the basis that has the identity in the free columns

    @property
    def free_columns(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self._width), np.fromiter(self._pivots, np.int64))

    def eliminate(self) -> Iterator[None]:
        """Within a stage, the shortest column goes first, with its shortest row."""
        yield from self._load()
        rows, rows_of = self._rows, self._rows_of
        for most in _HEIGHTS:
            queue = sorted((len(found), column) for column, found in enumerate(rows_of) if found)
            while queue:
                count, column = heapq.heappop(queue)
                if count != len(rows_of[column]):
                    continue
                by_length = sorted((len(rows[row].numerators), row) for row in rows_of[column])
                # A row of one entry says that its unknown is zero, whatever that entry is.
                simple = (row for size, row in by_length if size == 1 or rows[row].height(column) <= most)
                if (row := next(simple, None)) is not None:
                    yield from self._pivot(row, column)
                    for other in self._pivots[column]:
                        if rows_of[other]:
                            heapq.heappush(queue, (len(rows_of[other]), other))
                yield
        if any(rows_of):
            raise TooLong(
                f"the fractions of exact elimination grew past {_HEIGHTS[-1].bit_length() - 1} bits"
            )

    def substitute(self) -> Iterator[None]:
        solved = self._solved
        solved.update((column, Row({column: 1}, 1)) for column in self.free_columns.tolist())
        for column, terms in reversed(self._pivots.items()):
            pivot = terms.pop(column)
            common = math.lcm(*(solved[other].denominator for other in terms))
            total, sign = Row({}, abs(pivot) * common), 1 if pivot > 0 else -1
            for other, value in terms.items():
                total.subtract(sign * value * (common // solved[other].denominator), solved[other].numerators)
                yield
            total.reduce()
            # A numerator and a denominator each divide an entry of the basis.
            _require_fit(math.isqrt(max(map(total.height, total.numerators), default=0)))
            solved[column] = total

    def basis(self) -> sp.csc_array:
        """Each vector times the least common multiple of its denominators, which leaves no common factor."""
        free = self.free_columns
        multiples = dict.fromkeys(free.tolist(), 1)
        rows = [self._solved[column] for column in range(self._width)]
        for row in (row for row in rows if row.denominator > 1):
            for column, value in row.numerators.items():
                denominator = row.denominator // math.gcd(value, row.denominator)
                multiples[column] = math.lcm(multiples[column], denominator)
        values = [
            value * multiples[column] // row.denominator
            for row in rows
            for column, value in row.numerators.items()
        ]
        _require_fit(max(map(abs, values), default=0))
        columns = np.searchsorted(free, [column for row in rows for column in row.numerators])
        starts = np.cumsum([0, *(len(row.numerators) for row in rows)])
        return sp.csr_array((np.array(values, np.int64), columns, starts), (len(rows), len(free))).tocsc()

    def _load(self) -> Iterator[None]:
        digits, (places, shifts) = self._matrix.digits, self._matrix.common_places()
        for row in np.flatnonzero(np.diff(digits.indptr)).tolist():
            span = slice(*digits.indptr[row : row + 2])
            entries = zip(
                *(part[span].tolist() for part in (digits.indices, digits.data, shifts)), strict=True
            )
            numerators = {column: value * 10**shift for column, value, shift in entries}
            self._rows[row] = Row(numerators, 10 ** int(places[row]))
            for column in numerators:
                self._rows_of[column].add(row)
            yield

    def _pivot(self, number: int, column: int) -> Iterator[None]:
        given, rows_of = self._rows.pop(number).numerators, self._rows_of
        common = math.gcd(*given.values())
        terms = self._pivots[column] = {other: value // common for other, value in given.items()}
        for other in terms:
            rows_of[other].remove(number)
        for target in list(rows_of[column]):
            row = self._rows[target]
            missing = abs(terms[column]) // math.gcd(terms[column], row.numerators[column])
            if missing > 1:
                row.expand(missing)
            row.subtract(row.numerators[column] // terms[column], terms)
            if missing > 1:
                row.reduce()
            for other in terms:
                (rows_of[other].add if other in row.numerators else rows_of[other].discard)(target)
            yield


def _require_fit(size: int) -> None:
    if size > _LARGEST:
        raise TooLong(f"the basis that was found has an entry of at least {size.bit_length() + 1} bits")
