"""Two tanks of 100 m² and 5 m share a pump and a demand of 10 L/s. All numbers are made up."""

import random

import pytest

from dispatch.site.load import load_site
from telemetry.estimates import levels
from tests.telemetry.plant import run

NETWORK = """
[JUNCTIONS]
J 0 10
[RESERVOIRS]
R 0
[TANKS]
A 30 3 0 5 11.284 0
B 30 3 0 5 11.284 0
[PIPES]
a J A 100 300 130
b J B 100 300 130
[PUMPS]
P R J HEAD C
[CURVES]
C 20 33
[OPTIONS]
Units LPS
"""
# An hour with the pump on raises both tanks by this much, and one without it lowers them.
RISE_M = 0.18


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    file = tmp_path_factory.mktemp("district") / "village.inp"
    file.write_text(NETWORK)
    return load_site(file)


def frames(start, hours, sensor):
    """`hours` has a letter for each hour. `sensor` gives A's reading from the hour and its level.

    The pump is on in capitals. With `s` the tanks share the net flow, and with `h` A is held.
    """
    (a, b), dice = start, random.Random(0)
    for step in range(12 * len(hours)):
        letter = hours[step // 12]
        read = {"A.level": sensor(step / 12, a + dice.gauss(0, 0.01)), "true": a}
        read |= {"B.level": b + dice.gauss(0, 0.01), "P.flow": 20 * letter.isupper()}
        yield 300 * step, read | {"P.status": int(letter.isupper())}
        rise = RISE_M / 12 * (1 if letter.isupper() else -1)
        a, b = (a + rise, b + rise) if letter in "sS" else (a, b + 2 * rise)


def lost_at(site, rows):
    return [seconds for seconds, kind in run(rows, site)[1] if kind == "level_lost"]


@pytest.mark.parametrize(("start", "hours", "limit"), [(4.46, "SSSssss", 5), (0.54, "sssSSSS", 0)])
def test_a_noisy_sensor_that_sticks_as_its_tank_reaches_a_limit_is_caught(
    site, start, hours, limit
):
    rows = list(frames((start, 3), hours, lambda hour, level: limit if hour >= 3 else level))
    [seconds] = lost_at(site, rows)
    assert abs(dict(rows)[seconds]["true"] - limit) < 0.5


def test_a_sensor_that_is_known_to_saturate_is_believed_while_the_other_tank_drains(site):
    hours = "SSSHsSH" + "h" * 8
    assert lost_at(site, frames((4.5, 3), hours, lambda _, level: min(level, 5))) == []


def test_water_that_no_tank_can_take_is_lost(site):
    """With no levels read, the pump runs on for hours after both tanks are full, and then stops."""
    rows = [(0, {"A.level": 4.8, "B.level": 4.8})]
    rows += [(300 * n, {"P.flow": 20 * (n < 120)}) for n in range(1, 145)]
    twin, _ = run(rows, site)
    found = [level.value for level in levels(site, twin, twin.time).values()]
    assert found == pytest.approx([5 - 2 * RISE_M] * 2, abs=0.05)
