"""A generator's null vectors, one for each closed class, and the weights that prove them all. One process."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Dominance
from distnull.kernels import panels
from distnull.linalg.bicgstab import lengths
from distnull.methods.markov.chain import Chain
from distnull.methods.markov.root_work import Work
from distnull.methods.markov.solver import LONG_DEPTH, MMatrixSolver
from distnull.parallel.comm import Communicator
from distnull.problem.problem import EPS, Problem

_lengths = partial(lengths, Communicator())

# Of a distribution that only has to show a likely state.
_ROUGH = 1e-8
# Of the solves that estimate the gap.
_GAP_REDUCTION = 0.1
_MOST_ROUNDS = 4
# An entry of the basis, with the copies that sorting and distributing it make.
_BYTES_PER_VALUE = 40


class Stationary:
    """``run`` fills in the rest."""

    dominance: Dominance
    basis: sp.csc_array  # nonnegative, with the identity in the rows ``free_columns``
    free_columns: np.ndarray

    def __init__(self, problem: Problem, chain: Chain, spare_bytes: int) -> None:
        self._problem, self._chain, self._spare_bytes = problem, chain, spare_bytes
        self._recurrent = np.flatnonzero(chain.classes >= 0)
        self._sizes = np.bincount(chain.classes[self._recurrent])
        self._goal = problem.accuracy * problem.norm / 4

    def run(self) -> Work[str | None]:
        """Returns what went wrong, if anything did."""
        chain, shape = self._chain, self._problem.matrix.shape
        roots, self._distribution = yield from self._rough_distributions()
        self._solver = self._solver_without(np.bincount(roots, minlength=len(chain.classes)) > 0)
        dominance = yield from self._solver.dominance(chain.row_of_state, shape)
        if (
            dominance is None
            or dominance.right.max() * dominance.left.max() > self._problem.gap_threshold**-2
        ):
            return "the chain mixes too slowly for the proof from its signs"
        self.dominance, order = dominance, np.argsort(roots)[: np.sum(roots < shape[1])]
        self.free_columns = roots[order]
        if chain.rows_sum_to_zero and len(roots) > 1 and len(self._recurrent) < len(chain.classes):
            basis = yield from self._absorption_probabilities()
        elif chain.rows_sum_to_zero:
            basis = self._by_class(np.ones(shape[1]))
        else:
            basis = yield from self._distributions(roots)
        if basis is None:
            return "the vectors did not converge, or would not fit in memory"
        self.basis = basis[: shape[1]][:, order]
        return None

    def inverse(self, vector: np.ndarray) -> Work[np.ndarray]:
        """About (AᵀA)⁺ times a vector that is orthogonal to the basis, plus some null vector."""
        chain = self._chain
        # The left null vectors. Absorption probabilities would cost too much, so they are rounded to 0 or 1.
        left = self._distribution if chain.rows_sum_to_zero else np.ones(len(chain.classes))
        groups = np.maximum(chain.classes, 0)
        x = np.pad(vector, (0, len(groups) - len(vector)))
        dual = yield from self._solve_roughly(x, _lengths, transposed=True)
        dual -= left * (np.bincount(groups, left * dual) / np.bincount(groups, left**2))[groups]

        def whole_length(rest: np.ndarray) -> np.ndarray:
            """The rows that were struck out take up what the others leave."""
            return np.hypot(_lengths(rest), np.linalg.norm(np.bincount(groups, left * rest[:, 0])))

        return (yield from self._solve_roughly(dual, whole_length, transposed=False))[: len(vector)]

    def _solve_roughly(
        self, vector: np.ndarray, length: Callable[[np.ndarray], np.ndarray], transposed: bool
    ) -> Work[np.ndarray]:
        target = panels.pack(vector[:, None])
        x, goal = panels.zeros_like(target), _GAP_REDUCTION * _lengths(target) + 1e-300
        yield from self._solver.solve(target, x, lambda rest, _: length(rest) / goal, transposed)
        return x[:, 0]

    def _rough_distributions(self) -> Work[tuple[np.ndarray, np.ndarray]]:
        """A likely state of each class, and all distributions in one vector that is 1 in those states."""
        chain, recurrent, norm = self._chain, self._recurrent, self._problem.norm
        # No transition joins two closed classes, so one solve serves them all.
        is_fixed = np.append(self._sizes == 1, True)[chain.classes]
        x = panels.pack(np.ones((len(is_fixed), 1)))
        # The singular system converges sooner than the one without those states, but stalls under multigrid.
        goal = max(self._goal, _ROUGH * norm * (chain.rows_sum_to_zero or chain.depth >= LONG_DEPTH))
        yield from self._solver_without(is_fixed).solve(
            None,
            x,
            lambda rest, x: self._excess(_lengths(rest), x, goal * np.abs(x).max()),
            chain.rows_sum_to_zero,
        )
        values = x[:, 0]
        roots = self._likeliest(np.abs(values))
        values[recurrent] /= np.where(values[roots] == 0, 1, values[roots])[chain.classes[recurrent]]
        values[roots] = 1
        return roots, values

    def _distributions(self, roots: np.ndarray) -> Work[sp.csc_array | None]:
        chain, units = self._chain, np.zeros(len(self._distribution))
        units[roots] = 1
        target, x = (panels.pack(part[:, None]) for part in (-(chain.matrix @ units), self._distribution))
        if not (yield from self._solve_nonnegative(self._solver, target, x, self._goal, chain.classes >= 0)):
            return None
        return self._by_class(x[:, 0] + units)

    def _absorption_probabilities(self) -> Work[sp.csc_array | None]:
        chain, parts = self._chain, []
        transient = chain.classes < 0
        solver, ends = self._solver_without(~transient), self._by_class(1.0 * ~transient)
        entering = sp.csc_array(-(chain.matrix @ ends))
        goal = self._goal / len(self._sizes) ** 0.5
        for span in panels.spans(len(self._sizes), panels.DOUBLE_WIDTH):
            target = panels.pack(entering[:, span].toarray())
            x = panels.zeros_like(target)
            if not (yield from self._solve_nonnegative(solver, target, x, goal, transient)):
                return None
            parts.append(sp.csc_array(x[:, : span.stop - span.start]))
            if _BYTES_PER_VALUE * sum(part.nnz for part in parts) > self._spare_bytes:
                return None
        return sp.csc_array(sp.hstack(parts, "csc") + ends)

    def _solve_nonnegative(
        self, solver: MMatrixSolver, target: np.ndarray, x: np.ndarray, goal: float, support: np.ndarray
    ) -> Work[bool]:
        """Entries that are negative or outside ``support`` are errors. The next round mends their loss."""

        def excess(rest: np.ndarray, x: np.ndarray) -> np.ndarray:
            # Where columns sum to zero, the rows that were struck out take up the sum of the others.
            taken_up = 0 if self._chain.rows_sum_to_zero else np.abs(rest.sum(axis=0))
            return self._excess(_lengths(rest) + taken_up, x, goal)

        for _ in range(_MOST_ROUNDS):
            if not (yield from solver.solve(target, x, excess)):
                return False
            is_wrong = (x < 0) | ((x > 0) & ~support[:, None])
            if not is_wrong.any():
                break
            x[is_wrong] = 0
        return True

    def _excess(self, residual: np.ndarray, x: np.ndarray, goal: float) -> np.ndarray:
        """Over the goal, or over the round-off of a product if that is larger."""
        roundoff = 2 * EPS * self._problem.norm * _lengths(x)
        return residual / np.maximum(roundoff, max(goal, 1e-300))

    def _solver_without(self, struck: np.ndarray) -> MMatrixSolver:
        chain = self._chain
        return MMatrixSolver(chain.matrix, struck, chain.depth, chain.rows_sum_to_zero, self._spare_bytes)

    def _likeliest(self, values: np.ndarray) -> np.ndarray:
        """The state of each class that has the largest value."""
        recurrent, classes = self._recurrent, self._chain.classes[self._recurrent]
        ordered = recurrent[np.argsort(classes, kind="stable")]
        peaks = np.maximum.reduceat(values[ordered], np.cumsum(self._sizes) - self._sizes)
        at_peak = values[recurrent] == peaks[classes]
        roots = np.empty(len(self._sizes), np.int64)
        roots[classes[at_peak]] = recurrent[at_peak]
        return roots

    def _by_class(self, values: np.ndarray) -> sp.csc_array:
        """A column for each class. The values of transient states go to the first."""
        states = np.flatnonzero(values)
        columns = np.maximum(self._chain.classes[states], 0)
        return sp.csc_array((values[states], (states, columns)), (len(values), len(self._sizes)))
