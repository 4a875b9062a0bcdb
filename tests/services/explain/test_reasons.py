import re
from dataclasses import replace as with_changes
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import services
from dispatch import planner
from dispatch.evaluation.limits import LIMITS
from dispatch.plan import BindingConstraint, Event, Rationale
from dispatch.schedule import FlowOrder, Schedule
from dispatch.search.result import SearchResult
from dispatch.simulation import simulate, with_baseline
from dispatch.site.load import load_site
from dispatch.site.operation import Outage
from services.dispatcher.overrides import Override
from services.explain.reasons.changes import plan_changes
from services.explain.reasons.explanation import explain_plan
from tests.services.explain.plans import LIFT, by_hand, replayed, told
from tests.services.village import at, plan_of, village

RIVERSIDE = Path(services.__file__).parent / "examples" / "riverside.inp"
FLAT = {"grid": {"price": "0.2 /kWh"}}


def said(site, plan, overrides=(), pump="lift"):
    return [s.message for s in explain_plan(site, plan, (), overrides).switches if s.asset == pump]


def limits(site, plan):
    return [each.message for each in explain_plan(site, plan).binding]


def test_a_cheap_run_is_explained_by_the_tariff_and_by_the_reserve():
    # Without the first run the tower falls from 4 m to 0.8 m in 8 h 53 min.
    site = village()
    plan = by_hand(site, lift=[(0, 6), (18, 24)])
    assert said(site, plan) == [
        "Pump lift starts at 00:00, before the price rises to 0.3 EUR/kWh at 06:00. "
        "Without this run, tank tower would reach its reserve at about 08:50.",
        "Pump lift stops at 06:00, as the most expensive rate begins (0.1 to 0.3 EUR/kWh).",
        "Pump lift starts at 18:00, to bring tank tower to the level that the plan must end at. "
        "Energy is expensive then (0.3 EUR/kWh), but the pump already runs at full capacity in the "
        "cheapest hours. Without this run, tank tower would reach its reserve at about 20:50.",
    ]
    assert limits(site, plan) == [
        "Pump lift runs at full capacity through all the cheapest hours, "
        "and runs in more expensive ones too.",
        "Tank tower ends the plan at its target of 4.00 m.",
    ]
    assert explain_plan(site, plan).summary.startswith(
        "The plan draws 50 % of its energy at the cheapest rate, and 50 % at the most expensive. "
        "Over 24 h the plan costs 110.40 EUR"
    )


def test_times_are_local_and_another_day_is_named():
    site = village(timezone="Asia/Kolkata")
    start = said(site, by_hand(site, lift=[(0, 8), (18.5, 22.5)]))[2]
    assert start.startswith(
        "Pump lift starts at Tue 00:00, as the cheapest rate begins (0.3 to 0.1"
    )


def test_a_tank_at_its_limits_is_named_and_nothing_else_is_made_up():
    site, low = village(tariffs=FLAT), 3.2 / 0.36
    plan = by_hand(site, lift=[(low, 12), (13, 24)])
    assert said(site, plan)[1:3] == [
        "Pump lift starts at 08:53, as tank tower is down to its reserve. "
        "Without this run, tank tower would go below its reserve.",
        "Pump lift stops at 12:00. "
        "Tank tower stays above its reserve until the next start at 13:00.",
    ]
    stop = said(site, by_hand(site, lift=[(0, 11.1), (23, 24)]))[1]
    assert stop == "Pump lift stops at 11:06, as tank tower is full."
    assert not any("price" in each or "cheap" in each for each in said(site, plan))


def test_a_rest_that_breaks_the_reserve_is_not_called_safe():
    site = village(tariffs=FLAT)
    plan = by_hand(site, lift=[(10, 24)])
    assert (
        said(site, plan)[0]
        == "Pump lift is off at 00:00. It stays off until the next start at 10:00."
    )
    first = explain_plan(site, plan).binding[0]
    assert (first.limit, first.broken) == ("reserve", True)


def test_wear_limits():
    lift = LIFT | {"min_run": "1 h", "min_rest": "2 h", "max_starts": 2}
    site = village(tariffs=FLAT, pumps={"lift": lift})
    plan = by_hand(site, lift=[(1, 2), (4, 15.5)])
    _, _, stop, start, last = said(site, plan)
    assert stop == "Pump lift stops at 02:00, after its minimum run time of 1 h."
    assert start.startswith("Pump lift starts at 04:00, after its minimum off time of 2 h.")
    assert last.endswith("The pump has used its 2 starts for the day.")
    assert "Pump lift has used its 2 starts for the day by 04:00." in limits(site, plan)


def test_outages_and_overrides():
    outage = {"asset": "lift", "from": "2026-03-02 03:00", "until": "2026-03-02 05:00"}
    site = village(tariffs=FLAT, outages=[outage])
    plan = by_hand(site, lift=[(0, 3), (5, 14)])
    _, stop, start, _ = said(site, plan)
    assert stop == "Pump lift stops at 03:00, as it is out of service until 05:00."
    assert start.startswith("Pump lift starts at 05:00, as it comes back into service.")
    forced = Override("lift", "on", None, at(7200), "ana")
    assert said(site, plan, [forced])[0] == (
        "Pump lift starts at 00:00, as an operator (ana) forced it on until 02:00."
    )
    # This plan was made before the override, and does not bear it out.
    assert "operator" not in said(site, plan, [replace(forced, state="off")])[0]


def test_pumps_that_take_turns_under_a_demand_charge():
    for charge, is_named in (("9 /kW", True), ("0 /kW", False)):
        tariffs = {"grid": FLAT["grid"] | {"demand_charge": charge}}
        site = village(tariffs=tariffs, pumps={"lift": LIFT, "spare": LIFT})
        start = said(site, by_hand(site, lift=[(0, 6)], spare=[(6, 12)]), pump="spare")[1]
        words = "in turn with pump lift, which keeps the demand charge's peak at 10 kW"
        assert (words in start) == is_named


def test_a_pump_with_an_empty_sump_follows_the_one_upstream():
    sump = {"area": "10 m2", "max_level": "2 m", "level": "0.2 m"}
    tanks = {"sump": sump, "tower": {"area": "100 m2", "max_level": "8 m", "level": "4 m"}}
    pumps = {"bore": LIFT | {"to": "sump"}, "lift": LIFT | {"from": "sump"}}
    site = village(tariffs=FLAT, tanks=tanks, pumps=pumps)
    start = said(site, by_hand(site, bore=[(3, 15)], lift=[(3, 15)]))[1]
    assert start.startswith("Pump lift starts at 03:00, together with pump bore upstream.")


def test_a_source_and_its_contract_bind():
    tiers = [{"up_to": "864 m3", "price": "0.1 /m3"}, {"price": "1 /m3"}]
    site = village(sources={"well": {"max_flow": "20 L/s", "contract": {"tiers": tiers}}})
    found = limits(site, by_hand(site, lift=[(2, 8), (14, 20)]))
    assert found[:2] == [
        "Source well gives all that it can, 20 L/s, from 02:00 to 08:00 and from 14:00 to 20:00.",
        "Source well keeps to the 864 m³ below its contract's more expensive tier "
        "all through the plan.",
    ]


def test_the_turns_of_a_valve():
    site = village(pipes={}, valves={"gate": {"from": "tower", "to": "homes"}})
    orders = [FlowOrder(0, 0.0), FlowOrder(7200, 0.01), FlowOrder(10800, 0.0)]
    assert said(site, plan_of(0, Schedule({}, {"gate": orders})), pump="gate")[:2] == [
        "Valve gate is shut at 00:00. It opens at 02:00.",
        "Valve gate opens at 02:00. It stays open until 03:00, and passes 36 m³ to zone homes.",
    ]


def test_a_plan_stored_without_grounds_gets_only_the_reasons_that_it_shows():
    site = village()
    plan = replace(by_hand(site, lift=[(0, 6), (18, 24)]), rationale=Rationale())
    assert "most expensive rate" in said(site, plan)[1]
    assert not any("tower" in each for each in said(site, plan))
    assert "local control" in explain_plan(site, plan_of(0, Schedule())).summary


def test_the_trigger_tells_each_cause_once():
    causes = [Event("timer", "", "timer"), Event("pump_trip", "lift", "pump lift did not start")]
    cause = "timer; pump lift did not start; the last plan has run out"
    plan = replace(plan_of(0, Schedule()), causes=causes, cause=cause)
    assert explain_plan(village(), plan).trigger == [
        "The regular review, every 1 h.",
        "Pump lift did not start.",
        "The last plan has run out.",
    ]


def test_changes_are_told_over_the_hours_that_both_plans_cover():
    site = village()
    old = by_hand(site, lift=[(0, 6), (10, 11), (18, 23)])
    new = by_hand(site, hour=2, lift=[(0, 3), (12, 12.5), (16, 21)])
    # From 02:00 on: 4 h at 1 EUR and 6 h at 3 EUR, against 3 h and 5.5 h.
    renewed, cost, runs = plan_changes(site, old, new)
    assert renewed == "The plan is renewed, and looks 2 h further ahead."
    assert cost.startswith("Until Tue 00:00, energy costs 19.50 EUR instead of 22.00 EUR")
    assert runs == (
        "Pump lift: the stop at 06:00 moves to 05:00; the run 10:00–11:00 is dropped; "
        "a run 14:00–14:30 is added."
    )
    rest = old.schedule.after(7200)
    kept = replace(old, start=at(7200), horizon_s=79200, schedule=rest, continues=old.id)
    assert plan_changes(site, old, kept)[0].startswith("Nothing changed")
    assert "local control takes over" in plan_changes(site, old, plan_of(7200, Schedule()))[0]


def test_a_run_that_moves_past_the_old_plans_end_is_not_called_dropped():
    site = village()
    old, new = by_hand(site, lift=[(0, 11), (23, 24)]), by_hand(site, 2, lift=[(0, 9), (22, 23)])
    assert plan_changes(site, old, new)[-1] == "Pump lift: the start at 23:00 moves to Tue 00:00."


@pytest.mark.parametrize("seed", range(3))
def test_in_epanet_a_tank_reaches_its_reserve_about_when_the_sentence_says(seed):
    site = load_site(RIVERSIDE)
    shift = np.random.default_rng(seed).uniform(0, 0.7)
    runs = [(1 + shift, 5), (9 + shift, 13), (15 + shift, 20)]
    problem, own = replayed(site, Schedule())
    others = own.schedule.switches
    _, trace = replayed(site, Schedule(others | {"Booster": told(*runs)}))
    plan, checked = planner.assess(SearchResult(problem, trace, own), 0.0), 0
    starts = [s for s in explain_plan(site, plan).switches if s.asset == "Booster" and s.running]
    for run, start in zip(runs, starts, strict=True):
        if claim := re.search(r"Hill would reach its reserve at about (\d+):(\d+)", start.message):
            without = told(*(each for each in runs if each != run))
            _, trace = replayed(site, Schedule(others | {"Booster": without}))
            hours = np.arange(run[0], 24, 0.01)
            level = np.interp(3600 * hours, trace.times, trace.levels["Hill"])
            real = timedelta(hours=hours[level < site.reserve_level("Hill")][0])
            claimed = timedelta(hours=int(claim[1]), minutes=int(claim[2]))
            assert abs(real - claimed) < timedelta(minutes=20)
            checked += 1
    assert checked


def with_floor(problem, schedule, node, metres):
    """The problem with a minimum pressure at a node, the schedule's run, and that pressure."""
    site = problem.site.with_planning(min_pressure={node: float(metres)})
    problem, _ = with_baseline(with_changes(problem, site=site))
    trace = simulate(problem, schedule)
    return problem, trace, trace.pressures[:, problem.envelope.pressures.nodes.index(node)]


def test_a_pressure_binds_when_epanet_shows_it_at_its_least():
    site = load_site(RIVERSIDE)
    node, problem = site.pumps["Booster"].end, replayed(site, Schedule())[0]
    _, trace, pressure = with_floor(problem, Schedule(), node, 0)
    lowest, when = pressure.min(), trace.times[pressure.argmin()]
    for spare, binds in ((0.1, True), (2.0, False)):
        draft = SearchResult(with_floor(problem, Schedule(), node, lowest - spare)[0], trace, trace)
        found = [b for b in explain_plan(site, planner.assess(draft, 0)).binding if b.asset == node]
        assert [b.start <= at(when) <= b.until for b in found] == [True] * binds


def test_a_start_is_put_down_to_the_node_whose_pressure_it_raises():
    site = load_site(RIVERSIDE)
    others = replayed(site, Schedule())[1].schedule.switches
    schedule, node = Schedule(others | {"Booster": told((8, 16))}), "Orchard"
    problem = replayed(site, schedule)[0]
    _, trace, pressure = with_floor(problem, schedule, node, 0)
    lowest = pressure[trace.times < 8 * 3600].min()
    for spare, is_named in ((0.1, True), (2.0, False)):
        floors = {"elsewhere": 10, node: lowest - spare}
        planning = site.planning.model_copy(update={"min_pressure": floors})
        site = site.model_copy(update={"planning": planning})
        draft = SearchResult(with_floor(problem, schedule, node, floors[node])[0], trace, trace)
        plan = planner.assess(draft, 0)
        # Another node stays at its minimum pressure, whatever this pump does.
        tight = [
            BindingConstraint("min_pressure", "elsewhere", 0, 86400, 10),
            *plan.rationale.binding,
        ]
        plan = replace(plan, rationale=replace(plan.rationale, binding=tight))
        start = said(site, plan, pump="Booster")[1]
        assert ("node Orchard is at its minimum pressure" in start) == is_named
        assert "elsewhere" not in start


def test_a_bypass_that_switches_with_its_pump(tmp_path):
    site, text = load_site(RIVERSIDE), RIVERSIDE.read_text()
    ends = f"{site.pumps['Booster'].start} {site.pumps['Booster'].end}"
    text = text.replace("[PIPES]", f"[PIPES]\nBypass {ends} 500 25 100 0 Closed")
    text = text.replace("[END]", "") + "\n[CONTROLS]\nLINK Bypass OPEN AT TIME 23\n"
    (tmp_path / "bypass.inp").write_text(text)
    site = load_site(tmp_path / "bypass.inp")
    plan = by_hand(site, Booster=[(2, 6)], Bypass=[(0, 2), (6, 9)])
    assert said(site, plan, pump="Bypass") == [
        "Valve Bypass is open at 00:00.",
        "Valve Bypass shuts at 02:00, as pump Booster starts.",
        "Valve Bypass opens at 06:00, as pump Booster stops.",
        "Valve Bypass shuts at 09:00.",
    ]


def test_the_reason_alone_names_neither_asset_nor_time():
    site = village()
    found = explain_plan(site, by_hand(site, lift=[(0, 6), (7, 8), (9, 24)])).switches
    assert found[1].reason == "As the most expensive rate begins (0.1 to 0.3 EUR/kWh)."
    assert found[3].reason == "Tank tower stays above its reserve until the next start at 09:00."


def test_a_run_that_ends_long_before_a_rise_is_not_put_down_to_it():
    prices = {"00:00": 0.2, "12:00": 0.3, "23:00": 0.1}
    rates = [{"from": time, "price": f"{price} /kWh"} for time, price in prices.items()]
    site = village(tariffs={"grid": {"rates": rates}})
    for run, is_named in (((1, 3), False), ((8, 10), True)):
        assert ("before the price rises" in said(site, by_hand(site, lift=[run]))[1]) == is_named


def test_runs_that_merge_or_split_are_not_called_dropped_or_added():
    site = village()
    two, one = by_hand(site, lift=[(0, 4), (5, 7)]), by_hand(site, lift=[(0, 7)])
    assert plan_changes(site, two, one)[-1].endswith("; the run 05:00–07:00 merges with another.")
    assert plan_changes(site, one, two)[-1].endswith("; a run 05:00–07:00 is split off.")


def test_the_summary_allows_for_the_water_left_in_the_tanks():
    # At one price, water costs the same whenever it is lifted, so nothing is saved.
    site = village(tariffs=FLAT)
    *_, last = explain_plan(site, by_hand(site, lift=[(0, 6), (16, 24)])).summary.split(". ")
    found = re.fullmatch(r"It leaves \d+ m³ more in the tanks; .* about (.*) EUR\.", last)
    assert float(found[1]) == pytest.approx(0, abs=0.05)
    assert "allowing" not in explain_plan(site, by_hand(site, lift=[(0, 6)])).summary


def test_the_summary_says_when_local_control_is_no_fair_baseline():
    site = load_site(RIVERSIDE)
    outage = Outage.model_construct(asset="Booster", start=at(0), end=at(86400), count=None)
    out = site.model_copy(update={"outages": [outage]})
    assert "as if pump Booster could run" in explain_plan(out, by_hand(out, Booster=[])).summary
    assert "as if" not in explain_plan(site, by_hand(site, Booster=[])).summary
    plan = by_hand(site, Booster=[(2, 6)])
    idle = replace(plan, baseline_cost=0, baseline=replace(plan.baseline, energy_kwh=0))
    assert explain_plan(site, idle).summary.endswith(
        "would run no pump, so the costs cannot be compared."
    )


def test_a_binding_limit_of_an_unknown_kind_is_still_shown():
    site = village()
    plan = by_hand(site, lift=[(0, 6), (18, 24)])
    grounds = replace(plan.rationale, binding=[BindingConstraint("noise", "lift", 0, 7200, 55.0)])
    last = limits(site, replace(plan, rationale=grounds))[-1]
    assert last == "Lift is at its limit noise from 00:00 to 02:00."


@pytest.mark.parametrize("kind", sorted(LIMITS.keys() - {"reserve", "max_starts"}))
def test_each_kind_in_the_registry_can_be_put_in_words(kind):
    site = village()
    plan = by_hand(site, lift=[(0, 6), (18, 24)])
    grounds = replace(plan.rationale, binding=[BindingConstraint(kind, "lift", 0, 7200, 5.0)])
    found = explain_plan(site, replace(plan, rationale=grounds)).binding
    (message,) = [each.message for each in found if each.limit == kind]
    assert "lift" in message.lower()
