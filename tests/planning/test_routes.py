"""The table of routes on real solves: what is recorded, what is not repeated, and the time limit."""

import json
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from support import run_cli
from truth import assert_answer, assert_certified, solve, with_singular_values

import distnull
from distnull import gallery
from distnull.linalg import direct, ordering
from distnull.methods import iteration
from distnull.operators.factor_systems import Form
from distnull.operators.filter import Unusable
from distnull.options import METHODS
from distnull.planning.routes import ROUTES
from distnull.problem.monitor import Monitor

collective = pytest.mark.collective
PLANTED = gallery.planted(1200, 400, 30)


def test_every_route_can_be_named():
    assert {route.name for route in ROUTES} == set(METHODS) - {"auto"}


@collective
@pytest.mark.parametrize("method", METHODS)
def test_a_named_route_is_reported_or_says_that_it_gave_way(world, method):
    result = solve(PLANTED, world, method=method)
    assert_certified(result, PLANTED, 30, world)
    assert method in ("auto", result.method) or f'method="{method}"' in result.notes[0]


@collective
def test_the_steps_account_for_every_route_and_agree_on_all_ranks(comm, world):
    result = solve(gallery.stokes(17), world)
    assert all(steps == result.steps for steps in comm.allgather(result.steps))
    assert all(list(step) == ["name", "outcome", "predicted_seconds", "seconds"] for step in result.steps)
    (chosen,) = (step for step in result.steps if step["outcome"] == "chosen")
    assert chosen["name"].split()[0] == result.method and chosen["predicted_seconds"] > 0 < chosen["seconds"]
    assert {step["name"].split()[0] for step in result.steps} >= {route.name for route in ROUTES}


@pytest.mark.parametrize("spec", ["stokes-17", "chessboard-6-6-3", "graph-900-3", "planted-40-30-4"])
def test_a_plan_and_a_second_solve_take_the_same_steps(spec):
    matrix = gallery.generate(spec)
    runs = solve(matrix), solve(matrix), distnull.plan(matrix)
    first, second, plan = ([(step["name"], step["outcome"]) for step in run.steps] for run in runs)
    assert first == second == plan


def test_no_system_is_ordered_or_factored_twice(monkeypatch):
    calls = Counter()

    def counted(call):
        return lambda matrix, *rest: calls.update([(call, matrix.shape, matrix.nnz)]) or call(matrix, *rest)

    monkeypatch.setattr(ordering, "minimum_degree", counted(ordering.minimum_degree))
    monkeypatch.setattr(direct, "Cholesky", counted(direct.Cholesky))
    matrix = sp.block_diag([gallery.stokes(24), gallery.stokes(27)], "csr")
    assert_certified(solve(matrix), matrix, 2)
    assert set(calls.values()) <= {1} and calls


def test_a_small_matrix_with_no_gap_gets_the_svd_before_long():
    matrix = sp.csr_array(with_singular_values(np.logspace(0, -20, 400)))
    result = solve(matrix)
    assert (result.status, result.method) == ("ambiguous", "dense") and result.matvecs < 3000


@pytest.mark.parametrize("command", ["rank", "plan"])
def test_explain_goes_to_stderr(command):
    done = run_cli(command, "gallery:chessboard-6-6-3", "--explain", "--quiet", "--json")
    heading, *lines = done.stderr.splitlines()
    assert len(lines) == len(json.loads(done.stdout)["steps"]) and ("actual" in heading) == (
        command == "rank"
    )
    assert any(line.startswith("eliminate ") and line.endswith("chosen") for line in lines)


@pytest.fixture
def clock(monkeypatch):
    """Time is up once ``clock.phase`` has begun."""

    def seconds_left(monitor):
        seconds_left.is_up |= monitor.phase == seconds_left.phase
        return -1.0 if seconds_left.is_up else 1e3

    seconds_left.is_up = False
    monkeypatch.setattr(Monitor, "seconds_left", property(seconds_left))
    return seconds_left


@collective
def test_the_time_limit_holds_while_a_dense_basis_is_made_sparse(world, clock):
    clock.phase = "eliminate"
    result = solve(PLANTED, world, method="filter", basis="sparse", max_time=1e3)
    assert (result.status, result.nullity_bounds, result.basis) == ("unconverged", (30, 30), None)
    assert "the nullity is proved" in result.message and "max_time" in result.message


@collective
def test_a_polynomial_that_is_cut_short_leaves_no_vector(world, monkeypatch):
    looks = []

    def seconds_left(monitor):
        looks.extend([1] * (monitor.phase == "filter"))
        return -1.0 if len(looks) > 3 else 1e3

    monkeypatch.setattr(Monitor, "seconds_left", property(seconds_left))
    result = solve(PLANTED, world, method="filter", preconditioner="none", max_time=1e3)
    assert (result.status, result.nullity) == ("unconverged", 0) and len(looks) < 30
    assert "rank      unknown" in repr(result)


@collective
def test_a_run_with_time_to_spare_is_not_given_up(world, monkeypatch):
    monkeypatch.setattr(Monitor, "seconds_left", property(lambda monitor: 5.0))
    assert_answer(solve(PLANTED, world, method="filter", max_time=3600), PLANTED, 30, world)


@collective
def test_a_stop_inside_one_block_leaves_a_checkpoint_of_the_whole(world, shared_path):
    matrix, surveys = sp.block_diag([gallery.planted(2400, size, 9) for size in (700, 800)], "csr"), []

    def stop_in_a_survey(progress):
        surveys.extend([1] * (progress.phase == "survey" and any("split" in note for note in progress.notes)))
        return len(surveys) > 3

    options = {"method": "blocks", "checkpoint": shared_path}
    assert solve(matrix, world, callback=stop_in_a_survey, **options).status == "stopped"
    assert_certified(solve(matrix, world, **options), matrix, 18, world)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_matrix_serves_as_a_preconditioner(form):
    weights = np.diag(1 / np.ravel(PLANTED.power(2).sum(axis=0)))
    result = solve(PLANTED, preconditioner=form(weights))
    assert_certified(result, PLANTED, 30)
    assert result.preconditioner == "custom"


def test_the_next_system_is_factored_when_one_breaks_down(monkeypatch):
    honest, forms = iteration.propose_by_filter, []

    def breaking(problem, search, null_filter, spectrum):
        forms.append(null_filter._form)
        if len(forms) == 1:
            raise Unusable("it broke down")
        return honest(problem, search, null_filter, spectrum)

    monkeypatch.setattr(iteration, "propose_by_filter", breaking)
    assert_certified(solve(PLANTED, method="filter", preconditioner="factor"), PLANTED, 30)
    assert forms == [Form.COLUMNS, Form.AUGMENTED]
