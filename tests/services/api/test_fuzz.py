"""The real service against its own OpenAPI document. CLEARWELL_FUZZ=SEED,CASES is a long run."""

import json
import os
import subprocess
import sys
from itertools import product

import pytest

from services.api.tokens import Caller, issue
from tests.services.kafka.rig import SEND, Role, until
from tests.services.village import TEXT, message

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("fuzz")]
SEED, CASES = os.environ.get("CLEARWELL_FUZZ", "1,12").split(",")
PHASES = "coverage,fuzzing" if "CLEARWELL_FUZZ" in os.environ else "fuzzing"
SITE = "/api/v1/sites/village"

SETTINGS = """
headers = {{ Authorization = "Bearer {operator}" }}
request-timeout = 120  # a what-if waits for a solver to start
parameters = {{ "path.id" = "village" }}

[checks]
max_response_time = 120

# A body that fits the document may still name no pump of the site, or a time that has passed.
[checks.positive_data_acceptance]
expected-statuses = ["2xx", "404", "409", "422", "429"]

[[operations]]
include-path = "/api/v1/telemetry"
headers = {{ Authorization = "Bearer {ingest}" }}

[[operations]]
include-name = "POST /api/v1/sites/{{id}}/gateways"
headers = {{ Authorization = "Bearer {ingest}" }}

[[operations]]
include-path-regex = "/events$"  # it never ends
enabled = false
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    tokens = {role: issue(folder / "tokens", Caller(role, role)) for role in ("operator", "ingest")}
    (folder / "schemathesis.toml").write_text(SETTINGS.format(**tokens))
    (site := folder / "village.yaml").write_text(
        TEXT + "planning: {time_limit: 0.2 s}\ncontrol: {mode: automatic}\n"
    )
    options = ["--state", folder / "state", "--tokens", folder / "tokens", "--rate-limit", "0"]
    service = Role([site, *options], None, folder / "log")
    try:
        http, frame = service.http, message(0, {"tower.level": 4, "lift.status": 0})
        http.post(SEND, content=frame, headers={"Authorization": f"Bearer {tokens['ingest']}"})
        http.headers["Authorization"] = f"Bearer {tokens['operator']}"
        until(lambda: http.get(f"{SITE}/plan").is_success)
        yield service
        until(lambda: not http.get(SITE).json()["planning"])
        assert "Traceback" not in service.log.read_text()
    finally:
        service.kill()


def test_no_request_gets_a_fault_or_an_answer_that_the_document_does_not_give(service):
    document = str(service.http.base_url.join("/openapi.json"))
    command = [sys.executable, "-m", "schemathesis.cli", "run", document, "--checks", "all"]
    command += ["--phases", PHASES, "--seed", SEED, "--max-examples", CASES]
    command += ["--suppress-health-check", "all", "--no-color"]
    folder, environment = service.log.parent, os.environ | {"NO_PROXY": "127.0.0.1"}
    ran = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    print(ran.stdout, ran.stderr)
    assert ran.returncode == 0 and " passed" in ran.stdout


def test_extreme_values_for_real_assets_get_no_fault(service):
    """Random text hardly ever names a pump, so it does not get this far."""
    times = [
        "0001-01-01T00:00:00+23:59",
        "9999-12-31T23:59:59-23:59",
        "2026-03-02T05:00:00.5+05:45",
    ]
    numbers = [-(10**30), -1, 0, 5e-324, 1, 7.9999999, 10**30, 10**400, 1.7e308]
    commands = [
        *(
            {"action": "force", "asset": "lift", "state": state, "until": time, "running": n}
            for state, time, n in product(("on", "off", "out"), times, [None, *numbers])
        ),
        *(
            {"action": "reserve", "asset": "tower", "level_m": level, "until": time}
            for level, time in product(numbers, [None, *times])
        ),
        *(
            {"action": "prices", "prices": [{"from": begins, "until": ends, "per_kwh": price}]}
            for begins, ends, price in product(times, times, (-1e6, 5e-324))
        ),
        {"action": "replan", "note": "\x00\r\u2028\U0010ffff", "id": "\ud800"},
        {"action": "replan", "note": "\x00\r\u2028\U0010ffff", "time": times[0]},
    ]
    http = service.http
    replies = [http.post(f"{SITE}/commands", content=json.dumps(each)) for each in commands]
    assert {each.status_code for each in replies} == {202, 422}
    replies += [
        http.post(f"{SITE}/what-if", content=json.dumps({"commands": [command]}))
        for command, reply in zip(commands, replies, strict=True)
        if not reply.is_success
    ]
    until(lambda: not http.get(SITE).json()["planning"])
    for path in http.get("/openapi.json").json()["paths"]:
        if not path.endswith("/events"):
            replies += [http.get(path.format(id="village"), params={"since": t}) for t in times]
    assert not [(each.url, each.request.content) for each in replies if each.is_server_error]
