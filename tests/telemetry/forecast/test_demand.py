"""The forecaster on a made-up town, whose true demand is known."""

from datetime import UTC, date, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from dispatch.forecast import Forecast
from dispatch.site.schema import Site
from telemetry.forecast.demand import forecast, forecast_zone
from telemetry.forecast.history import record_hour
from telemetry.forecast.profile import Calendar

ROME, WEEKS = ZoneInfo("Europe/Rome"), 6 * 168
MONDAY = datetime(2026, 2, 16, tzinfo=ROME)


def town(times, off=(), zone=ROME):
    """A peak at 07:00 on workdays, and at 10:00 on the others."""
    local = [datetime.fromtimestamp(time, zone) for time in times]
    peaks = np.array([10 if t.weekday() > 4 or t.date() in off else 7 for t in local])
    return 10 + 8 * np.exp(-(((np.array([t.hour for t in local]) - peaks) / 1.5) ** 2))


def run(start=MONDAY, spoil=lambda past: None, off=(), told=(), hours=24, zone=ROME):
    times = start.timestamp() + 3600 * np.arange(-WEEKS, hours + 1.0)
    true = town(times[:-1], off, zone)
    past = true[:WEEKS] + np.random.default_rng(0).normal(0, 0.1, WEEKS)
    spoil(past)
    return forecast(past, times[WEEKS], times[WEEKS:], Calendar(zone, told)), true[WEEKS:]


@pytest.mark.parametrize("day", ["2026-02-16", "2026-03-28", "2026-03-30", "2026-10-24"])
@pytest.mark.parametrize("zone", [ROME, ZoneInfo("Asia/Kolkata")])
def test_the_week_follows_the_local_clock(day, zone):
    outlook, true = run(datetime.fromisoformat(day).replace(tzinfo=zone), hours=72, zone=zone)
    assert outlook.flows == pytest.approx(true, abs=0.25)


def test_gaps_and_wild_values_do_little_harm():
    def spoil(past):
        past[np.random.default_rng(2).random(WEEKS) < 0.2] = np.nan
        past[-30:] = np.nan
        past[[-161, -70, -400]] = 1e12, -9999, np.inf

    outlook, true = run(spoil=spoil)
    assert outlook.flows == pytest.approx(true, abs=0.3)


def test_the_profile_outlasts_a_long_silence():
    times = MONDAY.timestamp() + 3600 * np.arange(-WEEKS, 0.0)
    edges = (MONDAY + timedelta(weeks=520)).timestamp() + 3600 * np.arange(25.0)
    outlook = forecast(town(times), MONDAY.timestamp(), edges, Calendar(ROME))
    assert outlook.flows == pytest.approx(town(edges[:-1]), abs=0.2)


def test_a_named_holiday_is_forecast_like_a_sunday():
    outlook, true = run(off={MONDAY.date()}, told={MONDAY.date()})
    assert outlook.flows.argmax() == 10
    assert outlook.flows == pytest.approx(true, abs=0.25)


def test_a_holiday_that_nobody_named_does_not_spoil_the_next_day():
    outlook, true = run(MONDAY + timedelta(days=1), off={MONDAY.date(), date(2026, 2, 10)})
    assert outlook.flows == pytest.approx(true, abs=0.3)


def test_the_last_hours_correct_the_next_most():
    def spoil(past):
        past[-8:] += 1

    outlook, true = run(spoil=spoil, hours=72)
    raised = outlook.flows - true
    assert 0.5 < raised[0] < 1.2
    assert raised[-24:].mean() < raised[:3].mean() / 2
    assert outlook.spread[0] < outlook.spread[24]


@pytest.mark.parametrize("level", [0.0, 3.0, -2.0])
@pytest.mark.parametrize("hours", [1, 30, 400])
def test_a_steady_flow_stays_steady(level, hours):
    outlook = forecast(np.full(hours, level), 0, 3600 * np.arange(25.0), Calendar())
    assert outlook.flows == pytest.approx(level, abs=1e-6)
    assert np.isfinite(outlook.band()).all()


def test_bands_and_margins_hold_as_often_as_they_say():
    random, inside, held = np.random.default_rng(3), [], []
    times = MONDAY.timestamp() + 3600 * np.arange(-504, 25.0)
    true = town(times[:-1])
    for _ in range(150):
        real = true * random.normal(1, 0.1, 528) * random.normal(1, 0.05, 22).repeat(24)
        outlook = forecast(real[:504], times[504], times[504:], Calendar(ROME))
        low, high = outlook.band(0.9)
        inside.append((low < real[504:]) & (real[504:] < high))
        beyond = 3600 * (real[504:] - outlook.flows)[:12].sum()
        held.append(beyond < outlook.volume_margin(times[504], 12 * 3600, 0.95))
    assert 0.87 < np.mean(inside) < 0.93
    assert 0.89 < np.mean(held) < 0.99


def site_with(values, **more):
    zones = {"town": {"demand": "10 L/s", "pattern": "day"}}
    patterns = {"day": {"values": list(values)}}
    written = {"id": "a", "timezone": "Europe/Rome", "zones": zones, "patterns": patterns}
    site = Site.model_validate(written | more)
    return site, partial(Forecast().demand, site, "town")


def history_of(flows, end):
    history = None
    for back, flow in enumerate(flows, -len(flows)):
        history = record_hour(history, end.timestamp() + 3600 * back, flow)
    return history


def test_with_no_history_it_is_the_pattern():
    site, usual = site_with(np.arange(48) / 24)
    start = datetime(2026, 3, 28, 20, 10, tzinfo=UTC)
    outlook = forecast_zone(site, None, usual, start, 86400)
    times = start.timestamp() + np.arange(0, 86400, 600)
    assert outlook.demand.at(times) == pytest.approx(usual(start, 86400).at(times))
    # 10 % by the hour and 5 % by the day would give 5.4 %.
    assert 0.04 < outlook.volume_error(times[0], 86400) / 864 < 0.08


def test_a_wrong_pattern_gives_way_to_what_is_learnt():
    site, usual = site_with([1.0] * 24)
    start = MONDAY + timedelta(days=4)
    true = town(start.timestamp() + 3600 * np.arange(-WEEKS, 24.0)) / 1000
    errors = []
    for days in (0, 2, 4, 21):
        history = history_of(true[WEEKS - 24 * days : WEEKS], start)
        errors.append(
            abs(forecast_zone(site, history, usual, start, 86400).flows - true[WEEKS:]).mean()
        )
    assert errors[0] > 2 * errors[1] > 2 * errors[2]
    assert errors[3] < errors[0] / 8


@pytest.mark.parametrize("days", [1, 3, 14])
def test_a_right_pattern_is_not_traded_for_noise(days):
    true = town(MONDAY.timestamp() + 3600 * np.arange(24.0)) / 1000
    (site, usual), random, errors = site_with(true * 100), np.random.default_rng(4), []
    for _ in range(20):
        noise = random.normal(1, 0.1, 24 * days) * random.normal(1, 0.05, days).repeat(24)
        outlook = forecast_zone(
            site, history_of(np.tile(true, days) * noise, MONDAY), usual, MONDAY, 86400
        )
        errors.append(abs(outlook.flows / true - 1).mean())
    assert np.mean(errors) < 0.045  # a day's own noise averages 9 %


def test_a_site_names_its_holidays():
    start = datetime(2026, 6, 2, tzinfo=ROME)  # a Tuesday, and Italy's Republic Day
    history = history_of(town(start.timestamp() + 3600 * np.arange(-WEEKS, 0.0)) / 1000, start)
    for holidays, peak in ([], 7), ("IT", 10), (["DE-BY"], 7), (["DE", "2026-06-02"], 10):
        site, usual = site_with([1.0], holidays=holidays)
        assert forecast_zone(site, history, usual, start, 86400).flows.argmax() == peak
    for wrong in "XX", "IT-NOWHERE", "2026-02-30", "Italy":
        with pytest.raises(ValidationError, match=wrong):
            site_with([1.0], holidays=[wrong])


def test_hours_after_the_start_are_not_used():
    site, usual = site_with([1.0])
    history = history_of([0.01] * 50 + [0.5] * 5, MONDAY + timedelta(hours=5))
    assert forecast_zone(site, history, usual, MONDAY, 7200).flows == pytest.approx([0.01, 0.01])
