"""The search for trigger levels. Time is counted in simulations, so each test repeats exactly."""

import time

import numpy as np
import pytest

from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.search.triggers.periods import MOST_PERIODS, tariff_periods
from dispatch.search.triggers.search import find_triggers
from dispatch.series import Steps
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
