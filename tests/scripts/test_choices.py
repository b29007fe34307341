"""The benchmark's comparison of the planner with a user's choices."""

import math

import pytest
from benchmarks import choices
from benchmarks.cases import CASES, Case

CASE = Case("gallery:graph-900-3", 3)


def test_a_run_counts_only_if_it_is_right_and_a_route_can_be_left_out():
    matrix = CASE.load()
    assert choices._timed(CASE, matrix, 60, {}).route == "components"
    other = choices._timed(CASE, matrix, 60, {}, "components")
    assert other.seconds < math.inf and other.route != "components"
    assert choices._timed(Case(CASE.matrix, 4), matrix, 60, {}).seconds == math.inf


@pytest.mark.parametrize(("rival", "code"), [(0.3, 1), (0.5, 0)])
def test_a_choice_that_is_over_twice_as_fast_is_reported(monkeypatch, capsys, rival, code):
    def timed(case, matrix, limit, options, without=""):
        return choices.Timing(rival if options == {"method": "filter", "preconditioner": "ichol"} else 1.0)

    monkeypatch.setitem(CASES, "small", CASE)
    monkeypatch.setattr(choices, "_timed", timed)
    assert choices.compare(["small"], None) == code
    assert ("--method filter --preconditioner ichol: 0.30" in capsys.readouterr().out) == bool(code)
