"""Smoothed aggregation as the filter's preconditioner."""

import builtins
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from truth import assert_certified, solve

import distnull
from distnull import gallery
from distnull.kernels import panels
from distnull.linalg import aggregation, multigrid
from distnull.planning import multigrid as planning

needs_pyamg = pytest.mark.skipif(not multigrid.is_available(), reason="needs the multigrid extra")
collective = pytest.mark.collective
calls_pyamg_directly = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def mesh(side):
    """Stretched bilinear elements with a free boundary. Their signs are not those of a graph."""
    step = sp.eye(side - 1, side, k=1) - sp.eye(side - 1, side)
    stiffness, mass = step.T @ step, abs(step).T @ abs(step) + sp.diags((step.T @ step).diagonal())
    return sp.csr_array(4 * sp.kron(stiffness, mass) + sp.kron(mass, stiffness))


def complex_mesh():
    phases = sp.diags(np.exp(0.01j * np.arange(400)))
    return sp.csr_array(phases @ mesh(20) @ phases.conj())


CASES = {
    "mesh": (lambda: mesh(24), 1),
    "elasticity": (lambda: gallery.elasticity(5, 5, 6), 6),
    "pieces": (lambda: sp.block_diag([mesh(16), *[mesh(2)] * 30], "csr"), 31),
    "no mesh": (lambda: gallery.graph(500, 4), 4),
    "complex": (complex_mesh, 1),
    "tiny": (lambda: mesh(3), 1),
}


@needs_pyamg
@collective
@pytest.mark.parametrize("name", CASES)
def test_the_null_space_is_certified(world, name):
    matrix, nullity = CASES[name][0](), CASES[name][1]
    result = solve(matrix, world, preconditioner="multigrid")
    assert_certified(result, matrix, nullity, world)
    assert (result.method, result.preconditioner) == ("filter", "multigrid")


@needs_pyamg
@calls_pyamg_directly
def test_the_cycle_is_symmetric_and_definite_and_clusters_the_spectrum():
    matrix = mesh(20)
    cycle, inverse = aggregation.VCycle(matrix, np.ones(400), 2**30), np.eye(400, order="F")
    for span in panels.spans(400, panels.DOUBLE_WIDTH):
        cycle(panel := panels.pack(inverse[:, span]))
        panels.unpack(panel, inverse[:, span])
    assert np.allclose(inverse, inverse.T)
    factor = la.cholesky(inverse)
    values = la.eigvalsh(factor @ matrix @ factor.T)
    assert abs(values[0]) < 1e-10 and values[1] > 0.15 and values[-1] < 1 + 1e-10


@needs_pyamg
def test_the_products_hardly_grow_with_the_mesh():
    small, large = (solve(mesh(side), preconditioner="multigrid").matvecs for side in (30, 120))
    assert large < 2 * small


def test_the_unknowns_of_a_node_are_recognized():
    matrices = gallery.elasticity(4, 4, 4), mesh(12), sp.kron(mesh(9), np.ones((2, 2)), "csr")
    assert [aggregation._unknowns_per_node(sp.csr_array(matrix)) for matrix in matrices] == [3, 1, 2]


@needs_pyamg
def test_a_plan_prices_it_for_a_semidefinite_matrix_alone():
    for matrix, is_priced in (mesh(30), True), (gallery.planted(900, 300, 5), False):
        (step,) = (step for step in distnull.plan(matrix).steps if "multigrid" in step["name"])
        assert (step["predicted_seconds"] is not None) == is_priced


@collective
def test_what_it_cannot_do_is_named(world, monkeypatch):
    for matrix, options, cause in [
        (gallery.planted(60, 20, 2), {}, "semi-definite"),
        (mesh(6), {"method": "lanczos"}, "not with Lanczos"),
    ]:
        with pytest.raises(distnull.InputError, match=cause):
            solve(matrix, world, preconditioner="multigrid", **options)
    with pytest.raises(distnull.InputError, match="entries"):
        solve(aslinearoperator(mesh(6)), preconditioner="multigrid", psd=True)
    monkeypatch.setattr(planning, "find_spec", lambda name: None)
    with pytest.raises(distnull.InputError, match="PyAMG"):
        solve(mesh(6), world, preconditioner="multigrid")


@needs_pyamg
@collective
def test_an_indefinite_matrix_is_not_certified_wrongly(world):
    matrix = mesh(20) - 3 * sp.eye(400)
    with pytest.raises(distnull.InputError, match="semi-definite|indefinite"):
        solve(matrix, world, preconditioner="multigrid")


@needs_pyamg
@collective
def test_another_route_takes_over_from_a_library_that_fails(world, monkeypatch):
    def fail(*arguments, **keywords):
        raise ValueError("bad buffer")

    if world is None or world.rank == world.size - 1:
        monkeypatch.setattr("pyamg.smoothed_aggregation_solver", fail)
    with pytest.warns(distnull.UncertifiedWarning, match="multigrid could not be set up.*bad buffer"):
        distnull.null_space(mesh(20), comm=world, preconditioner="multigrid")
    # At no price, it is the first choice.
    monkeypatch.setattr(planning.MultigridPolynomial, "building_seconds", lambda self: -1.0)
    result = solve(mesh(20), world)
    assert_certified(result, mesh(20), 1, world)
    assert any("bad buffer" in step["outcome"] for step in result.steps)


def test_a_library_that_breaks_on_import_is_not_available(monkeypatch):
    def broken(name, *arguments):
        raise AttributeError(f"{name} needs an older NumPy")

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "__import__", broken)
        is_available = multigrid.obstacle.__wrapped__() is None
    assert not is_available


@needs_pyamg
def test_a_run_that_ends_while_the_hierarchy_is_built_still_warns(monkeypatch):
    began, may_end = threading.Event(), threading.Event()
    monkeypatch.setattr("pyamg.smoothed_aggregation_solver", lambda *_, **__: began.set() or may_end.wait(30))
    try:
        with pytest.warns(distnull.UncertifiedWarning, match="stop was requested"):
            distnull.null_space(mesh(20), preconditioner="multigrid", callback=lambda _: began.is_set())
    finally:
        may_end.set()


@needs_pyamg
@calls_pyamg_directly
def test_a_hierarchy_that_would_fill_up_keeps_to_its_room():
    ends = np.random.default_rng(0).integers(0, 10000, (2, 30000))
    edges = sp.csr_array((np.ones(ends.size), (np.tile(np.arange(30000), 2), ends.ravel())))
    matrix = sp.csr_array(edges.T @ edges + sp.eye(edges.shape[1]))
    room, peaks = 150 * matrix.nnz, []
    for allowed in room, 2**40:
        tracemalloc.start()
        aggregation.VCycle(matrix, np.ones(matrix.shape[0]), allowed)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < room < peaks[1]
