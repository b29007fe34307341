"""The proof of the smallest singular values, given candidates that are wrong in one way each."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from distnull.api.run import Run
from distnull.certify.smallest import SmallestCandidate, certify_smallest
from distnull.options import Options
from distnull.problem.reduction import Reduction
from distnull.problem.source import from_object

pytestmark = pytest.mark.collective

SIZE = 300
VALUES = np.r_[1e-20, 0.1, 0.1, 0.1, 0.2, np.linspace(0.3, 0.9, SIZE - 5)]
IDENTITY = np.eye(SIZE)


@pytest.fixture(params=["products", "inverse"])
def judge(request, comm):
    """Of these whole columns, for a diagonal matrix. ``hidden`` is a coordinate that the inverse omits."""

    def status(columns, count, values=VALUES, null_count=1, hidden=None):
        source = from_object(sp.csr_array(sp.diags(values)), comm)
        run = Run(Reduction.posed(source, Options(), time.perf_counter()))
        run.measure_norm()
        own = slice(*run.problem.matrix.column_offsets[comm.rank : comm.rank + 2])
        outside = (np.abs(columns).max(axis=1) < 0.5) & (np.arange(SIZE) != hidden)
        weights = (outside / values)[own, None]
        inverse = SimpleNamespace(solve=lambda block, _: (block * weights**2, block * weights))
        basis = SimpleNamespace(vectors=np.asfortranarray(columns[own]))
        solver = inverse if request.param == "inverse" else None
        return certify_smallest(
            run.certifier, SmallestCandidate(basis, count, null_count, 0.3, solver)
        ).status

    return status


@pytest.mark.parametrize("columns, count", [(5, 5), (5, 3), (3, 3), (3, 1)])
def test_right_vectors_are_certified_also_where_k_splits_copies(judge, columns, count):
    assert judge(IDENTITY[:, :columns], count) == "certified"


@pytest.mark.parametrize("hidden", [None, 3])
def test_a_missing_copy_is_noticed_even_if_the_inverse_hides_it(judge, hidden):
    assert judge(IDENTITY[:, [0, 1, 2, 4]], 4, hidden=hidden) == "unverified"


def test_a_missing_zero_is_noticed(judge):
    values = np.r_[1e-20, 1e-20, VALUES[2:]]
    assert judge(IDENTITY[:, [0, 2, 3]], 3, values, hidden=1) == "unverified"


@pytest.mark.parametrize("shortfall, status", [(2e-6, "unverified"), (1e-7, "certified")])
def test_a_value_left_out_may_be_lower_only_in_the_seventh_digit(judge, shortfall, status):
    values = VALUES.copy()
    values[3] *= 1 - shortfall
    assert judge(IDENTITY[:, :3], 3, values) == status


@pytest.mark.parametrize("error, status", [(1.5e-6, "unverified"), (1e-8, "certified")])
def test_a_vector_must_give_six_digits(judge, error, status):
    columns, sine = IDENTITY[:, :5].copy(), np.sqrt(2 * error / ((0.3 / 0.2) ** 2 - 1))
    columns[[4, 5], 4] = np.sqrt(1 - sine**2), sine
    assert judge(columns, 5) == status


def test_vectors_that_mix_two_values_are_refused(judge):
    columns = IDENTITY[:, :5].copy()
    columns[3:5, 3:5] = [[np.cos(0.01), -np.sin(0.01)], [np.sin(0.01), np.cos(0.01)]]
    assert judge(columns, 5) == "unverified"


def test_mixed_vectors_are_refused_also_near_underflow(comm):
    source = from_object(sp.csr_array(sp.diags(np.r_[2.0**-475 * np.array([1, 1, 1, 2]), 1])), comm)
    run = Run(Reduction.posed(source, Options(rcond=0.0), time.perf_counter()))
    run.measure_norm()
    own = slice(*run.problem.matrix.column_offsets[comm.rank : comm.rank + 2])

    def status(columns):
        basis = SimpleNamespace(vectors=np.asfortranarray(columns[own]))
        return certify_smallest(run.certifier, SmallestCandidate(basis, 1, 0)).status

    assert status(np.eye(5)) == "certified"
    assert status(la.block_diag(la.hadamard(4) / 2, 1)) == "unverified"


def test_order_length_and_nullness_are_checked(judge):
    assert judge(IDENTITY[:, [0, 1, 2, 4, 3]], 4) == "unverified"
    assert judge(IDENTITY[:, :5] * 0.999, 5) == "unverified"
    assert judge(IDENTITY[:, :5], 2, null_count=2) == "unverified"
