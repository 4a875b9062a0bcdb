"""A plan stays inside what local control shows to be normal. Plain EPANET is the judge."""

from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from dispatch.forecast import Forecast
from dispatch.planner import assess, plan, pose
from dispatch.schedule import Schedule, Switch, running_at
from dispatch.search.result import SearchResult
from dispatch.series import Steps
from dispatch.simulation import simulate, with_baseline
from dispatch.simulation.epanet.districts import districts
from dispatch.simulation.epanet.export import write_inp
from dispatch.site.load import load_site
from dispatch.trace import Meter
from tests.dispatch.riverside import MONDAY, run_plain, state_of

NETWORKS = Path(__file__).parents[1] / "networks"
HOUR = 3600
PRICES = Steps(
    MONDAY.timestamp() + HOUR * np.array([0.0, 7, 17, 21, 23]),
    np.array([0.08, 0.16, 0.32, 0.16, 0.08]) / 3.6e6,
)
LIFT_IS_OUT = "outages: [{asset: Lift, from: 2026-01-05 00:00, until: 2026-01-05 %s}]"
# A second pump, and a bypass that is shut while the first one runs.
BYPASS = """[JUNCTIONS]\nA 40 0\nB 40 0\n[RESERVOIRS]\nLake 67
[PIPES]\nIn Lake A 100 300 120\nLong B Tower 3000 150 120\nBy A B 2 400 140
[PUMPS]\nQ A B HEAD CQ\n[CURVES]\nCQ 20 40\n[CONTROLS]
LINK Q OPEN IF NODE Tower BELOW 3.1\nLINK Q CLOSED IF NODE Tower ABOVE 3.5
LINK By CLOSED IF NODE Tower BELOW %s\nLINK By OPEN IF NODE Tower ABOVE 3.5"""
STALL = f"""[JUNCTIONS]\nTown -40 20 Peak\nOut 0 0\nHill 0 3\n[RESERVOIRS]\nRiver 2
[TANKS]\nTank 50 2 0 5 12\n[PIPES]\nMain River Town 800 200 120\nUp Out Tank 10 300 120
Down Tank Hill 10 300 120\n[PUMPS]\nLift Town Out HEAD C\n[CURVES]\nC 10 45
[PATTERNS]\nPeak 1 1 2 2{" 1" * 20}\n[CONTROLS]\nLINK Lift OPEN IF NODE Tank BELOW 2
LINK Lift CLOSED IF NODE Tank ABOVE 4\n[OPTIONS]\nUnits LPS\n[TIMES]\nDuration 24\n[END]"""
TWIN = "[PUMPS]\nTwin Well J1 HEAD C1\n[STATUS]\nTwin Closed"


@pytest.fixture
def case(tmp_path):
    def load(name, yaml="", extra="", old="", new=""):
        text = (NETWORKS / f"{name}.inp").read_text().replace(old, new)
        (tmp_path / "town.inp").write_text(text.replace("[END]", f"{extra}\n[END]"))
        (tmp_path / "town.yaml").write_text(f"network: town.inp\n{yaml}")
        return load_site(tmp_path / "town.yaml")

    return load


def planned(site, seconds=1.0):
    """The plan, and the times, pressures, flows and power of its .inp file in plain EPANET."""
    start, file = state_of(site), site.network.with_name("plan.inp")
    made = plan(site, start, Forecast(PRICES), time_limit=seconds)
    write_inp(site, start, made, file)
    return made, *run_plain(file)


def judged(site, **switches):
    """The plan of a schedule that is given as hours and states."""
    problem, baseline = with_baseline(pose(site, state_of(site), Forecast(PRICES)))
    told = {n: [Switch(round(h * HOUR), *s) for h, *s in each] for n, each in switches.items()}
    trace = simulate(problem, Schedule(baseline.schedule.switches | told))
    return assess(SearchResult(problem, trace, baseline), 0.0)


def broken(made):
    return {(each.limit, each.asset) for each in made.violations}


def says(made, words):
    return any(words in note for note in made.notes)


def test_a_customer_who_is_dry_for_minutes_is_not_left_dry_all_day(case):
    site = case("one-dip-unchecked")
    made, times, pressures, *_ = planned(site)
    assert (made.status, made.cost) == ("verified", pytest.approx(75.6, rel=0.01))
    assert (pressures["Hill"][:-1] < 0) @ np.diff(times) <= 300
    assert ("no_pressure", "Hill") in broken(judged(site, Boost=[(0, 1), (17, 0), (18, 1)]))


@pytest.mark.parametrize(
    ("ground", "yaml", "least"),
    [
        (46, "", 14),  # local control gives 15.3 m
        (58, "", None),  # it gives less than 14 m, so 1 m below that is allowed
        (25, "planning: {service_pressure: 35.2 m}", 35.2),
        (46, "planning: {min_pressure: {J2: 15.3 m}}", 15.3),
    ],
)
def test_a_customer_keeps_its_minimum_pressure(case, ground, yaml, least):
    site = case("emergency-tie", yaml, old="J2 25", new=f"J2 {ground}")
    least = least or run_plain(site.network)[1]["J2"].min() - 1
    made, _, pressures, *_ = planned(site)
    assert made.status == "verified"
    assert pressures["J2"].min() > least - 0.06
    assert made.rationale.pressure_limits_m["J2"][0] == pytest.approx(least, abs=0.02)
    assert min(made.outcome.pressures_m["J2"]) == pytest.approx(pressures["J2"].min(), abs=0.02)


@pytest.mark.parametrize(
    ("yaml", "holds"),
    [
        ("", False),
        ("planning: {max_pressure_rise: 60 m}", True),
        ("planning: {max_pressure: {Hill: 70 m}}", True),
    ],
)
def test_a_standby_booster_may_not_raise_a_customer_by_over_20_m(case, yaml, holds):
    site = case("pda-starved", yaml, "[STATUS]\nBoost Closed")
    made = judged(site, Boost=[(0, 1)])
    assert (("max_pressure", "Hill") not in broken(made)) == holds
    assert says(made, "standby pumps, which local control leaves off: Boost")


def test_a_live_plan_keeps_a_margin_and_limits_that_do_not_follow_the_levels(case):
    site = case("emergency-tie", old="J2 25", new="J2 58")

    def limits(level, live):
        state = replace(state_of(site, Tower=level), live=live)
        return with_baseline(pose(site, state, Forecast()))[0].envelope.pressures

    assert limits(1.0, False).low < limits(3.0, False).low - 0.5
    assert limits(1.0, True).low == limits(5.0, True).low
    assert limits(3.0, False).aim_low == limits(3.0, False).low
    assert limits(3.0, True).aim_low >= limits(3.0, True).low + 0.2


def test_pressure_driven_demand_is_delivered(case):
    site = case("pda-starved")
    made, _, pressures, *_ = planned(site)
    assert made.status == "verified"
    assert pressures["Hill"].min() > 19.9
    starved = judged(site.with_planning(service_pressure=0.0), Boost=[(0, 0)])
    assert broken(starved) >= {("supply", "Hill")}


def test_a_shortfall_under_local_control_is_named_and_does_not_grow(case):
    site = case("pda-starved", extra="[STATUS]\nBoost Closed").with_planning(max_pressure_rise=5.0)
    made, times, _, flows, _ = planned(site)
    usual_times, _, usual, _ = run_plain(site.network)
    assert made.status == "verified"
    assert says(made, "does not meet the demand at Hill")
    assert flows["P3"][:-1] @ np.diff(times) > 0.99 * usual["P3"][:-1] @ np.diff(usual_times)


def test_supply_outranks_an_idle_pump(case):
    made, _, pressures, *_ = planned(case("idle-booster"))
    assert "dead_head" in {limit for limit, _ in broken(made)}
    assert pressures["Farm"].min() > 113


def test_supply_outranks_the_limit_on_starts(case):
    made, _, levels, *_ = planned(case("phantom-saving", "planning: {max_starts: 2}"), seconds=2)
    assert levels["Tower"].min() > 0.5
    assert ("max_starts", "Lift") in broken(made)
    assert not broken(made) & {("empty", "Tower"), ("mass_balance", "Tower")}


def test_a_control_valve_keeps_its_setting(case):
    site = case("prv-bypassed")
    made, _, pressures, *_ = planned(site)
    assert (made.status, made.schedule.switches["V1"]) == ("verified", [Switch(0, 1, 30.0)])
    assert pressures["J4"].max() == pytest.approx(30, abs=0.01)
    assert ("valve_setting", "V1") in broken(judged(site, V1=[(0, 1)]))


@pytest.mark.parametrize(("yaml", "setting"), [("", None), ("planning: {allow: [V2]}", 20.0)])
def test_a_valve_that_the_file_keeps_shut_opens_only_if_allowed(case, yaml, setting):
    extra = "[VALVES]\nV2 J2 J3 150 PRV 20 0\n[CONTROLS]\nLINK V2 CLOSED AT TIME 0"
    site = case("prv-bypassed", yaml, extra, "V1 J3 J4 150 PRV", "V1 J3 J4 150 TCV")
    problem, _ = with_baseline(pose(site, state_of(site), Forecast()))
    assert problem.envelope.choices("V2")[-1] == (setting is not None, setting)


@pytest.mark.parametrize("name", ["emergency-tie", "zero-cost-crash"])
def test_a_tie_stays_shut_until_it_is_allowed(case, name):
    made, _, _, flows, _ = planned(case(name))
    assert (made.status, made.cost) == ("verified", pytest.approx(33.2, rel=0.01))
    assert made.baseline_cost == pytest.approx(65.75, abs=0.01)
    assert not flows["Tie"].any()
    assert says(made, "does not use")
    for allowed in ("Tie", "Neighbour"):
        made, _, _, flows, _ = planned(case(name, f"planning: {{allow: [{allowed}]}}"), 0.5)
        assert made.status == "verified"
        assert flows["Tie"].any()


def test_a_tie_opens_when_supply_needs_it_and_the_plan_says_so(case):
    made, times, _, flows, _ = planned(case("emergency-tie", LIFT_IS_OUT % "14:00"), 2)
    assert (made.status, made.emergency_supplies) == ("verified", ["Tie", "Neighbour"])
    assert says(made, "because supply needs it")
    # The tank holds 613 m³ above its reserve, and the town draws 13.1 × 72 = 943 m³ until 14:00.
    assert flows["Tie"][:-1] @ np.diff(times) / 1e3 == pytest.approx(330, rel=0.1)
    assert not planned(case("emergency-tie", LIFT_IS_OUT % "05:00"))[0].emergency_supplies


def test_an_unused_source_is_not_drawn_on_through_a_check_valve(case):
    extra = "[RESERVOIRS]\nNext 61.5\n[PIPES]\nBack Next Tower 50 300 120 0 CV"
    site = case("outage", "planning: {reserve: 0}", extra)
    made, times, _, flows, _ = planned(site)
    assert made.status == "verified"
    assert flows["Back"][:-1] @ np.diff(times) / 1e3 < 1
    assert ("emergency_supply", "Next") in broken(judged(site, Lift=[(0, 0)]))


def test_links_that_the_file_switches_together_stay_interlocked(case):
    site = case("outage", extra=BYPASS % 3.1)
    assert [(each.links, each.rule) for each in site.interlocks] == [(["Q", "By"], "opposite")]
    made, *_ = planned(site)
    pump, bypass = (made.schedule.switches[name] for name in ("Q", "By"))
    assert made.status == "verified"
    assert [(s.at_s, 1 - s.running) for s in pump] == [(s.at_s, s.running) for s in bypass]
    assert ("interlock", "Q and By") in broken(judged(site, Q=[(0, 0)], By=[(0, 0)]))
    free = case("outage", "interlocks: [{links: [By, Q], rule: independent}]", BYPASS % 3.1)
    assert ("interlock", "Q and By") not in broken(judged(free, Q=[(0, 0)], By=[(0, 0)]))


def test_a_bypass_may_open_although_local_control_never_stops_its_pump(case):
    site = case("outage", extra=(BYPASS % 3.1).replace("3.1", "50").replace("3.5", "60"))
    assert all(s.running for s in judged(site).schedule.switches["Q"])
    stopped = broken(judged(site, Q=[(0, 1), (20, 0)], By=[(0, 0), (20, 1)]))
    assert not [limit for limit, asset in stopped if "By" in asset]


@pytest.mark.parametrize(("design_head", "is_broken"), [(56, False), (41, True)])
def test_a_pump_does_not_run_where_its_efficiency_is_zero(case, design_head, is_broken):
    curve = "[CURVES]\nE 40 0\nE 45 70\n[ENERGY]\nPump Lift Efficiency E"
    site = case("outage", extra=curve, old="C1 50 56", new=f"C1 50 {design_head}")
    assert (("dead_head", "Lift") in broken(judged(site))) == is_broken


def test_a_live_plan_avoids_the_hours_in_which_a_pump_could_stall(tmp_path):
    # The pump lifts at most 60 m, and the tank stands 50 m above the river. A town on the suction
    # main draws 20 L/s, and 40 L/s from 02:00 to 04:00.
    # With a quarter more, the main loses 3 m and 11 m, of 10 m to spare.
    (tmp_path / "stall.inp").write_text(STALL)
    site = load_site(tmp_path / "stall.inp")
    state = replace(state_of(site), live=True)
    problem, _ = with_baseline(pose(site, state, Forecast(PRICES)))
    assert np.flatnonzero(problem.envelope.stall_hours["Lift"].values[:24]).tolist() == [2, 3]
    made = plan(site, state, Forecast(PRICES), time_limit=1.5)
    cheap = running_at(made.schedule.switches["Lift"], HOUR * np.array([1, 2.1, 3, 3.9, 5]))
    assert (made.status, cheap.tolist()) == ("verified", [1, 0, 0, 0, 1])


def test_a_pump_does_not_run_against_its_open_bypass(case):
    site = case("outage", extra=BYPASS % 3.11)
    assert not site.interlocks
    assert ("no_head", "Q") in broken(judged(site, Q=[(0, 1)], By=[(0, 1)]))


@pytest.mark.parametrize("rule", ["together", "opposite", "exclusive"])
def test_a_stated_interlock_is_kept(case, rule):
    extra = f"{TWIN}\n[OPTIONS]\nDemand Multiplier {2.6 if rule == 'opposite' else 1.5}"
    made, _, _, flows, _ = planned(
        case("outage", f"interlocks: [{{links: [Lift, Twin], rule: {rule}}}]", extra)
    )
    lift, twin = flows["Lift"][:-1] > 0, flows["Twin"][:-1] > 0
    assert not {"together": lift != twin, "opposite": lift == twin, "exclusive": lift & twin}[
        rule
    ].any()
    assert rule == "opposite" or made.status == "verified"


def test_a_pump_runs_on_when_its_interlocked_partner_is_out(case):
    yaml = "interlocks: [{links: [Lift, Twin], rule: together}]\n" + LIFT_IS_OUT % "23:59"
    made, _, _, flows, _ = planned(case("outage", yaml, TWIN))
    assert made.status == "verified"
    assert flows["Twin"].any()


def test_a_pump_stays_in_its_operating_range(case):
    # Together, each pump gives under 46 L/s.
    yaml = "pumps: {Lift: {min_flow: 47 L/s}, Twin: {min_flow: 47 L/s}}"
    site = case("outage", yaml, f"{TWIN}\n[OPTIONS]\nDemand Multiplier 1.5")
    assert ("operating_range", "Twin") in broken(judged(site, Lift=[(0, 1)], Twin=[(0, 1)]))
    made, times, _, flows, _ = planned(site)
    assert made.status == "verified"
    assert ((flows["Lift"] > 0) & (flows["Lift"] < 47))[:-1] @ np.diff(times) <= 300


@pytest.mark.system
def test_water_that_vanishes_makes_a_run_unsound(case):
    site = case("phantom-saving")
    made, *_ = planned(site, seconds=2)
    assert "2,578 m³ of water vanishes in tank Tower" in made.baseline.unsound
    assert (made.status, made.outcome.unsound) == ("verified", "")
    assert 300 < made.outcome.energy_kwh < 360
    assert ("mass_balance", "Tower") in broken(judged(site))


def test_an_emptied_tank_refills(case):
    made, *_ = planned(case("empty-tank-latch"), seconds=0.2)
    assert made.baseline.energy_kwh == pytest.approx(512, abs=1)
    made, _, levels, *_ = planned(case("outage", LIFT_IS_OUT % "10:00"))
    assert ("empty", "Tower") in broken(made)
    assert [levels["Tower"][-1], made.outcome.levels_m["Tower"][-1]] > [1.99, 1.99]


def test_stalled_constant_power_pumps_make_a_run_unsound(case):
    made, *_ = planned(case("power-pump-stuck"), seconds=0.2)
    assert says(made, "unsound: EPANET loses the flow of constant-power pump")


@pytest.mark.parametrize("leaks", ["", "[EMITTERS]\nMill 0\n[LEAKAGE]\nP2 40 0.1"])
def test_leaks_count_once(case, leaks):
    site = case("leaky", extra=leaks)
    problem = pose(site, state_of(site), Forecast())

    def used(trace):
        stored = sum(np.diff(site.tanks[n].volume_at(v[[0, -1]])) for n, v in trace.levels.items())
        return sum(trace.total(trace.flows[Meter("source", n)]) for n in site.sources) - stored[0]

    truth = simulate(problem, Schedule())
    hill = (
        districts(site)["Hill"]
        .demand(site, MONDAY, 86400)
        .means(MONDAY.timestamp() + np.array([0, 86400.0]))[0]
        * 86400
    )
    town = used(truth) - hill
    assert leaks or town == pytest.approx(4874, rel=0.002)
    learnt = Forecast(demands={"Town": Steps.constant(town / 86400)})
    again = simulate(pose(site, state_of(site), learnt), Schedule())
    assert used(again) - hill == pytest.approx(town, rel=0.01)


# Two pumps of constant power carry the same water, and the file switches only the second.
IN_LINE = """[JUNCTIONS]\nA 0 0\nB 0 0\nOut 0 0\nTown 5 10\n[RESERVOIRS]\nWell 2
[TANKS]\nTank 40 2 0 5 15\n[PIPES]\nShort A B 5 300 120\nUp Out Tank 100 300 120
Down Tank Town 100 300 120\n[PUMPS]\nLow Well A POWER 5\nHigh B Out POWER 5
[CONTROLS]\nLINK High OPEN IF NODE Tank BELOW 2\nLINK High CLOSED IF NODE Tank ABOVE 4
[OPTIONS]\nUnits LPS\n[TIMES]\nDuration 24\n[END]"""
# No control ever stops the pump. While it runs, the customer beside it gets 4 m more.
NEVER_STOPS = """[JUNCTIONS]\nOut 33 1\nTown 5 8\n[RESERVOIRS]\nWell 2\n[TANKS]\nTank 40 2 0 5 15
[PIPES]\nUp Out Tank 500 150 120\nDown Tank Town 100 300 120\n[PUMPS]\nLift Well Out HEAD C
[CURVES]\nC 20 44\n[OPTIONS]\nUnits LPS\n[TIMES]\nDuration 24\n[END]"""


def site_of(folder, text):
    (folder / "town.inp").write_text(text)
    return load_site(folder / "town.inp")


def test_pumps_that_carry_the_same_water_run_together(tmp_path):
    made, _, _, flows, _ = planned(site_of(tmp_path, IN_LINE), 0.5)
    assert made.status == "verified"
    assert made.schedule.switches["Low"] == made.schedule.switches["High"]
    assert flows["High"].max() > 10 > flows["High"].min()


def test_pumps_with_a_customer_between_them_are_free(tmp_path):
    assert site_of(tmp_path, IN_LINE.replace("A 0 0", "A 0 1")).interlocks == []


def test_a_pump_that_the_file_never_stops_may_stop_although_a_low_pressure_falls(tmp_path):
    made, _, pressures, _, _ = planned(site_of(tmp_path, NEVER_STOPS), 0.5)
    assert made.status == "verified"
    assert 7 < pressures["Out"].min() < 10 < pressures["Out"].max()
