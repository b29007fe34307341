"""Proposes that a graph Laplacian's null space is spanned by its components' indicators. Collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from distnull.certify.candidate import ForestCandidate
from distnull.certify.forest import indicators
from distnull.kernels.graph import Forest, breadth_first_forest, forest_of
from distnull.linalg import blocks
from distnull.linalg.matrix import SparseMatrix
from distnull.methods.markov.root_work import RootWork, Work
from distnull.methods.markov.solver import MESH_DEPTH, MMatrixSolver, typical_depth
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# An edge with less than this share of the threshold does not connect.
_NEGLIGIBLE = 1 / 8
# A mesh's centre is about equally far from this many of its corners.
_CORNERS = 5
# On rank 0, for the graph and the temporary arrays of the proof.
BYTES_PER_ENTRY = 48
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


class ComponentsMethod:
    """Making one finds the forest. If ``propose`` is set aside, the next call goes on where it was."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search, comm = problem, search, problem.comm
        search.monitor.phase = "components"
        search.monitor.pause()
        # The graph and its forest are empty on all ranks but the first.
        self._graph = problem.stored.rows.fetch(0, 0 if comm.rank else problem.matrix.shape[0])
        self._parents = search.monitor.wait_for(self._grow_forest)
        self._is_root = self._parents == np.arange(len(self._parents))
        self.count, self._forest_has_failed = comm.broadcast(int(self._is_root.sum())), False
        self._weighing = RootWork(search.monitor, partial(self._weigh, search.memory.spare()))

    def propose(self) -> Iterator[ForestCandidate]:
        """If nothing proves the gap, the indicators stay in the basis for another method to go on from."""
        problem, search = self._problem, self._search
        if not self._forest_has_failed:
            yield ForestCandidate(self._parents)
            self._forest_has_failed = True
        search.monitor.phase = "components"
        weighed = self._weighing.finish()
        if problem.comm.any(weighed is not None):
            with search.monitor.meter.unlimited():
                yield weighed or ForestCandidate(self._parents)
        basis = indicators(problem.comm, problem.matrix.column_offsets, _forest(self._parents).roots)
        if search.memory.for_basis(basis.local.shape[1]).total <= search.memory.limit:
            search.basis.set_indicators(basis.local)

    def _grow_forest(self) -> np.ndarray:
        """Each vertex's parent."""
        degrees = np.abs(self._graph.diagonal()) if self._graph.nnz else np.zeros(0)
        # The busiest vertex is a root that is near to most others, except in a mesh.
        seeds, cutoff = np.argsort(-degrees).astype(np.int32), _NEGLIGIBLE * self._problem.threshold

        def grow(first: int) -> np.ndarray:
            return breadth_first_forest(self._graph, cutoff, np.r_[first, seeds[seeds != first]])

        parents = breadth_first_forest(self._graph, cutoff, seeds)
        if not len(parents) or typical_depth(parents) < MESH_DEPTH:
            return parents
        return grow(_centre(parents, degrees, grow))

    def _weigh(self, spare_bytes: int) -> Work[ForestCandidate | None]:
        graph = self._graph if self._graph.diagonal()[0] > 0 else -self._graph
        solver = MMatrixSolver(graph, self._is_root, typical_depth(self._parents), True, spare_bytes)
        dominance = yield from solver.dominance(np.arange(graph.shape[0]), graph.shape)
        return dominance and ForestCandidate(self._parents, dominance, solver.precondition)


def _centre(parents: np.ndarray, degrees: np.ndarray, grow: Callable[[int], np.ndarray]) -> int:
    """A busy vertex in the middle of the largest tree. ``grow`` makes a forest with a given root."""
    roots, depths = _forest(parents)
    members = np.flatnonzero(roots == np.bincount(roots).argmax())
    corner, distances = members[np.argmax(depths[members])], []
    for _ in range(_CORNERS):
        distances.append(_forest(grow(corner)).depths[members])
        # The farthest from those so far. A grid has many ties, which the sum breaks.
        corner = members[np.argmax(np.min(distances, axis=0) + 1e-3 * np.sum(distances, axis=0))]
    farthest = np.max(distances, axis=0)
    central = members[farthest <= 1.05 * farthest.min()]
    return int(central[np.argmax(degrees[central])])


def _forest(parents: np.ndarray) -> Forest:
    forest = forest_of(parents)
    assert forest is not None
    return forest
