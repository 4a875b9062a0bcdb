"""The site's limits and prices reach an .inp file's plan."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import replace

from dispatch.forecast import Forecast
from dispatch.planner import plan
from dispatch.series import Steps
from dispatch.simulation.epanet.export import write_inp
from dispatch.state import Change, State
from tests.dispatch.riverside import edited, run_plain, state_of


def planned(folder, yaml, state=state_of, forecast=None, status="verified"):
    site = edited(folder, yaml=yaml).with_planning(allow=["Well"])
    made = plan(site, state(site), forecast, time_limit=2)
    assert made.status == status, made.violations
    write_inp(site, state(site), made, folder / "plan.inp")
    return made, *run_plain(folder / "plan.inp")


def volume(times, litres):
    return litres[:-1] @ np.diff(times) / 1e3


@pytest.mark.system
def test_a_dear_tier_is_not_bought(tmp_path):
    tiers = "[{up_to: 1000 m3, price: 0 /m3}, {price: 0.5 /m3}]"
    yaml = f"sources: {{River: {{fee: 0.1 /m3}}, Well: {{contract: {{tiers: {tiers}}}}}}}"
    made, times, _, flows, _ = planned(tmp_path, yaml)
    assert volume(times, flows["WellPump"]) == pytest.approx(1000, rel=0.02)
    fees = 0.1 * volume(times, flows["RiverPump"])
    assert made.outcome.costs.water == pytest.approx(fees, rel=0.02)


def test_a_daily_yield_and_a_least_daily_volume(tmp_path):
    yaml = "sources: {River: {daily_yield: 2500 m3}}\n"
    yaml += "limits: {hill: {flows: {Booster: 1}, min_daily: 1300 m3}}"
    _, times, _, flows, _ = planned(tmp_path, yaml)
    assert volume(times, flows["RiverPump"]) < 2510
    assert volume(times, flows["Booster"]) > 1295


@pytest.mark.system
def test_a_least_pressure_keeps_the_tank_above_it_high(tmp_path):
    _, _, heads, *_ = planned(tmp_path, "planning: {min_pressure: {Orchard: 31.5 m}}")
    assert heads["Orchard"].min() == pytest.approx(31.5, abs=0.3)
    assert heads["Orchard"].min() > 31.44


def test_no_full_tanks(tmp_path):
    _, _, heads, *_ = planned(tmp_path, "planning: {full_tanks: false}")
    assert 4.8 < heads["Hill"].max() < 4.999


@pytest.mark.system
def test_a_tank_that_starts_full_breaks_no_full_tanks(tmp_path):
    yaml, full = "planning: {full_tanks: false, end: own}", lambda site: state_of(site, Hill=5.0)
    made, *_ = planned(tmp_path, yaml, full, status="relaxed")
    assert [(v.limit, v.asset, v.time) for v in made.violations] == [("full", "Hill", made.start)]


def test_an_outage_and_least_runs_and_rests(tmp_path):
    yaml = "outages: [{asset: RiverPump, from: 2026-01-05T02:00, until: 2026-01-05T05:30}]\n"
    made, times, _, flows, _ = planned(tmp_path, yaml + "planning: {min_run: 2 h, min_rest: 3 h}")
    assert not flows["RiverPump"][(times >= 7200) & (times < 19800)].any()
    for switches in made.schedule.switches.values():
        for first, second in pairwise(switches[1:]):
            if second.at_s != 7200:
                assert second.at_s - first.at_s >= (7198 if first.running else 10798)


def test_a_pump_that_is_out_is_never_run_even_if_its_tank_empties(tmp_path):
    yaml = "outages: [{asset: Booster, from: 2026-01-05T00:00, until: 2026-01-06T00:00}]"
    made, *_ = planned(tmp_path, yaml, status="relaxed")
    assert [switch.running for switch in made.schedule.switches["Booster"]] == [0]
    assert "outage" not in {violation.limit for violation in made.violations}


def test_a_pump_that_has_just_started_runs_on_through_the_peak(tmp_path):
    def just_started(site):
        state = state_of(site, 17)
        changes = [Change(state.time - timedelta(minutes=m), on) for m, on in ((600, 0), (10, 1))]
        return replace(state, history={"RiverPump": changes})

    made, *_ = planned(tmp_path, "planning: {min_run: 1 h}", just_started)
    first, second, *_ = made.schedule.switches["RiverPump"]
    assert first.running
    assert second.at_s == pytest.approx(50 * 60, abs=5)


@pytest.mark.system
def test_a_demand_charge_keeps_the_pumps_apart(tmp_path):
    yaml = "tariffs: {meter: {price: 0.1 /kWh, demand_charge: 20 /kW}}"
    made, *_, kw = planned(tmp_path, yaml)
    peak = sum(kw[pump][:-1] for pump in ("RiverPump", "WellPump", "Booster")).max()
    assert made.outcome.costs.demand_charge == pytest.approx(20 * peak, rel=0.01)
    assert peak < 1.05 * kw["RiverPump"].max()


def test_negative_prices_run_no_pump_against_a_full_tank(tmp_path):
    paid = Forecast(Steps.constant(-0.05 / 3.6e6))
    made, times, _, flows, _ = planned(tmp_path, "", forecast=paid)
    assert made.cost < made.baseline_cost < 0
    for pump, switches in made.schedule.switches.items():
        ends = [switch.at_s for switch in switches[1:]] + [86400]
        told = sum((end - s.at_s) * s.running for s, end in zip(switches, ends, strict=True))
        assert (flows[pump][:-1] > 0) @ np.diff(times) >= told - 300


@pytest.mark.system
def test_a_tank_below_its_reserve_is_named_and_refilled_at_once(tmp_path):
    made, times, heads, *_ = planned(
        tmp_path, "planning: {reserve: 30%}", lambda s: state_of(s, 17, Hill=1.0), status="relaxed"
    )
    assert [(v.limit, v.asset, v.time) for v in made.violations] == [
        ("reserve", "Hill", made.start)
    ]
    assert made.violations[0].amount == pytest.approx(0.4 + 0.3 * 4.6 - 1.0, abs=0.01)
    assert heads["Hill"][times > 3 * 3600].min() > 1.77


def test_a_level_above_the_brim_is_named(tmp_path):
    made, *_ = planned(tmp_path, "", lambda site: state_of(site, Hill=5.4), status="relaxed")
    assert ("max_level", "Hill") in [(v.limit, v.asset) for v in made.violations]


@pytest.mark.system
def test_demand_beyond_the_pumps_is_never_verified(tmp_path):
    made, *_ = planned(tmp_path, "", forecast=Forecast(None, Steps.constant(4)), status="relaxed")
    assert "Hill" in {v.asset for v in made.violations if v.limit == "empty"}


def test_room_for_error_is_kept_but_is_no_limit(tmp_path):
    unsure = lambda site: replace(state_of(site), margins={"Hill": 1.0})  # noqa: E731
    _, _, heads, *_ = planned(tmp_path, "", unsure)
    assert heads["Hill"].min() > 0.4 + 0.46 + 1.0 - 0.05


@pytest.mark.system
def test_a_refill_is_not_put_off_past_its_time(tmp_path):
    def due_after_the_peak(site):
        state = state_of(site)
        return replace(state, refill_by=state.time + timedelta(hours=21))

    _, times, heads, *_ = planned(tmp_path, "", due_after_the_peak)
    assert np.interp(21 * 3600, times, heads["Town"]) > 3.2 - 0.03


@pytest.mark.system
def test_a_replan_from_the_running_plan_is_as_cheap_as_a_cold_one(tmp_path):
    site = edited(tmp_path, yaml="planning: {max_starts: 3}")
    running = plan(site, state_of(site), time_limit=3)
    an_hour_on = {name: levels[4] - 0.05 for name, levels in running.outcome.levels_m.items()}
    state = State(running.start + timedelta(hours=1), an_hour_on)
    warm, cold = plan(site, state, running=running), plan(site, state, time_limit=3)
    assert warm.status == "verified"
    assert warm.cost < 1.01 * cold.cost


def test_no_time_at_all_still_gives_the_own_controls(tmp_path):
    site = edited(tmp_path, yaml="planning: {end: own}")
    made = plan(site, state_of(site), time_limit=0)
    assert made.status == "verified"
    assert made.cost == pytest.approx(made.baseline_cost, rel=1e-3)
