import random

import pytest

from telemetry.estimates import availability, out_of_service, surges
from tests.services.village import village
from tests.telemetry.plant import DAY, HOUR, SITE, T0, kinds, life, run


def test_days_of_noise_and_wandering_demand_raise_nothing():
    dice = random.Random(2)
    hourly = [10 * dice.gauss(1, 0.1) for _ in range(121)]
    assert run(life(120, noise=0.01, demand=lambda seconds: hourly[seconds // HOUR]))[1] == []


def test_a_burst_is_seen_in_the_balance_and_so_is_its_end():
    rows = list(life(9, noise=0.01, demand=lambda s: 10 + 15 * (5 * HOUR <= s < 7 * HOUR)))
    twin, [(seconds, kind)] = run(rows[:80])
    assert kind == "demand_surge" and 5 * HOUR < seconds <= 5.75 * HOUR
    assert surges(twin) == {"homes": pytest.approx(0.015, abs=0.002)}
    twin, raised = run(rows[80:], twin=twin)
    assert kinds(raised) == ["demand_normal"] and surges(twin) == {}


def test_a_peak_that_comes_every_day_stops_being_a_surge():
    rows = ((s, {"homes.flow": 30 if s % DAY < HOUR else 10}) for s in range(0, 7 * DAY, 900))
    assert [s // DAY for s, kind in run(rows)[1] if kind == "demand_surge"] == [0, 1, 2]


def test_a_small_surge_that_lasts_does_not_hide_a_burst():
    rows = ((s, {"homes.flow": 20 if s < 3 * HOUR else 45}) for s in range(0, 6 * HOUR, 300))
    (first, _), (second, kind) = run(rows)[1]
    assert first < HOUR and kind == "demand_surge" and 3 * HOUR < second < 3.5 * HOUR


def pump(status, flow, level=4):
    return {"lift.status": status, "lift.flow": flow, "tower.level": level}


def test_a_pump_that_moves_no_water_is_out_until_it_may_be_tried_again():
    twin, raised = run([(0, pump(1, 20)), (60, pump(1, 0)), (120, pump(0, 0))])
    assert raised == [(60, "pump_trip")]
    assert out_of_service(SITE, twin, T0 + HOUR) == {"lift": T0 + 60}
    assert out_of_service(SITE, twin, T0 + 5 * HOUR) == {}
    assert run([(180, pump(1, 20)), (240, pump(1, 20))], twin=twin)[1] == [(240, "pump_back")]


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param([(0, pump(0, 0)), (10, pump(1, 0)), (40, pump(1, 0))], id="running up"),
        pytest.param([(0, pump(1, 20, 8)), (60, pump(1, 0, 8))], id="against a full tank"),
        pytest.param(
            [(0, pump(0, 0)), (9, {"lift.status": 1}), (99, {"lift.status": 1})], id="old"
        ),
    ],
)
def test_no_flow_is_not_always_a_trip(rows):
    assert run(rows)[1] == []


def test_a_fault_signal_holds_a_pump_out_for_as_long_as_it_stands():
    twin, raised = run([(0, {"lift.fault": 0}), (60, {"lift.fault": True})])
    assert kinds(raised) == ["pump_trip"] and "lift" in out_of_service(SITE, twin, T0 + DAY)
    assert kinds(run([(90, {"lift.fault": 0})], twin=twin)[1]) == ["pump_back"]


def test_capacity_is_announced_in_steps_and_only_below_the_sites_own_limit():
    site = village(sources={"well": {"max_flow": "30 L/s"}})
    flows = [50, 35, 28, 20, 19, 18.5, 17, 40]
    twin, raised = run([(n, {"well.inflow": flow}) for n, flow in enumerate(flows)], site)
    assert raised == [(3, "capacity_lost"), (6, "capacity_lost"), (7, "capacity_back")]
    twin, raised = run([(9, {"well.capacity": 0})], site, twin)
    assert kinds(raised) == ["capacity_lost"] and availability(site, twin, T0 + DAY) == {"well": 0}


def test_a_meter_that_fails_is_announced_but_a_pressure_is_not():
    sent = [{"lift.flow": (0, q), "homes.pressure": (30, q)} for q in ("good", "bad", "good")]
    assert kinds(run(enumerate(sent))[1]) == ["sensor_lost", "sensor_back"]
