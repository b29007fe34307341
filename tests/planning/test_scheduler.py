"""The scheduler, on made-up routes whose estimates are wrong."""

import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distnull.planning.scheduler import PATIENCE, Estimate, Measurement, Route, schedule
from distnull.planning.steps import StepLog
from distnull.problem.meter import Meter

# A rival is not chosen once it has had as long as the best route takes, and that turn has a budget.
PER_RIVAL = 1.5 * (PATIENCE + 1)


def work(meter, seconds):
    """In small steps, each of which announces itself."""
    done = 0.0
    while done < seconds:
        step = min(seconds - done, 1e-4 + done / 200)
        meter.charge(step)
        done += step
        assert meter.seconds < 1e12, "the scheduler never gave up"


def route(name, seconds, estimate, succeeds=True, **details):
    """It starts anew at every turn."""

    def propose(meter):
        work(meter, seconds)
        return succeeds

    return Route(name, lambda meter: Estimate(estimate, **details), propose)


def run(routes):
    meter, log = Meter(), StepLog()
    offer = schedule(routes, meter, meter, log, lambda one: None if one.route.propose(meter) else "wrong")
    return offer and offer.route.name, meter.seconds, log.report()


def test_right_estimates_waste_nothing():
    name, seconds, steps = run(
        [route("slow", 9, 9), route("quick", 2, 2), Route("no", lambda _: "why", None)]
    )
    assert (name, seconds) == ("quick", pytest.approx(2))
    assert [(step["name"], step["outcome"], step["predicted_seconds"]) for step in steps] == [
        ("quick", "chosen", 2),
        ("slow", "passed over: another route was cheaper", 9),
        ("no", "passed over: why", None),
    ]


@pytest.mark.parametrize("true_seconds", [1000, math.inf])
def test_an_estimate_that_is_far_too_low_costs_a_constant_factor(true_seconds):
    name, seconds, steps = run([route("boastful", true_seconds, 1), route("honest", 10, 10)])
    assert name == "honest" and seconds <= 3.1 * 10
    assert steps[0]["outcome"].startswith("set aside")


@given(st.lists(st.floats(0, 6) | st.just(math.inf), min_size=1, max_size=5), st.floats(0, 3), st.data())
def test_the_whole_costs_the_best_route_times_a_constant_for_each_rival(decades, best, data):
    times = [10**best, *(10 ** (best + more) for more in decades)]
    estimates = [min(time, 1e7) / data.draw(st.sampled_from([1, 30, 1000, 1e9])) for time in times]
    name, seconds, _ = run(
        [route(str(k), *pair) for k, pair in enumerate(zip(times, estimates, strict=True))]
    )
    assert name is not None and seconds <= PER_RIVAL * len(times) * times[0]


def test_a_route_with_no_rival_is_never_set_aside():
    assert run([route("alone", 1000, 1)])[:2] == ("alone", pytest.approx(1000))


def test_a_failed_route_gets_no_second_turn():
    name, seconds, steps = run([route("wrong", 1, 1, succeeds=False), route("right", 5, 5)])
    assert (name, seconds, steps[0]["outcome"]) == ("right", pytest.approx(6), "failed: wrong")
    assert run([route("wrong", 1, 1, succeeds=False)])[0] is None


def test_the_rivals_of_a_sure_route_together_take_less_than_it():
    rivals = [route(str(k), math.inf, 0.01) for k in range(8)]
    name, seconds, _ = run([*rivals, route("sure", 10, 10, is_sure=True)])
    assert name == "sure" and seconds < 17


def test_a_fact_that_never_settles_cannot_starve_the_others():
    turns = itertools.count()
    endless = Estimate(0.01, Measurement("survey", 0.01, lambda: next(turns)))
    name, seconds, steps = run([Route("surveyed", lambda meter: endless, None), route("honest", 3, 3)])
    assert name == "honest" and seconds < 6.1 and next(turns) > 100
    assert [step["name"] for step in steps[:2]] == ["survey", "honest"]


@pytest.mark.parametrize(("rival_seconds", "is_ordered"), [(5, False), (math.inf, True)])
def test_a_call_that_cannot_be_interrupted_waits_for_its_rivals(rival_seconds, is_ordered):
    ordered = []

    def estimate(meter):
        return (
            Estimate(1)
            if ordered
            else Estimate(20, Measurement("order", 20, lambda: ordered.append(meter.seconds)))
        )

    name = run([Route("factor", estimate, lambda meter: True), route("iterate", rival_seconds, 0.005)])[0]
    assert (name == "factor") == is_ordered == bool(ordered) and all(began >= 20 for began in ordered)


def test_a_route_goes_on_where_it_was_if_a_rivals_facts_rule_that_out():
    known = []

    def estimate(meter):
        return (
            Estimate(500)
            if known
            else Estimate(1, Measurement("order", 1, lambda: known.append(work(meter, 1))))
        )

    name, seconds, steps = run([route("modest", 100, 0.1), Route("factor", estimate, None)])
    assert (name, seconds) == ("modest", pytest.approx(101))
    assert [(step["name"], step["outcome"]) for step in steps[:2]] == [
        ("modest", "chosen"),
        ("order", "measured for factor"),
    ]


def test_an_outer_budget_passes_through_an_inner_one():
    meter = Meter()
    with meter.budget(2) as outer, meter.budget(50) as inner:
        work(meter, math.inf)
    assert outer.is_exceeded and not inner.is_exceeded and meter.seconds < 2.1
