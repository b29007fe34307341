"""Input that passes the checks ends with a status, and without a stray error or warning."""

import numpy as np
import pytest
import scipy.sparse as sp

import distnull
from distnull.operators.chebyshev import degree

pytestmark = [
    pytest.mark.filterwarnings("ignore::distnull.UncertifiedWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.mark.collective
@pytest.mark.parametrize("method", ["filter", "lanczos"])
@pytest.mark.parametrize("entry", [1e-9, 1e-12])
def test_a_semidefinite_matrix_with_a_small_nilpotent_part(world, method, entry):
    matrix = sp.block_diag([[[0, entry], [0, 0]], sp.diags(np.linspace(1, 2, 3))])
    result = distnull.null_space(matrix, psd=True, method=method, comm=world, max_matvecs=3000)
    assert result.nullity_bounds[0] <= 1 <= result.nullity_bounds[1]


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("size", [5e-324, 1.7e308, 1.7e308 + 1.7e308j])
def test_a_basis_at_the_ends_of_the_range(form, size):
    basis = form(np.array([[1, 1], [1, 1], [0, 1]]) * size)
    assert distnull.verify([[1, -1, 0]], basis).status == "certified"
    assert "above" in distnull.verify([[1, -2, 0]], basis).message


def test_the_degree_of_a_filter_on_any_interval():
    assert degree(1, 3, 1 / 26.5) == degree(1, 3, 1 / 25.5) + 1 == 4  # T₃(2) = 26
    assert degree(1e-20, 1, 1e-3) == pytest.approx(np.arccosh(1e3) / 2e-10)
    assert degree(0, 1, 1e-3) > 1e16
    assert degree(1, 1, 1e-3) == 1


@pytest.mark.collective
def test_blocks_with_a_zero_row_and_a_zero_column(world):
    matrix = sp.block_diag([[[0, 1e-9], [0, 0]], sp.eye(3)])
    result = distnull.null_space(matrix, psd=True, method="blocks", comm=world)
    assert (result.status, result.nullity) == ("certified", 1)


@pytest.mark.parametrize("method", ["dense", "eliminate"])
def test_any_method_can_leave_out_the_certificate(method):
    result = distnull.null_space(np.ones((3, 3)), method=method, refine=False)
    assert (result.status, result.method, result.nullity) == ("unverified", method, 2)


def test_a_limit_ends_a_plan_with_an_error_of_ours():
    with pytest.raises(distnull.DistnullError, match="limit of 1 products"):
        distnull.plan(np.ones((3, 3)), max_matvecs=1)


def test_a_threshold_far_below_round_off():
    matrix = sp.block_diag([np.ones((5, 4)), sp.eye(397)])
    result = distnull.null_space(matrix, 1e-300, method="blocks", max_matvecs=5000)
    assert result.status in ("ambiguous", "unconverged")
