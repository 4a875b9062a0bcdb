"""What each release stored must open whole, and what it offered must still be there."""

import json
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import httpx
import msgspec
import pytest

from dispatch.site.load import load_site
from services.api.server import listen
from services.api.tokens import Caller, Tokens
from services.cli.app import run
from services.embedded import host as embedded
from services.gateways.buffer import ReadingBuffer
from services.gateways.health import Health
from services.gateways.orders import open_state_file
from services.runtime.asyncapi import TOPICS
from services.runtime.messages import Topic
from tests.releases.interface import promises
from tests.releases.record import SITE, WAITING, reopened

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda each: each.name)


def recorded(release):
    return json.loads((release / "recorded.json").read_text("utf-8"))


def assert_holds(new, old, place=""):
    """Keys may have been added, and nothing else changed."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{place}.{key} is gone"
            assert_holds(new[key], old[key], f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for number, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{place}[{number}]")
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), place


def test_its_site_files_mean_the_same(release):
    sites = {path.name: load_site(path) for path in (release / "sites").iterdir()}
    assert sites["village.yaml"].pumps["borehole"].min_run == 1800
    assert sites["village.yaml"].control.mode == "automatic"
    assert sites["riverside.yaml"].planning.min_pressure == {"Orchard": 25}
    assert sites["hillside.yaml"].tanks["centre"].reserve == 0.3
    assert sites["operation.yaml"].drought and sites["case-22.yaml"].rota
    assert sites["gateways.yaml"].gateways.opcua and sites["gateways.yaml"].gateways.mqtt
    if release.name != "v1":
        more = sites["more-keys.yaml"]
        assert (more.language, more.units, more.names) == ("pt", "us", {"tower": "Caixa alta"})
        assert more.local_control["borehole"].at(0).on_below == 5
        assert more.gateways.modbus and more.gateways.sql and more.gateways.folder
        assert sites["terraces.yaml"].network and sites["terraces.yaml"].rota


def test_its_messages_are_read_whole(release):
    files = {Topic(path.stem): path for path in (release / "messages").iterdir()}
    assert len(files) >= 10
    for topic, path in files.items():
        for line in path.read_bytes().splitlines():
            again = msgspec.json.encode(msgspec.json.decode(line, type=TOPICS[topic][0]))
            assert_holds(json.loads(again), json.loads(line), topic)


def test_its_state_folder_gives_the_same_answers(release, tmp_path):
    then = recorded(release)
    with reopened(release, tmp_path / "state", then["wall"]) as http:
        for part, reply in then["replies"].items():
            assert_holds(http.get(SITE + part).json(), reply, part)


def test_a_service_goes_on_from_a_backup_of_its_state_folder(release, tmp_path):
    state, restored = shutil.copytree(release / "state", tmp_path / "state"), tmp_path / "restored"
    assert run(["backup", str(tmp_path / "backup"), "--state", str(state)]) == 0
    assert run(["restore", str(tmp_path / "backup"), "--state", str(restored)]) == 0
    site, replies = load_site(release / "sites/village.yaml"), recorded(release)["replies"]
    for folder in (state, restored):
        with (
            embedded.running([site], {}, folder, listen(0)) as service,
            httpx.Client(base_url=service.url, trust_env=False) as http,
        ):
            until_then = service.fleet.now(site.id) + 3600
            order = {"action": "force", "asset": "borehole", "state": "off"}
            order["until"] = datetime.fromtimestamp(until_then, UTC).isoformat()
            http.post(f"{SITE}/commands", json=order).raise_for_status()
            assert (
                http.get(f"{SITE}/setpoints").json()[-1]["seq"] > replies["/setpoints"][-1]["seq"]
            )
            trail = http.get(f"{SITE}/audit").json()
            assert_holds(trail[: len(replies["/audit"])], replies["/audit"])


def test_its_tokens_and_a_gateway_s_state_open(release, tmp_path):
    token = recorded(release)["made_up_token"]
    assert Tokens(release / "tokens").caller(token) == Caller("night-shift", "operator")
    with open_state_file(
        shutil.copytree(release / "gateway", tmp_path / "g"), "village", "opcua"
    ) as it:
        assert (it.reached, it.held) == ({"borehole": 17}, {"borehole"})
    for file in (tmp_path / "g").glob("*.buffer"):
        with closing(ReadingBuffer(Health("village", "sql"), file)) as buffer:
            assert (buffer.peek(2), buffer.cursor.values) == ([WAITING], {"until": WAITING.time})


def test_its_flags_functions_routes_and_metrics_are_all_there(release, tmp_path):
    with reopened(release, tmp_path / "state", recorded(release)["wall"]) as http:
        assert set((release / "interface.txt").read_text().splitlines()) <= set(promises(http))
