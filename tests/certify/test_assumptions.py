"""Inputs aimed at what the certificate could take for granted, and gaps at which it could give up."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from truth import assert_certified, norm, prepared, solve, whole_basis, with_singular_values

import distnull
from distnull import gallery
from distnull.certify import soundness, sparse
from distnull.certify.candidate import Candidate
from distnull.certify.norm import tighten
from distnull.certify.verdict import certify
from distnull.linalg import basis as basis_module
from distnull.linalg.random import Purpose, RandomBlocks
from distnull.methods import dense

pytestmark = pytest.mark.collective

ITERATIVE = ["lanczos", "filter"]
HAS_LONG_DOUBLE = np.finfo(np.longdouble).maxexp > 1024


def outcome(result):
    return result.status, result.nullity


@pytest.mark.parametrize("method", ["auto", *ITERATIVE])
@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
def test_an_isolated_top_singular_value_sets_the_threshold(world, method, form):
    diagonal = np.ones(600)
    diagonal[465], diagonal[0] = 23.9, 0.9e-8 * 23.9
    result = solve(form(sp.diags(diagonal)), world, rcond=1e-8, psd=True, seed=768, method=method)
    assert outcome(result) == ("certified", 1) and result.norm == pytest.approx(23.9)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("top", [1, 1.03, 50])
def test_the_norm_lies_between_its_bounds(comm, form, top):
    matrix = with_singular_values(np.r_[np.linspace(0, 1, 119), top], 150)
    run = prepared(form(matrix), comm)
    assert (
        0.99 * top <= run.problem.norm / run.problem.unit <= top <= run.problem.norm_bound / run.problem.unit
    )
    # As if the first probe had missed the top altogether.
    run.certifier.problem = replace(run.problem, norm=run.problem.norm / 2)
    tighten(run.certifier)
    assert (
        0.999 * top
        <= run.problem.norm / run.problem.unit
        <= top
        <= run.problem.norm_bound / run.problem.unit
        <= 1.003 * top
    )


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_are_within_their_error_bounds_of_exact_arithmetic(comm, precise, transposed):
    matrix = with_singular_values(np.r_[0, np.linspace(0.5, 1, 23)])
    left, _, right = comm.broadcast(la.svd(matrix))
    run = prepared(matrix, comm)
    x, exact = (left[:, -1], matrix.T) if transposed else (right[-1], matrix)
    exact = [float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True))) for row in exact]
    own = slice(*run.problem.matrix.column_offsets[comm.rank : comm.rank + 2])
    products = run.certifier.products()
    product = (products.transposed_times if transposed else products.times)(x[own, None], precise)
    computed = np.concatenate(comm.allgather(product.block[:, 0]))
    assert la.norm(computed - np.array(exact) * run.problem.unit) <= product.error
    assert (product.error < 1e-3 * la.norm(computed)) == precise


@pytest.mark.skipif(not HAS_LONG_DOUBLE, reason="long double is no wider than double here")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_long_doubles_never_turn_into_zeros(world, form):
    tiny, identity = np.longdouble("1e-400"), np.eye(40, dtype=np.longdouble)
    for size in (tiny, 1 / tiny, 1j * tiny):
        with pytest.raises(distnull.InputError, match="out of float64's range"):
            solve(form(identity * size), world)
    identity[3, 3] = tiny
    assert outcome(solve(form(identity), world)) == ("certified", 1)
    assert outcome(solve(form(identity), world, rcond=0)) != ("certified", 1)


def test_integers_that_float64_rounds_to_equal_are_not_proved_equal(world):
    matrix = np.array([[2**60, 2**60], [2**60, 2**60 + 64]])
    assert solve(matrix, world, rcond=1e-18).status == "ambiguous"
    assert outcome(solve(matrix, world, rcond=1e-14)) == ("certified", 1)


@pytest.mark.parametrize(("shape", "defect"), [((60, 40, 9), 1e-6), ((700, 700, 420), 1e-8)])
def test_a_basis_that_is_not_orthonormal_is_not_certified(comm, shape, defect):
    run = prepared(gallery.planted(*shape), comm)
    candidate = next(dense.propose(run.problem, run.search))
    assert certify(run.certifier, candidate).status == "certified"
    run.search.basis.vectors[:, 0] += defect * run.search.basis.vectors[:, 1]
    assert soundness.orthogonality(run.certifier, run.search.basis.vectors).bound >= 0.99 * defect
    assert certify(run.certifier, candidate).status == "unconverged"


def test_a_methods_own_residuals_are_not_believed(comm):
    run = prepared(with_singular_values(np.r_[0, 2e-10, np.linspace(0.5, 1, 38)]), comm, rcond=1e-10)
    honest = next(dense.propose(run.problem, run.search))
    assert run.search.basis.count == 2
    assert certify(run.certifier, Candidate(honest.basis, honest.solver, np.zeros(2))).status != "certified"


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_certificate_changes_neither_problem_nor_candidate(comm, dtype):
    run = prepared(with_singular_values(np.r_[0, 0, np.linspace(0.5, 1, 38)], dtype=dtype), comm)
    problem, candidate = run.problem, next(dense.propose(run.problem, run.search))
    fields, vectors, draws = dict(vars(problem)), candidate.basis.vectors.copy(), [*run.search.random.draws]
    tighten(run.certifier)
    assert certify(run.certifier, candidate).status == "certified"
    assert vars(problem) == fields and run.problem.norm_bound < problem.norm_bound
    assert np.array_equal(candidate.basis.vectors, vectors) and run.search.random.draws == draws


def test_a_complex_basis_that_is_not_paired_is_not_certified(comm):
    run = prepared(with_singular_values(np.r_[0, 0, np.linspace(0.5, 1, 20)], dtype=complex), comm)
    candidate = next(dense.propose(run.problem, run.search))
    # The span stays, but its first half is now v and iv.
    candidate.basis.vectors[:, [1, 2]] = candidate.basis.vectors[:, [2, 1]]
    assert "paired" in certify(run.certifier, candidate).message


def test_a_complex_basis_is_measured_after_pairing(world, monkeypatch):
    matrix = with_singular_values(np.r_[0, 0, np.linspace(0.5, 1, 20)], dtype=complex)
    honest = basis_module.pair_up

    def faulty(comm, block):
        count = honest(comm, block)
        block[:, :count] += 1e-12
        return count

    assert_certified(solve(matrix, world), matrix, 2, world)
    monkeypatch.setattr(basis_module, "pair_up", faulty)
    assert solve(matrix, world).status != "certified"


def test_an_operator_that_annihilates_the_first_probe_is_not_taken_for_zero(world):
    probe = RandomBlocks(0, np.array([0, 30]), 0).centred(Purpose.MEASURE, 1)[:, 0]
    row = np.r_[probe[1], -probe[0], np.zeros(28)]
    operator = LinearOperator(
        (1, 30), lambda x: [row[0] * x[0] + row[1] * x[1]], lambda y: row * y, dtype=float
    )
    assert operator @ probe == 0
    assert outcome(solve(operator, world)) == ("certified", 29)


@pytest.mark.parametrize("method", ["auto", *ITERATIVE])
@pytest.mark.parametrize("size", [1e-5, 1e-7])
def test_a_slightly_wrong_transpose_cannot_hide_a_null_vector(world, method, size):
    matrix, wrong = (sp.diags(np.r_[first, np.linspace(0.5, 1, 99)]) for first in (0, size))
    result = solve(LinearOperator(matrix.shape, matrix.dot, wrong.dot, dtype=float), world, method=method)
    assert result.status != "certified" or result.nullity == 1


def test_the_error_of_a_transpose_is_bounded_from_above(comm):
    matrix, wrong = (sp.diags(np.r_[first, np.ones(99)]) for first in (0, 1e-7))
    run = prepared(LinearOperator(matrix.shape, matrix.dot, wrong.dot, dtype=float), comm)
    first = np.eye(100)[slice(*run.problem.matrix.row_offsets[comm.rank : comm.rank + 2]), :1]
    assert 1e-7 <= run.certifier.products().transposed_times(first).error / run.problem.unit <= 1e-6


@pytest.mark.parametrize("zeros", [0, 2])
def test_a_large_matrix_at_a_loose_threshold(world, zeros):
    matrix = sp.diags(np.r_[np.full(zeros, 1e-9), np.ones(60000 - zeros)].astype(np.float32))
    assert outcome(solve(matrix, world)) == ("certified", zeros)
    assert outcome(solve(matrix, world, method="filter")) == ("certified", zeros)


@pytest.mark.parametrize(
    ("method", "rows", "columns"), [("auto", 400, 1200)] + [(m, 60, 180) for m in ITERATIVE]
)
def test_a_single_precision_gram_matrix_is_semidefinite(comm, world, method, rows, columns):
    factor = np.random.default_rng(0).standard_normal((rows, columns)).astype(np.float32)
    gram = comm.broadcast(factor.T @ factor)
    assert outcome(solve(gram, world, psd=True, method=method)) == ("certified", columns - rows)


@pytest.mark.parametrize("method", ITERATIVE)
def test_null_vectors_that_are_not_exact_zeros(world, method):
    blocks = [with_singular_values([1, 0.5e-12], seed=seed) for seed in range(20)]
    matrix = sp.block_diag(blocks, format="csr")
    assert_certified(
        solve(matrix, world, rcond=1e-12, method=method, preconditioner="none"), matrix, 20, world
    )


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize("declared", [np.float32, np.float64])
def test_an_operator_that_computes_in_single_precision(world, method, declared):
    matrix = gallery.planted(1500, 600, 10).astype(np.float32)
    products = [lambda x, A=A: A @ x.astype(np.float32) for A in (matrix, matrix.T.tocsr())]
    operator = LinearOperator(matrix.shape, *products, products[0], declared, products[1])
    result = solve(operator, world, method=method, rcond=None if declared is np.float32 else 1e-4)
    assert_certified(result, matrix.astype(float), 10, world)


@pytest.mark.parametrize("method", ["auto", *ITERATIVE])
@pytest.mark.parametrize("free", [False, True])
def test_few_distinct_singular_values(world, method, free):
    diagonal = np.ones(5000)
    diagonal[7], diagonal[11] = 19, 0
    matrix, found = sp.diags(diagonal, format="csr"), []
    given = aslinearoperator(matrix) if free else matrix
    result = solve(
        given, world, method=method, scale=False, threads=1, callback=lambda now: found.append(now.found)
    )
    assert outcome(result) == ("certified", 1)
    assert result.matvecs < 10_000 and max(found) < 100


def test_an_unconverged_result_counts_only_nearly_null_vectors(world):
    matrix = sp.diags(np.r_[0, 19, np.ones(500)], format="csr")
    whole = solve(aslinearoperator(matrix), world, method="filter").matvecs
    for limit in range(50, whole, whole // 12):
        result = solve(aslinearoperator(matrix), world, method="filter", max_matvecs=limit)
        assert result.nullity <= 1 and norm(matrix @ whole_basis(result, world)) < 1e-8


def test_a_hopeless_attempt_is_not_repeated(world):
    n, angle = 123, 1.1
    kahan = np.sin(angle) ** np.arange(n)[:, None] * (np.eye(n) - np.cos(angle) * np.triu(np.ones((n, n)), 1))
    result = solve(kahan, world, method="lanczos", preconditioner="none", scale=False)
    assert result.status == "unconverged" and 'preconditioner="factor"' in result.message
    assert result.matvecs < 60_000
    scaled = solve(kahan, world, method="lanczos", preconditioner="none")
    assert_certified(scaled, kahan, 1, world)
    assert scaled.matvecs < 150_000


@pytest.mark.parametrize("dtype", [">f4", ">c8", ">f2", ">f8", ">i4"])
def test_byte_order_does_not_change_the_default_rcond(world, dtype):
    matrix = np.array([[1, 2, 3], [2, 4, 6]])
    swapped, native = (solve(matrix.astype(kind), world) for kind in (dtype, dtype[1:]))
    assert (swapped.rcond, *outcome(swapped)) == (native.rcond, "certified", 2)


def test_masked_entries_are_refused(world):
    with pytest.raises(distnull.InputError, match="masked"):
        solve(np.ma.masked_equal([[1, 2], [3, -1]], -1), world)
    assert outcome(solve(np.ma.masked_equal([[1, 2], [2, 4]], -1), world)) == ("certified", 1)


@pytest.mark.parametrize("method", ["auto", *ITERATIVE])
def test_a_norm_beyond_float64_leaves_the_report_strict(world, method):
    result = solve(np.full((3, 3), 1.7e308), world, method=method)
    assert outcome(result) == ("certified", 2)
    assert json.loads(json.dumps(result.report(), allow_nan=False))["norm"] is None


def test_an_operators_round_off_grows_with_a_sparse_basis(comm):
    row = np.float32([[1, -1, 0, 0]])
    operator = LinearOperator(row.shape, lambda x: row @ x.astype(np.float32), lambda y: row.T @ y)
    run = prepared(operator, comm, rcond=1e-4)
    # Each product rounds to zero, but the difference of the vectors is far from null.
    basis = np.array([[1e9, 1e9], [1e9, 1e9 + 1], [1, 0], [0, 1]])
    local = sp.csc_array(basis[slice(*run.problem.matrix.column_offsets[comm.rank :][:2])])
    bound = sparse.span_bound(run.certifier, local, sparse.residual_of(run.certifier, local), 1.0)
    assert bound / run.problem.unit >= norm(row @ la.orth(basis)) > 0.5


def test_the_error_of_an_svd_is_not_taken_for_a_singular_value(world):
    result = solve(np.ones((402, 401)), world, rcond=1e-300, method="dense")
    assert result.nullity_bounds[0] <= 400 <= result.nullity_bounds[1]


def test_a_zero_that_rounding_made_is_in_no_lower_bound(world):
    matrix = np.array([[2**62, 2**61], [2**62, 2**61 + 1]])
    for method in ("dense", "filter"):
        assert solve(matrix, world, rcond=1e-25, method=method).nullity_bounds[0] == 0
