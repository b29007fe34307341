"""The smallest singular pairs from the SVD."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from distnull.certify.smallest import SmallestCandidate
from distnull.methods import dense
from distnull.methods.smallest.inverse import RestrictedInverse
from distnull.methods.smallest.pairs import Pairs
from distnull.problem.problem import Problem
from distnull.problem.search import Search

# The proof is quick if the first value left out is this much above the last one asked for.
_CLEARANCE = 1.2


def propose(problem: Problem, search: Search, pairs: Pairs) -> Iterator[SmallestCandidate]:
    """Collective."""
    pairs.keep(0)
    values, vectors = dense.decompose(problem, search)
    basis, values = search.basis, np.maximum.accumulate(values)

    def count_up_to(value: float) -> int:
        count = int(np.sum(values <= value))
        return count + -count % problem.parts

    null_count = count_up_to(problem.threshold / 2)
    basis.reserve(null_count)
    basis.count = null_count
    basis.vectors[...] = vectors[:, :null_count]
    pairs.take_as_null(is_paired=False)
    if not pairs.wanted:
        yield pairs.candidate()
        return
    count = count_up_to(_CLEARANCE * values[pairs.count - 1] + problem.threshold)
    basis.reserve(count)
    basis.count = count
    basis.columns(null_count, count)[...] = vectors[:, null_count:count]
    pairs.settle()
    if count == len(values):
        yield pairs.candidate()
        return
    solver = dense.PseudoInverse(problem, values[count:], vectors[:, count:])
    yield pairs.candidate(values[count], RestrictedInverse(problem.matrix, basis, solver))
