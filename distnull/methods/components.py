"""Proposes that a graph Laplacian's null space is spanned by its components' indicators. Collective."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from distnull.certify.candidate import ForestCandidate
from distnull.certify.forest import indicators
from distnull.kernels.graph import breadth_first_forest, forest_potentials
from distnull.linalg import blocks
from distnull.linalg.matrix import SparseMatrix
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# An edge with less than this share of the threshold does not connect.
_NEGLIGIBLE = 1 / 8
# On rank 0, for the graph and the temporary arrays of the proof.
BYTES_PER_ENTRY = 40
BYTES_PER_VERTEX = 200


def looks_like_laplacian(problem: Problem, search: Search) -> bool:
    """Or like a Laplacian's negative, unless the user has called the matrix semi-definite."""
    matrix, comm = problem.matrix, problem.comm
    if not isinstance(matrix, SparseMatrix) or matrix.shape[0] != matrix.shape[1] or problem.is_complex:
        return False
    local, diagonal = matrix.rows.local, matrix.rows.diagonal()
    sign = 1 if search.options.psd or comm.any(np.any(diagonal > 0)) else -1
    if comm.any(np.any(sign * diagonal <= 0) or np.count_nonzero(sign * local.data > 0) > len(diagonal)):
        return False
    ones = np.ones((len(diagonal), 1))
    sums = np.hstack([matrix.times(ones), matrix.transposed_times(ones)])
    return bool(blocks.column_norms(comm, sums).max() <= problem.threshold * matrix.shape[0] ** 0.5)


def propose(problem: Problem, search: Search) -> Iterator[ForestCandidate]:
    """If no forest proves the gap, the indicators stay in the basis for another method to go on from."""
    search.monitor.phase = "components"
    search.monitor.pause()
    graph, parents = _first_forest(problem, search)
    yield ForestCandidate(parents)
    cutoff = _NEGLIGIBLE * problem.threshold
    yield ForestCandidate(
        search.monitor.wait_for(partial(_paths_of_least_resistance, graph, parents, cutoff))
    )
    forest = forest_potentials(parents, np.ones(len(parents)))
    assert forest is not None
    basis = indicators(problem.comm, problem.matrix.column_offsets, forest[0])
    if search.memory.for_basis(basis.local.shape[1]).total <= search.memory.limit:
        search.basis.set_indicators(basis.local)


def count(problem: Problem, search: Search) -> int:
    parents = _first_forest(problem, search)[1]
    return problem.comm.broadcast(int(np.sum(parents == np.arange(len(parents)))))


def _first_forest(problem: Problem, search: Search) -> tuple[sp.csr_array, np.ndarray]:
    """The graph and each vertex's parent. Both are empty on all ranks but the first."""
    assert isinstance(problem.matrix, SparseMatrix)
    graph = problem.matrix.rows.fetch(0, 0 if problem.comm.rank else problem.matrix.shape[0])
    # The busiest vertex is a root that is near to most others.
    seeds = np.argsort(-np.abs(graph.diagonal())) if graph.nnz else np.zeros(0)
    return graph, search.monitor.wait_for(
        partial(breadth_first_forest, graph, _NEGLIGIBLE * problem.threshold, seeds)
    )


def _paths_of_least_resistance(graph: sp.csr_array, parents: np.ndarray, cutoff: float) -> np.ndarray:
    """A forest with the same roots that avoids weak edges."""
    from scipy.sparse.csgraph import dijkstra

    vertices = np.arange(len(parents))
    if not len(vertices):
        return parents
    resistances = abs(graph)
    resistances.data *= resistances.data > cutoff
    resistances.eliminate_zeros()
    resistances.data **= -1
    roots = vertices[parents == vertices]
    before = dijkstra(resistances, indices=roots, return_predecessors=True, min_only=True)[1]
    return np.where(before < 0, vertices, before)
