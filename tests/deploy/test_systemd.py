"""systemd's own checks of the units, and each unit's command line, run without systemd."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from services.api.tokens import Caller, issue
from services.cli.gateway import CONNECTORS
from tests.deploy.files import DEPLOY, RULES, settings
from tests.deploy.running import ask
from tests.services.kafka.broker import free_ports, mock_cluster
from tests.services.kafka.rig import Rig
from tests.services.village import TEXT, message

pytestmark = pytest.mark.system

UNITS = DEPLOY / "systemd"
# Nothing listens at these ports, so the gateways keep trying.
GATEWAYS = """
tags:
  LT1: {{measures: tower.level, node: ns=2;s=LT1}}
  FT1: {{measures: lift.flow, modbus: {{input: 0}}}}
gateways:
  opcua: {{endpoint: "opc.tcp://127.0.0.1:{}", security: none}}
  mqtt: {{broker: "mqtt://127.0.0.1:{}", frames: [town/frames]}}
  modbus: {{endpoint: "tcp://127.0.0.1:{}"}}
  sql: {{url: "postgresql://127.0.0.1:{}/scada", table: history}}
  folder: {{path: drop, readings: "*.csv"}}
"""


class Machine:
    """The paths of docs/deployment.md under a folder of their own."""

    def __init__(self, root):
        self._root = root
        self.write("sites/town.yaml", TEXT + GATEWAYS.format(*free_ports(4)))
        self.viewer, self.ingest = self._token("viewer"), self._token("ingest")

    def moved(self, text):
        text = text.replace("/opt/clearwell/bin", str(Path(sys.executable).parent))
        return re.sub(r"(?<![\w.])/(etc|var/lib)/clearwell", rf"{self._root}\g<0>", text)

    def write(self, name, text):
        file = Path(self.moved(f"/etc/clearwell/{name}"))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def configure(self, name, example, port, **changes):
        """Copy an example's settings, and give the program a free port."""
        given = dict(settings((UNITS / example).read_text())) | changes
        given["OPTIONS"] = f"{given['OPTIONS'].replace('--port 8090', '')} --port {port}"
        self.write(name, "".join(f"{key}={value}\n" for key, value in given.items()))
        return f"127.0.0.1:{port}"

    def unit(self, name, environment=os.environ):
        """Its name, command and environment, by the rules of systemd.service(5)."""
        template, at, instance = name.partition("@")
        text = (UNITS / f"clearwell-{template}{at}.service").read_text().replace("%i", instance)
        own, given = settings(self.moved(text)), dict(environment)
        for file in [value for key, value in own if key == "EnvironmentFile"]:
            if file[0] != "-" or Path(file[1:]).exists():
                given |= settings(self.moved(Path(file.lstrip("-")).read_text()))
        for folder in dict(own).get("StateDirectory", "").split():
            Path(self.moved(f"/var/lib/{folder}")).mkdir(parents=True, exist_ok=True)
        command = []
        for word in dict(own)["ExecStart"].split():
            if word.startswith("${"):
                command.append(given[word[2:-1]])
            else:
                command += given[word[1:]].split() if word[0] == "$" else [word]
        return name, command, given

    def _token(self, role):
        return issue(Path(self.moved("/etc/clearwell/tokens")), Caller(role, role))


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_systemd_finds_no_fault_and_little_exposure(program, tmp_path):
    analyze, copy = program("systemd-analyze"), shutil.copytree(UNITS, tmp_path / "units")
    for file in copy.glob("*.service"):  # it wants the program to be there
        file.write_text(file.read_text().replace("/opt/clearwell", sys.prefix))
    files = [*copy.glob("*.service"), *copy.glob("*.timer")]
    units = [str(file).replace("@", "@town") for file in files]
    said = subprocess.run([analyze, "verify", *units], capture_output=True, text=True)
    assert (len(units), said.returncode, said.stdout + said.stderr) == (9, 0, "")
    services = [unit for unit in units if unit.endswith(".service")]
    # Out of 100. A plain service of a user's own has 90.
    subprocess.run([analyze, "security", "--offline=yes", "--threshold=20", *services], check=True)


def test_the_service_its_gateways_and_its_backup_start(machine, programs):
    port, *others = free_ports(1 + len(CONNECTORS))
    service, gateways = machine.configure("serve.env", "serve.env", port), {}
    programs.start(*machine.unit("serve"))
    for protocol, own in zip(CONNECTORS, others, strict=True):
        given = {"URL": f"http://{service}", "CLEARWELL_TOKEN": machine.ingest}
        gateways[protocol] = machine.configure(f"{protocol}-town.env", "gateway.env", own, **given)
        programs.start(*machine.unit(f"{protocol}@town"))
    programs.until(lambda: ask(service, "/readyz").is_success)
    frame = json.loads(message(0, {"tower.level": 4}))
    assert ask(service, "/api/v1/telemetry", machine.ingest, frame).status_code == 202
    programs.until(lambda: ask(service, "/api/v1/sites/village/plan", machine.viewer).is_success)

    watched = re.findall(r"clearwell_gateway_\w+", " ".join(rule["expr"] for rule in RULES))
    for address in gateways.values():
        programs.until(lambda at=address: 'to="service"} 1' in ask(at, "/metrics").text)
        text = ask(address, "/metrics").text
        assert watched and all(f"\n{name}{{" in text for name in watched)

    for _ in range(2):  # the second replaces the first
        assert "of 1 site" in " ".join(programs.run(*machine.unit("backup")).split())
    assert set(programs.stop(*(f"{each}@town" for each in CONNECTORS)).values()) == {0}
    assert programs.stop("serve") == {"serve": 0}
    for name in programs.running:  # ProtectSystem lets them write their state folders alone
        assert not list(programs.home(name).iterdir())


def test_the_roles_start(machine, programs, tmp_path):
    with mock_cluster() as broker:
        machine.configure("serve.env", "serve.env", 0, KAFKA=broker)
        environment, addresses = Rig(broker, tmp_path).environment, []
        for role, port in zip(("twin", "dispatch", "api"), free_ports(3), strict=True):
            addresses.append(machine.configure(f"{role}.env", "serve.env", port, KAFKA=broker))
            programs.start(*machine.unit(f"role@{role}", environment))
        programs.until(lambda: all(ask(each, "/readyz").is_success for each in addresses))
        assert set(programs.stop(*programs.running).values()) == {0}
