"""A tower of 150 m² and 6 m, which 25 L/s fill and 12 L/s drain. All numbers are made up."""

import random

import pytest
from msgspec.structs import replace

from telemetry.calibration.samples import Samples
from telemetry.estimates import levels, surges
from telemetry.twin import fold
from tests.services.village import frame, village
from tests.telemetry.plant import HOUR, kinds, run

LIFT = {"from": "well", "to": "tower", "flow": "25 L/s", "power": "20 kW"}
SITE = village(
    tanks={"tower": {"volume": "900 m3", "min_level": "0.5 m", "max_level": "6 m", "level": "3 m"}},
    zones={"homes": {"demand": "12 L/s"}},
    pumps={"lift": LIFT},
)


def lived(hours, level, runs, sensor=lambda _, level: level, pumped=25, demand=12, step=300):
    """(hour, true level, estimate, kinds of events) at each frame, with levels and statuses alone.

    `runs`, `sensor`, and perhaps `pumped` and `demand`, are functions of the hour.
    """
    twin = None
    for seconds in range(0, round(hours * HOUR) + 1, step):
        hour = seconds / HOUR
        readings = {"tower.level": sensor(hour, level), "lift.status": int(runs(hour))}
        twin, raised = run([(seconds, readings)], SITE, twin)
        yield hour, level, levels(SITE, twin, twin.time)["tower"], kinds(raised)
        for at in (hour + minute / 60 for minute in range(step // 60)):
            flow, drawn = (each(at) if callable(each) else each for each in (pumped, demand))
            level = min(max(level + (runs(at) * flow - drawn) * 0.06 / 150, 0.5), 6)


def noisy(sensor):
    dice = random.Random(0)
    return lambda hour, level: sensor(hour, level) + dice.gauss(0, 0.01)


def doubts(rows):
    return [(hour, kind) for hour, _, _, raised in rows for kind in raised if "level" in kind]


@pytest.mark.parametrize("stuck_at", [6.0, 0.0, 0.5, 4.0])
@pytest.mark.parametrize("wrap", [lambda sensor: sensor, noisy], ids=["exact", "noisy"])
def test_a_jump_stays_disbelieved_even_when_the_level_comes_to_meet_it(stuck_at, wrap):
    sensor = wrap(lambda hour, level: stuck_at if hour >= 0.5 else level)
    rows = list(lived(17, 2.4, lambda hour: hour < 13, sensor))
    assert doubts(rows) == [(0.5, "level_lost")]
    assert max(true for _, true, _, _ in rows) == 6
    for _, true, estimate, _ in rows[6:]:
        assert not estimate.measured and abs(estimate.value - true) < 2 * estimate.sigma


def test_a_jump_while_the_sensor_is_silent_is_gated():
    rows = [(0, {"tower.level": 2.4, "lift.status": 0})]
    rows += [(300 * n, {"lift.status": 0}) for n in range(1, 36)]
    rows += [(300 * n, {"tower.level": 5.5, "lift.status": 0}) for n in range(36, 48)]
    twin, _ = run(rows, SITE)
    assert levels(SITE, twin, twin.time)["tower"].value == pytest.approx(2.4 - 0.288 * 47 / 12)
    # Not even its first reading may teach the model, or count against it.
    assert 5.5 not in Samples.of(twin.samples).column("tower.level")


@pytest.mark.parametrize("wrap", [lambda sensor: sensor, noisy], ids=["exact", "noisy"])
def test_a_tank_with_no_inflow_cannot_stay_full(wrap):
    sensor = wrap(lambda hour, level: 6 if hour > 2 else level)
    rows = list(lived(9, 5.5, lambda hour: hour < 3, sensor))
    [(hour, kind)] = doubts(rows)
    _, true, estimate, _ = rows[-1]
    assert kind == "level_lost" and 3 < hour < 6.5
    assert estimate.value == pytest.approx(true, abs=0.15)


def test_a_tank_with_a_metered_inflow_cannot_stay_empty():
    readings = {"tower.level": 0.5, "lift.status": 1, "lift.flow": 25}
    twin, raised = run([(300 * n, readings) for n in range(37)], SITE)
    assert kinds(raised) == ["level_lost"]
    assert levels(SITE, twin, twin.time)["tower"].value == pytest.approx(0.5 + 3 * 0.312, abs=0.01)


def test_a_sensor_that_comes_back_is_believed_at_once():
    rows = lived(4, 4, lambda _: False, lambda hour, level: 6 if 1 <= hour < 3 else level)
    assert doubts(rows) == [(1, "level_lost"), (3, "level_back")]


@pytest.mark.parametrize("offset", [-1, 1])
def test_a_sensor_that_was_set_anew_is_borne_out_in_the_end(offset):
    sensor = noisy(lambda hour, level: level + offset * (hour >= 1))
    [lost, (hour, kind)] = doubts(lived(16, 3, lambda hour: hour % 6 < 3, sensor))
    assert lost == (1, "level_lost") and kind == "level_back" and hour > 3


def test_an_operator_can_bear_a_reading_out_and_it_is_still_watched():
    def sent(frames):
        return [(300 * n, {"tower.level": 6 if n else 2.4, "lift.status": 0}) for n in frames]

    twin, _ = run(sent(range(6)), SITE)
    twin, [event] = fold(SITE, twin, replace(frame(1500, {}), trusted=["tower", "unknown"]))
    assert event.kind == "level_back" and levels(SITE, twin, twin.time)["tower"][:3] == (6, 0, True)
    [(seconds, kind)] = run(sent(range(6, 48)), SITE, twin)[1]
    assert kind == "level_lost" and seconds > 1500 + HOUR


@pytest.mark.parametrize("step", [300, 3600])
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_sensor_is_believed_though_the_model_is_wrong(seed, step):
    dice = random.Random(seed)
    on, offset = [dice.random() < 0.6 for _ in range(13)], dice.choice([-0.05, 0.05])
    hourly = [12 * dice.uniform(0.5, 1.7) for _ in range(32)]
    sensor, level = noisy(lambda _, level: level + offset), dice.choice([0.5, 6])
    plant = {"pumped": 20, "demand": lambda hour: hourly[int(hour)], "step": step}
    assert doubts(lived(30, level, lambda hour: on[int(hour / 2.45)], sensor, **plant)) == []


@pytest.mark.parametrize("burst", [13, 40, 150])
def test_a_burst_is_believed(burst):
    plant = {"demand": lambda hour: 12 + burst * (hour >= 1)}
    assert doubts(lived(8, 4, lambda _: True, noisy(lambda _, level: level), **plant)) == []


def test_a_fall_beyond_any_burst_is_believed_when_it_goes_on():
    rows = lived(3, 5.5, lambda _: False, demand=lambda hour: 12 + 300 * (hour >= 1))
    [(lost, _), (back, kind)] = doubts(rows)
    assert kind == "level_back" and back - lost == pytest.approx(1 / 6)


def test_a_pump_that_fails_unseen_empties_a_tank_that_is_believed():
    assert doubts(lived(14, 2, lambda _: True, pumped=lambda hour: 25 * (hour < 1))) == []


def test_a_burst_that_cancels_the_pump_is_a_surge():
    dice = random.Random(0)
    rows = [(300 * n, {"tower.level": dice.gauss(4, 0.01), "lift.flow": 25}) for n in range(48)]
    twin, raised = run(rows, SITE)
    assert kinds(raised) == ["demand_surge"]
    assert surges(twin) == {"homes": pytest.approx(0.013, abs=0.003)}
