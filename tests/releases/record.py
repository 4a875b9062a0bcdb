"""Records what a release stores and answers. Later releases must open it, so it is never edited.

Run it for each release that changes a format: python -m tests.releases.record tests/releases/v3
"""

import json
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path

import httpx

from dispatch.site.load import load_site
from dispatch.state import State
from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.embedded import host as embedded
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.gateways.buffer import ReadingBuffer
from services.gateways.health import Health
from services.gateways.orders import open_state_file
from services.gateways.readings import TagSample
from services.runtime.metrics import Metrics
from services.simulator.link import HttpLink, run_against_service
from services.simulator.plant import SimulatedPlant
from tests.releases.interface import promises
from tests.services.kafka.rig import until
from tests.services.village import START

ROOT = Path(__file__).parents[2]
EVE = START - timedelta(hours=1)  # a day goes into the history when it ends
SITE = "/api/v1/sites/village"
STORED = ("", "/state", "/plan", "/setpoints", "/control", "/proposal", "/audit", "/trend")
STORED += ("/alarms/history", f"/history?from={EVE:%FT%TZ}&until={START:%FT%TZ}")
SITE_FILES = (
    "examples/gateways.yaml",
    "examples/cantareira/operation.yaml",
    "examples/catende/case-22.yaml",
    "examples/catende/case-38.yaml",
    "examples/terraces/terraces.inp",
    "services/examples/hillside.yaml",
    "services/examples/riverside.inp",
)
# The keys that no example has. They are added to the village, in place of its tags.
MORE_KEYS = """
language: pt
units: us
names: {tower: Caixa alta}
local_control:
  borehole:
    tank: tower
    periods:
      - {from: "07:00", on_below: 2 m, off_above: 3 m}
      - {from: "23:00", on_below: 5 m, off_above: 5.5 m}
tags:
  LT-101: {measures: tower.level, modbus: {holding: 0, type: float32}}
  FT-101: borehole.flow
  JT-101: borehole.power
gateways:
  modbus:
    endpoint: tcp://plc.example:502
    heartbeat: {holding: 80}
    writes:
      borehole: {value: {coil: 0}, remote: {coil: 1}}
  sql:
    url: postgresql://historian.example/scada
    table: history
    tags: [FT-101]
    columns: {time: logged_at, tag: tag_name, value: value, quality: quality}
    good: [192]
  folder:
    path: drop
    tags: [JT-101]
    readings: "scada-*.csv"
    prices: {files: "prices*.csv", unit: EUR/MWh}
"""
WAITING = TagSample(START.timestamp(), "LT-101", 3.5)


@contextmanager
def reopened(release, scratch, wall):
    """A copy of the state folder behind the API, with no dispatcher and a clock that stands."""
    with closing(SqliteBus(shutil.copytree(release / "state", scratch))) as bus:
        journal = EmbeddedBackend([load_site(release / "sites/village.yaml")], bus, lambda: wall)
        with (
            listen(0) as listener,
            httpx.Client(base_url=url_of(listener), trust_env=False) as http,
            serving(partial(create_app, journal, Metrics(journal)), listener),
        ):
            yield http


def write_sites(folder):
    folder.mkdir(parents=True)
    for name in SITE_FILES:
        shutil.copy(ROOT / name, folder)
    village, riverside = (
        (ROOT / "examples" / name).read_text("utf-8").partition("\n")[2]
        for name in ("village.yaml", "riverside.yaml")
    )
    (folder / "village.yaml").write_text(f"{village}\ncontrol: {{mode: automatic}}\n", "utf-8")
    (folder / "more-keys.yaml").write_text(village.partition("\ntags:")[0] + MORE_KEYS, "utf-8")
    shutil.copy(ROOT / "examples/terraces/site.yaml", folder / "terraces.yaml")
    (folder / "riverside.yaml").write_text(riverside.replace("../services/examples/", ""), "utf-8")


def live_a_little(site, http):
    """Leave something in every topic: orders, prices, overrides, a proposal and a rejection."""
    works, link = SimulatedPlant(site, State.initial(site, EVE), 0), HttpLink(http, site.id)
    for _ in run_against_service(works, link, 900, 2 * 3600, 1e6):
        pass
    now = works.state.time
    soon, later, next_week = ((now + timedelta(hours=h)).isoformat() for h in (1, 9, 168))
    http.post("/api/v1/telemetry", content="not a frame")
    for faulty in (1, 0):
        now += timedelta(seconds=30)
        frame = {"site": site.id, "time": f"{now:%FT%TZ}", "readings": {"borehole.fault": faulty}}
        http.post("/api/v1/telemetry", json=frame).raise_for_status()
        until(lambda: not link.brief().planning)
    report = {"protocol": "sql", "address": "historian.example"}
    http.post(f"{SITE}/gateways", json=report).raise_for_status()
    for command in (
        {"action": "prices", "prices": [{"from": soon, "until": later, "per_kwh": 0.05}]},
        {"action": "reserve", "asset": "tower", "level_m": 1.5, "note": "fire season"},
        {"action": "force", "asset": "borehole", "state": "on", "until": soon},
        {"action": "outage", "asset": "main", "from": next_week},
        {"action": "power_limit", "power_kw": 100, "from": soon, "until": later},
        {"action": "mode", "mode": "approve-first"},
    ):
        http.post(f"{SITE}/commands", json=command).raise_for_status()
        until(lambda: not link.brief().planning)
    until(lambda: link.brief().awaiting_approval)


def write_messages(journal, folder):
    folder.mkdir()
    query = "SELECT topic, value FROM messages ORDER BY position"
    with closing(sqlite3.connect(journal)) as db:
        rows = db.execute(query).fetchall()
    for topic in dict(rows):
        newest = [value for each, value in rows if each == topic][-(1 if topic == "plans" else 5) :]
        (folder / f"{topic}.jsonl").write_bytes(b"\n".join(newest) + b"\n")


def record(release):
    write_sites(release / "sites")
    site = load_site(release / "sites/village.yaml")
    with (
        embedded.running([site], {}, release / "state", listen(0)) as service,
        httpx.Client(base_url=service.url, trust_env=False) as http,
    ):
        live_a_little(site, http)
        (release / "interface.txt").write_text("\n".join(promises(http)) + "\n")
    write_messages(release / "state/journal.sqlite", release / "messages")
    wall = time.time()
    with reopened(release, release / "scratch", wall) as http:
        replies = {part: http.get(SITE + part).raise_for_status().json() for part in STORED}
    shutil.rmtree(release / "scratch")
    with open_state_file(release / "gateway", "village", "opcua") as ledger:
        ledger.note("borehole", 17, is_held=True)
    with closing(ReadingBuffer(Health("village", "sql"), release / "gateway/sql.buffer")) as buffer:
        buffer.add(WAITING)
        buffer.cursor.set("until", WAITING.time)
    make = ["token", "night-shift", "--role", "operator", "--tokens", release / "tokens"]
    token = subprocess.check_output([sys.executable, "-m", "services.cli", *make], text=True)
    recorded = {"wall": wall, "made_up_token": token.strip(), "replies": replies}
    (release / "recorded.json").write_text(json.dumps(recorded) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
