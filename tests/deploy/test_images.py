"""What can be known of the Dockerfile and the Compose file by reading them."""

import json
import re
import tomllib
from importlib.metadata import distribution

import jsonschema

from tests.deploy.files import COMPOSE, DEPLOY, ROOT, instructions

SERVICES = COMPOSE["services"]
MOUNTS = [(name, *m.split(":")[:2]) for name, each in SERVICES.items() for m in each["volumes"]]


def test_the_compose_file_follows_the_specification():
    path = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    schema = json.loads(distribution("check-jsonschema").locate_file(path).read_text())
    jsonschema.validate(COMPOSE, schema)


def test_ports_are_published_on_loopback_only():
    ports = [port for each in SERVICES.values() for port in each.get("ports", [])]
    assert len(ports) == 3 and all(port.startswith("127.0.0.1:") for port in ports)


def test_all_that_is_mounted_or_waited_for_exists():
    for _, source, _ in MOUNTS:
        assert (DEPLOY / source).exists() if source[0] == "." else source in COMPOSE["volumes"]
    for each in SERVICES.values():
        assert each.get("depends_on", {}).keys() <= SERVICES.keys()


def test_the_image_is_not_root_and_may_write_its_secrets():
    (user,), steps = instructions("USER"), " ".join(instructions("RUN"))
    assert int(user) and f"useradd --uid {user} " in steps
    owned = steps.partition("--owner clearwell")[2].split()
    written = [to for name, source, to in MOUNTS if name == "secrets" and source[0] != "."]
    assert written and set(written) <= set(owned)


def test_the_builder_is_given_all_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    given = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    (install,) = [step for step in instructions("RUN") if "pip install" in step]
    pins, extras = re.search(r'--constraint (\S+) "\.\[(.+)\]"', install).groups()
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert given == {*packages, pins, project["project"]["readme"], "pyproject.toml", "LICENSE"}
    assert set(extras.split(",")) <= project["project"]["optional-dependencies"].keys()
