"""The API over real HTTP, on a journal with no dispatcher, so that nothing happens unasked."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from types import SimpleNamespace

import httpx
import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

from dispatch.schedule import Schedule, Switch
from services.api import history_routes
from services.api.app import create_app
from services.api.server import listen
from services.dispatcher.commands import Command
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime import preview, what_if
from services.runtime.messages import BusError, Topic
from services.runtime.metrics import Metrics
from telemetry.frames import MAX_MESSAGE_BYTES
from tests.services.room import directly, publish
from tests.services.village import START, at, message, plan_of, village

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


RESTORE = {"id": "once", "action": "restore", "asset": "lift"}
OUTAGE = {"action": "outage", "asset": "lift"}


def trip(journal):
    dry = {"tower.level": 4, "lift.status": 1, "lift.flow": 0}
    journal.ingest([message(seconds, dry) for seconds in range(0, 1200, 60)])
    assert "lift" in journal.twin("village").trips


@pytest.mark.parametrize("write", ["ingest", "command"])
def test_the_retry_of_a_restore_that_failed_half_way_does_all_of_it(
    api, journal, monkeypatch, write
):
    def fail(*_):
        raise BusError("the disk is full")

    trip(journal)
    with monkeypatch.context() as patch:
        patch.setattr(journal, write, fail)
        assert api.post(f"{SITE}/commands", json=RESTORE).status_code == 503
    assert api.post(f"{SITE}/commands", json=RESTORE).status_code == 202
    assert not journal.twin("village").trips
    assert [each.action for each in journal.audit("village", None)] == ["restore"]


def test_a_pump_whose_outage_is_only_planned_can_be_restored_only_from_a_failure(api, journal):
    api.post(f"{SITE}/commands", json=OUTAGE | {"from": at(86400).isoformat()})
    early = api.post(f"{SITE}/commands", json=RESTORE | {"id": "early"})
    assert early.status_code == 409 and "has not begun" in early.text
    assert journal.audit("village", 1)[0].outcome == "refused"
    trip(journal)
    assert api.post(f"{SITE}/commands", json=RESTORE).status_code == 202
    assert not journal.twin("village").trips and journal.controller_states["village"].outages


def test_a_what_if_names_a_command_that_would_be_refused(api, journal):
    journal.ingest([message(0, {"tower.level": 4})])
    on = {"action": "force", "asset": "lift", "state": "on", "until": at(3600).isoformat()}
    for commands in ([OUTAGE, on], [{"action": "cancel", "target": "none"}]):
        assert api.post(f"{SITE}/what-if", json={"commands": commands}).status_code == 409
    assert what_if.supposing(journal, "village", [Command(action="lift", asset="lift")], 1)


def test_a_supposed_restore_lifts_a_trip_only_in_its_own_plan(journal):
    trip(journal)
    assert what_if.supposing(journal, "village", [Command(**RESTORE)], 1).all_faults == {}
    assert "lift" in what_if.supposing(journal, "village", [], 1).all_faults


@pytest.mark.parametrize(("mode", "empty"), [("advisory", []), ("approve-first", ["tower"])])
def test_a_preview_holds_a_pump_that_is_out_only_while_there_are_orders(
    journal, monkeypatch, mode, empty
):
    monkeypatch.setattr(what_if, "lower_priority", lambda _: None)
    journal.sites["village"] = village(control={"mode": "automatic"})
    journal.ingest([message(0, {"tower.level": 2})])
    journal.command("village", Command(id="out", **OUTAGE))
    change, worker = Command(action="mode", mode=mode), SimpleNamespace(run=directly)
    follows = preview.preview(journal, "village", change, worker).consequences
    assert [each.asset for each in follows.empty_tanks] == empty


def test_slow_requests_for_history_take_turns_and_hold_up_no_command(api, journal, monkeypatch):
    go_on, reading = threading.Event(), []
    monkeypatch.setattr(history_routes, "_MAX_WAITING", 1)
    monkeypatch.setattr(journal, "history", lambda *_: reading.append(1) or go_on.wait(60) * [])
    with ThreadPoolExecutor(4) as pool:
        asked = [pool.submit(api.get, f"{SITE}/history", timeout=120) for _ in range(4)]
        assert next(as_completed(asked)).result().status_code == 429
        assert api.post(f"{SITE}/commands", json={"action": "replan"}).status_code == 202
        assert len(reading) <= 2
        go_on.set()
    assert {each.result().status_code for each in asked} == {200, 429}


def test_gauges_show_an_outage_and_that_it_is_overdue(api, journal):
    api.post(f"{SITE}/commands", json=OUTAGE | {"asset": "tower", "until": at(60).isoformat()})
    labels = '{asset="tower",kind="tank",site="village"}'
    for seconds, overdue in ((0, 0), (60, 1)):
        journal.wall = at(seconds).timestamp
        lines = api.get("/metrics").text.splitlines()
        assert f"clearwell_outage_overdue{labels} {overdue}.0" in lines
    assert f"clearwell_asset_out{labels} 1.0" in lines
    assert 'clearwell_tank_out{site="village",tank="tower"} 1.0' in lines
