"""Randomized small-block Lanczos: Algorithm 2 of Kressner and Shao (arXiv:2407.04634), with locking."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from distnull.kernels import panels
from distnull.linalg.random import Purpose
from distnull.methods.lanczos.krylov import Krylov, RitzPairs
from distnull.methods.lanczos.relaxed import RelaxedKrylov
from distnull.methods.lanczos.window import SavedWindow
from distnull.methods.survey import Spectrum, negative_tolerance
from distnull.operators.filter import Indefinite, Unusable
from distnull.operators.operator import Operator
from distnull.options import Options
from distnull.problem.problem import EPS, Problem
from distnull.problem.search import Search

# ε as a share of the smallest nonzero eigenvalue, which must exceed 3ε.
_EPSILON_SHARE = 1 / 10
_MAX_IDLE_STEPS = 20_000
_MIN_ROOM_BLOCKS = 3
_MIN_ROOM_COLUMNS = 32
# The least ε/‖B‖ that stands clear of float32's round-off.
_LEAST_SINGLE_EPSILON = 1e-4
# Of ‖B‖ and its inverse, so that squares stay within float32's range.
_MOST_SINGLE_NORM = 1e8
# With fewer null vectors than the shortest window holds, projecting them out costs little.
_LEAST_RELAXED_NULLITY = 64


@dataclass(frozen=True)
class Settings:
    epsilon: float
    norm: float  # of B
    block_size: int
    window: int  # columns of Z at a restart
    total: int | None  # the user's dim K, which counts the locked vectors too
    relaxed: bool = False  # whether to use ``RelaxedKrylov``

    @property
    def single(self) -> bool:
        in_range = 1 / _MOST_SINGLE_NORM < self.norm < _MOST_SINGLE_NORM
        return self.relaxed and in_range and self.epsilon >= _LEAST_SINGLE_EPSILON * self.norm

    def saved(self) -> dict[str, float | None]:
        """What a saved window depends on. Either kind of factorization can take it up."""
        return {name: value for name, value in asdict(self).items() if name != "relaxed"}

    def size(self, locked: int, waiting: int) -> int:
        """dim Z for the next cycle. Once the vectors found crowd dim K, it grows."""
        blocks = _MIN_ROOM_BLOCKS if self.relaxed else _MIN_ROOM_BLOCKS + 1
        least = waiting + max(blocks * self.block_size, _MIN_ROOM_COLUMNS)
        if self.total is not None and (self.total - locked >= least or not locked + waiting):
            return self.total - locked
        return max(self.window, least)


def is_relaxed(options: Options, nullity: float) -> bool:
    """Relaxed vectors need refinement, and a long window needs the W recurrence."""
    allowed = options.refine and options.reorth != "full" and not options.krylov_dim
    return allowed and nullity >= _LEAST_RELAXED_NULLITY


def choose_settings(
    problem: Problem, search: Search, operator: Operator, spectrum: Spectrum | None
) -> Settings:
    """What the user left open follows from the spectrum. Without one, the operator is A's own."""
    options = search.options
    own_norm = problem.norm**operator.power
    norm = own_norm if spectrum is None else spectrum.highest
    if options.epsilon is None:
        assert spectrum is not None
        epsilon = _EPSILON_SHARE * float(spectrum.lowest[0])
    elif operator.name in ("none", "scaling", "sweeps"):
        epsilon = options.epsilon * problem.unit * problem.unit ** (operator.power - 1) * norm / own_norm
    else:
        epsilon = options.epsilon
    relaxed = spectrum is not None and is_relaxed(options, spectrum.nullity)
    if options.block_size or options.krylov_dim:
        block_size = options.block_size or max(1, (options.krylov_dim or 0) // 16)
    else:
        block_size = _block_size(operator, 64 if spectrum is None else spectrum.nullity, relaxed)
    block_size = max(1, min(block_size, problem.matrix.shape[1] // 4))
    # A dim K that the user chose should grow no more than it must.
    blocks = _MIN_ROOM_BLOCKS + 2 if options.krylov_dim else _window_blocks(spectrum, relaxed)
    window = max(blocks * block_size, (options.krylov_dim or 0) // 2, 64)
    return Settings(epsilon, norm + epsilon, block_size, window, options.krylov_dim, relaxed)


def _window_blocks(spectrum: Spectrum | None, relaxed: bool) -> int:
    """Where blocks converge in a few steps, a long window only enlarges every rank's eigenproblem."""
    steps = spectrum.steps if spectrum is not None and spectrum.converged else math.inf
    return 5 if relaxed and steps <= 15 else 6 if steps <= 30 else 8


def _block_size(operator: Operator, nullity: float, relaxed: bool) -> int:
    """Wide blocks run the BLAS faster, but the eigenproblem grows with their cube."""
    size, filling = 2 ** int(math.log2(max(1, nullity / 16))), operator.granule // 2
    if relaxed and size >= panels.SINGLE_WIDTH:
        # The window's work grows with the block, and the locked vectors meet several blocks at once anyway.
        size, filling = min(max(2 ** int(math.log2(nullity / 48)), panels.SINGLE_WIDTH), 64), operator.granule
    # Columns that only keep many workers busy cost more in dense work than they save in products.
    busy = min(filling, max(16, 2 * size)) if operator.compiled else 1
    return min(max(size, busy), 128)


def product_cost(operator: Operator, settings: Settings) -> float:
    return operator.filter_cost if settings.single else operator.cost + operator.overhead


def perturbed_krylov(problem: Problem, search: Search, operator: Operator, settings: Settings) -> Krylov:
    """The factorization of B = N + εD, before its first step."""
    basis = search.basis
    diagonal = (settings.epsilon * search.random.uniform(Purpose.PERTURBATION, 1)).astype(basis.dtype)

    def apply(x: np.ndarray, out: np.ndarray) -> None:
        search.monitor.spend(x.shape[1], product_cost(operator, settings))
        problem.comm.profile.counts.update(lanczos_steps=1, lanczos_columns=x.shape[1])
        operator.apply(x, out)
        out += diagonal * x

    if settings.relaxed:
        return RelaxedKrylov(
            basis, apply, settings.norm, settings.block_size, search.random, settings.epsilon
        )
    # A factorization's solves, and products in single precision, are too inexact for the W recurrence.
    full = search.options.reorth == "full" or operator.name == "factor" or problem.product_roundoff > EPS
    return Krylov(basis, apply, settings.norm, settings.block_size, search.random, full)


def lanczos(problem: Problem, search: Search, operator: Operator, settings: Settings) -> None:
    """Append to the basis the Ritz vectors below 3ε, in the coordinates of the symmetric ``operator``."""
    window, count = SavedWindow(problem, search, operator), search.basis.count
    if window.loop:
        settings = replace(settings, **window.loop["settings"])
    if settings.single:
        search.basis.narrow()
    tally = _Tally(**window.loop["tally"]) if window.loop else _Tally(inherited=count, found=count)
    rule = _StoppingRule(settings, tally, patience=1 if search.options.refine else 1.5)
    krylov = perturbed_krylov(problem, search, operator, settings)
    with window.keeping(krylov):
        first_size = window.loop.get("size", settings.size(count, 0))
        for size in algorithm_2(problem, search, operator, settings, krylov, rule, first_size):
            window.loop = {"settings": settings.saved(), "tally": asdict(tally), "size": size}
            search.monitor.restarts += 1


def algorithm_2(
    problem: Problem,
    search: Search,
    operator: Operator,
    settings: Settings,
    krylov: Krylov,
    rule: _StoppingRule,
    size: int,
) -> Iterator[int]:
    """Algorithm 2: expand Z to ``size`` columns, lock, restart. After each restart, yields the next size."""
    least = -max(1e-6, negative_tolerance(problem, operator)) * settings.norm
    while True:
        krylov.reserve(size)
        while krylov.size + settings.block_size <= size and not krylov.spans_everything:
            krylov.expand()
            rule.tally.steps += 1
        pairs = krylov.ritz_pairs()
        if operator.power == 1 and pairs.values.min(initial=0) < least:
            raise Indefinite
        small = np.flatnonzero(pairs.values < 3 * settings.epsilon)
        if krylov.spans_everything or rule.is_met(pairs, search.basis.count + len(small), len(small)):
            krylov.shrink(pairs, small, small[:0])
            return
        pairs, locked = krylov.converged(pairs, small, settings.epsilon)
        waiting = len(small) - len(locked)
        size = settings.size(search.basis.count + len(locked), waiting)
        others = np.setdiff1d(np.arange(krylov.size), locked)
        krylov.shrink(pairs, locked, others[: _keep(size, waiting, settings.block_size)])
        yield size


def _keep(size: int, waiting: int, block_size: int) -> int:
    """The paper's (N + dim K)/2, rounded so that whole blocks fill the rest."""
    room = max(_MIN_ROOM_BLOCKS, (size - waiting) // (2 * block_size))
    return size - room * block_size


@dataclass
class _Tally:
    inherited: int  # vectors that were there before the first step
    found: int
    found_at: int = 0  # the step that brought the latest
    steps: int = 0
    next_value: float = math.inf  # the lowest Ritz value above 3ε


class _StoppingRule:
    """Stop when no Ritz value has fallen below 3ε for as long as a block of them usually takes."""

    def __init__(self, settings: Settings, tally: _Tally, patience: float) -> None:
        """``patience`` stretches the wait, for runs that have no certificate to catch a miss."""
        self._settings, self.tally, self._patience = settings, tally, patience

    def is_met(self, pairs: RitzPairs, found: int, small: int) -> bool:
        tally, next_value = self.tally, float(pairs.values[min(small, len(pairs.values) - 1)])
        falling, tally.next_value = next_value < 0.75 * tally.next_value, next_value
        if found > tally.found:
            tally.found, tally.found_at = found, tally.steps
            return False
        idle = tally.steps - tally.found_at
        if idle > _MAX_IDLE_STEPS:
            raise Unusable(f"Lanczos made no progress in {idle} steps")
        if found == tally.inherited:
            # With no speed to go by, wait for the lowest Ritz value to settle.
            return bool(pairs.residuals[0] < 0.01 * next_value)
        usual = tally.found_at / math.ceil((found - tally.inherited) / self._settings.block_size)
        accurate = pairs.residuals[:small].max(initial=0) <= self._settings.epsilon
        return bool(idle >= self._patience * usual and accurate and not falling)
