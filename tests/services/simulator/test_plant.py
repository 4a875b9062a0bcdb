from importlib.resources import files

import numpy as np
import pytest

from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate
from dispatch.simulation.uncertainty import demand_factor
from dispatch.site.load import load_site
from dispatch.state import State
from dispatch.trace import Meter
from services.dispatcher.setpoints import setpoints_of
from services.simulator.plant import InjectedFault, SimulatedPlant
from services.simulator.scoring import join_traces, score_run
from telemetry.site_model.zones import pattern_demand
from telemetry.twin import fold, unknown_tags
from tests.services.village import START, at, plan_of, village

SITE, HOUR, DAY = village(), 3600, 86400
RIVERSIDE = files("services") / "examples" / "riverside.inp"


def told(site, switches, seed=0):
    works = SimulatedPlant(site, State.initial(site, START), seed)
    works.receive(setpoints_of(site, plan_of(0, Schedule(switches)), [], 0, "order"))
    return works


def run(works, hours, tick=1800):
    ticks = [works.advance(tick) for _ in range(hours * HOUR // tick)]
    return join_traces([t for traces, _ in ticks for t in traces]), [
        f for _, fs in ticks for f in fs
    ]


def test_demand_strays_by_the_hour_and_by_the_day_however_it_is_asked_for():
    factors = demand_factor(1, START, START, 100 * DAY - 1).values.reshape(100, 24)
    assert factors.mean() == pytest.approx(1, abs=0.02)
    assert factors.std(axis=1).mean() == pytest.approx(0.10, abs=0.01)
    assert factors.mean(axis=1).std() == pytest.approx(np.hypot(0.05, 0.1 / 24**0.5), abs=0.012)
    assert demand_factor(1, START, at(30.5 * HOUR), 60).values[0] == factors[1, 6]


def test_zones_share_the_daily_error_but_not_the_hourly_one():
    site = load_site(RIVERSIDE)
    demands = SimulatedPlant(site, State.initial(site, START)).problem(30 * DAY).forecast.demands
    hours = START.timestamp() + HOUR * np.arange(30 * 24)
    town, hill = (
        (demands[zone].at(hours) / pattern_demand(site, zone, START, 30 * DAY).at(hours)).reshape(
            30, 24
        )
        for zone in ("Town", "Hill")
    )
    assert (town - hill).std() == pytest.approx(0.1 * 2**0.5, rel=0.1)
    assert np.corrcoef(town.mean(axis=1), hill.mean(axis=1))[0, 1] > 0.7


@pytest.mark.parametrize(
    ("meters", "more"),
    [("levels", set()), ("flows", {"flow"}), ("all", {"flow", "power", "pressure"})],
)
def test_only_the_chosen_meters_are_read(meters, more):
    site = load_site(RIVERSIDE)
    works = SimulatedPlant(site, State.initial(site, START), meters=meters)
    frames = [works.first_frame, *works.advance(300)[1]]
    assert {tag.split(".")[1] for f in frames for tag in f.readings} == {"level", "status", *more}
    assert not any(unknown_tags(site, frame) for frame in frames)


def test_the_gauges_show_the_head_of_a_pump():
    site = load_site(RIVERSIDE)
    read = told(site, {"Booster": [Switch(0, 1)]}).advance(300)[1][-1].readings
    # Its curve has 47 m at 30 L/s, and its outlet is 2 m above its inlet.
    head = 47 * (4 - (read["Booster.flow"] / 30) ** 2) / 3
    assert read["Rise.pressure"] + 2 - read["Foot.pressure"] == pytest.approx(head, abs=1)


@pytest.mark.parametrize(("kind", "level"), [("sensor-stuck-high", 8), ("sensor-stuck-low", 0)])
def test_a_sensor_sticks_at_an_end_of_its_range(kind, level):
    works = told(SITE, {})
    works.faults.append(InjectedFault(kind, "tower", at(600), at(1200)))
    read = [works.advance(300)[1][-1].readings["tower.level"] for _ in range(4)]
    assert read[1:3] == [level, level] and read[::3] == pytest.approx([4, 4], abs=0.2)


@pytest.mark.parametrize("is_ordered", [True, False])
@pytest.mark.parametrize(
    ("site", "pump"), [(SITE, "lift"), (load_site(RIVERSIDE), "WellPump")], ids=["written", "inp"]
)
def test_a_pump_that_is_stuck_on_obeys_neither_orders_nor_local_control(site, pump, is_ordered):
    works = told(site, {pump: [Switch(0, 0)]} if is_ordered else {})
    works.faults.append(InjectedFault("pump-stuck-on", pump, at(600), at(6 * HOUR)))
    switches = run(works, 7, HOUR)[0].schedule.switches[pump]
    assert switches[:3] == [Switch(0, 0), Switch(600, 1), Switch(6 * HOUR, 0)]


def test_it_obeys_to_the_second_and_the_twin_learns_what_happened():
    works = told(SITE, {"lift": [Switch(0, 0), Switch(1000, 1), Switch(4600, 0)]})
    _, frames = run(works, 2)
    used = 36 * demand_factor(0, START, START, 2 * HOUR - 1).values.sum()
    assert works.state.levels["tower"] == pytest.approx(4 + (72 - used) / 100, abs=1e-4)
    twin = None
    for frame in frames:
        twin, _ = fold(SITE, twin, frame)
        assert not unknown_tags(SITE, frame)
    changes = [(round(time - START.timestamp()), on) for time, on in twin.history["lift"]]
    assert changes == [(0, 0), (1000, 1), (4600, 0)]
    assert twin.totals.today["well"] == pytest.approx(72, rel=0.02)
    assert 0 < abs(twin.values["tower.level"].value - works.state.levels["tower"]) < 0.05


def test_an_expired_setpoint_hands_the_pump_back():
    works = told(SITE, {"lift": [Switch(0, 0)]})
    trace, _ = run(works, 25, HOUR)
    assert trace.schedule.switches["lift"] == [Switch(0, 0), Switch(DAY, 1)]


@pytest.mark.parametrize("site", [SITE, load_site(RIVERSIDE)], ids=["written", "inp"])
def test_left_alone_it_follows_its_own_controls_as_one_long_run_does(site):
    works = told(site, {})
    whole = simulate(works.problem(DAY), Schedule())
    trace, _ = run(works, 24)
    for name, level in whole.levels.items():
        assert np.interp(whole.times, trace.times, trace.levels[name]) == pytest.approx(
            level, abs=0.05
        )


def test_a_pump_stops_itself_at_a_full_tank():
    site = load_site(RIVERSIDE)
    works = told(site, {name: [Switch(0, 1)] for name in site.pumps})
    problem = works.problem(DAY)
    trace, _ = run(works, 24)
    assert "dead_head" not in [
        each.limit for each in score_run(problem, trace).dispatched.violations
    ]
    assert max(trace.levels[n].max() - tank.max_level for n, tank in site.tanks.items()) < 0.005


def test_draining_the_tank_is_no_saving_and_a_dip_is_no_violation():
    works = told(SITE, {"lift": [Switch(0, 0)]})
    problem, (trace, _) = works.problem(10 * HOUR), run(works, 10)
    verdict = score_run(problem, trace)
    ours, used = verdict.dispatched, 36 * demand_factor(0, START, START, 10 * HOUR - 1).values.sum()
    # A m³ costs 0.1 at the well, and 10 kWh / 72 m³ at 0.1 to 0.3 to lift.
    assert 0.1 + 1 / 72 < verdict.storage_price_per_m3 < 0.1 + 3 / 72
    assert (ours.billed.total, ours.stored_m3) == (0, pytest.approx(-used))
    assert ours.cost == pytest.approx(used * verdict.storage_price_per_m3)
    assert (ours.violations, [each.asset for each in ours.reserve_dips]) == ([], ["tower"])


def test_customers_left_dry_are_a_violation():
    works = told(SITE, {"lift": [Switch(0, 0)]})
    problem, (trace, _) = works.problem(16 * HOUR), run(works, 16)
    assert [(v.limit, v.asset) for v in score_run(problem, trace).dispatched.violations] == [
        ("demand", "homes")
    ]


def test_a_full_tank_loses_no_water_from_one_tick_to_the_next():
    site = load_site(RIVERSIDE)
    levels = {"Town": 3.0, "Hill": site.tanks["Hill"].max_level}
    works = SimulatedPlant(site, State(START, levels))
    trace = simulate(works.problem(300), Schedule({"Booster": [Switch(0, 1)]}))
    # The hill draws about 6 L/s at midnight. With its tank open, the booster would lift 25.
    assert trace.flows[Meter("link", "Booster")][0] < 0.01
