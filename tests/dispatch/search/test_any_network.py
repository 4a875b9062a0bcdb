"""Each kind of network is planned, and the exported plan is run in plain EPANET."""

import numpy as np
import pytest

from dispatch.planner import plan
from dispatch.simulation.epanet.export import write_inp
from tests.dispatch.riverside import edited, energy_cost, run_plain, state_of

NO_CONTROLS = (r"^LINK .*\n", "")
RULES = """[RULES]
RULE fill
IF TANK Town LEVEL BELOW 3.4
THEN PUMP RiverPump STATUS IS OPEN
RULE stop
IF TANK Town LEVEL ABOVE 4.6
THEN PUMP RiverPump STATUS IS CLOSED
RULE morning
IF SYSTEM CLOCKTIME >= 6 AM
AND SYSTEM CLOCKTIME < 5 PM
THEN PUMP Booster STATUS IS OPEN
ELSE PUMP Booster STATUS IS CLOSED
"""
VALVE = (r"^P10 .*", "")
NETWORKS = {
    "level controls": ([], ""),
    "rules": ([NO_CONTROLS], RULES),
    "no controls": ([NO_CONTROLS], ""),
    "speed pattern": (
        [(r"^LINK Booster.*\n", ""), ("HEAD BoosterCurve", "HEAD BoosterCurve PATTERN Speeds")],
        "[PATTERNS]\nSpeeds 1 0.9 0 0 0.9 0",
    ),
    "constant power": ([("HEAD BoosterCurve", "POWER 14")], ""),
    "curves": (
        [(r"^(Hill .*)", r"\1 Cone")],
        "[CURVES]\nCone 0 0\nCone 2 150\nCone 5 750\nLosses 20 50\nLosses 80 80\nLosses 140 60\n"
        "[ENERGY]\nPump RiverPump Efficiency Losses",
    ),
    "check valve and PRV": (
        [VALVE, (r"^(P4 .*)Open", r"\1CV")],
        "[VALVES]\nReducer School Orchard 150 PRV 20 0",
    ),
    "switched FCV": (
        [(r"^P4 .*", "")],
        "[VALVES]\nLimiter Wellhead Mill 250 FCV 30 0\n"
        "[CONTROLS]\nLINK Limiter CLOSED AT CLOCKTIME 5 PM\nLINK Limiter 30 AT CLOCKTIME 9 PM",
    ),
    "switched pipe": (
        [],
        "[CONTROLS]\nLINK P6 CLOSED AT TIME 2\nLINK P6 OPEN AT TIME 20",
    ),
    "pressure-driven": (
        [],
        "[OPTIONS]\nDemand Model PDA\nMinimum Pressure 0\nRequired Pressure 40",
    ),
}


def checked(site, state, folder, first_hour=0.0, time_limit=1.2):
    made = plan(site, state, time_limit=time_limit)
    assert made.status == "verified", made.violations
    write_inp(site, state, made, folder / "plan.inp")
    times, heads, flows, kw = run_plain(folder / "plan.inp")
    assert times[-1] == made.horizon_s
    assert energy_cost(times, kw, first_hour) == pytest.approx(made.outcome.costs.energy, rel=5e-3)
    for name in site.tanks:
        assert heads[name][0] == pytest.approx(state.levels[name], abs=1e-4)
        assert heads[name][-1] > state.levels[name] - 0.01
        assert heads[name].min() > site.reserve_level(name) - 0.01
    return made, times, heads, flows


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_plan_holds_in_plain_epanet(kind, tmp_path):
    changes, extra = NETWORKS[kind]
    site = edited(tmp_path, *changes, extra=extra, yaml="planning: {max_starts: 3}")
    made, times, heads, flows = checked(site, state_of(site), tmp_path)
    assert min(heads[node].min() for node in ("Market", "School", "Orchard")) > 0
    for pump in site.pumps:
        on = flows[pump][:-1] > 0
        assert (on & ~np.roll(on, 1)).sum() <= 3
    peak = (times[:-1] >= 17 * 3600) & (times[:-1] < 21 * 3600)
    assert not flows["RiverPump"][:-1][peak].any()
    assert made.cost < 175


def test_a_horizon_from_any_minute_of_any_day(tmp_path):
    site = edited(tmp_path, extra=NETWORKS["switched pipe"][1])
    hours = 3 * 24 + 13 + 37 / 60
    checked(site, state_of(site, hours, Town=4.1, Hill=1.9), tmp_path, first_hour=hours)


def test_a_start_clock_and_a_pattern_start(tmp_path):
    site = edited(tmp_path, ("12 am", "7 am"), extra="[TIMES]\nPattern Start 7:00")
    made, *_ = checked(site, state_of(site), tmp_path, first_hour=7)
    assert made.start.hour == 7


@pytest.mark.system
def test_three_days(tmp_path):
    site = edited(tmp_path, yaml="planning: {horizon: 72 h, max_starts: 2}")
    made, *_ = checked(site, state_of(site), tmp_path, time_limit=1.5)
    assert made.cost < 0.9 * made.baseline_cost


def test_a_network_with_nothing_to_schedule_says_so(tmp_path):
    gone = (r"^(LINK |\w+Pump |Booster ).*\n", "")
    mains = "[PIPES]\nA River Works 10 300 120\nB Well Wellhead 10 300 120 0 Closed\n"
    site = edited(tmp_path, gone, (r"^River +10", "River 63"), extra=mains + "C Foot Rise 1 1 120")
    made = plan(site, state_of(site))
    assert "nothing to schedule" in made.notes[0]
    assert made.schedule.switches == {}
    assert made.cost == 0


def test_a_network_with_no_tank_keeps_its_customers_under_pressure(tmp_path):
    tanks = (r"^(Town|Hill|P7|P11) .*\n", "")
    site = edited(tmp_path, NO_CONTROLS, tanks, (r"^WellPump +Closed", ""))
    made = plan(site, state_of(site), time_limit=1)
    assert made.status == "verified"
    assert [switch.running for switch in made.schedule.switches["Booster"]] == [1]
    assert made.cost < made.baseline_cost
