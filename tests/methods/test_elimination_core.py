"""The dense core and the planning around it, against dense algebra and planted nullities."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from differential import generators_core
from truth import assert_answer, solve, whole_basis

from distnull import gallery
from distnull.kernels import elimination as kernels
from distnull.linalg import qr
from distnull.methods.elimination import coordinates, factor, orthonormal, panel
from distnull.methods.elimination.core import Core
from distnull.methods.elimination.peeling import Peeled
from distnull.planning import elimination, elimination_costs

pytestmark = pytest.mark.collective

KINDS = ["orthonormal", "sparse", "none"]
# Peeling leaves over a rank of about 200, which takes several panels.
PLANTED, NULLITY = gallery.planted(1600, 520, 90, seed=1), 90


def steps_of(result):
    return [step["name"] for step in result.steps if step["seconds"]]


def with_phases(matrix):
    rng = np.random.default_rng(0)
    rows, columns = (sp.diags(np.exp(2j * np.pi * rng.random(size))) for size in matrix.shape)
    return sp.csr_array(rows @ matrix @ columns)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("one", [0.0, 1.0])
def test_panels_of_dependent_rows_make_one_factorization(dtype, one):
    rng = np.random.default_rng(0)
    spanning = rng.standard_normal((25, 40)) + (1j * rng.standard_normal((25, 40)) if dtype is complex else 0)
    core, kept = Core(np.arange(40), np.dtype(dtype)), []
    for reach in (6, 17, 25):
        rows = rng.standard_normal((14, reach)) @ spanning[:reach]
        formed = np.asfortranarray(rows[:, core.columns])
        core.reduce(formed)
        arguments = formed[:, core.rank :], rng.uniform(0.01, 1, 40 - core.rank), 1e-5
        taken, order, lower, upper = panel.factor_whole(*arguments, one) if one else panel.factor(*arguments)
        core.append(formed[taken, : core.rank], lower, upper, order)
        kept.append(rows[taken])
        assert core.rank == reach
    pivots, others = np.split(np.vstack(kept)[:, core.columns], [25], axis=1)
    block, coupling = spanning[:, :3], -la.solve(pivots, others)
    assert np.allclose(pivots @ core.solve(block), block)
    assert np.allclose(pivots.conj().T @ core.solve_adjoint(block), block)
    assert np.allclose(core.coupling(0, 15), coupling)
    assert np.allclose(core.completed(np.eye(15)), np.vstack([coupling, np.eye(15)]))
    assert np.allclose(core.upper() @ np.vstack([coupling, np.eye(15)]), 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("matrix", [PLANTED, with_phases(PLANTED)], ids=["real", "complex"])
def test_a_core_of_several_panels_gives_each_answer(world, matrix, kind, monkeypatch):
    monkeypatch.setattr(factor, "_MOST_SPARSE_WORK", 0)
    result = solve(matrix, world, method="eliminate", basis=kind)
    assert [name for name in steps_of(result) if name.startswith("eliminate")] == ["eliminate"]
    assert_answer(result, matrix, NULLITY, world)


@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_basis_with_a_core_goes_on_from_its_last_block(
    world, shared_path, monkeypatch, is_complex, is_copied
):
    monkeypatch.setattr(orthonormal, "block_width", lambda _: 16)
    monkeypatch.setattr(coordinates, "_SMALL_COPY", 10**9 * is_copied)
    monkeypatch.setattr(coordinates, "_MOST_IMBALANCE", np.inf)
    # The core does not touch the 21 vectors of the first part, which end inside a block.
    matrix = sp.block_diag([sp.hstack([sp.eye(21), sp.eye(21)]), PLANTED], "csr")
    matrix = with_phases(matrix) if is_complex else matrix
    options = {"method": "eliminate", "checkpoint": shared_path}
    whole = solve(matrix, world, method="eliminate")
    assert solve(matrix, world, callback=lambda seen: seen.found >= 32, **options).status == "stopped"
    result = solve(matrix, world, **options)
    assert result.resumed and result.counts["dense_flops"] < whole.counts["dense_flops"]
    assert_answer(result, matrix, NULLITY + 21, world)
    assert np.allclose(whole_basis(result, world), whole_basis(whole, world))


def test_only_the_vectors_of_the_core_are_mended_if_that_is_enough(world, monkeypatch):
    build, starts, mend = orthonormal.orthonormalize, [], qr.orthonormalize

    def stretching_the_last(problem, search, *others):
        build(problem, search, *others)
        search.basis.vectors[:, -1] *= 1 + 1e-11

    monkeypatch.setattr(orthonormal, "orthonormalize", stretching_the_last)
    monkeypatch.setattr(
        qr, "orthonormalize", lambda *given: (starts.append(given[3].shape[1]), mend(*given))[1]
    )
    matrix = sp.block_diag([sp.hstack([sp.eye(200), sp.eye(200)]), PLANTED], "csr")
    assert_answer(solve(matrix, world, method="eliminate"), matrix, NULLITY + 200, world)
    assert min(starts) >= 200


def test_cautious_peeling_keeps_the_null_vectors_small():
    def largest(is_cautious):
        peeled = Peeled(PLANTED * 1.0, kernels.PivotRules(10, 0, 0, False, 10**6, True, is_cautious), 0, 1)
        n, free = PLANTED.shape[1], peeled.free
        return la.norm(
            peeled.triangle.solve(kernels.FORWARD, np.eye(free), np.arange(free), np.arange(n), n), axis=1
        ).max()

    assert largest(True) < 13 < largest(False)


def test_the_core_borrows_the_cores_of_its_node(world, monkeypatch):
    monkeypatch.setattr("distnull.methods.root_solver._WORTH_LENDING", 0)
    result = solve(PLANTED, world, method="eliminate", threads=1)
    assert_answer(result, PLANTED, NULLITY, world)
    assert result.counts["core_flops"] > 2 / 3 * 100**3


@pytest.mark.parametrize("name", generators_core.GENERATORS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_matrices_aimed_at_the_core(world, name, is_complex):
    values = np.r_[np.zeros(20), np.geomspace(1e-7, 1, 130)]
    matrix = sp.csr_array(generators_core.GENERATORS[name](np.random.default_rng(1), values, is_complex))
    result = solve(matrix, world, method="eliminate", basis="none", rcond=1e-11)
    rank = np.sum(la.svdvals(matrix.toarray()) > 1e-11 * la.norm(matrix.toarray(), 2))
    assert (result.method, result.status, result.rank) == ("eliminate", "certified", rank)


@pytest.fixture
def always_transposing(monkeypatch):
    monkeypatch.setattr(elimination, "_OTHER_WAYS", [(*elimination._OTHER_WAYS[0][:2], -np.inf)])
    monkeypatch.setattr(elimination.Peeling, "_most_cost", lambda self, sizes, _: sizes is self.sizes)


@pytest.mark.parametrize("kind", KINDS)
def test_the_triangle_of_the_transpose_gives_each_answer(world, kind, always_transposing):
    matrix = with_phases(gallery.planted(400, 240, 70))
    result = solve(matrix, world, method="eliminate", basis=kind, rcond=1e-11)
    assert "peeling the transpose" in steps_of(result) and "less growth" not in steps_of(result)[-1]
    assert result.method == "eliminate"
    assert_answer(result, matrix, 70, world)


@pytest.mark.parametrize(
    "matrix", [PLANTED, with_phases(PLANTED), PLANTED.T], ids=["real", "complex", "wide"]
)
def test_looking_ahead_finds_a_larger_triangle(matrix):
    matrix = sp.csr_array(matrix * 1.0)
    plain, (rows, columns) = (
        kernels.peel(matrix, kernels.PivotRules(1e3, 0, 0, False, 10**6, ahead), 0) for ahead in (False, True)
    )
    triangle = matrix[rows][:, columns].toarray()
    assert triangle.diagonal().all() and not np.triu(triangle, 1).any()
    assert len(rows) > len(plain[0])


@pytest.mark.parametrize("kind", ["orthonormal", "none"])
def test_the_best_of_all_ways_of_peeling_is_kept(world, monkeypatch, kind):
    matrix, flops = PLANTED / 3, []
    for worth in (np.inf, -np.inf):
        monkeypatch.setattr(
            elimination, "_OTHER_WAYS", [(*way[:2], worth) for way in elimination._OTHER_WAYS]
        )
        result = solve(matrix, world, method="eliminate", basis=kind)
        flops.append(result.counts["core_flops"])
    assert any(name.startswith("peeling with look-ahead") for name in steps_of(result))
    assert flops[1] < flops[0]
    assert_answer(result, matrix, NULLITY, world)


def test_a_risked_growth_that_fails_gives_way_to_the_usual_one(world, monkeypatch, always_transposing):
    monkeypatch.setattr(elimination, "_RISKED_GROWTH", 1e100)
    monkeypatch.setattr("distnull.methods.elimination.pivots._PIVOT_MARGIN", 0.0)
    matrix = sp.block_diag([sp.eye(150) - 2 * sp.eye(150, k=1), gallery.planted(400, 240, 70)], "csr")
    result = solve(matrix, world, method="eliminate", basis="none")
    assert [name for name in steps_of(result) if name.startswith("eliminate")] == [
        "eliminate with more growth",
        "eliminate",
    ]
    assert_answer(result, matrix, 71, world)


@pytest.mark.parametrize(("growths", "variant"), [((1e7, 30.0), "less growth"), ((1e7,), "refinement")])
def test_inexact_vectors_are_given_up_at_the_first_block(world, monkeypatch, growths, variant):
    monkeypatch.setattr(elimination, "_SMALL_REFINEMENT", 0)
    monkeypatch.setattr(elimination, "_GROWTHS", growths)
    matrix = generators_core.unstable_recurrence(np.random.default_rng(0), np.ones(420), False)
    seen = []
    result = solve(matrix, world, method="eliminate", callback=seen.append)
    assert steps_of(result)[-1] == f"eliminate with {variant}"
    found = [progress.found for progress in seen]
    assert found == sorted(found)
    assert_answer(result, matrix, 138, world)


def test_a_failure_for_want_of_a_gap_is_not_repeated(world):
    values = np.r_[np.geomspace(1e-10, 1e-6, 30), np.ones(50)]
    matrix = generators_core.graded_core(np.random.default_rng(0), values, False)
    result = solve(matrix, world, method="eliminate", rcond=1e-8)
    assert result.status == "ambiguous" and "eliminate" in steps_of(result)
    assert not any("less growth" in name for name in steps_of(result))


def test_a_core_that_does_not_fit_is_left_to_another_route(world, monkeypatch):
    monkeypatch.setattr(elimination_costs, "_PANEL_COPIES", 10**6)
    result = solve(PLANTED, world, method="eliminate", basis="none", max_memory="1G")
    assert result.method != "eliminate" and "left-over pivots" not in steps_of(result)
    assert_answer(result, PLANTED, NULLITY, world)


def test_the_price_of_a_sparse_basis_follows_its_entries(world):
    def price(matrix):
        result = solve(matrix, world, method="eliminate", basis="sparse")
        return result.basis_nnz, next(
            s["predicted_seconds"] for s in result.steps if s["name"] == "eliminate"
        )

    # In the chain, each sum depends on all the terms before it. Small entries make poor pivots.
    terms = sp.eye(600) / 8
    chain, apart = (sp.hstack([sp.eye(600) - sp.eye(600, k=k), terms], "csr") for k in (1, 300))
    (many, dear), (few, cheap) = price(chain), price(apart)
    assert many > 50 * few and dear > 1.2 * cheap
