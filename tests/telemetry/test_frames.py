import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from telemetry.frames import MOST_BYTES, FrameError, Reading, read_frame, split

GOOD = {"v": 1, "site": "net1", "time": "2026-12-18T08:00:00+01:00", "readings": {"2.level": 36.2}}


def written(**changes):
    return json.dumps(GOOD | changes).encode()


def test_numbers_flags_and_qualities_are_read():
    readings = {
        "2.level": 36.2,
        "9.status": True,
        "10.flow": {"value": 117, "quality": "uncertain"},
    }
    frame = read_frame(written(readings=readings), ["net1"])
    assert frame.time.timestamp() == 1797577200
    assert frame.readings == {"2.level": 36.2, "9.status": 1, "10.flow": Reading(117, "uncertain")}


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (written(v=2, readings=[]), "version 2"),
        (written(site="other"), "unknown site 'other'"),
        (written(time="2026-12-18T07:00:00"), "no offset"),
        (written(time="1970-01-01T00:00:05Z"), "not set"),
        (written(time="9999-12-31T23:59:59-23:00"), "not set"),
        (written(readings={"2.level": float("nan")}), "not a finite number"),
        (written(readings={"2.level": {"value": float("-inf")}}), "not a finite number"),
        (written().replace(b"36.2", b"1e999"), "out of range"),
        (written(readings={"2.level": 3.4e38}), "beyond any instrument"),
        (written(readings={"2.level": "36.2"}), "'2.level'.*got `str`"),
        (written(readings={"2.level": None}), "got `null`"),
        (written(readings={"2.level": {"value": 1, "qualty": "bad"}}), "qualty"),
        (written().replace(b"net1", b"\xff\xfe"), "not JSON"),
        (b"", "not JSON"),
        (b"[" * 100_000, "not"),
        (written() + b" " * MOST_BYTES, "over 8 MiB"),
    ],
    ids=range(16),
)
def test_a_bad_message_is_refused_with_its_reason(message, reason):
    (only,) = split(message)
    with pytest.raises(FrameError, match=reason):
        read_frame(only, ["net1"])


def test_a_byte_order_mark_is_passed_over():
    mark = b"\xef\xbb\xbf"
    assert split(mark + b"[" + written() + b"]") == [written()]
    assert read_frame(mark + written(), ["net1"]).site == "net1"


def test_each_message_of_a_list_stands_alone():
    assert split(b"[" + written() + b', 7, {"x": []}]') == [written(), b"7", b'{"x": []}']


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, len(written()) - 1), st.binary(max_size=4))
def test_a_damaged_message_is_read_or_refused_and_nothing_else(place, damage):
    for each in split(written()[:place] + damage + written()[place + 1 :]):
        try:
            assert read_frame(each, ["net1"]).site == "net1"
        except FrameError as error:
            assert str(error)
