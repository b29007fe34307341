"""A first look at an operator's spectrum, by Lanczos in its conjugate-gradient form.

Each probe g is driven toward its projection x onto the null space. The recurrence sees only the nonzero
eigenvalues, and the mean of gᵀx estimates the trace of the projector: the nullity.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from distnull.kernels import panels
from distnull.linalg.random import Purpose
from distnull.methods.saved_work import OperatorWork
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.operator import Operator, plain_operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.unfinished import Work

# Enough to see a mode 1e7 times slower than the rest;
# short of where round-off drifts into the null space.
TOLERANCE = 1e-9
PROBES = 16
NORM_STEPS = 80
_LOW_VALUES = 9
# No semi-definite operator makes a run grow so much. One that is only nearly symmetric can make it overflow.
_DIVERGED = 1e32
_VECTORS = 4  # that conjugate gradients keep for each probe
_BAD_PRECONDITIONER = "the preconditioner is not symmetric positive definite"


@dataclass(frozen=True)
class Spectrum:
    lowest: np.ndarray  # the smallest distinct nonzero eigenvalues, ascending
    highest: float
    nullity: float
    nullity_error: float  # one standard deviation
    steps: int
    converged: bool

    @property
    def likely_nullity(self) -> int:
        """Rather too high than too low: one more block costs more than a few more columns."""
        return math.ceil(self.nullity + 1.5 * self.nullity_error)


def estimate_norm(problem: Problem, search: Search) -> tuple[float, float | None]:
    """And the gap, if it shows. For a run with no certificate, which needs no bound. Collective."""
    search.monitor.phase = "survey"
    operator = plain_operator(problem.matrix, search.options.psd)
    spectrum = Survey(problem, search, operator, probes=1, tolerance=1e-5).run(NORM_STEPS)
    gap = float(spectrum.lowest[0]) ** (1 / operator.power) if spectrum.converged else None
    return spectrum.highest ** (1 / operator.power), gap


def step_cost(operator: Operator) -> float:
    """Of one step with one probe."""
    return operator.cost + 4 * operator.overhead


def negative_tolerance(problem: Problem, operator: Operator) -> float:
    """How far below zero, relative to the highest, a semi-definite matrix's eigenvalue may appear."""
    scale = operator.coordinates.column_scale
    stretch = 1.0 if scale is None else problem.comm.max(float(scale.max(initial=1))) ** 2
    return max(1e-9, 10 * max(problem.rcond, problem.product_roundoff) * stretch)


class Survey:
    """Can be run further if its allowance of steps was not enough, also by a resumed run. Collective."""

    def __init__(
        self,
        problem: Problem,
        search: Search,
        operator: Operator,
        probes: int = PROBES,
        tolerance: float = TOLERANCE,
    ):
        self.operator, self._monitor, self._probes = operator, search.monitor, probes
        self._comm, self._rows = problem.comm, problem.matrix.local_shape[1]
        self._floor = max((10 * problem.rcond) ** operator.power, 1e-14)
        search.monitor.spend(probes)
        self._work = OperatorWork(problem, search, operator, f"a survey with {probes} probes")
        block = search.random.centred(Purpose.MEASURE, probes)
        local = operator.coordinates.groups.scatter(block, operator.coordinates.columns)
        self._spans = panels.spans(local.shape[1], panels.DOUBLE_WIDTH, operator.compiled or probes > 2)
        # Rounding moves a semi-definite matrix's zeros by its eps, but those of AᵀA only by the square.
        tolerance = max(tolerance, 30 * problem.product_roundoff, 3 * problem.eps**operator.power)
        negative = max(tolerance, negative_tolerance(problem, operator) if operator.power == 1 else 0)
        limits = _Limits(tolerance, 0.3 * problem.rcond**operator.power, negative)
        self._runs = [_ConjugateGradients(operator, local[:, span], limits) for span in self._spans]
        self._steps = 0
        self._steps_between_pauses = int(
            min(20, 0.3 / self._monitor.meter.shared(probes * step_cost(operator)))
        )
        self._earlier: Spectrum | None = None
        if (saved := self._work.take("spectrum")) is not None:
            values = saved.facts["spectrum"]
            self._earlier = self._keep(Spectrum(**{**values, "lowest": np.array(values["lowest"])}))

    def run(self, most_steps: int) -> Spectrum:
        if self._earlier is not None and (self._earlier.converged or self._earlier.steps >= most_steps):
            return self._earlier
        if (saved := self._work.take("vectors")) is not None:
            self._resume(saved)
        with self._work.keeping("vectors", self._snapshot):
            self._earlier, spectrum = None, self._advance(most_steps)
        return self._keep(spectrum)

    def _keep(self, spectrum: Spectrum) -> Spectrum:
        self._work.keep("spectrum", {"spectrum": {**asdict(spectrum), "lowest": spectrum.lowest.tolist()}})
        return spectrum

    def _snapshot(self) -> Work:
        """In the layout of the basis, and with the runs of all column groups in order."""
        groups, layout = self.operator.coordinates.groups, self.operator.coordinates.columns
        block = np.empty((self._rows, _VECTORS * self._probes), order="F")
        for index, part in enumerate(np.hsplit(block, _VECTORS)):
            local = groups.local_block(self._probes, layout)
            for run, span in zip(self._runs, self._spans, strict=True):
                panels.unpack(run.vectors[index], local[:, span])
            groups.gather(local, layout, part)
        shared = groups.comm.allgather([run.scalars() for run in self._runs if groups.group.rank == 0])
        return Work({"steps": self._steps, "runs": [run for part in shared for run in part]}, block)

    def _resume(self, saved: Work) -> None:
        assert saved.block is not None
        groups, layout = self.operator.coordinates.groups, self.operator.coordinates.columns
        parts = [groups.scatter(part, layout) for part in np.hsplit(saved.block, _VECTORS)]
        starts = groups.comm.offsets(len(self._runs) if groups.group.rank == 0 else 0)
        first = starts[groups.comm.rank - groups.group.rank]
        for run, span, scalars in zip(self._runs, self._spans, saved.facts["runs"][first:], strict=False):
            run.resume([panels.pack(part[:, span]) for part in parts], scalars)
        self._steps = saved.facts["steps"]

    def _advance(self, most_steps: int) -> Spectrum:
        groups, comm = self.operator.coordinates.groups, self._comm
        while self._steps < most_steps and comm.any(any(run.active.any() for run in self._runs)):
            steps = min(most_steps - self._steps, 1 + min(self._steps // 4, self._steps_between_pauses))
            self._monitor.spend(steps * self._probes, step_cost(self.operator))
            groups.each(lambda run: run.advance(steps), self._runs, self.operator.compiled)  # noqa: B023
            self._steps += steps
        lanes = [lane for run in self._runs for lane in run.lanes(self._floor)]
        shared = comm.allgather(lanes if groups.group.rank == 0 else [])
        return self._summary([lane for part in shared for lane in part])

    def _summary(self, lanes: list[_Lane]) -> Spectrum:
        if any(lane.indefinite for lane in lanes):
            raise Indefinite if self.operator.power == 1 else Unusable(_BAD_PRECONDITIONER)
        if any(lane.misdirected for lane in lanes):
            raise Unusable(_BAD_PRECONDITIONER)
        lowest = min((lane.lowest for lane in lanes), key=lambda values: values[0])
        nullity = max(0.0, float(np.mean([lane.overlap for lane in lanes])))
        error = max(np.sqrt(2 * nullity), np.std([lane.overlap for lane in lanes])) / np.sqrt(len(lanes))
        highest, converged = max(lane.highest for lane in lanes), all(lane.converged for lane in lanes)
        return Spectrum(lowest, highest, nullity, float(error), self._steps, converged)


@dataclass(frozen=True)
class _Lane:
    lowest: np.ndarray
    highest: float
    overlap: float
    converged: bool
    indefinite: bool  # N
    misdirected: bool  # K is indefinite


@dataclass(frozen=True)
class _Limits:
    reduction: float  # of the residual, at which a run has converged
    null: float  # relative eigenvalue up to which x is a null vector, so that the run can stop
    negative: float  # relative eigenvalue below minus which the operator is indefinite


class _ConjugateGradients:
    """Independent runs on the columns of one panel."""

    def __init__(self, operator: Operator, probes: np.ndarray, limits: _Limits) -> None:
        self._operator, self._comm = operator, operator.coordinates.groups.group
        self._probes = panels.pack(probes)
        self._count = probes.shape[1]
        self._x, self._residual = panels.copy(self._probes), panels.like(self._probes)
        self._direction, self._image = panels.zeros_like(self._probes), panels.like(self._probes)
        self._alphas: list[np.ndarray] = []
        self._betas: list[np.ndarray] = []
        self._limits, self._goal = limits, np.zeros(0)
        self._scale = 0.0  # the highest eigenvalue, from below
        self._energy = np.zeros(self._probes.shape[1])
        self.active = np.arange(self._probes.shape[1]) < self._count
        self._indefinite, self._misdirected = np.zeros((2, len(self.active)), bool)

    @property
    def vectors(self) -> tuple[np.ndarray, ...]:
        return self._probes, self._x, self._residual, self._direction

    def scalars(self) -> list[Any]:
        flags = self.active, self._indefinite, self._misdirected
        numbers = self._alphas, self._betas, self._goal, self._energy, self._scale, flags
        return [np.array(each).tolist() for each in numbers]

    def resume(self, vectors: list[np.ndarray], scalars: list[Any]) -> None:
        self._probes, self._x, self._residual, self._direction = vectors
        alphas, betas, self._goal, self._energy, scale, flags = map(np.array, scalars)
        self._alphas, self._betas, self._scale = list(alphas), list(betas), float(scale)
        self.active, self._indefinite, self._misdirected = flags

    def advance(self, steps: int) -> None:
        if not self._goal.size:
            self._operator.product(self._x, self._residual)
            self._turn()
        for _ in range(steps):
            if self.active.any():
                self._step()

    def lanes(self, floor: float) -> list[_Lane]:
        overlaps = self._dots(self._probes, self._x)
        # What is far longer than its probe is no projection of it, and says nothing of the nullity.
        overlaps[~(np.abs(overlaps) < 1e3 * self._dots(self._probes, self._probes))] = 0
        alphas, betas = np.array(self._alphas, ndmin=2), np.array(self._betas[1:], ndmin=2)
        lanes = []
        for lane in range(self._count):
            taken = np.flatnonzero(alphas[:, lane] if alphas.size else alphas)
            lowest, highest = np.ones(1), 0.0
            if len(taken):
                lowest, highest = _ritz_values(alphas[taken, lane], betas[taken, lane], floor)
            faults = self._indefinite[lane], self._misdirected[lane]
            lanes.append(_Lane(lowest, highest, overlaps[lane], not self.active[lane], *faults))
        return lanes

    def _step(self) -> None:
        self._operator.product(self._direction, self._image)
        curvature = self._dots(self._direction, self._image)
        if (self.active & (curvature <= 0)).any():
            # Round-off makes a null direction flat, not clearly negative.
            sizes = self._dots(self._direction, self._direction)
            self._indefinite |= self.active & (curvature < -self._limits.negative * self._scale * sizes)
            self.active &= curvature > 0
        self.active &= curvature * _DIVERGED > self._energy * self._scale
        alpha = np.divide(self._energy, curvature, out=np.zeros_like(curvature), where=self.active)
        panels.combine(-alpha, self._direction, 1, self._x)
        panels.combine(-alpha, self._image, 1, self._residual)
        self._alphas.append(alpha)
        self._scale = max(self._scale, 1 / alpha[alpha > 0].min(initial=np.inf))
        self._turn()

    def _turn(self) -> None:
        """Take the next direction from the residual, and retire the runs that have converged."""
        steepest = self._residual
        if self._operator.outer:
            steepest = self._image
            steepest[...] = self._residual
            self._operator.precondition(steepest)
        energy = self._dots(self._residual, steepest)
        if not self._goal.size:
            self._goal = self._limits.reduction**2 * np.abs(energy)
        self._misdirected |= self.active & (energy < -self._goal)
        beta = np.divide(
            energy, self._energy, out=np.zeros_like(energy), where=self.active & (self._energy > 0)
        )
        self.active &= (energy > self._goal) & (energy * self._limits.reduction**2 < _DIVERGED * self._goal)
        if self._limits.null > 1e-3 * self._limits.reduction and not self._operator.outer:
            self.active &= energy > (self._limits.null * self._scale) ** 2 * self._dots(self._x, self._x)
        panels.combine(self.active, steepest, beta * self.active, self._direction)
        self._betas.append(beta)
        self._energy = energy

    def _dots(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._comm.sum(panels.dots(x, y))


def _ritz_values(alphas: np.ndarray, betas: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """The lowest Ritz values above ``floor`` times the highest, and the highest."""
    diagonal = 1 / alphas
    diagonal[1:] += betas[:-1] / alphas[:-1]
    beside = np.sqrt(np.abs(betas[:-1])) / alphas[:-1]
    values = la.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf") if len(beside) else diagonal
    values = values[values >= min(floor, 1) * values[-1]]
    # Without reorthogonalization, a converged value comes again.
    distinct = np.concatenate([[True], values[1:] > 1.001 * values[:-1]])
    return values[distinct][:_LOW_VALUES], float(values[-1])
