"""Trigger levels that a site file names, in both simulators and as an .inp file."""

from dataclasses import replace

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, running_at
from dispatch.simulation import simulate
from dispatch.simulation.epanet.export import write_triggers_inp
from dispatch.site.load import load_site
from dispatch.state import Change, State
from tests.dispatch.riverside import edited, run_plain, state_of

LEVELS = """
local_control:
  Booster:
    tank: Hill
    periods:
      - {from: "22:35", on_below: 4.2 m, off_above: 4.8 m}
      - {from: "06:00", on_below: 1.5 m, off_above: 2.2 m}
"""
TOWER = """
timezone: Europe/Berlin
sources: {well: {}}
tanks: {tower: {area: 360 m2, max_level: 6 m, level: 3 m}}
zones: {town: {demand: 10 L/s}}
pumps:
  lift: {from: well, to: tower, flow: 30 L/s, power: 20 kW}
pipes: {main: {from: tower, to: town}}
local_control:
  lift:
    tank: tower
    periods:
      - {from: "22:00", on_below: 3.5 m, off_above: 4 m}
      - {from: "07:00", on_below: 3 m, off_above: 3.2 m}
"""
BYPASS = """
[PIPES]
Bypass Foot Rise 100 1 100 0 Closed
[CONTROLS]
LINK Bypass CLOSED IF NODE Hill BELOW 2.7
LINK Bypass OPEN IF NODE Hill ABOVE 4.0
"""


def run(site, state, hours, schedule=None):
    return simulate(Problem(site, state, Forecast(), round(hours * 3600)), schedule or Schedule())


def test_a_station_follows_its_periods_on_the_local_clock(tmp_path):
    """The tower rises 0.2 m an hour while the pump runs, and falls 0.1 m an hour while it rests."""
    (tmp_path / "tower.yaml").write_text(TOWER)
    site = load_site(tmp_path / "tower.yaml")
    switches = run(site, state_of(site, hours=-1), 24).schedule.switches["lift"]
    assert [each.running for each in switches] == [1, 0, 1, 0, 1, 0, 1]
    assert [each.at_s / 3600 for each in switches] == pytest.approx(
        [0, 5, 15, 16, 18, 19, 21], abs=0.01
    )


@pytest.mark.parametrize("first_hour", [0, 13])
def test_epanet_does_what_a_plc_would(tmp_path, first_hour):
    site = edited(tmp_path, yaml=LEVELS)
    trace = run(site, state_of(site, first_hour), 48)
    clock, level = (trace.times[:-1] / 3600 + first_hour) % 24, trace.levels["Hill"][:-1]
    is_night = (clock >= 22 + 35 / 60 - 1e-9) | (clock < 6)
    on, off = np.where(is_night, 4.2, 1.5), np.where(is_night, 4.8, 2.2)
    is_on = running_at(trace.schedule.switches["Booster"], trace.times[:-1]) > 0
    assert is_on[level < on - 0.01].all() and not is_on[level > off + 0.01].any()
    changes = np.flatnonzero(np.diff(is_on)) + 1
    assert len(changes) >= 4
    assert all(level[n] < on[n] + 0.01 if is_on[n] else level[n] > off[n] - 0.01 for n in changes)


def test_between_its_levels_a_pump_stays_as_it_was_found_and_a_plan_overrules_them(tmp_path):
    site = edited(tmp_path, yaml=LEVELS)
    noon = state_of(site, 12, Hill=1.8)
    for running in (0, 1):
        found = State(noon.time, noon.levels, {"Booster": [Change(noon.time, running)]})
        assert run(site, found, 0.1).schedule.switches["Booster"] == [Switch(0, running)]
    stopped = Schedule({"Booster": [Switch(0, 0)]})
    assert not run(site, state_of(site, Hill=1.4), 1, stopped).power["Booster"].any()


def test_another_tank_that_is_low_starts_a_pump_and_keeps_it_running(tmp_path):
    site = edited(tmp_path, yaml=LEVELS + "    low_levels: {Town: {on_below: 2 m, off_above: 3 m}}")
    assert run(site, state_of(site, 12, Hill=3, Town=1.9), 0.5).power["Booster"].all()
    assert not run(site, state_of(site, 12, Hill=3, Town=3.1), 0.5).power["Booster"].any()


def test_plain_epanet_runs_the_written_file_in_the_same_way_with_its_bypass(tmp_path):
    site = edited(tmp_path, extra=BYPASS, yaml=LEVELS)
    problem = Problem(site, state_of(site), Forecast(), 86400)
    write_triggers_inp(problem, site.local_control, tmp_path / "triggers.inp")
    text = (tmp_path / "triggers.inp").read_text()
    assert "NODE Hill" not in text and "NODE Town" in text
    trace = simulate(problem, Schedule())
    times, levels, *_ = run_plain(tmp_path / "triggers.inp")
    assert levels["Hill"] == pytest.approx(
        np.interp(times, trace.times, trace.levels["Hill"]), abs=1e-3
    )
    pump, bypass = (
        running_at(trace.schedule.switches[name], trace.times) for name in ("Booster", "Bypass")
    )
    assert pump.any() and bypass.any() and (pump != bypass).all()
    again = replace(problem, site=load_site(tmp_path / "triggers.inp"))
    assert simulate(again, Schedule()).schedule == trace.schedule


SHARED_RULE = """
[RULES]
RULE 1
IF TANK Town LEVEL BELOW 1
THEN PUMP Booster STATUS IS CLOSED
AND PUMP WellPump STATUS IS OPEN
"""
ALL_DAY = 'periods: [{from: "00:00", on_below: 1 m, off_above: 2 m}]'


@pytest.mark.parametrize(
    ("yaml", "extra", "cause"),
    [
        (LEVELS.replace("Booster", "Boster"), "", "did you mean 'Booster'"),
        (LEVELS.replace("Hill", "Hil"), "", "there is no tank 'Hil'"),
        (LEVELS.replace("4.8 m", "5.8 m"), "", r":8: .*5.8 m is outside the levels of Hill"),
        (LEVELS.replace("1.5 m", "2.5 m"), "", "must be below `off_above`"),
        (LEVELS.replace("06:00", "22:35"), "", "begins at the same time"),
        (LEVELS + "    low_levels: {Hill: {on_below: 1 m, off_above: 2 m}}", "", "own `tank`"),
        (LEVELS + f"  Bypass: {{tank: Hill, {ALL_DAY}}}", BYPASS, "interlocked with Booster"),
        (LEVELS, SHARED_RULE, "also controls WellPump"),
    ],
)
def test_a_mistake_is_named(tmp_path, yaml, extra, cause):
    with pytest.raises(InputError, match=cause):
        edited(tmp_path, extra=extra, yaml=yaml)
