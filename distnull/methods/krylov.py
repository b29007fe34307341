"""Finds the null vectors of a square matrix by BiCGStab on A itself, not on AᵀA. Collective.

Iterating on Ax = 0 from a random x changes it only within the range of A, or its preconditioned image. So it
ends at a projection of x on the null space, unless zero is defective or lies inside the spectrum.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import Failure, SlowMode, UnmeasuredCandidate
from distnull.kernels import panels
from distnull.kernels.csr import CsrView
from distnull.linalg import blocks, qr
from distnull.linalg.bicgstab import VECTOR_COST, Excess, Patience, System, bicgstab, lengths
from distnull.linalg.complex import as_complex, as_real
from distnull.linalg.random import Purpose
from distnull.operators.filter import Unusable
from distnull.operators.operator import plain_operator
from distnull.problem.problem import Problem
from distnull.problem.search import Search

T = TypeVar("T")
# Yields how many vectors its next step takes.
Steps = Generator[int, None, T]

# Beyond this nullity, the methods that filter whole blocks are faster.
MOST_VECTORS = 64
_PATIENCE = Patience(20, 5000)
# Of a random vector, each null direction keeps a part of about 1. A shorter rest holds none.
_VANISHED = 1e-3
# Each vector aims at this share of the residual that all may have together.
_SHARE = 0.1
_GAP_REDUCTION = 0.03
# Of a product with one vector against its share of a panel's, and of a step in Python in dense flops.
_SINGLE_SLOWNESS = 4
_CALL_COST = 4e6


class KrylovMethod:
    """If ``search`` is set aside, the next call goes on where it was. It is also the certificate's solver."""

    power = 1

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search, self._comm = problem, search, problem.comm
        self._jacobi = _inverse_diagonal(problem) if problem.is_stored and search.options.scale else None
        self._found = blocks.empty(problem.matrix.local_shape[1], 0)
        self._left: np.ndarray | None = None
        self._slow = blocks.empty(len(self._found), 1)
        self._steps, self._waiting = self._find(), 0
        self._patience = _PATIENCE
        self.is_finished, self.fault, self.steps = False, "", 0

    def search(self) -> None:
        self._search.monitor.phase = "krylov"
        try:
            while not self.is_finished:
                if self._waiting:
                    self._spend(self._waiting)
                self._waiting, self.steps = next(self._steps), self.steps + 1
        except StopIteration as end:
            self.is_finished, self.fault = True, end.value

    def propose(self) -> Iterator[UnmeasuredCandidate | Failure]:
        """It leaves no vectors behind, which would close the routes that work from the pattern."""
        self.search()
        if self.fault:
            yield Failure(self.fault)
            return
        basis, count = self._search.basis, self._found.shape[1]
        basis.reserve(count)
        basis.truncate(0)
        basis.columns(0, count)[...] = self._found
        basis.count = basis.orthonormal = count
        if self._problem.is_complex:
            basis.pair_up()
        self._slow[...] = self._search.random.centred(Purpose.MEASURE, 1)
        yield UnmeasuredCandidate(basis, self, SlowMode(self._slow, self._inverse))
        basis.truncate(0)

    def solve(self, block: np.ndarray, reduction: float) -> tuple[np.ndarray, np.ndarray]:
        dual, excess = self._solve(block, 2 * reduction, transposed=True)
        if excess > 1 and excess * reduction > 0.01:
            raise Unusable("BiCGStab did not converge for the certificate")
        # It is rich in the left singular vectors, which are seldom far from the right ones.
        self._slow += dual[:, :1]
        return dual, dual

    def _find(self) -> Steps[str]:
        """Returns what went wrong, if anything did."""
        problem, width = self._problem, 1
        while True:
            block, count = self._search.random.centred(Purpose.START, width), self._found.shape[1]
            if (yield from self._make_null(block, self._found)) > 1 / _SHARE:
                return "BiCGStab did not converge"
            self._found = self._extended(self._found, block, 10 * _VANISHED)
            if self._found.shape[1] < count + problem.parts * width:
                break
            if self._found.shape[1] > problem.parts * MOST_VECTORS:
                return "the nullity is too large for BiCGStab"
            width = panels.DOUBLE_WIDTH if count and problem.matrix.compiled else 1
        # Orthogonalization has magnified the residuals.
        if np.linalg.norm(problem.matrix.image_norms(self._found)) > problem.target / 2:
            yield from self._make_null(self._found, self._found[:, :0])
            self._found = self._found[:, : qr.orthonormalize(self._comm, self._found, _VANISHED).rank]
        return ""

    def _make_null(
        self, block: np.ndarray, known: np.ndarray, transposed: bool = False, goal: float = 0.0
    ) -> Steps[float]:
        """In place, and returns the excess. A column is done early if little of it is outside ``known``."""
        comm, worst, goal = self._comm, 0.0, goal or _SHARE * self._problem.target

        def excess(rest: np.ndarray, x: np.ndarray) -> np.ndarray:
            size = lengths(comm, x)
            inside = np.sum(blocks.inner(comm, known, x) ** 2, axis=0)
            outside = np.sqrt(np.maximum(size**2 - inside, 0))
            return (
                lengths(comm, rest) / np.maximum(goal * np.maximum(size, 1), 1e-300) * (outside > _VANISHED)
            )

        for span in self._spans(block):
            x = panels.pack(block[:, span])
            worst = max(worst, (yield from self._iterate(None, x, excess, transposed)))
            panels.unpack(x, block[:, span])
        return worst

    def _extended(self, vectors: np.ndarray, block: np.ndarray, floor: float) -> np.ndarray:
        if not block.shape[1]:
            return vectors
        if self._problem.is_complex:
            block = np.asfortranarray(np.hstack([block, as_real(1j * as_complex(block))]))
        rank = qr.orthonormalize(self._comm, block, floor, vectors).rank
        return np.asfortranarray(np.hstack([vectors, block[:, :rank]]))

    def _inverse(self, vector: np.ndarray) -> np.ndarray:
        """About (AᵀA)⁺ times it. The second solve has a solution only outside the left null space."""
        dual = self._solve(vector, _GAP_REDUCTION, transposed=True)[0]
        if self._left is None:
            left = self._search.basis.vectors[:, : self._found.shape[1] // self._problem.parts].copy("F")
            goal = _GAP_REDUCTION**2 * self._problem.matrix.image_norms(vector)[0]
            self._run(self._make_null(left, left[:, :0], True, goal))
            self._left = self._extended(left[:, :0], left, _VANISHED)
        blocks.project_out(self._comm, self._left, dual)
        return self._solve(dual, _GAP_REDUCTION, transposed=False)[0]

    def _solve(self, block: np.ndarray, reduction: float, transposed: bool) -> tuple[np.ndarray, float]:
        """The solution, and its excess."""
        comm, solution, worst = self._comm, np.empty_like(block, order="F"), 0.0
        goal = max(reduction * float(blocks.column_norms(comm, block).max()), 1e-300)
        for span in self._spans(block):
            target = panels.pack(block[:, span])
            x = panels.zeros_like(target)
            steps = self._iterate(target, x, lambda rest, _: lengths(comm, rest) / goal, transposed)
            worst = max(worst, self._run(steps))
            panels.unpack(x, solution[:, span])
            if worst * goal > 1:
                solution[:, span.stop :] = 0
                break
        return solution, worst

    def _iterate(
        self, target: np.ndarray | None, x: np.ndarray, excess: Excess, transposed: bool
    ) -> Steps[float]:
        matrix, jacobi = self._problem.matrix, self._jacobi
        system = System(
            self._comm,
            matrix.backward if transposed else matrix.forward,
            None if jacobi is None else jacobi.backward if transposed else jacobi.forward,
            # The diagonal turns the spectrum toward 1. Then real coefficients do, at half the cost.
            self._problem.is_complex and jacobi is None,
        )
        shadow = panels.pack(self._search.random.centred(Purpose.START, x.shape[1]))
        steps, count = bicgstab(system, target, x, shadow, excess, self._patience), 0
        try:
            while True:
                next(steps)
                count += 1
                yield x.shape[1]
        except StopIteration as end:
            # A solve that has converged shows that waiting pays.
            if end.value <= 1 and count > self._patience.steps:
                self._patience = _PATIENCE._replace(steps=count)
            return end.value

    def _run(self, steps: Steps[T]) -> T:
        try:
            while True:
                self._spend(next(steps))
        except StopIteration as end:
            return end.value

    def _spend(self, width: int) -> None:
        # A step runs on one thread.
        self._search.monitor.spend(
            width, self._search.share.threads * step_cost(self._problem, width) / width
        )

    def _spans(self, block: np.ndarray) -> list[slice]:
        return panels.spans(block.shape[1], panels.DOUBLE_WIDTH, self._problem.matrix.compiled)


def step_cost(problem: Problem, width: int) -> float:
    """Of one step of BiCGStab on a panel, in dense flops."""
    matrix = problem.matrix
    products = plain_operator(matrix, psd=False).cost * max(width, _SINGLE_SLOWNESS * matrix.compiled)
    return _CALL_COST + products + VECTOR_COST * problem.parts * matrix.shape[1] * width


def diagonal_of(problem: Problem) -> np.ndarray:
    """This rank's part, which is complex for a complex matrix."""
    rows = problem.stored.rows
    if not problem.is_complex:
        return rows.diagonal()
    local, first = rows.local, rows.start
    pairs = np.arange(0, local.shape[0], 2)
    if not len(pairs):
        return np.zeros(0, complex)
    return np.ravel(local[pairs, first + pairs]) + 1j * np.ravel(local[pairs + 1, first + pairs])


def _inverse_diagonal(problem: Problem) -> CsrView:
    """Entries that are next to zero give way to the mean, which keeps the sign of a generator."""
    comm, diagonal = problem.comm, diagonal_of(problem)
    mean = comm.sum(np.array([diagonal.sum()]))[0] * problem.parts / problem.matrix.shape[0]
    floor = problem.gap_threshold
    inverse = 1 / np.where(np.abs(diagonal) > floor, diagonal, mean if abs(mean) > floor else problem.norm)
    entries = inverse[:, None, None]
    if problem.is_complex:
        entries = entries.real * np.eye(2) + entries.imag * np.array([[0, -1], [1, 0]])
    size, places = problem.matrix.local_shape[0], np.arange(len(inverse) + 1)
    return CsrView(sp.bsr_array((entries, places[:-1], places), (size, size)).tocsr())
