"""Volumes and peaks, worked by hand. The village's 10 L/s lower its tank by 0.36 m an hour."""

import pytest

from telemetry.estimates import state_at
from tests.services.village import village
from tests.telemetry.plant import DAY, HOUR, SITE, run


def state(rows, site=SITE):
    twin, _ = run(rows, site)
    return state_at(site, twin, twin.time)


@pytest.mark.parametrize(("level", "pumped"), [(2.4, 0), (6, 360), (7.8, 540)])
@pytest.mark.parametrize("flows", [(20, 0), (0, 0), (20, 20)])
def test_the_volume_of_a_silence_comes_from_the_balance(level, pumped, flows):
    rows = [(HOUR, {"tower.level": 6, "well.flow": flows[0]})]
    rows += [(11 * HOUR, {"tower.level": level, "well.flow": flows[1]})]
    assert state(rows).today.get("well", 0) == pytest.approx(pumped, abs=1e-3)
    later = state([*rows, (11 * HOUR + 100, {"well.flow": 0})])
    assert later.this_month.get("well", 0) == pytest.approx(pumped + flows[1] / 10, abs=1e-3)


def test_so_does_the_volume_of_a_meter_that_is_silent_alone():
    rows = [(0, {"tower.level": 4, "well.flow": 20})]
    rising = [(600 * n, {"tower.level": 4 + 0.06 * min(n, 24 - n)}) for n in range(1, 37)]
    assert state(rows + rising).today["well"] == pytest.approx(2 * 72)


def test_two_sources_share_it_by_their_flows():
    lift = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW"}
    site = village(
        sources={"well": {}, "river": {}}, pumps={"a": lift, "b": lift | {"from": "river"}}
    )
    readings = {"tower.level": 4, "well.flow": 15, "river.flow": 5}
    found = state([(0, readings), (10 * HOUR, readings)], site).today
    assert found == pytest.approx({"well": 270, "river": 90})


def test_a_first_frame_from_a_wrong_clock_counts_nothing():
    readings = {"tower.level": 4, "well.flow": 20, "lift.power": 40}
    found = state([(-9000 * DAY, readings), (HOUR, readings)])
    assert (found.this_month, found.peaks) == ({"well": 0}, {"grid": 0})


def test_a_starting_current_is_no_peak():
    rows = [(2 * n, {"lift.power": kw}) for n, kw in enumerate([0, 40, 12, 12])]
    rows += [(300 * n, {"lift.power": 12}) for n in range(1, 8)]
    assert state(rows).peaks["grid"] == pytest.approx((2 * 40e3 + 896 * 12e3) / 900)


@pytest.mark.parametrize(("interval", "kw"), [("5 min", 30), ("15 min", 20), ("1 h", 7.5)])
def test_a_peak_is_the_mean_of_an_interval_on_the_clock(interval, kw):
    site = village(tariffs={"grid": {"price": "0.1 /kWh", "demand_interval": interval}})
    rows = [(300 * n, {"lift.power": 30 * (1 <= n < 4)}) for n in range(14)]
    assert state(rows, site).peaks["grid"] == pytest.approx(1e3 * kw)


def test_the_peak_is_metered_or_else_rated_and_lasts_for_the_month():
    rows = [(0, {"lift.status": 1}), (900, {"lift.power": 12})]
    assert state(rows).peaks == {"grid": 10e3}
    rows += [(1800, {"lift.status": 0}), (DAY, {"lift.status": 0})]
    assert state(rows).peaks == {"grid": 12e3}
    assert state([*rows, (31 * DAY, {"lift.status": 0})]).peaks == {"grid": 0}
