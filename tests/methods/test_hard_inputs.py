"""Inputs on which other solvers have failed their users."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from truth import assert_certified, cycle_laplacian, solve, with_singular_values

from distnull import gallery

pytestmark = pytest.mark.collective


def rng():
    return np.random.default_rng(7)


def multiples_of_columns():
    columns = rng().random((10, 6))
    return np.hstack([columns, columns[:, :4] * [2, -3, 0.1, 7]])


def six_decades_of_weights():
    ring, generator = np.arange(300), rng()
    ends = (
        np.r_[ring, generator.integers(300, size=200)],
        np.r_[np.roll(ring, 1), generator.integers(300, size=200)],
    )
    weights = sp.csr_matrix((10 ** generator.uniform(-3, 3, 500), ends), shape=(300, 300))
    return sp.csr_matrix(laplacian(weights + weights.T))


def low_rank():
    generator = rng()
    return generator.standard_normal((504, 78)) @ generator.standard_normal((78, 504))


def very_tall():
    generator = rng()
    entries = (
        generator.random(60000),
        (generator.integers(400000, size=60000), generator.integers(15, size=60000)),
    )
    columns = sp.csc_matrix(entries, shape=(400000, 15))
    return sp.hstack([columns, columns[:, 3]]).tocsr()


def negligible_column():
    return np.hstack(
        [with_singular_values(np.linspace(1, 2, 30), 60), 1e-19 * rng().standard_normal((60, 1))]
    )


def negligible_row():
    return np.vstack([gallery.planted(90, 40, 5).toarray(), 1e-19 * rng().standard_normal((1, 40))])


CASES = {
    "multiples of columns": (multiples_of_columns, 4),
    "projector": (lambda: (lambda q: q @ np.diag([1.0, 1, 0, 0]) @ q.T)(with_singular_values(np.ones(4))), 2),
    "normalized cycle": (lambda: cycle_laplacian(20) / 2, 1),
    "graded singular values": (lambda: with_singular_values([1, 1e-6, 1e-9, 0]), 1),
    "spring lattice": (lambda: gallery.lattice(4, 4, 3), 6),
    "six decades of weights": (six_decades_of_weights, 1),
    "torus": (lambda: gallery.torus(8, 7), 2),
    "low rank": (low_rank, 426),
    "zero column": (lambda: np.zeros((7, 1)), 1),
    "very tall": (very_tall, 1),
    "negligible column": (negligible_column, 1),
    "negligible row": (negligible_row, 5),
}


@pytest.mark.parametrize("method", ["auto", "lanczos", "filter"])
@pytest.mark.parametrize("name", CASES)
def test_hard_input(world, name, method):
    build, nullity = CASES[name]
    matrix = build()
    assert_certified(solve(matrix, world, method=method), matrix, nullity, world)


@pytest.mark.parametrize("method", ["auto", "lanczos", "filter"])
def test_evenly_falling_singular_values_are_ambiguous(world, method):
    values = np.logspace(0, -20, 100)
    result = solve(with_singular_values(values), world, method=method)
    assert result.status == "ambiguous" and "no rcond" in result.message
    lower, upper = result.nullity_bounds
    assert lower <= np.sum(values <= result.rcond / 10) and np.sum(values <= 10 * result.rcond) <= upper
    assert lower <= result.nullity <= upper <= lower + 20


def test_a_hopeless_run_ends_unconverged(world):
    matrix = with_singular_values(np.r_[0, np.logspace(-9, 0, 59)])
    result = solve(matrix, world, method="filter", preconditioner="none")
    assert result.status == "unconverged" and 'preconditioner="factor"' in result.message


def test_auto_moves_to_a_factorization_and_says_so(world):
    matrix = with_singular_values(np.r_[0, 0, np.logspace(-9, 0, 58)])
    result = solve(matrix, world, method="filter")
    assert_certified(result, matrix, 2, world)
    assert result.preconditioner == "factor" and "factor" in result.notes[0]
