"""Approval, overrides, the heartbeat and the audit trail, across processes."""

import json

import pytest

from tests.services.kafka.rig import SEND, check_setpoints, frame, until
from tests.services.village import TEXT, at

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("kafka authority")]
SITE = "/api/v1/sites/ash"
CONTROL = "planning: {time_limit: 0.5 s}\ncontrol: {mode: approve-first, heartbeat_lasts: 4 s}\n"
OFF = {"action": "force", "asset": "lift", "state": "off", "until": at(7200).isoformat()}


def test_authority_holds_across_processes_and_the_death_of_a_dispatcher(rig):
    rig.add_sites(["ash"], TEXT + CONTROL)
    front, dispatcher = rig.serve("api", "twin"), rig.serve("dispatch")
    until(lambda: front.is_ready() and dispatcher.is_ready())
    api = front.http

    def get(part):
        return api.get(f"{SITE}/{part}").json()

    def send(**command):
        return api.post(f"{SITE}/commands", json=command).status_code

    def offered(other_than=None):
        return until(lambda: (p := get("control")["proposal"]) and p["id"] != other_than and p)[
            "id"
        ]

    def produce(command):
        rig.produce("commands", json.dumps(command), "ash")

    api.post(SEND, content=frame("ash", at(0), {"tower.level": 4}))
    first = offered()
    assert send(action="replan") == 202
    second = offered(other_than=first)
    assert send(action="approve", plan=first) == 409
    produce({"action": "approve", "plan": first, "by": "scada"})  # the dispatcher has the last word
    produce(OFF | {"until": at(-60).isoformat()})
    produce(OFF | {"asset": "lfit"})
    reasons = until(lambda: len(found := rig.messages("rejected")) == 2 and json.dumps(found))
    assert "in the past" in reasons and "no pump 'lfit'" in reasons
    assert {each["action"] for each in rig.messages("setpoints")} == {"release"}
    assert [dispatcher.metric("rejections_total", reason=r) for r in ("time", "value")] == [1, 1]

    assert send(action="approve", plan=second) == 202
    until(lambda: get("plan")["id"] == second)
    assert send(**OFF) == 202
    until(lambda: get("setpoints")[0]["value"] == 0 and get("heartbeat")["alive"])

    dispatcher.kill()
    beat = until(lambda: not (last := get("heartbeat"))["alive"] and last)["beat"]
    # These wait in the topic, and the next owner reads them at one go.
    for state in ("on", "off", "on", "out"):
        produce(OFF | {"state": state})
    assert send(action="reserve", asset="tower", level_m=1.0) == 202
    rig.serve("dispatch")
    until(lambda: (last := get("heartbeat"))["alive"] and last["beat"] > beat)
    until(lambda: get("control")["reserves"] and get("control")["proposal"])
    assert [each["state"] for each in get("control")["overrides"]] == ["out"]

    seq = get("heartbeat")["seq"]
    until(lambda: len(check_setpoints(rig.messages("setpoints"))["ash"]) >= seq)
    trail = until(lambda: (found := get("audit"))[-1]["action"] == "propose" and found)
    assert [each["number"] for each in trail] == list(range(1, len(trail) + 1))
    assert [(e["by"], e["action"], e["outcome"]) for e in trail if e["by"] != "clearwell"] == [
        ("local", "replan", "done"),
        ("local", "approve", "refused"),
        ("scada", "approve", "refused"),
        ("kafka", "force", "refused"),
        ("local", "approve", "done"),
        ("local", "force", "done"),
        *[("kafka", "force", "done")] * 4,
        ("local", "reserve", "done"),
    ]
    assert api.post(f"{SITE}/what-if", json={}).json()["status"] == "verified"
    assert "Traceback" not in rig.logs()


def test_an_override_outlives_kill_9_and_old_entries_are_fetched_from_the_broker(rig):
    rig.add_sites(["ash"], TEXT + CONTROL)
    service = rig.serve("api", "dispatch")
    until(service.is_ready)
    far = service.http.get(f"{SITE}/heartbeat").json()["time"][:10] + "T23:59:59-12:00"
    assert service.http.post(f"{SITE}/commands", json=OFF | {"until": far}).status_code == 202
    until(lambda: len(rig.messages("audit")) == 2)
    service.kill()
    home = rig.records("memory")[-1].partition()
    for _ in range(1000):  # of a site that shares the partition
        rig.produce("audit", "{}", "other", wait=False, partition=home)
    rig.flush()

    api = rig.serve("api", "dispatch").http
    until(lambda: api.get("/readyz").is_success and api.get(f"{SITE}/heartbeat").json()["alive"])
    assert api.get(f"{SITE}/control").json()["overrides"][0]["state"] == "off"
    order = api.get(f"{SITE}/setpoints").json()[0]
    assert (order["kind"], order["action"], order["value"]) == ("order", "run", 0)
    assert [each["action"] for each in api.get(f"{SITE}/audit").json()] == ["mode", "force"]
