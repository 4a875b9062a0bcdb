"""What both hosts must do alike, and what only the Kafka host has to get right."""

import json
import random
import shutil
import signal
import subprocess
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import jsonschema
import msgspec
import pytest

from dispatch.site.load import load_site
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.asyncapi import asyncapi
from services.runtime.messages import Topic
from tests.services.kafka.rig import NAMES, SEND, Rig, Role, check_setpoints, frame, until
from tests.services.village import at

pytestmark = pytest.mark.xdist_group("kafka hosts")
SITES = [*NAMES, "hazel", "larch", "willow", "yew", "zelkova"]


@contextmanager
def started(rig, role):
    with rig:
        until(role.is_ready)
        yield role
        role.process.send_signal(signal.SIGTERM)
        assert role.process.wait(60) == 0
        assert "Traceback" not in role.log.read_text()


@pytest.fixture(scope="module")
def shared(broker, tmp_path_factory):
    rig = Rig(broker.address, tmp_path_factory.mktemp("kafka"))
    rig.add_sites(SITES)
    with started(rig, rig.serve()):
        yield rig


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    rig = Rig("", tmp_path_factory.mktemp("embedded"))
    rig.add_sites(SITES)
    rig.roles.append(Role([*rig.files, "--state", rig.folder], None, rig.folder / "log"))
    with started(rig, rig.roles[0]):
        yield rig


@pytest.fixture(params=["embedded", "shared"], ids=["embedded", "kafka"])
def api(request):
    return request.getfixturevalue(request.param).roles[0].http


def settled(api, site):
    path = f"/api/v1/sites/{site}"
    until(lambda: (brief := api.get(path).json())["plan"] and not brief["planning"])
    return [api.get(f"{path}/{part}").json() for part in ("state", "plan", "setpoints")]


def test_the_day_so_far_is_shown_and_the_plan_explained(api):
    for seconds in (0, 900, 1800):
        readings = {"tower.level": 4 + seconds / 1e4, "lift.status": 1}
        api.post(SEND, content=frame("larch", at(seconds), readings))
    path = "/api/v1/sites/larch"
    until(lambda: api.get(f"{path}/today").json()["cost"] == 0.5)  # 5 kWh at 0.1
    assert api.get(f"{path}/trend").json()["levels_m"] == {"tower": [4.0, 4.09, 4.18]}
    assert api.get(f"{path}/why").json()["switches"][0]["asset"] == "lift"


def test_days_that_came_in_one_request_are_all_in_the_history(api):
    readings = {"tower.level": 4, "lift.status": 1, "lift.power": 10}
    for days in ([0], range(1, 3 * 96 + 2)):
        frames = [
            json.loads(frame("hazel", at(900 * n), readings | {"tower.level": 4 + n % 2 / 10}))
            for n in days
        ]
        api.post(SEND, json=frames).raise_for_status()
    path = "/api/v1/sites/hazel"
    days = until(lambda: len(d := api.get(f"{path}/savings").json()["days"]) == 4 and d)
    assert [day["energy_kwh"] for day in days] == [240, 240, 240, 2.5]
    first = api.get(f"{path}/history", params={"from": "2026-03-02", "until": "2026-03-03"}).json()
    assert first["levels_m"]["tower"] == [4, 4.1] * 48 + [4]


def test_a_frame_brings_a_plan_and_a_command_brings_one_more(api):
    reply = api.post(SEND, content=frame("ash", at(0), {"tower.level": 4.5, "x": 1}))
    assert (reply.status_code, reply.json()["unknown_tags"]) == (202, ["x"])
    state, plan, setpoints = settled(api, "ash")
    assert (state["tanks"]["tower"]["level_m"], state["unknown_tags"]) == (4.5, ["x"])
    assert (plan["status"], setpoints[0]["seq"], setpoints[0]["plan"]) == (
        "verified",
        1,
        plan["id"],
    )
    for _ in range(2):
        command = {"action": "replan", "id": "once"}
        assert api.post("/api/v1/sites/ash/commands", json=command).status_code == 202
        _, again, later = settled(api, "ash")
        assert again["id"].endswith("-2") and later[0]["seq"] == setpoints[-1]["seq"] + 1


def test_restore_makes_the_twin_believe_a_level_that_it_had_ruled_out(api):
    def tower():
        tank = api.get("/api/v1/sites/willow/state").json()["tanks"]["tower"]
        return round(tank["level_m"]), tank["is_ruled_out"]

    for seconds, level in enumerate([2, 7, 7, 7, 7]):
        api.post(SEND, content=frame("willow", at(seconds), {"tower.level": level}))
    settled(api, "willow")
    assert tower() == (2, True)
    api.post("/api/v1/sites/willow/commands", json={"action": "restore", "asset": "tower"})
    until(lambda: tower() == (7, False))


def test_new_prices_bring_a_plan_that_uses_them(api):
    api.post(SEND, content=frame("birch", at(0), {"tower.level": 4}))
    _, before, _ = settled(api, "birch")
    prices = [{"from": at(0).isoformat(), "until": at(2 * 86400).isoformat(), "per_kwh": 10}]
    assert api.post("/api/v1/sites/birch/prices", json={"prices": []}).status_code == 422
    assert api.post("/api/v1/sites/birch/prices", json={"prices": prices}).status_code == 202
    _, after, _ = settled(api, "birch")
    # Twelve hours at 10 kW, give or take what the tank holds.
    assert after["cost"] > 1000 > before["cost"] and after["causes"][0]["kind"] == "prices"


def test_bad_frames_are_refused_and_kept_with_their_reasons(api):
    now = datetime.now(UTC)
    good, early = (frame("cedar", now + timedelta(days=n), {"tower.level": 3 + n}) for n in (0, 2))
    reply = api.post(SEND, content=f'[{good}, "junk", {early}]')
    assert (reply.status_code, reply.json()["accepted"]) == (422, 1)
    assert [each["index"] for each in reply.json()["rejected"]] == [1, 2]
    until(lambda: {'"junk"', early} <= {r["message"] for r in api.get("/api/v1/rejected").json()})
    assert settled(api, "cedar")[0]["tanks"]["tower"]["level_m"] == 3


def test_the_same_frames_give_the_same_twin(shared, tmp_path):
    chance, frames = random.Random(4), []
    for n in range(300):
        readings = {"tower.level": 4 + chance.gauss(0, 0.01), "well.flow": chance.uniform(0, 20)}
        readings |= {"lift.status": n // 40 % 2}
        late = chance.choice([0, 0, 0, 200])
        frames += [frame("elm", at(60 * n - late), readings)] * chance.choice([1, 1, 2])
    assert shared.roles[0].http.post(SEND, content=f"[{','.join(frames)}]").status_code == 202
    settled(shared.roles[0].http, "elm")
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([load_site(shared.folder / "elm.yaml")], bus)
        journal.ingest([each.encode() for each in frames])
    ours = json.loads(msgspec.json.encode(journal.snapshots["elm"].twin))
    assert shared.messages("state", "elm")[-1]["twin"] == ours
    until(lambda: shared.messages("twin-changelog", "elm")[-1]["twin"] == ours)


def test_frames_and_commands_may_come_on_any_partition_and_garbage_stops_nothing(shared):
    api, junk = shared.roles[0].http, [b"\xff\x00", b"[" * 5000, None, frame("no", at(0), {})]
    for number, value in enumerate(junk):
        shared.produce("telemetry", value, partition=number)
        shared.produce("commands", value, "fir", partition=number)
        shared.produce("telemetry", frame("fir", at(number), {f"tag{number}": 1}), partition=number)
    shared.produce("telemetry", frame("fir", at(9), {"tower.level": 4}))
    tags = [f"tag{number}" for number in range(4)]
    until(lambda: api.get("/api/v1/sites/fir/state").json()["unknown_tags"] == tags)
    for number in range(4):
        command = json.dumps({"action": "replan", "id": str(number)})
        shared.produce("commands", command, "fir", partition=number)
    until(lambda: sorted(shared.messages("memory", "fir")[-1]["commands"]) == list("0123"))
    reasons = [each["reason"] for each in shared.messages("rejected")]
    assert sum("commands topic" in each for each in reasons) == 4
    assert sum(each.startswith(("not JSON", "unknown site 'no'")) for each in reasons) >= 3


def test_every_client_puts_a_site_on_one_partition_and_the_schemas_hold(shared):
    api = shared.roles[0].http
    api.post(SEND, content=frame("oak", at(0), {"tower.level": 4}))
    shared.produce("telemetry", frame("oak", at(1), {"tower.level": 4}), "oak")
    api.post(SEND, content=frame("oak", at(60), {"tower.level": {"value": 0, "quality": "bad"}}))
    api.post(SEND, content=frame("oak", at(10**9), {}))
    api.post("/api/v1/sites/oak/commands", json={"action": "replan"})
    api.post(SEND, content=frame("oak", at(4 * 3600), {"tower.level": 4}))  # it closes a count
    document, partitions = asyncapi(), set()
    for topic in Topic:
        records = until(lambda: [r for r in shared.records(topic) if r.key() == b"oak"])  # noqa: B023
        partitions |= {record.partition() for record in records}
        schema = document["channels"][topic]["messages"][topic]["payload"]
        jsonschema.validate(
            json.loads(records[-1].value()), document | schema, jsonschema.Draft7Validator
        )
    assert len(partitions) == 1


@pytest.mark.skipif(not shutil.which("kcat"), reason="needs kcat")
def test_kcat_can_send_a_frame_and_read_its_setpoints(shared):
    def kcat(topic, *options, sent=None):
        command = ["kcat", "-q", "-b", shared.address, "-t", f"{shared.prefix}.{topic}", *options]
        return subprocess.run(
            command, input=sent, text=True, capture_output=True, timeout=60
        ).stdout

    options = "-P", "-k", "yew", "-X", "partitioner=murmur2_random", "-z", "lz4"
    kcat("telemetry", *options, sent=frame("yew", at(0), {"tower.level": 4}))
    _, _, setpoints = settled(shared.roles[0].http, "yew")

    def heard():
        return check_setpoints(map(json.loads, kcat("setpoints", "-C", "-e").splitlines()))

    until(lambda: list(heard().get("yew", {}).values()) == setpoints)
    assert len([each for each in shared.records("telemetry") if each.key() == b"yew"]) == 1


def test_the_simulated_plant_closes_the_loop_through_the_topics(shared):
    command = [*shared.roles[0].process.args[:3], "simulate", shared.folder / "zelkova.yaml"]
    command += ["--kafka", shared.address, "--hours", "1.2", "--speed", "1e6", "--json"]
    played = json.loads(subprocess.check_output(command, env=shared.environment, timeout=180))
    state, plan, _ = settled(shared.roles[0].http, "zelkova")
    assert played["plans"] >= 2 and plan["status"] == "verified"
    level = played["levels_m"]["tower"]
    assert state["tanks"]["tower"]["level_m"] == pytest.approx(level, abs=0.1)


def test_it_listens_on_its_one_port_only(shared):
    (role,) = shared.roles
    sockets = [each for process in role.family() for each in process.net_connections("inet")]
    listening = [tuple(each.laddr) for each in sockets if each.status == "LISTEN"]
    assert listening == [("127.0.0.1", role.http.base_url.port)]
    assert role.metric("partitions", role="twin") == role.metric("partitions", role="dispatch") == 4
