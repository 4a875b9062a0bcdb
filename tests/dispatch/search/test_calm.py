"""Calm schedules and the switch step, in the local search."""

from datetime import timedelta
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from dispatch import planner
from dispatch.evaluation.switching import count_starts
from dispatch.evaluation.wear import wear_violations
from dispatch.forecast import Forecast
from dispatch.schedule import Schedule, Switch, intervals, running_at
from dispatch.search.edits import enforce_limits, staggered
from dispatch.search.rotation import rotated
from dispatch.state import Change
from tests.dispatch.model.cases import HOUR, history, lift, planned, posed, pump
from tests.dispatch.riverside import edited, state_of
from tests.dispatch.search.test_edits import MINUTES, random_switches

TWINS = lift(pumps={"a": pump(), "b": pump()})


@pytest.mark.parametrize("past", [{}, {"a": history((-9, 1)), "b": history((-9, 0))}])
def test_rotation_keeps_the_number_that_run_and_adds_no_start(past):
    problem, rng = posed(TWINS, [1] * 24, history=past), np.random.default_rng(0)
    for _ in range(30):
        before = Schedule({name: random_switches(rng) for name in "ab"})
        both = before, rotated(problem, before, [["a", "b"]])
        old, new = (sum(running_at(s, MINUTES) for s in each.switches.values()) for each in both)
        assert (old == new).all()
        old, new = (sum(count_starts(problem, each).values()) for each in both)
        assert new <= old


def test_four_equal_runs_are_shared_equally():
    a = [Switch(3 * HOUR * n, n % 2) for n in range(8)]
    shared = rotated(posed(TWINS, [1] * 24), Schedule({"a": a, "b": [Switch(0, 0)]}), [["a", "b"]])
    assert [running_at(each, MINUTES).sum() for each in shared.switches.values()] == [360, 360]


def late(site, minutes, running):
    state = state_of(site)
    now = state.time + timedelta(minutes=minutes)
    past = {name: [Change(state.time, running)] for name in site.switched}
    return msgspec.structs.replace(state, time=now, history=past)


@pytest.mark.parametrize("running", [0, 1])
def test_edits_keep_to_the_clock_and_to_the_wear_limits(running, tmp_path):
    limits = "planning: {switch_step: 30 min, max_starts: 3, min_run: 70 min, min_rest: 40 min}"
    site, rng = edited(tmp_path, yaml=limits), np.random.default_rng(0)
    problem = planner.pose(site, late(site, 10, running), Forecast())
    for _ in range(40):
        switches = enforce_limits(problem, "Booster", random_switches(rng))
        assert switches[0].running == running
        assert all(each.at_s % 1800 == 1200 for each in switches[1:])
        assert not list(wear_violations(problem, "Booster", switches))


def test_no_run_or_rest_of_a_repeating_day_is_short(tmp_path):
    site, rng = edited(tmp_path).with_default_wear(), np.random.default_rng(0)
    problem = planner.pose(site, state_of(site), Forecast())
    for _ in range(200):
        on = running_at(
            enforce_limits(problem, "Booster", random_switches(rng)), np.arange(86400.0)
        )
        turns = np.flatnonzero(on != np.roll(on, 1))
        assert not len(turns) or np.diff(turns, append=turns[0] + 86400).min() >= 1800


@pytest.mark.system
def test_a_network_is_planned_on_the_clock_from_between_two_steps(tmp_path):
    site = edited(tmp_path, yaml="planning: {switch_step: 30 min}")
    plan = planner.plan(site, late(site, 10, 1), time_limit=0.7)
    assert plan.status == "verified"
    for first, *others in plan.schedule.switches.values():
        assert first.running and all(each.at_s % 1800 == 1200 for each in others)


@pytest.mark.system
def test_an_expensive_start_leaves_each_pump_one_long_run(tmp_path):
    site = edited(tmp_path, yaml="planning: {start_cost: 1000 /start}")
    plan = planner.plan(site, state_of(site), time_limit=1.2)
    assert plan.status == "verified" and max(plan.outcome.starts.values()) == 1
    assert plan.cost < 1000


def test_a_warm_start_goes_on_as_the_pump_ran_a_day_earlier():
    problem = posed(lift(), [1] * 24, at=8, history={"lift": history((-2, 0), (1, 1), (4, 0))})
    # A kept plan from 05:00 to midnight, with a run from 07:00 to 10:00.
    run = Schedule({"lift": [Switch(0, 0), Switch(2 * HOUR, 1), Switch(5 * HOUR, 0)]})
    kept = {"start": problem.time_at(-3 * HOUR), "horizon_s": 19 * HOUR, "schedule": run}
    running = msgspec.structs.replace(planned(posed(lift())), **kept)
    rest = intervals(planner._rest_of(running, problem).switches["lift"], 24 * HOUR)
    hours = [
        (each.begins / HOUR + 8, each.ends / HOUR + 8) for each in rest if each.setting.running
    ]
    assert hours == [(8, 10), (25, 28), (31, 32)]


def test_a_live_booster_starts_after_the_pump_that_feeds_it(tmp_path):
    site = edited(tmp_path)
    problem = planner.pose(site, msgspec.structs.replace(late(site, 0, 0), live=True), Forecast())
    feeder, booster = map(site.switched.index, ("RiverPump", "Booster"))
    together = [[Switch(0, 0), Switch(HOUR, 1)] for _ in site.switched]
    apart = staggered(problem, SimpleNamespace(in_series=[(feeder, booster)]), together)
    assert (apart[feeder][1].at_s, apart[booster][1].at_s) == (HOUR, HOUR + 30)
