"""Brings nearly null vectors to full accuracy, and sorts out those that are not null."""

from __future__ import annotations

import numpy as np

from distnull.certify.candidate import Candidate, DualSolver
from distnull.certify.soundness import ORTHOGONALITY_GOAL
from distnull.estimates.quality import orthogonality
from distnull.linalg import blocks, qr, tall
from distnull.operators.filter import Filter, Indefinite
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# Vectors up to this many times ``gap_threshold`` stay in the basis, since they bear on the verdict.
NEAR = 3
# Up to this many times the threshold, a value may prove null once the certificate has tightened the norm.
MAYBE_NULL = 2
_MAX_ROUNDS = 16
_BLOCK = 256
_DEPENDENT = 1e-7
# Singular values below this share of the target need not be told apart: no decision depends on them.
_NEGLIGIBLE = 1 / 20


def refine(problem: Problem, search: Search, null_filter: Filter) -> np.ndarray:
    """Leave the basis orthonormal and as null as it gets, and return ‖Av‖ for each of its vectors.

    Only the vectors from the first inaccurate one onward are touched, which is often none.
    """
    basis = search.basis
    residuals, separated = problem.matrix.image_norms(basis.vectors), False
    for _ in range(_MAX_ROUNDS):
        if np.linalg.norm(residuals) <= problem.target and basis.orthonormal == basis.count:
            break
        before, clean = residuals, _clean_count(problem, residuals)
        size = float(np.linalg.norm(before))
        if size > problem.target:
            basis.changed_from(clean)
            null_filter.apply(
                basis.columns(clean, basis.count), _reduction(problem, size), before[clean:].min() > 1e-5
            )
        start = min(clean, basis.orthonormal)
        orthonormalize(search)
        residuals = np.concatenate(
            [before[:start], problem.matrix.image_norms(basis.columns(start, basis.count))]
        )
        if separated or np.linalg.norm(residuals) > max(size / 10, problem.target):
            clean = _clean_count(problem, residuals)
            residuals[clean:] = rayleigh_ritz(problem, search, clean)
            if separated and _settled(problem, before, residuals):
                break
            separated = True
    return _drop_far(problem, search, null_filter, residuals)


def finish(problem: Problem, search: Search, null_filter: Filter) -> np.ndarray:
    """``refine``, and once more if orthogonality has drifted over the blocks."""
    residuals = refine(problem, search, null_filter)
    if orthogonality(problem.comm, search.basis.vectors) <= ORTHOGONALITY_GOAL:
        return residuals
    search.basis.changed_from(0)
    return refine(problem, search, null_filter)


def candidate(
    problem: Problem,
    search: Search,
    solver: DualSolver,
    values: np.ndarray,
    beyond: np.ndarray | None = None,
    accurate: bool = False,
) -> Candidate:
    """The basis, with complex vectors paired up if they may be the answer."""
    if problem.is_complex and values.max(initial=0) <= MAYBE_NULL * problem.threshold:
        search.basis.pair_up()
    return Candidate(search.basis, solver, values, beyond, accurate)


def orthonormalize(search: Search) -> None:
    """Block Gram-Schmidt on the vectors not yet known to be orthonormal. Dependent ones are dropped."""
    basis = search.basis
    if (
        basis.orthonormal == 0
        and basis.count > _BLOCK
        and orthogonality(search.comm, search.basis.vectors) <= ORTHOGONALITY_GOAL
    ):
        basis.orthonormal = basis.count
    basis.changed_from(basis.orthonormal)
    while basis.orthonormal < basis.count:
        start, stop = basis.orthonormal, min(basis.orthonormal + _BLOCK, basis.count)
        rank = qr.orthonormalize(
            search.comm, basis.columns(start, stop), _DEPENDENT, basis.columns(0, start)
        ).rank
        moved = min(stop - start - rank, basis.count - stop)
        basis.columns(start + rank, start + rank + moved)[...] = basis.columns(
            basis.count - moved, basis.count
        )
        basis.count -= stop - start - rank
        basis.orthonormal = start + rank
        basis.saved = min(basis.saved, start)
        if basis.orthonormal < basis.count and search.monitor.phase != "report":
            search.monitor.pause()


def singular_values(problem: Problem, search: Search, residuals: np.ndarray) -> np.ndarray:
    """Upper bounds on the smallest singular values of A, one for each vector, the null ones first.

    If the Frobenius norm of AV is within the threshold, each ‖Av‖ stands in and nothing is rotated.
    """
    return residuals if np.linalg.norm(residuals) <= problem.threshold else rayleigh_ritz(problem, search)


def rayleigh_ritz(problem: Problem, search: Search, start: int = 0) -> np.ndarray:
    """Rotate the vectors from ``start`` on into singular vectors of AV, and return the values, ascending.

    It works on AV, not on its square, which could not tell 1e-9 from zero. One rank computes the SVD, so all
    ranks first split off the negligible part of a large basis. For its vectors, each ‖Av‖ stands in.
    """
    basis, memory, comm = search.basis, search.memory, problem.comm
    vectors, total = basis.columns(start, basis.count), min(problem.target, problem.threshold)
    memory.require(memory.for_bytes(0, 16 * problem.matrix.local_shape[0] * vectors.shape[1]), "AV")
    image = np.asfortranarray(problem.matrix.times(vectors))
    with comm.profile.phase("orthogonalization"):
        small = tall.split_off_dominant(comm, vectors, image, total, _NEGLIGIBLE * total)
    basis.saved = min(basis.saved, start)
    vectors, image = vectors[:, len(small) :], image[:, len(small) :]
    memory.require(memory.for_bytes(48 * vectors.shape[1] ** 2, image.nbytes), "AV")
    return np.concatenate([small, qr.rotate_to_singular_vectors(comm, vectors, image)])


def _clean_count(problem: Problem, residuals: np.ndarray) -> int:
    return int(np.searchsorted(np.cumsum(residuals**2), (0.9 * problem.target) ** 2))


def _reduction(problem: Problem, size: float) -> float:
    return float(np.clip(0.3 * problem.target / size, 1e-16, 1e-2))


def _settled(problem: Problem, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the last round left alone every value that matters."""
    shared = min(len(before), len(after))
    before, after = before[:shared], after[:shared]
    patience = np.where(after > 100 * problem.gap_threshold, 0.5, 0.95)
    return bool(np.all((after > patience * before) | (after <= problem.target / 10)))


def _drop_far(problem: Problem, search: Search, null_filter: Filter, residuals: np.ndarray) -> np.ndarray:
    basis = search.basis
    if residuals.max(initial=0) <= NEAR * problem.gap_threshold:
        return residuals
    count = int(np.argmax(residuals > NEAR * problem.gap_threshold))
    slow = basis.columns(count, basis.count)
    basis.truncate(count)
    if search.options.psd:
        quotients = blocks.inner(problem.comm, slow, problem.matrix.times(slow)).diagonal()
        if quotients.min() < -problem.gap_threshold:
            raise Indefinite
    null_filter.learn(slow)
    return residuals[:count]
