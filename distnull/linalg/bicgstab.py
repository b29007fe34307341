"""Van der Vorst's BiCGStab, for each column of a panel at once. Collective."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from distnull.kernels import panels
from distnull.linalg.matrix import PanelProduct
from distnull.parallel.comm import Communicator

# From the residual and the iterate: how many times each column's error exceeds what is wanted.
Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A residual that grows this much has lost the digits that it would need.
_DIVERGED = 1e13
# Of a step's operations on vectors, for each entry of one, in dense flops.
VECTOR_COST = 300


class System(NamedTuple):
    comm: Communicator
    multiply: PanelProduct
    precondition: PanelProduct | None = None
    is_complex: bool = False  # in real form, and to be solved with complex coefficients


class Patience(NamedTuple):
    """The least residual must halve within ``steps``, and as many more as went before. ``most`` caps all."""

    steps: int
    most: int


def lengths(comm: Communicator, panel: np.ndarray) -> np.ndarray:
    return np.sqrt(comm.sum(panels.dots(panel, panel)))


def bicgstab(
    system: System,
    target: np.ndarray | None,
    x: np.ndarray,
    shadow: np.ndarray,
    excess: Excess,
    patience: Patience,
) -> Generator[None, None, float]:
    """Improve ``x`` toward Ax = ``target``, or Ax = 0. ``shadow`` is a random panel.

    Yields before each step, which takes two products. Leaves the best iterate, and returns its excess.
    """
    recurrence = _Recurrence(system, target, x, shadow)
    errors = excess(recurrence.residual, x)
    best, least = panels.copy(x), float(errors.max())
    first = confirmed = least
    steps = gained_at = 0
    while confirmed > 1 and steps < min(patience.most, patience.steps + 2 * gained_at):
        yield
        steps += 1
        with np.errstate(all="ignore"):
            recurrence.step(errors > 1)
            errors = excess(recurrence.residual, x)
        if errors.max() <= 1:
            # The updated residual drifts from the true one.
            recurrence.restart()
            errors = excess(recurrence.residual, x)
            if errors.max() > max(1, confirmed / 2):
                return float(errors.max())
            confirmed = least = float(errors.max())
            best[...] = x
        elif errors.max() < least / 2:
            best[...], least, gained_at = x, float(errors.max()), steps
        elif not errors.max() < _DIVERGED * first:
            break
    x[...] = best
    return least


class _Recurrence:
    """Preconditioned on the right, so that ``residual`` is that of the system itself."""

    def __init__(self, system: System, target: np.ndarray | None, x: np.ndarray, shadow: np.ndarray) -> None:
        self._system, self._target, self._x, self._shadow = system, target, x, shadow
        self.residual, self._direction, self._image, self._second_image, self._work = (
            panels.like(x) for _ in range(5)
        )
        self._turned = panels.like(x) if system.is_complex else x
        self.restart()

    def restart(self) -> None:
        if self._system.comm.any(self._x.any()):
            self._system.multiply(self._x, self.residual)
        else:
            self.residual.fill(0)
        if self._target is None:
            np.negative(self.residual, out=self.residual)
        else:
            panels.combine(1, self._target, -1, self.residual)
        self._direction[...] = self.residual
        self._overlap = self._dots(self._shadow, self.residual)

    def step(self, active: np.ndarray) -> None:
        """The other columns stay as they are."""

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            return np.divide(above, below, out=np.zeros_like(above), where=active & (below != 0))

        residual, direction, image, second = self.residual, self._direction, self._image, self._second_image
        move = self._multiply(direction, image)
        alpha = ratio(self._overlap, self._dots(self._shadow, image))
        self._add(alpha, move, self._x)
        self._add(-alpha, image, residual)
        move = self._multiply(residual, second)
        omega = ratio(self._dots(second, residual), self._system.comm.sum(panels.dots(second, second)))
        self._add(omega, move, self._x)
        self._add(-omega, second, residual)
        before, self._overlap = self._overlap, self._dots(self._shadow, residual)
        self._add(-omega, image, direction)
        self._add(ratio(self._overlap * alpha, before * omega), direction, direction, kept=0)
        panels.combine(1, residual, 1, direction)

    def _multiply(self, panel: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Returns the preconditioned panel, whose image is ``out``."""
        if self._system.precondition is not None:
            self._system.precondition(panel, self._work)
            panel = self._work
        self._system.multiply(panel, out)
        return panel

    def _dots(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        own = panels.dots(x, y)
        if self._system.is_complex:
            own = own + 1j * panels.dots(self._times_i(x), y)
        return self._system.comm.sum(own)

    def _add(self, factors: np.ndarray, x: np.ndarray, y: np.ndarray, kept: float = 1) -> None:
        """y = factors x + kept y"""
        turned = self._times_i(x) if self._system.is_complex else None
        panels.combine(factors.real, x, kept, y)
        if turned is not None:
            panels.combine(factors.imag, turned, 1, y)

    def _times_i(self, x: np.ndarray) -> np.ndarray:
        np.negative(x[1::2], out=self._turned[0::2])
        self._turned[1::2] = x[0::2]
        return self._turned
