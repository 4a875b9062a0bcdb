"""The console's actions over real HTTP, on the embedded host with its real dispatcher."""

import csv
import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import psutil
import pytest

from services.api.server import listen
from services.embedded.host import running
from services.runtime import what_if
from tests.services.kafka.rig import until
from tests.services.village import at, message, village

pytestmark = pytest.mark.xdist_group("control routes")
SOON = at(7200).isoformat()
OFF = {"action": "force", "asset": "lift", "state": "off", "until": SOON}


@contextmanager
def serving(folder, mode):
    site = village(control={"mode": mode}, planning={"time_limit": "30 s"})
    with running([site], {}, folder, listen(0)) as service:
        url = f"{service.url}/api/v1/sites/village"
        with httpx.Client(base_url=url, trust_env=False, timeout=120) as api:
            api.post(f"{service.url}/api/v1/telemetry", content=message(0, {"tower.level": 4}))
            api.settle = lambda: until(lambda: not api.get(url).json()["planning"])
            yield api


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("state"), "advisory") as api:
        api.settle()
        yield api


def test_approval_and_overrides_survive_restarts_and_a_lowered_file_wins(tmp_path):
    with serving(tmp_path, "approve-first") as api:
        api.settle()
        old = api.get("proposal").json()["id"]
        forced = api.post("commands", json=OFF | {"by": "someone else", "refused": "x"}).json()
        assert (forced["by"], forced["refused"]) == ("local", "")
        assert api.get("setpoints").json()[0]["action"] == "run"
        api.settle()
        late = api.post("commands", json={"action": "approve", "plan": old})
        assert late.status_code == 409 and "superseded" in late.json()["detail"]
        new, beat = api.get("control").json()["proposal"]["id"], api.get("heartbeat").json()["beat"]

    with serving(tmp_path, "approve-first") as api:
        assert api.get("control").json()["overrides"][0]["state"] == "off"
        for _ in range(2):
            approval = {"action": "approve", "plan": new, "id": "once"}
            assert api.post("commands", json=approval).status_code == 202
        api.settle()
        assert api.get("plan").json()["id"] == new and api.get("proposal").status_code == 404
        until(lambda: api.get("heartbeat").json()["beat"] > beat)

    with serving(tmp_path, "advisory") as api:
        until(lambda: api.get("setpoints").json()[-1]["kind"] == "advice")
        first = api.get("setpoints").json()[0]
        assert (first["kind"], first["action"]) == ("order", "release")
        trail = [(each["by"], each["action"], each["outcome"]) for each in api.get("audit").json()]
        assert [each[1:] for each in trail if each[0] == "local"] == [
            ("force", "done"),
            ("approve", "refused"),
            ("approve", "done"),
        ]
        assert trail[-2:] == [("clearwell", "order", "done"), ("clearwell", "mode", "done")]


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (OFF | {"asset": "lfit"}, "did you mean 'lift'"),
        (OFF | {"asset": "tower"}, "no pump 'tower'"),
        (OFF | {"until": "2026-03-01T00:00:00Z"}, "in the past"),
        (OFF | {"until": "0001-01-01T00:00:00+14:00"}, "until"),
        (OFF | {"until": "9999-12-31T23:59:59-14:00"}, "until"),
        (OFF | {"until": "2027-03-02T00:00:00Z"}, "more than 90 days"),
        (OFF | {"until": "2026-03-02T02:00:00"}, "timezone"),
        (OFF | {"until": None}, "needs `until`"),
        (OFF | {"state": "on", "running": 2}, "has 1 pump"),
        (OFF | {"state": "on", "running": 0}, "must be 1"),
        (OFF | {"level_m": 0}, "takes no `level_m`"),
        ({"action": "reserve", "asset": "tower", "level_m": 8}, "from 0 m to below 8 m"),
        ({"action": "mode", "mode": "approve-first"}, "no mode above advisory"),
        ({"action": "approve"}, "needs `plan`"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(command, said, api):
    reply = api.post("commands", json=command)
    assert reply.status_code == 422 and said in reply.json()["detail"]
    assert api.get("control").json()["overrides"] == []


def test_a_reserve_shows_in_the_state_and_its_note_stays_text_in_a_spreadsheet(api):
    note = '=HYPERLINK("x"),\nnäh'
    api.post("commands", json={"action": "reserve", "asset": "tower", "level_m": 2, "note": note})
    assert api.get("state").json()["tanks"]["tower"]["reserve_level_m"] == 2
    api.post("commands", json={"action": "lift", "asset": "tower"})
    assert api.post("commands", json={"action": "lift", "asset": "tower"}).status_code == 409

    rows = list(csv.DictReader(io.StringIO(api.get("audit.csv").content.decode("utf-8-sig"))))
    assert [(row["action"], row["note"]) for row in rows][:2] == [
        ("reserve", f"'{note}"),
        ("lift", ""),
    ]
    assert [each["outcome"] for each in api.get("audit?limit=2").json()] == ["done", "refused"]
    assert len(api.get("audit?since=2026-03-02T01:00:00+01:00").json()) == 3
    assert api.get("audit", params={"since": SOON}).json() == []
    assert api.get("audit?since=today").status_code == api.get("audit?limit=0").status_code == 422


def test_the_stream_brings_control_and_the_heartbeat(api):
    until(lambda: api.get("heartbeat").json()["alive"])
    with api.stream("GET", "events") as reply:
        lines = reply.iter_lines()
        for name, key, value in (("control", "mode", "advisory"), ("heartbeat", "alive", True)):
            assert f"event: {name}" in lines
            assert json.loads(next(lines).removeprefix("data: "))[key] == value


def test_a_what_if_changes_nothing_comes_one_at_a_time_and_leaves_no_process(api, monkeypatch):
    solve, begun, go = what_if.solve, threading.Event(), threading.Event()
    monkeypatch.setattr(what_if, "solve", lambda *a: begun.set() or (go.wait(60) and solve(*a)))
    api.settle()
    before = [api.get(part).json() for part in ("plan", "setpoints", "control", "audit")]
    children = set(psutil.Process().children())
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(api.post, "what-if", json={"commands": [OFF], "demand_factor": 1.5})
        assert begun.wait(60) and api.post("what-if", json={}).status_code == 429
        go.set()
        plan = asked.result().json()
    assert plan["outcome"]["demand_m3"]["homes"] == pytest.approx(1.5 * 864)
    assert plan["schedule"]["switches"]["lift"][0]["running"] == 0
    assert before == [api.get(part).json() for part in ("plan", "setpoints", "control", "audit")]
    assert set(psutil.Process().children()) <= children
    for bad in ([{"action": "replan"}], [OFF | {"asset": "x"}]):
        assert api.post("what-if", json={"commands": bad}).status_code == 422
