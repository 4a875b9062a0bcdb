"""The manual's recovery from a copy of the topics, under another prefix and at other offsets."""

import pytest

from services.kafka.cluster import TOPIC_NAMES
from tests.services.kafka.rig import SEND, Rig, frame, until
from tests.services.kafka.test_cluster import verdict
from tests.services.village import TEXT, at

SITE = "/api/v1/sites/ash"
NEEDED = ("state", "twin-changelog", "memory", "audit")
CONTROL = "planning: {time_limit: 0.5 s}\ncontrol: {mode: automatic}\n"
OFF = {"action": "force", "asset": "lift", "state": "off", "until": at(7200).isoformat()}


def get(role, part):
    return role.http.get(f"{SITE}/{part}").json()


def measure(role, seconds):
    role.http.post(SEND, content=frame("ash", at(seconds), {"tower.level": 4, "well.flow": 10}))
    until(lambda: get(role, "state")["readings"].get("well.flow", {}).get("time") == stamp(seconds))


def stamp(seconds):
    return at(seconds).isoformat().replace("+00:00", "Z")


@pytest.fixture(scope="module")
def lost(real, broker, tmp_path_factory):
    """A deployment that has stopped, with an override and a mode that are not in its site file."""
    with Rig(broker.address, tmp_path_factory.mktemp("lost"), partitions=2) as rig:
        rig.add_sites(["ash"], TEXT + CONTROL)
        until((role := rig.serve()).is_ready)
        for seconds in (0, 60, 120):
            measure(role, seconds)
        for command in ({"action": "mode", "mode": "approve-first"}, OFF):
            assert role.http.post(f"{SITE}/commands", json=command).status_code == 202
        until(
            lambda: get(role, "control")["overrides"] and not role.http.get(SITE).json()["planning"]
        )
        until(lambda: rig.lag("twin", "telemetry") == rig.lag("dispatch", "memory") == 0)
        role.kill()
        yield rig


def copy(old, new, topics, with_headers=True):
    """Of a compacted topic it takes only the last record, so the offsets begin again."""
    new.files = old.files
    new.configure(PARTITIONS=2)
    assert verdict(new) == ""
    for topic in topics:
        records = old.records(topic)
        for each in records[-1:] if topic in NEEDED[:3] else records:
            headers = (each.headers() if with_headers else None) or []
            place = {"partition": each.partition(), "timestamp": each.timestamp()[1]}
            new.produce(topic, each.value(), each.key(), headers=headers, **place)


@pytest.mark.parametrize("topics", [NEEDED, TOPIC_NAMES], ids=["needed", "all"])
def test_a_copy_keeps_the_totals_the_override_the_audit_trail_and_seq(lost, rig, topics):
    def done_by_people(entries):
        return [each["action"] for each in entries if each["by"] != "clearwell"]

    copy(lost, rig, topics)
    until((role := rig.serve()).is_ready)
    control = get(role, "control")
    assert (control["mode"], control["overrides"][0]["state"]) == ("approve-first", "off")
    measure(role, 180)
    totals = rig.messages("state")[-1]["twin"]["totals"]
    assert totals["today"]["well"] == pytest.approx(0.010 * 180)
    assert role.http.post(f"{SITE}/commands", json=OFF | {"state": "on"}).status_code == 202
    until(lambda: get(role, "setpoints")[0]["value"] == 1)
    assert get(role, "setpoints")[0]["seq"] > max(s["seq"] for s in lost.messages("setpoints"))
    until(lambda: len(done_by_people(get(role, "audit"))) >= 3)
    assert done_by_people(get(role, "audit")) == ["mode", "force", "force"]
    assert not rig.messages("rejected")


def test_a_copy_without_headers_is_refused(lost, rig):
    copy(lost, rig, NEEDED, with_headers=False)
    assert rig.serve("dispatch").process.wait(120) == 2
    assert "must keep the records' headers" in rig.logs()
