from importlib.resources import files

import numpy as np
from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.schedule import Schedule
from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.controller_state import Fault
from services.dispatcher.decision import Job, terminal_levels
from services.dispatcher.planning.mpc import (
    fast_if_tripped,
    needs_reoptimising,
    plan_with_fallback,
    time_limit_for,
)
from tests.services.room import directly
from tests.services.village import START, plan_of, village

TRIP = Event("pump_trip", "lift", "")


def test_only_a_trip_cuts_a_solve_short_and_only_a_long_one_is_optimised_again():
    trip, timer = (
        fast_if_tripped(Job(village(), State(START, {"tower": 4.0}), [Event(kind, "lift", "")]))
        for kind in ("pump_trip", "timer")
    )
    assert [time_limit_for(trip, usual) for usual in (0.2, 10, 120)] == [0.2, 0.5, 3]
    assert time_limit_for(timer, 10) == 10
    quick, slow = (replace(plan_of(0, Schedule()), seconds=s) for s in (0.1, 0.6))
    assert needs_reoptimising(trip, slow, 10)
    assert not needs_reoptimising(trip, quick, 10) and not needs_reoptimising(timer, slow, 10)


def tripped(site, pump):
    """The job of a site whose pump fails just as its first plan begins."""
    state = replace(State.initial(site, START), targets=terminal_levels(site))
    running = plan_with_fallback(Job(site, state, []), None, 1, directly)
    fault = Fault(START.timestamp(), START.timestamp() + 4 * 3600, lasting=True)
    return fast_if_tripped(Job(site, state, [TRIP], running=running, faults={pump: fault}))


def test_a_large_site_gets_six_hours_that_rejoin_its_running_plan():
    site = load_site(files("services") / "examples/hillside.yaml")
    job = tripped(site, "summit-lift")
    plan = plan_with_fallback(job, None, 10, directly)

    assert plan.horizon_s == 6 * 3600 and needs_reoptimising(job, plan, 20)
    assert "summit-lift" not in plan.schedule.switches
    assert not any(plan.outcome.power_kw["summit-lift"])
    assert {each.asset for each in plan.violations} <= {"summit"}
    before = job.running.outcome
    for tank in site.tanks.keys() - {"summit"}:
        foreseen = np.interp(6 * 3600, before.times_s, before.levels_m[tank])
        assert plan.outcome.levels_m[tank][-1] >= foreseen - 0.15 * site.tanks[tank].max_level, tank


def test_a_small_site_gets_its_whole_day_at_once():
    assert plan_with_fallback(tripped(village(), "lift"), None, 0.5, directly).horizon_s == 86400
