"""No candidate gets a false claim certified, whatever it does with the arrays that it is handed or brings."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from truth import prepared

from distnull.certify.candidate import ChainCandidate, Dominance, PivotCandidate, UnmeasuredCandidate
from distnull.certify.forest import forest_bounds
from distnull.certify.verdict import certify

collective = pytest.mark.collective

TWO_EDGES = np.kron(np.eye(2), [[1.0, -1], [-1, 1]])


class Unchanging:
    """The exact solver for the identity, which has no need to copy."""

    def solve_pivots(self, block):
        return block

    solve_pivots_transposed = solve_pivots


class Erasing:
    power = 2

    def solve_pivots(self, block):
        block[...] = 0
        return block.copy("F")

    solve_pivots_transposed = solve_pivots

    def solve(self, block, reduction):
        return self.solve_pivots(block), self.solve_pivots(block)


def own_rows(run, vectors):
    offsets, rank = run.problem.matrix.column_offsets, run.problem.comm.rank
    return SimpleNamespace(vectors=np.asfortranarray(vectors[offsets[rank] : offsets[rank + 1]]))


@collective
@pytest.mark.parametrize(("free", "status"), [([], "certified"), ([0], "unconverged")])
def test_a_solver_may_return_the_block_that_it_was_given(comm, free, status):
    run = prepared(np.eye(9) * (1 - 1e-9), comm)
    assert certify(run.certifier, PivotCandidate(np.array(free, int), Unchanging())).status == status


@collective
def test_a_solver_cannot_erase_the_probes(comm):
    run = prepared(TWO_EDGES, comm)
    for candidate in (
        PivotCandidate(np.zeros(0, int), Erasing()),
        PivotCandidate(np.arange(4), Erasing()),
        UnmeasuredCandidate(own_rows(run, np.zeros((4, 0))), Erasing()),
    ):
        assert certify(run.certifier, candidate).status == "unconverged"


@collective
def test_a_mask_is_not_counted_as_a_list_of_pivots(comm):
    run, mask, ones = prepared(TWO_EDGES[:2, :2], comm), np.array([True, False]), np.ones(2)
    candidate = ChainCandidate(Dominance(mask, mask, ones, ones), own_rows(run, np.zeros((2, 0))))
    assert certify(run.certifier, candidate).status == "unconverged"


@collective
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("factor", [1, 0, np.nan, np.inf, 1e200])
def test_a_chains_vectors_must_be_finite_and_of_unit_length(comm, factor):
    run = prepared(np.kron(np.eye(3), TWO_EDGES[:2, :2]), comm)
    vectors, pivots = np.repeat(np.eye(3), 2, axis=0) / 2**0.5, np.array([1, 3, 5])
    vectors[:2, 0] *= factor
    candidate = ChainCandidate(Dominance(pivots, pivots, np.ones(6), np.ones(6)), own_rows(run, vectors))
    assert certify(run.certifier, candidate).status == ("certified" if factor == 1 else "unconverged")


@given(st.integers(2, 10), st.integers(0, 10**6), st.sampled_from([1, 6, 320]), st.sampled_from([1, -1]))
def test_the_bounds_of_any_forest_hold_for_directed_graphs(n, seed, decades, sign):
    """Directed cycles keep all sums zero. The parents need not be neighbours."""
    rng, matrix = np.random.default_rng(seed), np.zeros((n, n))
    for _ in range(2 * n):
        cycle, weight = rng.permutation(n)[: rng.integers(2, n + 1)], sign * 10 ** -rng.uniform(0, decades)
        matrix[cycle, cycle] += weight
        matrix[cycle, np.roll(cycle, 1)] -= weight
    parents = rng.integers(np.arange(1, n + 1))
    bounds, roots = forest_bounds(sp.csr_array(matrix), parents)
    vectors = (roots[:, None] == np.unique(roots)).astype(float)
    values = np.append(la.svdvals(matrix)[::-1], np.inf)
    roundoff = 1e-14 * values[-2]
    assert la.norm(matrix @ (vectors / la.norm(vectors, axis=0)), 2) <= bounds.residual + roundoff
    assert bounds.gap <= values[vectors.shape[1]] + roundoff
