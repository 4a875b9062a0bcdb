import math

import pytest

from services.gateways.mqtt import read_payload
from services.gateways.readings import (
    GatewayClock,
    TagSample,
    ValueRepeater,
    frames_of,
    number,
)
from telemetry.frames import Reading

NOON = 1772452800  # 2026-03-02T12:00Z


@pytest.mark.parametrize(
    ("raw", "value"),
    [(True, 1), (3, 3), (" -2.5e1 ", -25), ("FALSE", 0)]
    + [
        (raw, None)
        for raw in (None, math.nan, math.inf, 1e16, 10**400, "1,5", "1_0", "on", [1], "")
    ],
)
def test_what_counts_as_a_number(raw, value):
    assert number(raw) == value


def test_readings_become_a_frame_for_each_source_time():
    samples = [TagSample(NOON + 1, "a", 2), TagSample(NOON, "a", 1), TagSample(NOON, "b", 0, "bad")]
    assert [(f.time.isoformat(), f.readings) for f in frames_of("village", samples)] == [
        ("2026-03-02T12:00:00+00:00", {"a": 1, "b": Reading(0, "bad")}),
        ("2026-03-02T12:00:01+00:00", {"a": 2}),
    ]


def test_an_unchanged_value_is_repeated_well_before_it_would_go_stale():
    kept = ValueRepeater({"quick": 30, "usual": 1800})
    for tag in ("quick", "usual", "remembered"):
        kept.changed(TagSample(100, tag, 1), tag != "remembered", 100, 0)
    assert kept.repeats(109, 9) == []
    assert kept.repeats(110, 10) == [TagSample(110, "quick", 1)]
    assert [each.tag for each in kept.repeats(160, 60)] == ["quick", "usual"]


def test_a_change_that_a_repeat_overtook_still_counts():
    kept = ValueRepeater({})
    kept.changed(TagSample(0, "a", 1), True, 100, 0)
    assert kept.repeats(100, 0) == [TagSample(100, "a", 1)]
    assert kept.changed(TagSample(99.5, "a", 0), True, 101, 1) == TagSample(100.001, "a", 0)


def test_one_time_from_the_future_does_not_drag_later_ones_along():
    kept = ValueRepeater({})
    kept.changed(TagSample(9e4, "a", 1), True, 100, 0)
    assert kept.changed(TagSample(101, "a", 2), True, 101, 1).time == 101


def test_the_clock_follows_the_site_but_stamps_a_live_plant_by_the_wall():
    ticks = [0]
    clock = GatewayClock(lambda: NOON + ticks[0], lambda: ticks[0])
    clock.set(NOON + 7200, asked=0)
    ticks[0] = 5
    clock.set(NOON + 7203, asked=3)  # a slow reply
    assert (clock.now(), clock.uncertainty_s, clock.stamp()) == (NOON + 7205, 2, NOON + 5)
    clock.observe(NOON + 7200)
    assert clock.stamp() == NOON + 7205
    ticks[0] = 400
    assert clock.stamp() == NOON + 400
    clock.set(NOON + 400, asked=400)
    assert clock.now() == NOON + 400


@pytest.mark.parametrize(
    ("payload", "field", "told"),
    [
        (b"3.5", None, (3.5, "good", None)),
        (b"\xef\xbb\xbftrue", None, (1, "good", None)),
        (b"null", None, (0, "bad", None)),
        (b'{"value": NaN}', None, (0, "bad", None)),
        (b'{"value": "---", "quality": "bad"}', None, (0, "bad", None)),
        (b'{"value": "2", "Quality": "Uncertain"}', None, (2, "uncertain", None)),
        (b'{"value": 2, "time": "2026-03-02T13:00:00+01:00"}', None, (2, "good", NOON)),
        (b'{"level": 2, "value": 9, "ts": 1772452800000}', "level", (2, "good", NOON)),
        (b'{"value": 2, "Timestamp": 1772452800}', None, (2, "good", NOON)),
    ],
)
def test_payloads(payload, field, told):
    assert read_payload(payload, field) == told


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"3,5", "not JSON"),
        (b"\xff\xfe", "not JSON"),
        (b"[" * 60000, "not JSON"),
        (b" " * 70000, "over 64 KiB"),
        (b"[1]", "not a number"),
        (b'{"val": 1}', "no key 'value'"),
        (b'{"value": 1, "quality": 1}', "quality 1 "),
        (b'{"value": 1, "time": "2026-03-02T12:00"}', "no offset"),
        (b'{"value": 1, "time": "noon"}', "not a time"),
        (b'{"value": 1, "time": 86400}', "not set"),
        (b'{"value": 1, "time": {}}', "not set"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_bad_payloads_say_why(payload, cause):
    with pytest.raises(ValueError, match=cause):
        read_payload(payload, None)
