"""Every command line of the Compose file, run on loopback. Grafana's alone is not.

The broker is librdkafka's mock, or under `make test-kafka` Apache Kafka with the file's settings.
"""

import json
import os
import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.deploy.containers import SERVICES, Containers
from tests.deploy.files import RULES, instructions, queries
from tests.deploy.running import PATH, Prometheus, ask
from tests.services.kafka.broker import JAVA, fetch, mock_cluster
from tests.services.kafka.conftest import IS_REAL
from tests.services.kafka.rig import Rig
from tests.services.runtime.scrapes import samples

pytestmark = pytest.mark.system

ROLES = ("twin", "dispatch", "api")
LATENCY = "setpoint_latency_seconds"
SITE = "/api/v1/sites/hillside"


@pytest.fixture
def containers(tmp_path):
    return Containers(tmp_path)


@pytest.fixture
def environment(containers, programs, tmp_path):
    """Starts the broker, and gives the roles' environment."""
    if not IS_REAL:
        with mock_cluster() as address:
            containers.addresses["kafka:9092"] = address
            yield Rig(address, tmp_path).environment
        return
    fetch()
    given = SERVICES["kafka"]["environment"]
    own = {name: containers.outside("kafka", str(value)) for name, value in given.items()}
    # The image's own way from variables to a formatted broker.
    folders = {each: tmp_path / f"kafka-{each}" for each in ("default", "mounted", "final")}
    setup = [*JAVA, "kafka.docker.KafkaDockerWrapper", "setup"]
    for each, folder in folders.items():
        folder.mkdir()
        setup += [f"--{each}-configs-dir", folder]
    programs.run("kafka-setup", setup, own)
    programs.start("kafka", [*JAVA, "kafka.Kafka", folders["final"] / "server.properties"])
    yield os.environ


def secret(containers, name):
    (file,) = (containers.folder / f"{name}-secrets").iterdir()
    return file.read_text().strip()


def is_healthy(address):
    check = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    check = [word.replace("127.0.0.1:8080", address) for word in check]
    return subprocess.run(check, env={"PATH": PATH}, capture_output=True).returncode == 0


def start_prometheus(containers, programs):
    """With its own configuration, but for the addresses, the paths and the pace."""
    command = containers.command("prometheus")
    (flag,) = [word for word in command if word.startswith("--config.file=")]
    text = containers.outside("prometheus", Path(flag.partition("=")[2]).read_text())
    (containers.folder / "prometheus.yaml").write_text(
        text.replace("interval: 15s", "interval: 1s")
    )
    command[command.index(flag)] = f"--config.file={containers.folder}/prometheus.yaml"
    programs.start("prometheus", command)
    return Prometheus(containers.addresses["prometheus:9090"])


def test_secrets_are_made_once_and_never_shown(containers, programs):
    names = ("operator", "plant", "prometheus", "grafana", "service")
    said = programs.run("secrets", containers.command("secrets"))
    made = [secret(containers, name) for name in names]
    programs.run("secrets", containers.command("secrets"))
    assert [secret(containers, name) for name in names] == made
    assert len(set(made)) == 5 and all(len(each) > 30 and each not in said for each in made)


def test_the_plant_gets_a_plan_and_prometheus_sees_it(program, containers, programs, environment):
    program("prometheus")
    at = {role: containers.addresses[f"{role}:8080"] for role in ROLES}
    programs.run("secrets", containers.command("secrets"))
    token = secret(containers, "operator")
    assert not is_healthy(at["api"])
    for role in ROLES:
        programs.start(role, containers.command(role), environment)

    with closing(start_prometheus(containers, programs)) as prometheus:
        programs.until(lambda: is_healthy(at["api"]))
        # From before the first frame, so that every rate has its rise.
        programs.until(lambda: prometheus.values("up") == [1, 1, 1])
        programs.start("plant", containers.command("plant"))
        programs.until(lambda: ask(at["api"], f"{SITE}/plan", token).is_success)
        programs.until(lambda: prometheus.answers_all(queries("hillside")))
        assert prometheus.healthy_rules() == {rule["alert"] for rule in RULES}
        programs.until(lambda: not prometheus.values("ALERTS"))  # not even one that is pending
        # Two roles report each tank, and the dashboard shows it once.
        assert len(prometheus.values("clearwell_tank_level_meters")) == 2 * 14
        assert len(prometheus.values(queries("hillside")["operations: Levels: A"])) == 14

    assert ask(at["api"], f"{SITE}/plan", token).json()["status"] == "verified"
    scraper, sent = secret(containers, "prometheus"), time.monotonic()

    def latency(part):
        return samples(ask(at["dispatch"], "/metrics", scraper).text)[f"{LATENCY}_{part}",]

    count, total = latency("count"), latency("sum")
    assert ask(at["api"], f"{SITE}/commands", token, {"action": "replan"}).status_code == 202
    programs.until(lambda: latency("count") > count)
    assert 0 < latency("sum") - total < time.monotonic() - sent

    for role in ROLES:
        programs.until(lambda role=role: is_healthy(at[role]))
        assert ask(at[role], "/metrics").status_code == 401
        assert ask(at[role], "/metrics", scraper, Host=f"{role}:8080").is_success

    assert programs.stop("plant") == {"plant": 0}
    assert programs.stop(*ROLES) == dict.fromkeys(ROLES, 0)
    for name in (*ROLES, "plant"):  # their file systems are read-only
        assert not list(programs.home(name).iterdir())
    for role in ROLES:
        assert all(json.loads(line)["message"] for line in programs.log(role).splitlines())
