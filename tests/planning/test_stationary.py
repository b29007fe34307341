"""Generators by their closed classes, and other square matrices by BiCGStab."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from truth import assert_answer, assert_certified, prepared, solve, whole_sparse

import distnull
from distnull import gallery
from distnull.certify.candidate import ChainCandidate, Dominance, SparseBasis
from distnull.certify.dominance import least_singular_value
from distnull.certify.verdict import certify
from distnull.linalg import multigrid
from distnull.methods.krylov import KrylovMethod
from distnull.methods.markov.solver import with_short_indices

collective = pytest.mark.collective


def generator(rates):
    """Its rows sum to zero."""
    rates = sp.csr_array(rates - sp.diags(rates.diagonal()))
    return sp.csr_array(rates - sp.diags(np.ravel(rates.sum(axis=1))))


def chain(sizes, transient=0, decades=1):
    """Closed classes of those sizes, in order, and then the transient states."""
    rng, n = np.random.default_rng(0), sum(sizes) + transient
    firsts = np.repeat([*(np.cumsum(sizes) - sizes), 0], [*sizes, transient])
    reach, states = np.repeat([*sizes, n], [*sizes, transient]), np.arange(n)
    ring = firsts + (states - firsts + 1) % reach
    targets = np.concatenate([ring, *(firsts + rng.integers(reach) for _ in range(3))])
    return generator(sp.csr_array((10 ** -rng.uniform(0, decades, 4 * n), (np.tile(states, 4), targets))))


def queue(places, arrivals=1.0):
    return generator(sp.diags([arrivals, 1.25], [1, -1], (places, places)))


def outcome(result, name):
    return [step["outcome"] for step in result.steps if step["name"] == name][-1]


def smallest_nonzero(matrix, nullity):
    return la.svdvals(matrix.toarray())[-1 - nullity]


@collective
@pytest.mark.parametrize("basis", ["orthonormal", "sparse", "none"])
@pytest.mark.parametrize(("sign", "left"), [(1, True), (-1, False)])
@pytest.mark.parametrize("sizes", [[60], [50, 2, 30], [1, 40, 1, 3], [2] * 11])
def test_each_closed_class_gives_a_vector(world, sizes, sign, left, basis):
    matrix = sign * chain(sizes, transient=70, decades=3)
    result = solve(matrix, world, method="markov", left=left, basis=basis)
    assert_answer(result, matrix.T if left else matrix, len(sizes), world)
    assert (result.method, result.failure_probability) == ("markov", 0)
    if basis == "orthonormal":
        assert 0.999 <= result.gap / smallest_nonzero(matrix, len(sizes)) < 2.5
    if basis == "sparse":
        vectors, classes = whole_sparse(result, world).toarray(), np.repeat(np.arange(len(sizes)), sizes)
        assert vectors.min() >= 0
        assert np.array_equal(vectors[:-70] > 0, classes[:, None] == np.arange(len(sizes)))
        assert not vectors[-70:].any() if left else np.allclose(vectors.sum(axis=1), 1)


@pytest.mark.parametrize("has_multigrid", [False, True])
def test_a_long_queue_has_a_geometric_distribution(has_multigrid, monkeypatch):
    """Its last state has a probability of 1e-39, so the proof must not strike that one out."""
    if has_multigrid and not multigrid.is_available():
        pytest.skip("PyAMG is not installed")
    monkeypatch.setattr(multigrid, "is_available", lambda: has_multigrid)
    result = solve(queue(400), method="markov", left=True, basis="sparse")
    assert (result.status, result.method) == ("certified", "markov")
    assert np.allclose(result.basis.toarray()[:, 0], 0.8 ** np.arange(400), rtol=0, atol=1e-10)
    assert (result.matvecs < 100) == has_multigrid


@collective
def test_bicgstab_is_not_tried_on_a_long_chain(world):
    result = solve(gallery.master_equation(60), world)
    assert (result.status, result.nullity) == ("certified", 1)
    assert not any(step["seconds"] for step in result.steps if step["name"] == "krylov")


def test_multigrid_gives_up_where_its_levels_fill():
    if not multigrid.is_available():
        pytest.skip("PyAMG is not installed")
    edges = abs(chain([8000], decades=0))
    building = multigrid.build(with_short_indices(-generator(edges + edges.T)))
    with pytest.raises(StopIteration) as end:
        while True:
            next(building)
    assert end.value.value is None


@collective
def test_a_large_chain_takes_the_route_by_itself(world):
    matrix = chain([3000, 2000], transient=1000).T
    result, forecast = solve(matrix, world), distnull.plan(matrix, comm=world)
    assert (result.status, result.nullity, result.method) == ("certified", 2, "markov")
    assert (forecast.method, forecast.nullity) == ("markov", 2)


@collective
@pytest.mark.parametrize(("rate", "nullity"), [(1e-22, 2), (1e-14, 2), (1e-5, 1)])
def test_a_nearly_closed_class_counts_as_the_threshold_says(world, rate, nullity):
    matrix = generator(chain([40, 40]) + sp.csr_array(([rate], ([0], [40])), (80, 80))).T
    assert_certified(solve(matrix, world, method="markov"), matrix, nullity, world)


@collective
def test_signs_that_only_count_like_a_generators_are_passed_over(world):
    matrix = sp.csr_array([[1.0, 1, -2], [0, 0, 0], [0, 0, 0]]) + sp.diags([0, 1e-20, -1e-20])
    matrix = sp.block_diag([matrix, queue(5)], "csr")
    result = solve(matrix, world, method="markov")
    assert_certified(result, matrix, 3, world)
    assert "no generator" in outcome(result, "markov")


@given(st.integers(2, 12), st.integers(0, 10**6), st.sampled_from([0, 0.1, 2]))
def test_the_bound_from_any_weights_holds_against_the_svd(n, seed, disturbance):
    rng = np.random.default_rng(seed)
    sizes = 10 ** -rng.uniform(0, 6, (n, n)) * (rng.random((n, n)) < 0.5) * (1 - np.eye(n))
    comparison = np.diag(sizes.sum(axis=1) + 10 ** -rng.uniform(0, 9, n)) - sizes
    rows, columns = rng.permutation(n + 2)[:n], rng.permutation(n + 1)[:n]
    matrix, right, left = rng.uniform(-1, 1, (n + 2, n + 1)), rng.random(n + 1), rng.random(n + 2)
    matrix[np.ix_(rows, columns)] = comparison * (rng.choice([-1, 1], (n, n)) if seed % 2 else 1)
    right[columns], left[rows] = np.linalg.solve([comparison, comparison.T], np.ones((2, n, 1)))[..., 0]
    right *= 1 + disturbance * rng.uniform(-1, 1, n + 1)
    bound = least_singular_value(sp.csr_array(matrix), Dominance(rows, columns, right, left))
    assert bound <= la.svdvals(matrix[np.ix_(rows, columns)])[-1] + 1e-15
    assert bound > 0 or disturbance


def test_round_off_is_not_taken_for_dominance():
    """In floating point the sum of each row's sizes loses its small terms. The matrix is singular."""
    small = 2.0**-55
    matrix = np.full((18, 18), -small)
    matrix[np.arange(18), np.arange(18) ^ 1] = -0.5
    np.fill_diagonal(matrix, 0.5 + 16 * small)
    every, ones = np.arange(18), np.ones(18)
    assert least_singular_value(sp.csr_array(matrix), Dominance(every, every, ones, ones)) == 0


def test_false_claims_about_a_chain_are_rejected():
    matrix, ones = sp.block_diag([queue(2), queue(2)], "csr"), np.ones(4)
    both = np.repeat(np.eye(2), 2, axis=0)

    def status(pivots, vectors, free, weights=ones):
        dominance = Dominance(np.array(pivots), np.array(pivots), weights, weights)
        basis = SparseBasis(sp.csc_array(vectors), np.array(free))
        return certify(prepared(matrix).certifier, ChainCandidate(dominance, basis)).status

    assert status([1, 3], both, [0, 2]) == "certified"
    assert status([1, 3], both[:, :1], [0]) == "unconverged"
    assert status([1, 3], both * [[1], [1.001], [1], [1]], [0, 2]) == "unconverged"
    for pivots in [1, 2, 3], [1, 3, 3], [1, 3, -1], [1, 3, 4]:
        for weights in ones, -ones, np.nan * ones, np.inf * ones:
            assert status(pivots, both[:, :1], [0], weights) == "unconverged"


def damped_oscillator(levels):
    """The Liouvillian of a driven and damped oscillator, which has one steady state."""
    down, same = sp.diags(np.sqrt(np.arange(1, levels)), 1), sp.identity(levels)
    effective = (0.7 - 0.5j) * down.T @ down + 0.3 * (down + down.T)
    return sp.csr_array(
        -1j * (sp.kron(effective, same) - sp.kron(same, effective.conj())) + sp.kron(down, down)
    )


def scaled_chain(sizes):
    """No row or column sums to zero."""
    scale = np.random.default_rng(0).uniform(1, 3, sum(sizes) + 50)
    return sp.csr_array(sp.diags(scale) @ chain(sizes, 50).T @ sp.diags(1 / scale))


@collective
@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize(
    ("matrix", "nullity"),
    [
        (damped_oscillator(8), 1),
        (sp.block_diag([1j * scaled_chain([30])] * 2, "csr"), 2),
        (scaled_chain([10] * 11), 11),
        (scaled_chain([60]) - sp.identity(110), 0),
    ],
)
def test_bicgstab_finds_all_null_vectors(world, matrix, nullity, is_free):
    if is_free and world is not None and world.size > 1:
        pytest.skip("a SciPy operator cannot be spread over ranks")
    result = solve(
        aslinearoperator(matrix) if is_free else matrix, None if is_free else world, method="krylov"
    )
    assert_certified(result, matrix, nullity, None if is_free else world)
    assert result.method == "krylov"
    assert 0.999 <= result.gap / smallest_nonzero(matrix, nullity) < 2


@collective
def test_a_large_unsymmetric_matrix_takes_bicgstab_by_itself(world):
    result = solve(scaled_chain([20000]), world)
    assert (result.status, result.nullity, result.method) == ("certified", 1, "krylov")


@collective
def test_a_defective_zero_is_left_to_another_method(world):
    rotation = la.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]
    matrix = rotation @ la.block_diag([[0, 1], [0, 0]], np.diag(np.linspace(1, 2, 58))) @ rotation.T
    result = solve(matrix, world, method="krylov")
    assert_certified(result, matrix, 1, world)


def test_bicgstab_soon_gives_up_where_zero_lies_inside_the_spectrum():
    run = prepared(
        sp.random(2000, 2000, 0.004, random_state=0, data_rvs=np.random.default_rng(0).standard_normal)
    )
    method, before = KrylovMethod(run.problem, run.search), run.search.monitor.matvecs
    method.search()
    assert method.fault and run.search.monitor.matvecs - before < 50


def test_bicgstab_is_not_tried_on_a_symmetric_matrix():
    assert "symmetric" in outcome(solve(gallery.graph(300, 1) - 1.5 * sp.identity(300)), "krylov")


@collective
@pytest.mark.parametrize("method", ["markov", "krylov"])
def test_a_limit_may_fall_anywhere(world, method):
    matrix = chain([40, 30], transient=20).T
    needed = solve(matrix, world, method=method).matvecs
    limits = np.linspace(20, needed, 5).astype(int)
    statuses = [solve(matrix, world, method=method, max_matvecs=limit).status for limit in limits]
    assert statuses == sorted(statuses, reverse=True) and {*statuses} == {"unconverged", "certified"}


@collective
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rate", [1e-200, 1e-315])
def test_a_rate_whose_inverse_overflows_gives_no_warning(world, rate):
    rates = sp.diags([np.r_[rate, np.ones(58)], np.r_[0, np.ones(58)]], [1, -1])
    matrix = generator(rates)
    assert_certified(solve(matrix, world, method="markov"), matrix, 2, world)
