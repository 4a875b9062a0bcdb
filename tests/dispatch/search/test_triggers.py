"""The search for trigger levels. Time is counted in simulations, so each test repeats exactly."""

import time

import numpy as np
import pytest

from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.search.triggers.descent import Descent, Scorer
from dispatch.search.triggers.periods import MOST_PERIODS, tariff_periods
from dispatch.search.triggers.scenarios import Scenario
from dispatch.search.triggers.search import find_triggers
from dispatch.search.triggers.space import LevelSpace
from dispatch.series import Steps
from dispatch.simulation import with_baseline
from dispatch.site.load import load_site
from dispatch.units import DAY, KWH
from services.reports.triggers import TriggerReport, write_triggers
from tests.dispatch.riverside import MONDAY, edited, energy_cost, run_plain, state_of
from tests.dispatch.simulation.test_local_control import SHARED_RULE


def week_of(site, prices=None, days=7):
    state = state_of(site)
    return Problem(site, state, Forecast(prices), days * DAY, dict(state.levels))


def report_of(week, seconds, tests=2):
    return TriggerReport(find_triggers(week, time.monotonic() + seconds, tests=tests), 1.0, [])


def towers(folder, names, planning="{}"):
    """Each has its own pump, which cannot keep up with the evening's demand."""

    def each(text):
        return "{" + ", ".join(text.replace("#", name) for name in names) + "}"

    (folder / "towers.yaml").write_text(f"""
        sources: {{well: {{}}}}
        tanks: {each("#: {area: 100 m2, max_level: 6 m, level: 3 m}")}
        zones: {each("#-town: {demand: 10 L/s, pattern: day}")}
        pumps: {each("#-lift: {from: well, to: #, flow: 22 L/s, power: 20 kW}")}
        pipes: {each("#-main: {from: #, to: #-town}")}
        patterns: {{day: {[0.7] * 18 + [2.8] * 3 + [1.0] * 3}}}
        tariffs:
          grid: {{rates: [{{from: "07:00", price: 0.3 /kWh}}, {{from: "22:00", price: 0.1 /kWh}}]}}
        planning: {planning}
    """)
    return load_site(folder / "towers.yaml")


def test_one_run_shows_for_which_tanks_new_levels_are_better(tmp_path):
    problem, baseline = with_baseline(week_of(towers(tmp_path, "abc"), days=1))
    space, day = LevelSpace(problem, baseline, tariff_periods(problem)), Scenario(problem, baseline)
    start = next(space.starting_points())
    start.shares[:] = 0.8, 1.0
    changed = start._replace(shares=start.shares.copy())
    changed.shares[0, 0] = 0.4, 0.6  # it waits for the cheap hours
    changed.shares[1] = 0.0, 0.2  # it runs low in the evening
    descent = Descent(Scorer(space, day, day.baseline), start, [day])
    assert not descent.offer(changed)
    descent.offer_by_tank(changed)
    assert start.changed_tanks(descent.best) == [start.tanks[0]] and not descent.fails


def test_each_test_has_the_pressure_limits_of_its_own_local_control(tmp_path):
    site = edited(tmp_path, yaml="planning: {service_pressure: 100 m}\n")
    tests = report_of(week_of(site, days=1), 0.5).study.tests
    lowest = [test.scenario.baseline.trace.pressures.min(axis=0) for test in tests]
    assert np.abs(lowest[0] - lowest[1]).max() > 0.1
    for test, own in zip(tests, lowest, strict=True):
        assert test.scenario.problem.envelope.pressures.low == pytest.approx(own - 3, abs=1e-3)


@pytest.mark.system
def test_a_small_site_keeps_a_safety_stock_for_its_peak_and_still_saves(tmp_path):
    site, told = towers(tmp_path, "a", "{reserve: 0%, max_starts: 4}"), []
    study = find_triggers(week_of(site, days=2), time.monotonic() + 0.06, tests=3, tell=told.append)
    report = TriggerReport(study, 1.0, [])
    assert "Exploring levels" in told and report.holds and report.saving > 0.02
    # Even while the pump runs, the evening takes 6 L/s for 3 hours from the tower's 100 m².
    assert study.triggers["a-lift"].at(18 * 3600).on_below > 0.65


def test_each_rate_is_a_period_and_the_night_is_one(tmp_path):
    periods = tariff_periods(week_of(edited(tmp_path)))
    assert [start / 3600 for start in periods.starts] == [7, 17, 21, 23]
    assert np.array(periods.prices) * KWH == pytest.approx([0.15, 0.27, 0.15, 0.09])
    assert periods.is_exact


def test_hourly_prices_are_joined_into_a_few_periods_that_keep_the_large_changes(tmp_path):
    hours = np.arange(7 * 24)
    values = np.where((hours % 24 >= 8) & (hours % 24 < 20), 0.3, 0.1)
    values += np.random.default_rng(0).normal(0, 0.01, len(hours))
    prices = Steps(MONDAY.timestamp() + 3600.0 * hours, values / KWH)
    periods = tariff_periods(week_of(edited(tmp_path), prices))
    assert len(periods.starts) == MOST_PERIODS and not periods.is_exact
    assert {8 * 3600, 20 * 3600} <= set(periods.starts)


def test_levels_that_are_not_cheaper_are_not_advised(tmp_path):
    """With one pump of fixed duty and one price, every m³ costs the same."""
    (tmp_path / "flat.yaml").write_text("""
        sources: {well: {}}
        tanks: {tower: {area: 360 m2, max_level: 6 m, level: 3 m}}
        zones: {town: {demand: 10 L/s}}
        pumps: {lift: {from: well, to: tower, flow: 30 L/s, power: 20 kW}}
        pipes: {main: {from: tower, to: town}}
        tariffs: {grid: {price: 0.1 /kWh}}
    """)
    report = report_of(week_of(load_site(tmp_path / "flat.yaml"), days=2), 0.005, tests=1)
    assert report.period_names() == ["All day"]
    assert report.holds and not report.is_better and abs(report.saving) < 0.01


def test_a_rule_that_also_controls_a_link_with_no_levels_stays(tmp_path):
    valve = "[VALVES]\nReducer Works Wellhead 1 TCV 1000 0\n"
    rule = SHARED_RULE.replace("PUMP WellPump STATUS IS OPEN", "VALVE Reducer SETTING IS 2000")
    report = report_of(week_of(edited(tmp_path, extra=valve + rule), days=1), 0.2, tests=1)
    assert list(report.study.triggers) == ["RiverPump", "WellPump"]
    assert "Leave the present controls of Booster and Reducer as they are." in report.instructions()


@pytest.mark.system
def test_the_levels_save_and_their_files_do_the_same_in_plain_epanet(tmp_path):
    site = edited(tmp_path, yaml="planning: {max_starts: 6}\n")
    report, out = report_of(week_of(site), 8), tmp_path / "out"
    write_triggers(report, out)
    found = report.summary()
    assert found["status"] == "verified" and found["better"] and found["saving"] > 0.1

    times, levels, _, kw = run_plain(out / "triggers.inp")
    assert times[-1] == DAY and energy_cost(times, kw) == pytest.approx(found["cost"], rel=1e-3)
    for name, tank in site.tanks.items():
        assert levels[name][-1] > tank.level - 0.005
        assert levels[name].min() > site.reserve_level(name)

    with (tmp_path / "town.yaml").open("a") as file:
        file.write((out / "triggers.yaml").read_text())
    again = report_of(week_of(load_site(tmp_path / "town.yaml"), days=1), 0.1, tests=1)
    assert again.summary()["baseline_cost"] == pytest.approx(found["cost"])
