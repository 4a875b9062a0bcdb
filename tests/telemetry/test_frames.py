import json
import tracemalloc

import msgspec
import pytest

from telemetry.frames import MAX_FRAMES, MAX_MESSAGE_BYTES, FrameError, Reading, read_frame, split
from telemetry.twin import Twin, fold
from tests.services.village import village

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
        (written().decode().encode("utf-16"), "in UTF-16"),
        (written(readings={"2.level": {"value": 1, "qualty": "bad"}}), "qualty"),
        (written().replace(b"net1", b"\xff\xfe"), "not JSON"),
        (b"", "not JSON"),
        (b"[" * 100_000, "not"),
        (written() + b" " * MAX_MESSAGE_BYTES, "over 8 MiB"),
    ],
    ids=range(16),
)
def test_a_bad_message_is_refused_with_its_reason(message, reason):
    (only,) = split(message)
    with pytest.raises(FrameError, match=reason):
        read_frame(only, ["net1"])


def test_null_is_a_bad_reading_and_spoils_nothing_else():
    site, twin, raised = village(), None, []
    sent = [None, 4.0, None, {"value": None, "quality": "good"}, 4.01]
    expected = [None, (4, "good"), (4, "bad"), (4, "bad"), (4.01, "good")]
    for minute, (level, held) in enumerate(zip(sent, expected, strict=True)):
        readings = {"tower.level": level, "lift.flow": minute}
        message = written(site=site.id, time=f"2026-12-18T07:0{minute}:00Z", readings=readings)
        twin, triggers = fold(site, twin, read_frame(message, [site.id]))
        twin = msgspec.json.decode(msgspec.json.encode(twin), type=Twin)
        value = twin.values.get("tower.level")
        assert (value and (value.value, value.quality)) == held
        assert twin.values["lift.flow"].value == pytest.approx(minute / 1000)
        raised += [minute for _ in triggers]
    assert raised == [2, 4]  # lost, and back


def test_a_byte_order_mark_is_passed_over():
    mark = b"\xef\xbb\xbf"
    assert split(mark + b"[" + written() + b"]") == [written()]
    assert read_frame(mark + written(), ["net1"]).site == "net1"


def test_each_message_of_a_list_stands_alone():
    assert split(b"[" + written() + b', 7, {"x": []}]') == [written(), b"7", b'{"x": []}']


def test_a_list_of_millions_is_not_held_in_memory():
    body = b"[" + b"1," * 4_000_000 + b"1]"
    tracemalloc.start()
    batch, peak = split(body), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch == [b"1"] * (MAX_FRAMES + 1)
    assert peak < 20e6


def test_a_list_with_many_commas_is_split_like_any_other():
    messages = [written(), b"null"] * (MAX_FRAMES // 2)
    body = b"[" + b",".join(messages) + b"]"
    assert split(body) == messages
    assert split(body[:-1]) == [body[:-1]]
    assert split(b'{"x": ' + body + b"}") == [b'{"x": ' + body + b"}"]
