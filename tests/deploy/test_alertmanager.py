"""The example for Alertmanager, in the real one. A local server stands in for the pager."""

import json
import re
import socket
import subprocess
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from queue import Queue

import httpx
import pytest
import yaml

from tests.deploy.files import DEPLOY, RULES
from tests.services.console.rig import until

pytestmark = pytest.mark.system
FILE = DEPLOY / "alertmanager/alertmanager.yaml"
SEVERITY = {rule["alert"]: rule["labels"]["severity"] for rule in RULES}


def test_it_is_valid_and_routes_each_severity_of_the_rules(program):
    subprocess.run([program("amtool"), "check-config", FILE], check=True)
    route = [program("amtool"), "config", "routes", "test", f"--config.file={FILE}"]
    for severity in set(SEVERITY.values()):
        found = subprocess.check_output([*route, f"severity={severity}"], text=True).split()
        assert found == ["on-duty" if severity == "critical" else "control-room"]
    named = re.findall(r"Clearwell\(?([\w|]+)", FILE.read_text())
    assert {f"Clearwell{name}" for each in named for name in each.split("|")} <= SEVERITY.keys()


@pytest.fixture
def pager():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.calls.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls = Queue()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_at_night_the_person_on_duty_hears_of_the_cause_alone(program, pager, tmp_path):
    config = yaml.safe_load(FILE.read_text())
    del config["global"]
    config["route"]["group_wait"] = "1s"
    config["time_intervals"][0]["time_intervals"][0]["years"] = ["2000"]  # so it is never day
    hook = {"webhook_configs": [{"url": f"http://127.0.0.1:{pager.server_port}"}]}
    config["receivers"] = [{"name": each["name"]} | hook for each in config["receivers"]]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [program("prometheus-alertmanager"), f"--config.file={tmp_path}/config.yaml"]
    command += [f"--storage.path={tmp_path}", f"--web.listen-address={address}"]
    names = ["ClearwellTelemetrySilent", "ClearwellShortfallPlanned", "ClearwellAssetFailed"]
    alerts = [{"labels": {"alertname": n, "severity": SEVERITY[n], "site": "ash"}} for n in names]

    def send(some):
        with suppress(httpx.TransportError):
            url = f"http://{address}/api/v2/alerts"
            return httpx.post(url, json=some, trust_env=False).is_success

    with subprocess.Popen([*command, "--cluster.listen-address="]) as process:
        try:
            until(lambda: send(alerts[:1]))
            calls = [pager.calls.get(timeout=90)]
            # The last one is at another site, and marks when the others have had their turn.
            elsewhere = {"labels": alerts[1]["labels"] | {"site": "elm"}}
            assert send([*alerts[1:], elsewhere])
            calls.append(pager.calls.get(timeout=90))
            listed = httpx.get(f"http://{address}/api/v2/alerts", trust_env=False).json()
        finally:
            process.terminate()
    told = [(c["receiver"], a["labels"]["alertname"]) for c in calls for a in c["alerts"]]
    assert told == [("on-duty", names[0]), ("on-duty", names[1])] and pager.calls.empty()
    assert [each["labels"] for each in listed if each["status"]["inhibitedBy"]] == [
        alerts[1]["labels"]
    ]
