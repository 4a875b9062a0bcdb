"""Reads the files of deploy/ as Docker, systemd and Grafana would."""

import json
import re
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
DASHBOARDS = {
    file.stem: json.loads(file.read_text()) for file in (DEPLOY / "grafana/dashboards").iterdir()
}
RULES = [
    rule
    for file in sorted((DEPLOY / "prometheus/rules").iterdir())
    for group in yaml.safe_load(file.read_text())["groups"]
    for rule in group["rules"]
]


def queries(site):
    """Every panel's queries, with the site chosen."""
    return {
        f"{name}: {panel['title']}: {target['refId']}": target["expr"].replace("$site", site)
        for name, dashboard in DASHBOARDS.items()
        for panel in dashboard["panels"]
        for target in panel.get("targets", [])
    }


def instructions(word):
    """The arguments of each of the Dockerfile's instructions of one kind."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{word} (.+)", text, re.MULTILINE)


def command_of(service):
    """What a container runs, where the image is Clearwell's or Prometheus's."""
    spec = COMPOSE["services"][service]
    entry = json.loads(instructions("ENTRYPOINT")[-1]) if "build" in spec else [service]
    return [*spec.get("entrypoint", entry), *shlex.split(spec.get("command", ""))]


def settings(text):
    """The (key, value) pairs of a unit or of an environment file."""
    return re.findall(r"^(\w+)=(.*)", text.replace("\\\n", " "), re.MULTILINE)
