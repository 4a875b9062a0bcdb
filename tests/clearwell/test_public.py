import inspect
import json
import runpy
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import clearwell
from tests.services.village import START, TEXT

HOURS = pd.date_range(START, periods=24, freq="h")


@pytest.fixture
def site(tmp_path):
    (path := tmp_path / "village.yaml").write_text(TEXT + "timezone: Europe/Rome\n")
    return path


def test_these_names_and_arguments_are_promised():
    promised = {
        "plan": "site prices price_column price_unit start hours max_starts min_pressure "
        "no_full_tanks reserve end time_limit",
        "forecast": "history at hours holidays band",
        "in_force": "setpoints at",
        "Table": "path timezone day_first decimal sheet encoding",
    }
    assert {*promised, "Plan", "Forecast", "InputError"} <= set(clearwell.__all__)
    for name, arguments in promised.items():
        assert set(arguments.split()) <= set(inspect.signature(getattr(clearwell, name)).parameters)


def test_a_day_worked_by_hand(site, tmp_path):
    # 864 m³ take 12 h of pumping at 10 kW. The tank has room for 11.1 h of that at a stretch.
    prices = pd.Series([0.1] * 6 + [0.3] * 12 + [0.1] * 6, HOURS)
    plan = clearwell.plan(site, prices=prices, start=START)

    assert (plan.status, plan.currency) == ("verified", "EUR") and plan.violations.empty
    assert plan.cost == pytest.approx(120 * 0.1 + 864 * 0.1, rel=2e-3)
    levels = plan.levels_m["tower"]
    assert str(levels.index.tz) == "Europe/Rome" and levels.index[0] == START
    assert levels[HOURS[6]] == pytest.approx(4 + 6 * 0.36, abs=0.02)
    hours = np.diff(levels.index.asi8) / np.ptp(levels.index.asi8) * 24
    assert hours @ plan.power_kw["lift"] == pytest.approx(120, rel=2e-3)
    assert hours @ plan.flows_m3s["well"] * 3600 == pytest.approx(864, rel=2e-3)
    orders = plan.schedule.query("asset == 'lift'")
    assert list(orders.running[:3]) == [1, 0, 1]
    assert abs(orders.time.iloc[1] - HOURS[6]) < pd.Timedelta(minutes=2)

    plan.save(tmp_path / "out")
    assert json.loads((tmp_path / "out/plan.json").read_text())["cost"] == plan.cost


def test_a_broken_limit_is_a_row(site):
    plan = clearwell.plan(site, start="2026-03-02T00:00", hours=6, reserve=0.9)
    assert plan.status == "relaxed"
    assert plan.violations[["limit", "asset"]].values.tolist() == [["reserve", "tower"]]
    assert plan.violations.time[0] == datetime(2026, 3, 2, tzinfo=ZoneInfo("Europe/Rome"))


def test_a_switch_step_keeps_to_the_clock_and_an_odd_one_is_refused():
    site = Path(__file__).parents[2] / "examples/village.yaml"
    plan = clearwell.plan(site, hours=6, switch_step=30, start_cost=2, time_limit=1)
    assert set(plan.schedule.time.dt.strftime("%M:%S")) <= {"00:00", "30:00"}
    assert plan.starts.keys() == plan.baseline_starts.keys() != set()
    with pytest.raises(clearwell.InputError, match="should be 5, 10, 15, 20, 30 or 60 minutes"):
        clearwell.plan(site, switch_step=7)


def test_a_file_and_a_series_in_other_units_cost_the_same(site, tmp_path):
    rows = [f"02/03/2026 {hour:02}:00;{100 + hour},5" for hour in range(24)]
    (file := tmp_path / "prices.csv").write_text("\n".join(["time;EUR/MWh", *rows]))
    table = clearwell.Table(file, day_first=True, timezone="UTC")
    series = pd.Series((100.5 + np.arange(24)) / 1000, HOURS)
    one, other = (clearwell.plan(site, prices=each, start=START) for each in (table, series))
    assert one.cost == pytest.approx(other.cost)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"prices": pd.Series(0.1, HOURS[:12])}, "^prices: has no prices from 2026-03-02T13:00"),
        ({"prices": pd.Series(0.1, HOURS).mask(HOURS.hour == 5)}, "^prices: has no prices from"),
        ({"prices": pd.Series(0.1, HOURS.tz_localize(None))}, "^prices: needs an index of times"),
        ({"prices": pd.Series(90.0, HOURS)}, "kWh or the MWh"),
        ({"prices": "nowhere.csv"}, "^nowhere.csv: "),
        ({"prices": [0.1] * 24}, "^prices: should be a path, a Table, .* not list"),
        ({"hours": pd.Timedelta("6h")}, "^hours: should be a number"),
        ({"max_starts": -1}, "max-starts"),
        ({"max_starts": 1.5}, "max-starts"),
        ({"end": "soon"}, "start or own"),
        ({"hours": float("nan")}, "hours"),
        ({"time_limit": 0}, "time-limit"),
    ],
)
def test_bad_input_is_named(site, arguments, said):
    with pytest.raises(clearwell.InputError, match=said):
        clearwell.plan(site, start=START, **arguments)


def test_a_day_that_always_repeats_is_forecast_through_a_change_of_the_clocks():
    times = pd.date_range("2026-02-01", "2026-03-28", freq="h", tz="Europe/Rome")
    history = pd.DataFrame({"north": 10.0 + times.hour}, times)
    made = clearwell.forecast(history, at="2026-03-28", hours=48, holidays=[])

    expected = made.expected["north"]
    assert expected.index[-1] == pd.Timestamp("2026-03-30 00:00", tz="Europe/Rome")
    assert expected.to_numpy() == pytest.approx(10.0 + expected.index.hour, abs=0.05)
    assert (made.low <= made.expected).all(axis=None)
    assert (made.expected <= made.high).all(axis=None)


def test_numpys_numbers_can_be_saved_and_notes_name_the_argument(site, tmp_path):
    prices = pd.Series([0.1] * 23 + [-9999], HOURS)
    numbers = {"hours": np.int64(3), "reserve": np.float32(0.25), "time_limit": np.float64(9)}
    plan = clearwell.plan(site, prices=prices, start=START, **numbers)
    plan.save(tmp_path / "out")
    assert json.loads((tmp_path / "out/plan.json").read_text())["horizon_s"] == 3 * 3600
    assert plan.notes[-1].startswith("prices: 'prices' has 1 such as -9999")


@pytest.mark.parametrize("labels", [[1, 2], pd.MultiIndex.from_product([["north"], ["a", "b"]])])
def test_a_forecast_has_the_labels_of_its_frame_and_takes_dates_as_holidays(labels):
    times = pd.date_range("2026-02-01", "2026-03-01", freq="h", tz="UTC")
    history = pd.DataFrame([[5.0, 7.0]] * len(times), times, labels)
    made = clearwell.forecast(history, at=times[-1], holidays=times[-1:])
    assert list(made.expected) == list(history)
    assert made.expected.iloc[0].tolist() == pytest.approx([5, 7])
    assert "Holidays: 2026-03-01." in made.notes


def test_the_highest_seq_that_is_due_is_in_force():
    def setpoint(seq, at, until):
        times = {"at": f"2026-03-02T{at}:00:00Z", "valid_until": f"2026-03-02T{until}:00:00Z"}
        order = {"asset": "lift", "action": "run", "value": seq % 2, "unit": "pumps"}
        return {"v": 1, "site": "village", "plan": "p", "seq": seq, "kind": "order"} | order | times

    told = [setpoint(2, "06", "08"), setpoint(1, "00", "12"), setpoint(2, "06", "08")]
    at = [datetime(2026, 3, 2, hour, tzinfo=UTC) for hour in (5, 7, 9)]
    assert [clearwell.in_force(told, each) for each in at] == [
        {"lift": told[1]},
        {"lift": told[0]},
        {},
    ]
    with pytest.raises(clearwell.InputError, match="a list of dictionaries"):
        clearwell.in_force(told[0], at[0])
    with pytest.raises(clearwell.InputError, match="a datetime with a time zone"):
        clearwell.in_force(told, "2026-03-02T05:00Z")
    with pytest.raises(clearwell.InputError, match="several sites"):
        clearwell.in_force([*told, told[0] | {"site": "town"}], at[0])


def test_the_example_runs_and_more_starts_cost_less():
    study = runpy.run_path(str(Path(__file__).parents[2] / "examples/price_study.py"))["study"]
    assert set(study.status) == {"verified"}
    assert study.cost.is_monotonic_decreasing and study.cost.iloc[0] > study.cost.iloc[-1]


def test_a_frame_is_read_without_a_file_whatever_its_types(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/no/such/folder")
    times = pd.date_range("2026-02-01", "2026-03-01", freq="h", tz="UTC")
    history = pd.DataFrame({"north, upper": 5, "south": np.float32(7.1), "east": 1e-5}, times)
    history = history.astype({"north, upper": "Int64"})
    history.iloc[3] = None
    made = clearwell.forecast(history, at=times[-1])
    assert list(made.expected) == list(history)
    assert made.expected.iloc[0].tolist() == pytest.approx([5, 7.1, 1e-5])
