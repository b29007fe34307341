"""Wrong solutions, wrong projections and crowded thresholds do not pass, whatever a splitter claims."""

import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from differential.least_squares import Truth, fault_in_solution
from differential.problems import draw

import distnull
from distnull.api.run import Run
from distnull.certify.candidate import Candidate
from distnull.certify.splits import Gap, Judge, LeastSquares, Split, gap_of_basis, prove_gap
from distnull.certify.verdict import certify
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.reduction import Reduction
from distnull.problem.source import from_object

RCOND = 1e-10
BULK = np.linspace(0.5, 1, 60)


class Exact:
    """Splits by the SVD, and takes the singular values up to ``cut`` for zero."""

    def __init__(self, values, cut=RCOND):
        rng, n = np.random.default_rng(0), len(values)
        left, right = (la.qr(rng.standard_normal((size, n)), mode="economic")[0] for size in (n + 5, n))
        options = Options(rcond=RCOND, basis="none")
        source = from_object((left * values) @ right.T, Communicator())
        run = Run(Reduction(source, options, time.perf_counter()))
        run.measure_norm()
        self.certifier, self.unit = run.certifier, run.problem.unit
        self.matrix = run.problem.stored.rows.local.toarray()
        self.inverse, self.right = la.pinv(self.matrix, rtol=cut), right
        self.rows = right[:, np.asarray(values) > cut]

    def split(self, block, transposed, *goals):
        if not transposed:
            return Split(block - self.matrix @ (self.inverse @ block), self.inverse @ block)
        return Split(block - self.rows @ (self.rows.T @ block), self.inverse.T @ block)


@pytest.mark.parametrize("cut", [RCOND, 20 * RCOND], ids=["inverted", "dropped"])
@pytest.mark.parametrize("bulk", [BULK, BULK[-5:]], ids=["probes", "identity"])
@pytest.mark.parametrize("factor", [1.1, 3, 9])
def test_a_value_just_above_the_threshold_leaves_no_gap(factor, bulk, cut):
    exact = Exact([0, factor * RCOND, *bulk], cut)
    assert prove_gap(exact.certifier, exact) is None


@pytest.mark.parametrize(("null", "least"), [(0, 1e-7), (1e-13, 1e-3), (2e-11, 0.5)])
def test_the_gap_lies_between_the_true_values(null, least):
    exact = Exact([null, least, *BULK])
    gap = prove_gap(exact.certifier, exact)
    assert null <= gap.below / exact.unit <= 1.01 * RCOND and 10 * RCOND <= gap.above / exact.unit <= least


def test_a_split_that_leaves_a_rest_proves_nothing():
    exact = Exact([0, *BULK])
    exact.split = lambda block, *rest: Split(0 * block, np.zeros((66, block.shape[1])))
    assert prove_gap(exact.certifier, exact) is None


def test_only_the_shortest_solution_passes_and_the_bound_covers_the_others():
    exact = Exact([0, *BULK])
    judge = Judge(exact.certifier, prove_gap(exact.certifier, exact), exact)
    b = np.random.default_rng(1).standard_normal((66, 1))
    x = exact.inverse @ b
    null, other = 1e-4 * exact.right[:, :1], 1e-4 * exact.right[:, 1:2]
    s, y = b - exact.matrix @ x, exact.inverse.T @ x
    assert judge.solution(b, LeastSquares(x, s, y), False).holds.all()
    for claim in [
        LeastSquares(x + null, s, y),
        LeastSquares(x + null, s, y + 1e12 * s),
        LeastSquares(x + other, s, exact.inverse.T @ (x + other)),
        LeastSquares(x + other, s - exact.matrix @ other, exact.inverse.T @ (x + other)),
        LeastSquares(x + np.inf, s, y),
    ]:
        findings = judge.solution(b, claim, False)
        assert not findings.holds.any() and findings.errors[0] >= 1e-4


@pytest.mark.parametrize("least", [0.5, 1e-7])
def test_a_poor_bound_on_the_gap_excuses_no_null_part(least):
    exact = Exact([0.9 * RCOND, least, *BULK])
    judge = Judge(exact.certifier, Gap(RCOND * exact.unit, 10 * RCOND * exact.unit), exact)
    b = np.random.default_rng(1).standard_normal((67, 1))
    x = exact.inverse @ b
    s, y = b - exact.matrix @ x, exact.inverse.T @ x
    s -= exact.matrix @ (exact.inverse @ s)
    null = 0.05 * la.norm(x) * exact.right[:, :1]
    assert judge.solution(b, LeastSquares(x, s, y), False).holds.all()
    claim = LeastSquares(x + null, s, y + la.pinv(exact.matrix, rtol=0).T @ null)
    assert not judge.solution(b, claim, False).holds.any()


@pytest.mark.parametrize(("null", "least"), [(0, 1e-7), (1e-13, 1e-3), (9e-11, 0.5)])
def test_a_certified_basis_gives_the_gap_and_shows_a_null_part(null, least):
    exact = Exact([null, least, *BULK])
    exact.basis = np.asfortranarray(exact.right[:, :1])
    solver = SimpleNamespace(solve=lambda block, reduction: (0 * block, exact.inverse.T @ block))
    candidate = Candidate(SimpleNamespace(vectors=exact.basis), solver, np.array([null * exact.unit]))
    gap = gap_of_basis(exact.certifier, exact.basis, certify(exact.certifier, candidate))
    assert null <= gap.below / exact.unit <= RCOND and least / 100 <= gap.above / exact.unit <= least
    judge, b = Judge(exact.certifier, gap, exact), np.random.default_rng(1).standard_normal((67, 1))
    x, s = exact.inverse @ b, exact.split(exact.split(b, False).rest, False).rest
    # The SVD has its own null vector, which differs from the planted one by eps over the gap.
    x -= exact.basis @ (exact.basis.T @ x)
    assert judge.solution(b, LeastSquares(x, s, None), False).holds.all()
    findings = judge.solution(b, LeastSquares(x + 1e-8 * la.norm(x) * exact.basis, s, None), False)
    assert not findings.holds.any() and findings.errors[0] >= 1e-8 * la.norm(x)


def test_only_the_orthogonal_projection_passes():
    exact = Exact([0, *BULK])
    judge = Judge(exact.certifier, prove_gap(exact.certifier, exact), exact)
    g = np.random.default_rng(1).standard_normal((61, 1))
    z, w = exact.split(g, True)
    assert judge.projection(g, Split(z, w)).holds.all()
    for change in np.hsplit(1e-4 * exact.right[:, :2], 2):
        findings = judge.projection(g, Split(z + change, w - exact.inverse.T @ change))
        assert not findings.holds.any() and findings.errors[0] >= 1e-4


def test_the_differential_judge_catches_wrong_solutions():
    matrix, b = sp.csr_array(np.diag([0, 1.0, 1.0])), np.ones((3, 1))
    truth = Truth(replace(draw(0), matrix=matrix, values=matrix.diagonal()), RCOND)
    solution = distnull.lstsq(matrix, b, RCOND)
    assert fault_in_solution(truth, b, solution) == ""
    assert "above its bound" in fault_in_solution(truth, b, replace(solution, x=b))
    assert "the error" in fault_in_solution(truth, b, replace(solution, x=b, error_bound=np.ones(1)))
    assert "gap" in fault_in_solution(truth, b, replace(solution, gap_bound=2.0))
    assert "residual" in fault_in_solution(truth, b, replace(solution, residual_norm=np.zeros(1)))
