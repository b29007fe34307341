"""Each form of factorization against planted null spaces, and the field's matrices with default options."""

import threading

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import HAVE_MPI
from truth import assert_certified, facts_of, measured, prepared, solve, with_singular_values

from distnull import gallery
from distnull.kernels import library, panels
from distnull.kernels.cholesky import column_counts
from distnull.linalg import cholmod, direct, ordering
from distnull.methods.factoring import Factoring
from distnull.operators.factor_systems import Form
from distnull.parallel.worker import has_abandoned_work
from distnull.planning.factorization import Factorization

collective = pytest.mark.collective
needs_cholmod = pytest.mark.skipif(not cholmod.is_available(), reason="needs the CHOLMOD library")


@pytest.fixture(params=[pytest.param("cholmod", marks=needs_cholmod), "scipy"])
def backend(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(cholmod, "is_available", lambda: False)


@pytest.fixture
def built(monkeypatch):
    """The factorizations that a solve carries out."""
    seen, build = [], Factoring.build
    monkeypatch.setattr(Factoring, "build", lambda self, *given: seen.append(self) or build(self, *given))
    return seen


def arrow(n):
    """A path's differences, a dense row and a dense column. The nullity is 1."""
    path = sp.diags([1.0, -1.0], [0, 1], (n - 1, n))
    return sp.bmat([[path, np.cos(np.arange(n - 1))[:, None]], [np.ones((1, n)), None]], "csr")


@given(st.integers(1, 40), st.integers(0, 10**6))
def test_column_counts_are_those_of_the_factor(n, seed):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.random((n, n)) < 2 / n, 1)
    matrix, order = n * np.eye(n) - edges - edges.T, rng.permutation(n)
    factor = la.cholesky(matrix[order][:, order], lower=True)
    assert np.array_equal(column_counts(sp.csr_matrix(matrix), order), np.count_nonzero(factor, axis=0))


def test_dense_rows_are_ordered_last(backend):
    pattern = abs(arrow(20000)[:, 1:])
    assert ordering.minimum_degree((pattern + pattern.T).tocsr()).fill.entries < 5 * 20000


@pytest.mark.parametrize("instructions", library.supported_instruction_sets())
@pytest.mark.parametrize("matrix", [gallery.elasticity(6, 6, 5), gallery.torus(3, 20)], ids=["3-D", "band"])
def test_cholesky_solves(backend, matrix, instructions, monkeypatch):
    monkeypatch.setattr(library, "instruction_set", lambda: instructions)
    matrix = (matrix + sp.identity(matrix.shape[0])).tocsr()
    order = (ordering.nested_dissection(matrix) or ordering.minimum_degree(matrix)).order
    factor = direct.Cholesky(matrix, order)
    for width in 1, 8:
        x = np.random.default_rng(0).standard_normal((matrix.shape[0], width))
        assert np.allclose(factor(panels.pack(matrix @ x)), x, rtol=0, atol=1e-11)
    assert np.log(factor.pivots).sum() == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    with pytest.raises(direct.NotDefinite):
        direct.Cholesky((matrix - 1.5 * sp.identity(matrix.shape[0])).tocsr(), order)


FORMS = {
    "semi-definite": (gallery.lattice(4, 4, 3), 6, Form.SHIFTED),
    "tall": (gallery.planted(300, 80, 7), 7, Form.COLUMNS),
    "wide": (gallery.planted(300, 80, 7).T, 227, Form.ROWS),
    "ill-conditioned": (with_singular_values(np.r_[np.logspace(0, -10, 37), 0, 0, 0]), 3, Form.AUGMENTED),
}


@collective
@pytest.mark.parametrize("name", FORMS)
def test_the_form_follows_the_structure(world, backend, built, name):
    matrix, nullity, form = FORMS[name]
    result = solve(matrix, world, preconditioner="factor", psd=form is Form.SHIFTED)
    assert_certified(result, matrix, nullity, world)
    assert built[-1].form is form


def test_dense_rows_and_columns_are_set_aside(backend, built):
    result = solve(arrow(900), preconditioner="factor")
    assert_certified(result, arrow(900), 1)
    assert [one.sets_dense_rows_aside for one in built] == [True]


def test_a_memory_cap_admits_what_fits_and_refuses_what_does_not(backend):
    def state(spare):
        run = prepared(gallery.stokes(40))
        run.search.memory.spare = lambda: spare
        return measured(facts_of(run).of(Factorization))

    # The factor has about 450,000 entries.
    assert state(48 * 2**20).operator.name == "factor"
    assert state(2**21) == "it would not fit in memory"


@collective
@pytest.mark.parametrize("name", FORMS)
def test_mumps_takes_what_one_rank_cannot_price(world, built, name, monkeypatch):
    mumps = importable_mumps(world)
    calls, solver = [], mumps.mumps_solver
    monkeypatch.setattr(mumps, "mumps_solver", lambda *given: calls.append(1) or solver(*given))
    monkeypatch.setattr(Factorization, "_holds_system", False)
    matrix, nullity, form = FORMS[name]
    result = solve(matrix, world, preconditioner="factor", psd=form is Form.SHIFTED)
    assert_certified(result, matrix, nullity, world)
    assert built[-1].form is form and len(calls) == len(built)


@collective
@pytest.mark.parametrize("is_complex", [False, True])
def test_mumps_tells_an_indefinite_matrix_with_or_without_inertia(world, comm, is_complex, monkeypatch):
    mumps = importable_mumps(world)
    if mumps.petsc.IS_COMPLEX and not is_complex:
        pytest.skip("complex MUMPS gives no inertia")
    monkeypatch.setattr(mumps.petsc, "IS_COMPLEX", is_complex)
    rows = prepared(gallery.torus(5, 6), comm).problem.matrix.rows
    mumps.mumps_solver(rows.shifted(1e-3), True, 2**30)
    with pytest.raises(direct.NotDefinite):
        mumps.mumps_solver(rows.shifted(-1e-3), True, 2**30)


@collective
def test_mumps_is_not_retried_on_a_singular_matrix(world, comm, monkeypatch):
    mumps = importable_mumps(world)
    percents = iter(mumps._EXTRA_PERCENTS)
    monkeypatch.setattr(mumps, "_EXTRA_PERCENTS", percents)
    with pytest.raises(ArithmeticError, match="error -10"):
        mumps.mumps_solver(prepared(np.ones((6, 6)), comm).problem.matrix.rows, False, 2**30)
    assert len(list(percents)) == 5


def importable_mumps(world):
    if world is None or not HAVE_MPI:
        pytest.skip("needs several ranks")
    from distnull.linalg import mumps

    if not mumps.petsc.has_mumps():
        pytest.skip("this PETSc has no MUMPS")
    return mumps


FIELDS = {
    "fixed_effects-500-90-20": 21,
    "bundle_adjustment-16-250-4": 11,
    "master_equation-30": 1,
    "stokes-17": 1,
    "curl_curl-7": 216,
}


@collective
@pytest.mark.parametrize("spec", FIELDS)
def test_the_fields_matrices(world, spec):
    matrix = gallery.generate(spec)
    assert_certified(solve(matrix, world), matrix, FIELDS[spec], world)


def test_cell_fates_is_ambiguous_and_certifies_in_the_gap_that_it_offers():
    matrix = gallery.cell_fates(6000, 5)
    first = solve(matrix)
    assert first.status == "ambiguous"
    second = solve(matrix, rcond=float(first.message.split("rcond=")[1].split()[0]))
    assert (second.status, second.nullity) == ("certified", 5)
    assert la.norm(matrix @ second.basis, 2) < 1e-7


@collective
@pytest.mark.parametrize("basis", ["none", "sparse"])
@pytest.mark.parametrize(("spec", "nullity"), [("curl_curl-7", 216), ("bundle_adjustment-16-330-90", 97)])
def test_pivots_give_the_rank_and_a_sparse_basis(world, backend, spec, nullity, basis):
    matrix = gallery.generate(spec)
    result = solve(matrix, world, basis=basis, method="eliminate", preconditioner="factor")
    assert (result.status, result.nullity) == ("certified", nullity)
    assert (result.method, result.preconditioner) == ("eliminate", "factor")
    if basis == "sparse":
        z = (result.basis if world is None else sp.vstack(world.allgather(result.basis))).toarray()
        assert np.array_equal(z[result.free_columns], np.eye(nullity))
        assert la.norm(matrix @ la.orth(z), 2) <= result.rcond * result.norm
        assert np.count_nonzero(z) < 0.3 * z.size


@collective
@pytest.mark.parametrize("slow", ["ordering.minimum_degree", "direct.Cholesky"])
@pytest.mark.parametrize("ending", ["callback", "max_time"])
def test_a_run_shows_progress_and_stops_inside_a_library_call(world, slow, ending, monkeypatch):
    entered, released, phases = threading.Event(), threading.Event(), []

    def stuck(*given):
        entered.set()
        released.wait(60)

    def callback(progress):
        phases.extend([progress.phase] * entered.is_set())
        return ending == "callback" and len(phases) == 2

    monkeypatch.setattr(f"distnull.linalg.{slow}", stuck)
    if ending == "max_time":
        monkeypatch.setattr("distnull.problem.monitor.Monitor._is_late", lambda self, now: len(phases) == 2)
    try:
        result = solve(gallery.stokes(6), world, preconditioner="factor", callback=callback)
        assert result.status == "unconverged"
        assert ("a stop" if ending == "callback" else "time limit") in result.message
        if world is None or world.rank == 0:
            assert has_abandoned_work() and phases[1] == ("order" if "ordering" in slow else "factor")
    finally:
        released.set()
