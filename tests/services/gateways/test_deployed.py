"""A gateway as it is deployed: an EPANET site, the Kafka host, https and a token."""

import asyncio
import re
import subprocess
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from importlib.resources import files

import httpx
import pytest
import yaml

from services.api.client import connection
from services.api.tokens import Caller, issue
from tests.services.gateways import keys
from tests.services.gateways.plc import Plc, node
from tests.services.gateways.rig import until
from tests.services.kafka.broker import mock_cluster
from tests.services.kafka.rig import CLEARWELL, Rig, Role

pytestmark = pytest.mark.system


def site_file(folder, plc):
    tags = {"Level": "Hill.level", "Flow": "Town.level"}
    writes = {"Booster": {"value": node("Run"), "remote": node("Remote")}}
    opcua = {"endpoint": plc.endpoint, "security": "none", "heartbeat": node("Beat")}
    site = {
        "id": "riverside",
        "network": str(files("services") / "examples/riverside.inp"),
        "planning": {"time_limit": "1 s"},
        "control": {"mode": "approve-first"},
        "tags": {tag: {"measures": to, "node": node(tag)} for tag, to in tags.items()},
        "gateways": {"opcua": opcua | {"writes": writes, "heartbeat_every": "0.2 s"}},
    }
    (file := folder / "riverside.yaml").write_text(yaml.safe_dump(site))
    return file


async def serve(rig, file):
    """Its address. The tokens and the authority's certificate are left in the folder."""
    folder = rig.folder
    keys.issue(folder, "api", keys.authority(folder, "authority"))
    for role in ("ingest", "operator"):
        (folder / role).write_text(issue(folder / "tokens", Caller(role, role)))
    arguments = [file, "--kafka", rig.address, "--tokens", folder / "tokens"]
    arguments += ["--tls-cert", folder / "api.pem", "--tls-key", folder / "api.key"]
    rig.roles.append(service := Role(arguments, rig.environment, folder / "service.log"))
    return (await until(lambda: re.search(r"https://[\d.:]+(?=,)", service.log.read_text())))[0]


async def steer(rig, plc, stack):
    folder, trusted = rig.folder, rig.folder / "authority.pem"
    await plc.set("Level", 3.0)
    await plc.set("Flow", 4.0)
    url = await serve(rig, file := site_file(folder, plc))
    command = [*CLEARWELL, "gateway", "opcua", file, "--url", url, "--state", folder / "gateway"]
    command += ["--token-file", folder / "ingest", "--ca-file", trusted]
    stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
    api = stack.enter_context(httpx.Client(**connection(url, folder / "operator", trusted)))

    def get(part):
        return (reply := api.get(f"/api/v1/sites/riverside/{part}")).is_success and reply.json()

    def send(**command):
        assert api.post("/api/v1/sites/riverside/commands", json=command).status_code == 202

    def is_sighted():
        return (plan := get("proposal")) and len(get("state")["readings"]) == 2 and plan

    proposal = await until(is_sighted, 180)
    await until(lambda: plc.beaten)
    assert not plc["Remote"]
    send(action="approve", plan=proposal["id"])
    await until(lambda: plc["Remote"])
    planned = proposal["schedule"]["switches"]["Booster"][0]["running"]
    assert plc["Run"] == planned

    later = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    send(action="force", asset="Booster", state="off" if planned else "on", until=later)
    await until(lambda: plc["Remote"] and plc["Run"] != planned)
    send(action="mode", mode="advisory")
    await until(lambda: not plc["Remote"])


def test_an_approved_plan_and_an_override_reach_the_plc(tmp_path):
    async def run():
        with mock_cluster() as address, Rig(address, tmp_path) as rig, ExitStack() as stack:
            async with Plc().running() as plc:
                await steer(rig, plc, stack)
            assert "Traceback" not in rig.logs()

    asyncio.run(run())
