"""Filters a fresh block in stages that a checkpoint can hold. A small nullity needs only one block."""

from __future__ import annotations

import numpy as np

from distnull.methods.saved_work import OperatorWork
from distnull.operators.filter import Filter
from distnull.problem.problem import Problem
from distnull.problem.search import Search
from distnull.problem.unfinished import Work

# Each stage adds about 2% to the degree. With four, none is longer than the certificate.
_STAGES = 4
_LEAST_DEGREE = 200


def filter_fresh_block(
    problem: Problem, search: Search, null_filter: Filter, block: np.ndarray, reduction: float
) -> None:
    """``block`` is random, and gives way to one that an earlier run has begun to filter. Collective."""
    if not search.monitor.unfinished.is_saved or null_filter.products(reduction) < _LEAST_DEGREE:
        null_filter.apply(block, reduction, rough=True)
        return
    work, done = OperatorWork(problem, search, null_filter.operator, "the filter"), 0
    earlier = work.take("block")
    if earlier is not None and earlier.block is not None and earlier.block.shape[1] >= block.shape[1]:
        block[...], done = earlier.block[:, : block.shape[1]], earlier.facts["stages"]
    with work.keeping("block", lambda: Work({"stages": done}, block) if done else None):
        while done < _STAGES:
            null_filter.apply(block, reduction ** (1 / _STAGES), rough=not done)
            done += 1
