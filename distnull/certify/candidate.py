"""What a method hands to the certificate. Nothing in it is trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp


class Vectors(Protocol):
    @property
    def vectors(self) -> np.ndarray:
        """This rank's rows. Those of a complex problem are [V, iV]."""


class DualSolver(Protocol):
    """The certificate hands a solver no block that the proof still needs, since it might be overwritten."""

    @property
    def power(self) -> int:
        """2 if ``solve`` inverts AᵀA, and 1 if it inverts a semi-definite A."""

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        """One step toward Aᵀw = block. Returns z, which is rich in small singular vectors, and w."""


class SlowMode(NamedTuple):
    """For the estimate of the gap alone. Vectors are blocks of one column."""

    start: np.ndarray  # rich in the smallest singular directions outside the basis
    inverse: Callable[[np.ndarray], np.ndarray]  # about (AᵀA)⁺, give or take a null vector
    most_steps: int = 3  # that are worth their cost


@dataclass(frozen=True)
class Candidate:
    """The claim that the orthonormal vectors in ``basis`` span all of A's small singular directions."""

    basis: Vectors
    solver: DualSolver
    values: np.ndarray  # each vector's ‖Av‖; they ascend if any is above the threshold
    beyond: np.ndarray | None = None  # all the other singular values, ascending, if the method knows them
    accurate: bool = False  # no other method would find lower values, so an ambiguous verdict stands


@dataclass(frozen=True)
class UnmeasuredCandidate:
    """A ``Candidate`` from a direct method, whose vectors are usually accurate as they come.

    The certificate measures them anyway, and rejects any that refinement would have worked on.
    """

    basis: Vectors
    solver: DualSolver
    slow_mode: SlowMode | None = None  # if ``solver`` is of no use for the gap


class PivotSolver(Protocol):
    """For A_B, the columns that are not free."""

    def solve_pivots(self, block: np.ndarray) -> np.ndarray:
        """An x that is zero in the free columns, with Ax near the block if that is in the range of A_B."""

    def solve_pivots_transposed(self, block: np.ndarray) -> np.ndarray:
        """A w with Aᵀw near the block, outside the free columns."""


@dataclass(frozen=True)
class SparseBasis:
    """It is complex for a complex matrix, and its rows are then numbered as such."""

    local: sp.csc_array  # this rank's rows, as CSC
    free_columns: np.ndarray  # all the rows that hold the identity, ascending


@dataclass(frozen=True)
class PivotCandidate:
    """The claim that the ``free_columns`` depend on the others, which are independent."""

    free_columns: np.ndarray
    solver: PivotSolver
    basis: SparseBasis | None = None


class Dominance(NamedTuple):
    """The claim that A in these rows and columns, paired in order, has a dominant diagonal once weighted."""

    rows: np.ndarray
    columns: np.ndarray
    right: np.ndarray  # a weight for each of A's columns, with which the rows are dominant
    left: np.ndarray  # a weight for each of A's rows, with which the columns are


@dataclass(frozen=True)
class ChainCandidate:
    """The claim that the basis has a null vector for each column that ``dominance`` leaves out."""

    dominance: Dominance | None  # on rank 0
    basis: Vectors | SparseBasis
    slow_mode: SlowMode | None = None


@dataclass(frozen=True)
class ForestCandidate:
    """The claim that the matrix is a graph Laplacian, with one null vector for each tree of this forest."""

    parents: np.ndarray  # on rank 0: each vertex's parent, or itself for a root
    dominance: Dominance | None = None  # on rank 0, if the forest is too weak to prove the gap
    precondition: Callable[[np.ndarray, np.ndarray], None] | None = None  # on rank 0, to estimate the gap


@dataclass(frozen=True)
class Unrefined:
    """The search's vectors as they are, with no claim about them."""


@dataclass(frozen=True)
class Failure:
    """Why a method has nothing to propose, and what the user can try."""

    reason: str
    remedy: str = "try --preconditioner factor, a larger --rcond, or --psd if the matrix is semi-definite"


DenseCandidate = Candidate | UnmeasuredCandidate
Proposal = DenseCandidate | PivotCandidate | ForestCandidate | ChainCandidate | Unrefined | Failure
