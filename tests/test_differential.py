"""A quick part of the differential test. ``scripts/compare_with_svd.py`` runs it at any length."""

from dataclasses import replace

import numpy as np
import pytest
from differential import judge
from differential.problems import draw
from truth import solve


def assert_right(outcome):
    assert not outcome.fault, outcome
    assert outcome.succeeded or not outcome.has_gap, outcome


@pytest.mark.parametrize("seed", [*range(200), 1130])
def test_in_one_process(seed, all_cores):
    assert_right(judge.run(seed))


@pytest.mark.collective
@pytest.mark.parametrize("seed", range(1000, 1030))
def test_on_ranks(world, seed):
    assert_right(judge.run(seed, world, large_share=0))


def test_the_judge_catches_wrong_answers():
    matrix = np.diag([0, 0, 1.0, 1.0])
    problem = replace(draw(0), matrix=matrix, values=matrix.diagonal())
    result = solve(matrix)
    assert judge.fault_in(problem, result) == ""
    assert "nullity" in judge.fault_in(problem, replace(result, nullity=1, nullity_bounds=(1, 1)))
    assert "‖AV‖" in judge.fault_in(problem, replace(result, basis=np.eye(4)[:, 1:3]))
    assert "orthonormal" in judge.fault_in(problem, replace(result, basis=2 * result.basis))
    assert "factor 10" in judge.fault_in(replace(problem, values=np.r_[0, 0, 5 * result.rcond, 1]), result)
