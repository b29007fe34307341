"""Leaves out of a sparse basis the terms that the threshold cannot tell from zero. All is collective."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from distnull.certify.spans import SpanJudge, columns_of, rescaled
from distnull.linalg.complex import as_complex, as_real
from distnull.options import Options
from distnull.problem.monitor import Halt, Monitor
from distnull.problem.source import Source, pose
from distnull.problem.units import column_lengths, with_values
from distnull.result import Result

# Sizes of terms to leave out, over the threshold. Terms above it may cancel, or others may take their part.
_REFITTED_LEVELS = 4.0 ** np.arange(5, -6, -1)
_PLAIN_LEVELS = (1.0, 2.0**-5, 2.0**-10)
_FITTING_STEPS = 30
# Refitting is dense, and so limited to this many vectors times the size of the matrix.
_MOST_FITTING_WORK = 5e6


def drop_negligible_terms(result: Result, source: Source, options: Options, started: float) -> None:
    """Give a certified result a basis with fewer terms, if one is certified too."""
    if result.status != "certified" or not result.nullity or not (result.norm and result.rcond):
        return
    assert result.free_columns is not None
    monitor = Monitor(source.comm, options, started, result.threads, 0.0)
    monitor.phase, monitor.count_found, monitor.matvecs = "report", lambda: result.nullity, result.matvecs
    with keeping_terms_at_a_limit(result):
        monitor.pause()
        judge = SpanJudge(pose(source, options), options, result.rcond, result.norm, monitor)
        adopt_first_null(result, judge, Terms(judge, result.basis, result.free_columns).fewer())


def adopt_first_null(result: Result, judge: SpanJudge, bases: Iterable[sp.csc_array]) -> bool:
    """Make the first of them whose span is proved null the result's, and say whether there was one."""
    for basis in bases:
        if (residual := judge.residual(basis)) is not None:
            result.basis, result.basis_nnz, result.residual = basis, int(judge.comm.sum(basis.nnz)), residual
            return True
    return False


@contextmanager
def keeping_terms_at_a_limit(result: Result) -> Iterator[None]:
    """For work on a result that is certified as it stands."""
    try:
        yield
    except Halt as halt:
        result.notes.append(f"{halt}, so negligible terms were not left out")


class Terms:
    """Of a sparse basis in the user's units. A term's size is its part in ‖Az‖/‖z‖, over the threshold."""

    def __init__(self, judge: SpanJudge, basis: sp.csc_array, free_columns: np.ndarray) -> None:
        exact, comm = judge.exact, judge.comm
        assert exact.rows is not None
        self._judge, self._comm = judge, comm
        count, columns = basis.shape[1], columns_of(basis)
        self._is_free = basis.indices + exact.offsets[comm.rank] == free_columns[columns]
        free_exponents = np.bincount(columns, judge.exponents[basis.indices] * self._is_free, count)
        self._shifts = comm.sum(free_exponents.astype(np.int64))
        self._vectors = vectors = rescaled(basis, judge.exponents, -self._shifts)
        self._lengths = column_lengths(exact.rows, exact.offsets, judge.threshold)
        squares = np.bincount(columns, abs(vectors.data * judge.weights[basis.indices]) ** 2, count)
        sizes = abs(vectors.data) * self._lengths[basis.indices] / np.sqrt(comm.sum(1.0 * squares))[columns]
        self._sizes = np.where(self._is_free, np.inf, sizes)
        self._work = comm.sum(exact.rows.local.nnz) + sum(exact.shape)

    def fewer(self) -> Iterator[sp.csc_array]:
        """Bases without some terms, the sparsest first. None is proved to be null."""
        comm, vectors = self._comm, self._vectors
        suspects = columns_of(vectors)[self._sizes <= _REFITTED_LEVELS[0]]
        chosen = np.flatnonzero(comm.sum(np.bincount(suspects, minlength=vectors.shape[1])))
        if 0 < len(chosen) * self._work <= _MOST_FITTING_WORK:
            # The vectors' residuals may add up, and then each can have only a share of the threshold.
            for share in dict.fromkeys([0.9, 0.9 / vectors.shape[1] ** 0.5]):
                values = self._refitted(chosen, share)
                if comm.any(np.any(values == 0)):
                    yield self._in_users_units(values)
        counts = [comm.sum(int(np.sum(self._sizes <= level))) for level in _PLAIN_LEVELS]
        for count, level in dict(zip(counts, _PLAIN_LEVELS, strict=True)).items():
            if count:
                yield self._in_users_units(np.where(self._sizes <= level, 0, vectors.data))

    def _in_users_units(self, values: np.ndarray) -> sp.csc_array:
        basis = rescaled(with_values(self._vectors, values), -self._judge.exponents, self._shifts)
        basis.eliminate_zeros()
        return basis

    def _refitted(self, chosen: np.ndarray, share: float) -> np.ndarray:
        """The entries, where each ``chosen`` vector loses what it can within a ``share`` of the threshold."""
        judge, vectors = self._judge, self._vectors
        entries = np.flatnonzero(np.isin(columns_of(vectors), chosen))
        places = vectors.indices[entries], np.searchsorted(chosen, columns_of(vectors)[entries])
        block, sizes = vectors[:, chosen].toarray(), np.full((vectors.shape[0], len(chosen)), np.inf)
        sizes[places] = self._sizes[entries]
        allowed = share * judge.threshold * judge.certifier.problem.unit
        pending, tried = np.ones(len(chosen), bool), np.zeros(len(chosen))
        for level in _REFITTED_LEVELS:
            dropped = self._comm.sum(np.sum(sizes <= level, axis=0))
            now, tried = np.flatnonzero(pending & (dropped > 0) & (dropped != tried)), dropped
            if not len(now):
                continue
            kept = sizes[:, now] > level
            start = block[:, now] * kept
            goals = allowed / 10 * self._norms(start * judge.weights[:, None])
            fitted = self._fitted(start, kept & np.isfinite(sizes[:, now]), goals)
            fits = self._norms(self._times(fitted)) <= allowed * self._norms(fitted * judge.weights[:, None])
            block[:, now[fits]], pending[now[fits]] = fitted[:, fits], False
        values = vectors.data.copy()
        values[entries] = block[places]
        return values

    def _fitted(self, block: np.ndarray, may_change: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """Lower each ‖Ax‖ toward its goal, by conjugate gradients on the normal equations."""
        scales = may_change / np.maximum(self._lengths, 1e-100)[:, None]
        image, direction, earlier = self._times(block), np.zeros_like(block), np.full(len(goals), np.inf)
        for _ in range(_FITTING_STEPS):
            self._judge.monitor.pause()
            gradient = scales * self._times(image, transposed=True)
            slopes, residuals = self._norms(gradient) ** 2, self._norms(image)
            direction = slopes / earlier * direction - scales * gradient
            change = self._times(direction)
            curvatures = self._norms(change) ** 2
            steps = slopes / np.where(curvatures > 0, curvatures, np.inf)
            steps[(residuals <= goals) | (steps * slopes <= 1e-12 * residuals**2)] = 0
            if not steps.any():
                break
            block, image = block + steps * direction, image + steps * change
            earlier = np.where(steps > 0, slopes, np.inf)
        return block

    def _times(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = self._judge.certifier.problem.matrix
        product = matrix.transposed_times if transposed else matrix.times
        if not np.iscomplexobj(block):
            return product(np.asfortranarray(block))
        return as_complex(product(as_real(np.asfortranarray(block))))

    def _norms(self, block: np.ndarray) -> np.ndarray:
        return np.sqrt(self._comm.sum(np.sum(abs(block) ** 2, axis=0)))
