"""Elimination as a proposer: first the answer that was asked for, and failing that an orthonormal basis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from distnull.certify.candidate import PivotCandidate, Proposal, SparseBasis, UnmeasuredCandidate
from distnull.certify.soundness import ORTHOGONALITY_GOAL
from distnull.estimates.quality import orthogonality
from distnull.linalg import blocks
from distnull.methods import refinement
from distnull.methods.elimination import orthonormal, sparse, whole
from distnull.methods.elimination.coordinates import copied_entries
from distnull.methods.elimination.pivots import Pivots
from distnull.problem.memory import Need
from distnull.problem.problem import Problem
from distnull.problem.search import Search

_BLOCK = 64

Proposals = Iterator[Proposal]


def propose(
    problem: Problem, search: Search, pivots: Pivots, may_refine: bool, entries: float | None
) -> Proposals:
    """The answer that was asked for. ``pivots`` must be finished.

    A sparse basis has about that many ``entries``. A dense one raises ``Inexact`` unless it ``may_refine``.
    """
    free, kind = pivots.free_columns, _kind(search)
    search.monitor.expected = pivots.parts * len(free)
    if kind == "none":
        yield PivotCandidate(free, pivots)
    elif kind == "sparse":
        assert entries is not None
        yield from _sparse(problem, search, pivots, entries)
    else:
        pivots.release_work()
        need, insists = dense_need(problem, search, pivots), search.options.method == "eliminate"
        search.memory.require_basis(
            need if insists else search.memory.for_basis(search.monitor.expected, search.basis.count)
        )
        if need.total <= search.memory.limit:
            yield from _orthonormal(problem, search, pivots, may_refine or not search.options.refine)


def propose_dense_instead(problem: Problem, search: Search, pivots: Pivots) -> Proposals:
    """For a rank or a sparse basis that was not certified."""
    if _kind(search) != "orthonormal" and dense_need(problem, search, pivots).total <= search.memory.limit:
        yield from _orthonormal(problem, search, pivots, may_refine=True)


def _kind(search: Search) -> str:
    return search.options.basis if search.options.refine else "orthonormal"


def dense_need(problem: Problem, search: Search, pivots: Pivots) -> Need:
    """The basis, the copy of its coordinates in two precisions, and a few blocks of work."""
    parts, ranks, sizes = problem.parts, problem.comm.size, pivots.sizes
    nullity = sizes.free - sizes.rank
    width = min(orthonormal.block_width(nullity), nullity)
    copied = copied_entries(pivots.null_vectors(as_triangle=False), problem.matrix.column_offsets // parts)
    basis = search.memory.for_basis(parts * nullity, search.basis.count)
    # In turn, rank 0 forms a block of K, and the ranks orthogonalize it.
    works = Need(4 * width * sizes.rank, 0), Need(0, 5 * width * sizes.free // ranks)
    fixed, shared = max(works, key=lambda work: work.total)
    return Need(
        basis.fixed + 8 * parts * fixed, basis.shared + 8 * parts * (shared + 3 * copied // 2 // ranks)
    )


def _sparse(problem: Problem, search: Search, pivots: Pivots, entries: float) -> Proposals:
    """The tidiest basis first."""
    search.monitor.phase, free = "eliminate", pivots.free_columns
    computed = sparse.expand(problem, search, pivots.null_vectors(as_triangle=True), entries)
    tidy = SparseBasis(whole.snapped(computed), free)
    if pivots.is_whole and (exchanged := whole.without_fractions(problem, search, tidy)):
        yield PivotCandidate(free, pivots, exchanged)
    yield PivotCandidate(free, pivots, tidy)
    if problem.comm.any(not np.array_equal(tidy.local.data, computed.data)):
        yield PivotCandidate(free, pivots, SparseBasis(computed, free))


def _orthonormal(problem: Problem, search: Search, pivots: Pivots, may_refine: bool) -> Proposals:
    basis, count = search.basis, len(pivots.free_columns)
    search.monitor.phase = "eliminate"
    # A finished checkpoint, or a basis under verification, lacks only its certificate.
    if basis.count != pivots.parts * count:
        vectors = pivots.null_vectors(as_triangle=False)
        orthonormal.orthonormalize(problem, search, vectors, pivots.coupling, may_refine)
        if problem.is_complex:
            basis.add_multiples_by_i(count)
        if search.options.refine:
            yield UnmeasuredCandidate(basis, pivots)
        # Round-off grows most in the vectors that K touches. They come last, and may be all that is off.
        if 0 < vectors.untouched < basis.orthonormal and not _is_orthonormal(problem, search):
            basis.changed_from(vectors.untouched)
            refinement.orthonormalize(search)
        basis.changed_from(0)
    refinement.orthonormalize(search)
    values = problem.matrix.image_norms(basis.vectors)
    if np.linalg.norm(values) > problem.target:
        values = _refine(problem, search, pivots)
    if values.max(initial=0) <= problem.threshold:
        yield refinement.candidate(problem, search, pivots, values)
    else:
        basis.truncate(0)


def _is_orthonormal(problem: Problem, search: Search) -> bool:
    return orthogonality(problem.comm, search.basis.vectors) <= ORTHOGONALITY_GOAL


def _refine(problem: Problem, search: Search, pivots: Pivots) -> np.ndarray:
    """One step of iterative refinement, which makes up for growth in the left-over pivots."""
    basis = search.basis
    search.monitor.phase = "refine"
    basis.changed_from(0)
    for start in range(0, basis.count, _BLOCK):
        block = basis.columns(start, min(start + _BLOCK, basis.count))
        search.monitor.spend(block.shape[1])
        change = pivots.solve_pivots(problem.matrix.times(block))
        # The part inside the span would only spoil orthogonality.
        blocks.project_out(problem.comm, basis.vectors, change)
        block -= change
    refinement.orthonormalize(search)
    return problem.matrix.image_norms(basis.vectors)
