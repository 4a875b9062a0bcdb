"""The commands as real processes."""

import json
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import httpx
import psutil
import pytest

from services.api.server import listen
from services.cli.app import run
from tests.services.village import TEXT, message

SEND, SITE = "/api/v1/telemetry", "/api/v1/sites/village"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def site(tmp_path):
    (file := tmp_path / "village.yaml").write_text(TEXT + "planning: {time_limit: 0.5 s}\n")
    return str(file)


@contextmanager
def serving(site, state):
    command = [sys.executable, "-m", "services.cli", "serve", site, "--port", "0", "--state", state]
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(process.kill)
        url = re.search(r"http://[\d.:]+", process.stderr.readline())[0]
        yield process, stack.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=30))


def until(condition):
    give_up = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.05)


def settled(api):
    until(lambda: not api.get(SITE).json()["planning"])
    return [api.get(f"{SITE}/{part}").json() for part in ("plan", "setpoints", "state")]


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
def test_after_kill_9_it_comes_back_and_seq_goes_on_rising(site, tmp_path, capfd):
    folder = str(tmp_path / "state")
    with serving(site, folder) as (process, api):
        for seconds, status in ((0, 0), (300, 1)):
            api.post(SEND, content=message(seconds, {"tower.level": 4, "lift.status": status}))
        plan, setpoints, _ = settled(api)
        assert plan["status"] == "verified"
        assert run(["serve", site, "--port", "0", "--state", folder]) == 2
        assert "another service" in capfd.readouterr().err
        children = psutil.Process(process.pid).children()
        assert api.post(SEND, content=message(400, {"tower.level": 4.03})).is_success
        process.kill()
        until(lambda: all(map(ended, children)))
        assert children

    with serving(site, folder) as (process, api):
        *kept, state = settled(api)
        assert kept == [plan, setpoints] and state["tanks"]["tower"]["level_m"] == 4.03
        assert [each["running"] for each in state["pumps"]["lift"]["history"]] == [0, 1]
        api.post(f"{SITE}/commands", json={"action": "replan"})
        again, later, _ = settled(api)
        assert again["id"] != plan["id"] and later[0]["seq"] == setpoints[-1]["seq"] + 1

        port = str(api.base_url.port)
        assert (
            run(["simulate", site, "--port", port, "--hours", "2", "--speed", "1e6", "--json"]) == 0
        )
        played, (last, _, state) = json.loads(capfd.readouterr().out), settled(api)
        assert played["plans"] >= 2 and last["status"] == "verified"
        assert state["tanks"]["tower"]["level_m"] == pytest.approx(
            played["levels_m"]["tower"], abs=0.05
        )

        with api.stream("GET", f"{SITE}/events"):
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0
        assert "Traceback" not in process.stderr.read()


@pytest.mark.system
def test_the_demo_closes_the_loop_and_saves(site, capfd):
    assert (
        run(["demo", site, "--hours", "3", "--start", "2026-03-02T04:00", "--port", "0", "--json"])
        == 0
    )
    result = json.loads(capfd.readouterr().out)
    assert (result["violations"], result["plans_by_status"]) == (0, {"verified": 3})
    assert 0 < result["cost"] < result["baseline_cost"] and result["setpoints"] >= 3


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["demo", "{site}", "--hours", "nan"], "--hours must be"),
        (["demo", "{site}", "--port", "{port}"], "give another --port"),
        (["serve", "{site}", "{site}"], "already has the id"),
        (
            ["serve", "{site}", "--port", "0", "--state", "{site}"],
            "cannot be used as a state folder",
        ),
        (["simulate", "{site}", "--speed", "0"], "--speed must be"),
    ],
)
def test_bad_input_is_told_plainly(arguments, said, site, capfd):
    with listen(0) as busy:
        port = busy.getsockname()[1]
        assert run([each.format(site=site, port=port) for each in arguments]) == 2
    assert said in capfd.readouterr().err
