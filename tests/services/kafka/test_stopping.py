"""Each role, as a supervisor runs it: with tokens and a JSON log, and stopped with its children."""

import json
import signal
import sys
from contextlib import ExitStack

import psutil
import pytest

from services.api.tokens import Caller, issue
from tests.services.kafka.rig import SEND, Role, frame, until
from tests.services.village import at

pytestmark = [pytest.mark.system, pytest.mark.skipif(sys.platform == "win32", reason="signals")]
SITE = "/api/v1/sites/ash"


@pytest.mark.parametrize("roles", [[None], ["api", "twin", "dispatch"]], ids=["embedded", "kafka"])
def test_every_role_is_guarded_logs_json_and_stops_cleanly(rig, roles):
    rig.add_sites(["ash"])
    file = rig.folder / "tokens"
    viewer, ingest = (issue(file, Caller(role, role)) for role in ("viewer", "ingest"))
    for role in roles:
        where = ["--kafka", rig.address, "--role", role] if role else ["--state", rig.folder / "s"]
        arguments = [*rig.files, *where, "--tokens", file, "--log-format", "json"]
        rig.roles.append(Role(arguments, rig.environment, rig.folder / f"{role}.log"))
    for role in rig.roles:
        until(role.is_ready)
        assert role.http.get("/metrics").status_code == 401
        role.http.headers["Authorization"] = f"Bearer {viewer}"
        assert role.http.get("/metrics").is_success

    api, sent = rig.roles[0].http, frame("ash", at(0), {"tower.level": 4})
    assert api.post(SEND, content=sent, headers={"Authorization": f"Bearer {ingest}"}).is_success
    plan = until(lambda: api.get(f"{SITE}/plan").json().get("id"))
    family = [process for role in rig.roles for process in role.family()]
    with ExitStack() as stack:
        streams = [stack.enter_context(api.stream("GET", f"{SITE}/events")) for _ in range(3)]
        for role in rig.roles:
            role.signal_all(signal.SIGTERM)
        assert all(b"event: state" in stream.read() for stream in streams)  # and then a proper end
    assert [role.process.wait(60) for role in rig.roles] == [0] * len(roles)
    until(lambda: not any(map(is_running, family)))

    text = "".join(role.log.read_text() for role in rig.roles)
    entries = [json.loads(line) for line in text.splitlines()]
    assert ("ash", plan) in [(each.get("site"), each.get("plan")) for each in entries]
    assert not [
        each for each in entries if each["level"] == "error" and each["logger"] == "clearwell"
    ]
    assert not [each for each in entries if "exception" in each]
    assert viewer not in text and "fallback" not in text and "starts again" not in text


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
