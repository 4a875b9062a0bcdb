"""The API over real HTTP, on a journal with no dispatcher, so that nothing happens unasked."""

import json
import re
import threading
from contextlib import closing

import httpx
import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

from dispatch.schedule import Schedule, Switch
from services.api.app import create_app
from services.api.server import listen
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.messages import Topic
from services.runtime.metrics import Metrics
from telemetry.frames import MAX_MESSAGE_BYTES
from tests.services.room import publish
from tests.services.village import START, message, plan_of, village

SEND, SITE = "/api/v1/telemetry", "/api/v1/sites/village"
NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture
def journal(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus:
        yield EmbeddedBackend([village(name=NAME)], bus, START.timestamp)


@pytest.fixture
def api(journal):
    app = create_app(journal, Metrics(journal), lambda: server.should_exit)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off"))
    with listen(0) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread.start()
        with httpx.Client(base_url=url, trust_env=False, timeout=30) as client:
            yield client
        server.should_exit = True
        thread.join()


def publish_one(journal):
    schedule = Schedule({"lift": [Switch(0, 0), Switch(7200, 1)]})
    publish(journal, journal.due("village"), plan_of(0, schedule), "advice")


def test_a_frame_shows_in_the_state_and_its_plan_follows(api, journal):
    assert api.get(f"{SITE}/state").json()["tanks"]["tower"]["quality"] == "missing"
    assert api.get(f"{SITE}/plan").status_code == api.get(f"{SITE}x/state").status_code == 404
    reply = api.post(SEND, content=message(0, {"tower.level": 4.5, "lift.flow": 20, "x": 1}))
    assert reply.status_code == 202
    assert reply.json() == {"accepted": 1, "rejected": [], "unknown_tags": ["x"]}
    state = api.get(f"{SITE}/state").json()
    assert (state["tanks"]["tower"]["level_m"], state["tanks"]["tower"]["quality"]) == (4.5, "good")
    assert (state["readings"]["lift.flow"]["value"], state["unknown_tags"]) == (20, ["x"])
    assert state["pumps"]["lift"]["reason"] == "has never been read"
    assert api.get(SITE).json()["planning"]
    publish_one(journal)
    (brief,) = api.get("/api/v1/sites").json()
    assert not brief["planning"] and brief["plan"]["id"] == api.get(f"{SITE}/plan").json()["id"]
    assert [(s["seq"], s["kind"]) for s in api.get(f"{SITE}/setpoints").json()] == [
        (1, "advice"),
        (2, "advice"),
    ]


def test_each_message_of_a_list_ends_in_the_state_or_among_the_rejected(api, journal):
    good, future = message(0, {"tower.level": 3}), message(10**7, {"tower.level": 1})
    reply = api.post(SEND, content=b'[%s, "junk", %s]' % (good, future))
    assert (reply.status_code, reply.json()["accepted"]) == (422, 1)
    assert [each["index"] for each in reply.json()["rejected"]] == [1, 2]
    assert journal.bus.newest(Topic.TELEMETRY, count=9) == [good]
    rejected = api.get("/api/v1/rejected").json()
    assert [each["message"] for each in rejected] == ['"junk"', future.decode()]
    assert api.get(f"{SITE}/state").json()["tanks"]["tower"]["level_m"] == 3


def test_what_cannot_be_stored_is_not_acknowledged_and_does_not_count(api, journal):
    journal.bus._db.execute("PRAGMA query_only = ON")
    assert api.post(SEND, content=message(0, {"tower.level": 3})).status_code == 503
    assert api.post(f"{SITE}/commands", json={"action": "replan"}).status_code == 503
    assert (api.get("/readyz").status_code, api.get("/healthz").status_code) == (503, 200)
    assert api.get(f"{SITE}/state").json()["tanks"]["tower"]["level_m"] is None
    journal.bus._db.execute("PRAGMA query_only = OFF")
    assert api.post(SEND, content=message(0, {"tower.level": 3})).is_success
    assert api.get("/readyz").is_success


def test_a_command_is_stored_and_makes_a_plan_due(api, journal):
    api.post(SEND, content=message(0, {"tower.level": 4}))
    publish_one(journal)
    assert api.post(f"{SITE}/commands", json={"action": "dance"}).status_code == 422
    misspelt = api.post(f"{SITE}/commands", json={"action": "restore", "asset": "lfit"})
    assert misspelt.status_code == 422 and "'lfit'" in misspelt.json()["detail"]
    assert journal.due("village") is None
    command = api.post(f"{SITE}/commands", json={"action": "replan"}).json()
    assert json.loads(journal.bus.newest(Topic.COMMANDS)[0]) == command and command["id"]
    assert (
        "operator" in EmbeddedBackend([village()], journal.bus, journal.wall).due("village").cause
    )


def test_foreign_pages_and_large_bodies_are_refused(api, journal):
    body = message(0, {"tower.level": 4})
    assert api.get(f"{SITE}/state", headers={"Host": "localhost.example"}).status_code == 403
    for header in ({"Origin": "http://a.example"}, {"Sec-Fetch-Site": "cross-site"}):
        assert api.post(SEND, content=body, headers=header).status_code == 403
    assert api.post(SEND, content=iter([body, b" " * MAX_MESSAGE_BYTES])).status_code == 413
    assert "over 20,000 frames" in api.post(SEND, json=[{}] * 30_000).json()["detail"]
    assert not journal.snapshots
    assert api.post(SEND, content=body, headers={"Origin": str(api.base_url)}).is_success


def test_events_bring_the_state_and_then_the_plan(api, journal):
    with api.stream("GET", f"{SITE}/events") as reply:
        lines = reply.iter_lines()
        assert next(lines) == "event: state"
        journal.ingest([message(0, {"tower.level": 4})])
        publish_one(journal)
        assert "event: plan" in lines
        assert json.loads(next(lines).removeprefix("data: "))["status"] == "verified"


def test_metrics_take_no_label_from_a_message(api, journal):
    api.post(SEND, content=message(0, {"tower.level": 4.5, "stranger": 1}))
    api.post(SEND, content=message(0, {}).replace(b"village", b"stranger"))
    publish_one(journal)
    text = api.get("/metrics").text
    values = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert "stranger" not in text and all(key[0].startswith("clearwell_") for key in values)
    assert values["clearwell_tank_level_meters", "village", "tower"] == 4.5
    assert values["clearwell_plan_status", "village", "verified"] == 1
    assert values["clearwell_rejected_total",] == values["clearwell_readings_total", "village"] == 1


def test_openapi_describes_the_real_bodies(api):
    reply = api.get("/openapi.json")
    schemas = reply.json()["components"]["schemas"]
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', reply.text)) <= set(schemas)
    assert "Frame" in json.dumps(reply.json()["paths"][SEND]["post"]["requestBody"])
    assert set(schemas["SiteState"]["properties"]) == set(api.get(f"{SITE}/state").json())


def test_restore_makes_the_twin_believe_a_level_that_it_had_ruled_out(api):
    def tower():
        tank = api.get(f"{SITE}/state").json()["tanks"]["tower"]
        return round(tank["level_m"]), tank["source"], tank["is_ruled_out"]

    for seconds, level in enumerate([2, 7, 7, 7, 7]):
        api.post(SEND, content=message(seconds, {"tower.level": level, "lift.status": 0}))
    assert tower() == (2, "estimated", True)
    api.post(f"{SITE}/commands", json={"action": "restore", "asset": "tower"}).raise_for_status()
    assert tower() == (7, "measured", False)
    api.post(SEND, content=message(600, {"tower.level": 6.95}))
    assert tower() == (7, "measured", False)
