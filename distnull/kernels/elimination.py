"""Python's side of elimination.c. Entries are float64 or complex128."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from distnull.kernels import native, panels
from distnull.kernels.binding import CACHE_LINE, LANES, readable
from distnull.kernels.csr import from_arrays, kernel_arrays

FORWARD, ADJOINT = 1, 2
# Below this many entries times vectors, starting threads costs more than they save.
_THREADED_WORK = 2**22
# Pivots that keep the probes below this size go first.
_MODEST_GROWTH = 30.0
# The triangle's inverse enters no answer, so its growth counts for this much of the null vectors'.
INVERSE_WEIGHT = 1e-2
# When peeling looks ahead, a row counts this much less for each further unresolved column.
_DISCOUNT = 0.55


class Triangle:
    """A lower triangular matrix that begins with an identity of order ``free``.

    The CSR arrays hold the later rows without their ``diagonal``.
    """

    def __init__(
        self, free: int, starts: np.ndarray, indices: np.ndarray, values: np.ndarray, diagonal: np.ndarray
    ) -> None:
        self.free, self.order, self.dtype = int(free), int(free) + len(diagonal), values.dtype
        self.starts = readable(starts, np.int64)
        self.indices = readable(indices, np.int32)
        self.values, self.diagonal = readable(values), readable(diagonal, self.dtype)
        self._reciprocals = 1 / self.diagonal

    @classmethod
    def from_rows(cls, matrix: sp.csr_array, rows: np.ndarray, position: np.ndarray, free: int) -> Triangle:
        """``rows`` of a CSR matrix with column j at ``position[j]``. A missing diagonal entry becomes -1."""
        starts, diagonal = np.empty(len(rows) + 1, np.int64), np.full(len(rows), -1, matrix.dtype)
        indices, values = np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz, matrix.dtype)
        source = *kernel_arrays(matrix), _int32(position), free, len(rows), _int32(rows)
        native.arrange(*source, starts, indices, values, diagonal)
        return cls(free, starts, indices[: starts[-1]], values[: starts[-1]], diagonal)

    def solve(
        self,
        passes: int,
        source: np.ndarray,
        at: np.ndarray,
        wanted: np.ndarray,
        order: int | None = None,
        out: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        """The rows ``wanted`` of the solution for right-hand sides that hold ``source`` in the rows ``at``.

        ``passes`` is FORWARD, ADJOINT or their sum. ``order`` restricts the solve to a leading block.
        """
        order, count = self.order if order is None else int(order), source.shape[1]
        source, at, wanted = readable(source, self.dtype, "F"), _int32(at), _int32(wanted)
        result = np.empty((len(wanted), count), self.dtype, "F") if out is None else out
        if result.shape != (len(wanted), count):
            raise ValueError(f"the solution has shape {(len(wanted), count)}, not {result.shape}")
        panels.require_rows(len(at), source)
        struct = self._struct

        def run(start: int) -> None:
            part, work = source[:, start : start + step], panels.empty(order, LANES, self.dtype)
            target = len(wanted), wanted, result[:, start : start + step]
            native.substitute(struct, order, passes, part.shape[1], len(at), at, part, *target, work)

        if count * (order + self.starts[order - self.free]) < _THREADED_WORK:
            threads = 1
        step = LANES * max(1, -(-count // (LANES * threads)))
        if step >= count:
            run(0)
        else:
            with ThreadPoolExecutor(threads - 1) as pool:
                helped = pool.map(run, range(step, count, step))
                run(0)
                list(helped)
        return result

    def null_vectors(self, first: int, stop: int, cancelled: float, room: int) -> sp.csr_array:
        """Columns ``first:stop`` of the inverse, all below ``free``. ``room`` is a guess at their entries."""
        width, row = int(stop - first), 0
        starts, room = np.zeros(self.order + 1, np.int64), int(room) + 2 * width + 1
        indices, values = np.empty(room, np.int32), np.empty(room, self.dtype)
        work = np.zeros(width, self.dtype), np.zeros(width)
        while True:
            state = first, width, cancelled, row, len(indices), starts, indices, values
            row = native.expand(self._struct, *state, *work)
            size = starts[-1] if row == self.order else 2 * len(indices)
            indices.resize(size, refcheck=False)
            values.resize(size, refcheck=False)
            if row == self.order:
                return from_arrays(values, indices, starts, (self.order, width))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_struct"}

    @cached_property
    def _struct(self) -> native.Triangle:
        arrays = self.starts, self.indices, self.values, self.diagonal, self._reciprocals
        return native.Triangle(self.free, len(self.diagonal), *arrays)


class PivotRules(NamedTuple):
    growth: float  # how large an entry of a null vector may get, if the free ones are about 1
    least: float  # no chain of pivots may act like a singular value below this
    one: float  # the size of 1 if all entries are whole numbers, or else 0
    only_whole: bool  # whether to keep whole numbers whole even where that costs pivots or accuracy
    patience: int  # after this many free columns, give up unless surplus rows confirm them
    looks_ahead: bool = False  # for the columns to free. It takes longer, and may need fewer
    is_cautious: bool = False  # whether, looking ahead, ``growth`` must hold even if nothing cancels


class Unpromising(Exception):
    """Peeling was given up."""


def peel(matrix: sp.csr_array, rules: PivotRules, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the pivots of a CSR matrix with no duplicates, in order of substitution."""
    m, n = matrix.shape
    pivot_of, order = np.empty((2, n), np.int32)
    # Zeros that are never touched cost nothing, if peeling gives up early.
    probes = np.zeros((n + 1) * LANES, matrix.dtype)
    probes = probes[-probes.ctypes.data % CACHE_LINE // probes.itemsize :]
    sizes = rules.one, rules.growth, min(rules.growth, _MODEST_GROWTH), rules.least * rules.growth
    ahead = _DISCOUNT * rules.looks_ahead, rules.growth**2 if rules.is_cautious else np.inf
    settings = *sizes, INVERSE_WEIGHT, *ahead, int(rules.only_whole), int(rules.patience), seed % 2**62
    starts, indices, values = kernel_arrays(matrix)
    count = native.peel(m, n, starts, indices, values, *settings, pivot_of, order, probes)
    if count < 0:
        raise MemoryError if count == -1 else Unpromising
    return pivot_of[order[:count]], order[:count]


def eliminate_rows(
    rows: np.ndarray, weights: np.ndarray, one: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate in place among C-ordered rows. Returns the pivots' rows and columns, and their unit L."""
    count, width = rows.shape
    panels.require_rows(width, weights)
    chosen, columns = np.empty(count, np.int32), np.empty(count, np.int32)
    multipliers = np.zeros((count, count), rows.dtype)
    arguments = count, width, rows, weights, one, tolerance, chosen, columns, multipliers
    steps = native.eliminate_rows(*arguments)
    return chosen[:steps], columns[:steps], multipliers[chosen[:steps], :steps]


def _int32(array: np.ndarray) -> np.ndarray:
    return readable(array, np.int32)
