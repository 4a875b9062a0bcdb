"""Links that are isolated for a time, and limits on the power of all pumps."""

from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace

from dispatch import planner
from dispatch.evaluation.limits import violations
from dispatch.forecast import Forecast
from dispatch.schedule import Schedule, Switch, running_at
from dispatch.search.load_shedding import with_load_shed
from dispatch.simulation import simulate
from dispatch.state import Closure, PowerCap, State
from tests.dispatch.riverside import edited, run_plain, state_of
from tests.services.village import START, village

HOUR = 3600


def hours(state, *span):
    return [state.time + timedelta(hours=each) for each in span]


def closed_run(site, link, *span):
    state = state_of(site)
    state = replace(state, closures=[Closure(link, *hours(state, *span))])
    return simulate(planner.pose(site, state, Forecast()), Schedule())


def test_a_closed_main_gives_the_levels_of_the_same_controls_in_plain_epanet(tmp_path):
    trace = closed_run(edited(tmp_path), "P2", 2, 9)
    edited(tmp_path, extra="[CONTROLS]\nLINK P2 CLOSED AT TIME 2\nLINK P2 OPEN AT TIME 9")
    times, levels, flows, _ = run_plain(tmp_path / "town.inp")
    assert not flows["P2"][(times >= 2 * HOUR) & (times < 9 * HOUR)].any()
    ours = np.interp(times, trace.times, trace.levels["Town"])
    assert ours == pytest.approx(levels["Town"], abs=0.02)


@pytest.mark.parametrize(
    ("changes", "extra"),
    [
        ([(r"^(P11 .*)Open", r"\1CV")], ""),
        ([(r"^P11 .*", "")], "[VALVES]\nP11 School Hill 200 TCV 900 0"),
        ([(r"^P11 .*", "")], "[VALVES]\nP11 School Hill 200 TCV 900 0\n[STATUS]\nP11 Open"),
    ],
)
def test_a_check_valve_or_a_control_valve_closes_and_then_works_as_before(tmp_path, changes, extra):
    site = edited(tmp_path, *changes, extra=extra)
    usual, trace = closed_run(site, "P11", 30, 31), closed_run(site, "P11", 0, 1)

    def rise(run, hour):
        return np.diff(np.interp([hour * HOUR, (hour + 0.5) * HOUR], run.times, run.levels["Hill"]))

    assert rise(usual, 0) > 0.1
    assert rise(trace, 0) == pytest.approx(0, abs=1e-3)
    assert rise(trace, 1) == pytest.approx(rise(usual, 1), rel=0.03)


def test_the_seconds_above_a_power_limit_are_counted():
    state = State.initial(village(), START)
    state = replace(state, power_caps=[PowerCap(*hours(state, 1, 3), 9e3)])
    problem = planner.pose(village(), state, Forecast())
    trace = simulate(problem, Schedule({"lift": [Switch(0, 1), Switch(2 * HOUR, 0)]}))
    (found,) = [each for each in violations(problem, trace) if each.limit == "power_limit"]
    assert (found.time, found.amount) == (hours(state, 1)[0], HOUR)


def test_load_is_shed_from_the_pumps_that_run_least():
    lift = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW"}
    site = village(pumps={"a": lift | {"count": 2}, "b": lift | {"power": "12 kW"}})
    state = State.initial(site, START)
    state = replace(state, power_caps=[PowerCap(*hours(state, 0, 2), 23e3)])
    guide = Schedule({"a": [Switch(0, 2), Switch(HOUR, 1)], "b": [Switch(0, 0), Switch(1800, 1)]})
    shed = with_load_shed(planner.pose(site, state, Forecast()), guide)
    assert (shed.outages("b"), shed.outages("a")) == ([(0, HOUR, 1)], [(HOUR, 2 * HOUR, 1)])


def test_a_station_runs_only_the_pumps_that_a_power_limit_allows():
    lift = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW", "count": 3}
    site = village(pumps={"lift": lift})
    state = State.initial(site, START)
    state = replace(state, power_caps=[PowerCap(*hours(state, 0, 6), 15e3)])
    plan = planner.plan(site, state, Forecast(), time_limit=60)
    cheap = running_at(plan.schedule.switches["lift"], np.arange(60, 6 * HOUR, 60))
    assert plan.status == "verified" and cheap.max() == 1 and cheap.mean() > 0.95
