from datetime import timedelta

import numpy as np
from pytest import approx

from dispatch.site.schema import Site
from telemetry.estimates import raw_water_notes, state_at
from telemetry.frames import Frame
from telemetry.twin import fold
from tests.dispatch.model.cases import MIDNIGHT
from tests.dispatch.model.test_raw_water import works

SITE = Site.model_validate(
    {"id": "case", **works(tags={"AI7": {"measures": "turbidity.reading", "scale": 0.1}})}
)


def fed(readings, step_s=300, tag="turbidity.reading"):
    """The last twin, and each event's kind, message and minute."""
    twin, found = None, []
    for k, reading in enumerate(readings):
        time = MIDNIGHT + timedelta(seconds=k * step_s)
        twin, events = fold(SITE, twin, Frame(site="case", time=time, readings={tag: reading}))
        found += [(each.kind, each.message, k * step_s / 60) for each in events]
    return twin, found


def test_noise_and_spikes_raise_no_event_after_the_first_reading():
    readings = 60 * np.random.default_rng(0).normal(1, 0.03, 288)
    readings[20::17], readings[21::17] = 500, 0
    twin, events = fed(readings.tolist())
    assert [minute for _, _, minute in events] == [0]
    assert state_at(SITE, twin, twin.time).raw_water == {"turbidity": approx(60, rel=0.05)}


def test_a_bubble_of_a_minute_is_one_sample_however_fast_the_scan():
    assert fed([5.0] * 200 + [500.0] * 6 + [5.0] * 100, step_s=10)[1] == []


def test_a_lasting_change_is_announced_once_unless_no_dose_changes():
    _, events = fed([20.0] * 6 + [90.0] * 6 + [1100.0] * 6 + [3000.0] * 6 + [50.0] * 6, tag="AI7")
    assert events == [
        ("raw_water", "the reading of turbidity has risen to 110 NTU", 70),
        ("raw_water", "the reading of turbidity has fallen to 5 NTU", 130),
    ]


def test_an_error_code_is_rejected_and_the_last_value_holds():
    twin, events = fed([110.0] * 3 + [65535.0] * 9)
    assert events[1:] == [("sensor_lost", "the reading of turbidity is out of range", 15)]
    assert state_at(SITE, twin, twin.time).raw_water == {"turbidity": 110}
    assert "its last value, 110 NTU" in next(raw_water_notes(SITE, twin, twin.time))
