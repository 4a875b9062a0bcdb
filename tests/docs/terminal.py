"""Types a page's commands, in a scratch folder and with every address mapped to loopback."""

import re
import shlex
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import httpx

from tests.deploy.running import PATH, Programs
from tests.docs.commands import SHORTER, arguments
from tests.docs.pages import ROOT
from tests.docs.standins import SERVED, STANDINS
from tests.services.kafka.broker import mock_cluster

# Their searches run against the clock, so on a busy machine they may end in exit code 1.
MAY_BREAK_A_LIMIT = {"plan", "demo", "backtest", "triggers"}
MORE = {"curl": "--silent --show-error --fail-with-body", "kcat -C": "-c 1 -o beginning"}
# The mock cluster takes a whole session to rebalance.
QUICK_KAFKA = {"CLEARWELL_KAFKA_PARTITIONS": "4", "CLEARWELL_KAFKA_SESSION_SECONDS": "6"}
FIRST_FRAME = "2026-12-18T07:00:00Z"  # the manual's commands are for the hours that follow


class Terminal(ExitStack):
    def __init__(self, scratch, program):
        super().__init__()
        self.folder, self._program = scratch / "work", program
        self.folder.mkdir()
        self._programs = self.enter_context(Programs(scratch))
        self._ports = {name: self._reserved() for name in ("service", "plc", "mqtt")}
        self._scheme, self._kafka, self._numbers = None, None, count()
        own = {"PATH": PATH, "HOME": str(scratch), "TMPDIR": str(scratch), "PYTHONUTF8": "1"}
        self._environment = own | QUICK_KAFKA

    def stand_in(self, text):
        """Make the files that the text names, unless the page has made them."""
        for name, make in STANDINS.items():
            if re.search(rf"(?<![\w/-]){name}", text) and not (self.folder / name).exists():
                make(path := self.folder / name)
                if path.suffix == ".yaml":
                    path.write_text(self.mapped(path.read_text("utf-8")), "utf-8")

    def mapped(self, text):
        local = {name: f"127.0.0.1:{port}" for name, port in self._ports.items()}
        if "broker:9092" in text:
            self._kafka = self._kafka or self.enter_context(mock_cluster())
        for theirs, ours in {
            "127.0.0.1:8080": local["service"],
            "scada.example:8080": local["service"],
            "plc.example:4840": local["plc"],
            "broker.example:8883": local["mqtt"],
            "broker:9092": self._kafka,
            "--host 0.0.0.0": "--host 127.0.0.1",
            " /var/lib/": " var/lib/",
            " /etc/": " etc/",
        }.items():
            text = text.replace(theirs, str(ours))
        return text

    def python(self, code):
        self.stand_in(code)
        self._run(shlex.join([sys.executable, "-c", code]))

    def type(self, command):
        command = self.mapped(command)
        assert not (far := strays(command, self._addresses())), f"map {far} in: {command}"
        words = arguments(command) if command.startswith("clearwell") else []
        job = words[0] if words else command.split()[0]
        if job == "init":  # it makes the site file, and would not replace a stand-in
            (self.folder / words[1]).with_suffix(".yaml").unlink(missing_ok=True)
        self.stand_in(command)
        if job == "serve":
            self._serve(command)
        elif words[:2] in (["gateway", "opcua"], ["gateway", "mqtt"]):
            self._gateway(command, *words[1:3])
        else:
            self._prepare(job, command)
            self._run(f"{command} {self._more(job, command)}", job in MAY_BREAK_A_LIMIT)
        if job == "curl" and (site := re.search(r'/telemetry .*"site": "(\w+)"', command)):
            self._programs.until(lambda: self._plan(site[1])["status"] != "fallback")
        if "--out" in words and job != "init":
            assert (self.folder / words[words.index("--out") + 1] / "report.html").is_file()

    def stop(self):
        """Ctrl-C in every other terminal, the newest first."""
        for name in [name for name in self._programs.running if "clearwell" in name][::-1]:
            assert self._programs.stop(name, seconds=120) == {name: 0}, self._programs.log(name)
            del self._programs.running[name]
        self._scheme = None

    def _reserved(self):
        """A port that a server may bind, and that no other test is given meanwhile."""
        held = self.enter_context(socket.socket())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        return held.getsockname()[1]

    def _addresses(self):
        return {self._kafka, *(f"127.0.0.1:{port}" for port in self._ports.values())}

    def _prepare(self, job, command):
        if job in ("curl", "simulate") and not self._scheme:
            self._serve_unasked("town")
        elif job == "restore":
            self.stop()

    def _more(self, job, command):
        if job == "curl":
            return MORE[job]
        if job == "kcat":
            return MORE["kcat -C"] if " -C " in command else ""
        if job == "replay" and "--advise" not in command:
            return ""
        port = {"demo": 0, "simulate": self._ports["service"]}.get(job)
        is_told = port is None or (job == "simulate" and re.search("--kafka|--url", command))
        return SHORTER.get(job, "") + ("" if is_told else f" --port {port}")

    def _run(self, command, may_break_a_limit=False):
        options = {"cwd": self.folder, "env": self._environment, "timeout": 300}
        shell = [self._program("bash"), "-o", "pipefail", "-c", f"exec {command}"]
        for name in {"curl", "openssl", "kcat"} & set(command.split()):
            self._program(name)
        done = subprocess.run(shell, capture_output=True, encoding="utf-8", **options)
        told = f"$ {command}\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}"
        print(told)
        assert done.returncode in (0, may_break_a_limit) and "Traceback" not in done.stderr, told
        assert not re.search(r'"unknown_tags":\["', done.stdout), told

    def _start(self, command, environment=()):
        name = f"{next(self._numbers)}-{Path(command.split()[0]).name}"
        line = f"cd {shlex.quote(str(self.folder))} && exec {command}"
        self._programs.start(name, ["bash", "-c", line], self._environment | dict(environment))
        return name

    def _ask(self, port, path, scheme="http", frame=None):
        pem = self.folder / "scada.pem"
        trusted = scheme == "http" or ssl.create_default_context(cafile=pem)
        with httpx.Client(trust_env=False, timeout=60, verify=trusted) as client:
            url = f"{scheme}://127.0.0.1:{port}{path}"
            reply = client.request("POST" if frame else "GET", url, json=frame)
        assert reply.is_success, reply.text
        return reply

    def _plan(self, site):
        return self._ask(self._ports["service"], f"/api/v1/sites/{site}/plan").json()

    def _serve(self, command):
        port = self._reserved() if self._scheme else self._ports["service"]
        self._scheme = "https" if "--tls-cert" in command else "http"
        self._start(f"{command} --port {port}")
        self._programs.until(lambda: self._ask(port, "/readyz", self._scheme))

    def _serve_unasked(self, site):
        self.type(f"clearwell serve {site}.yaml")
        frame = {"site": site, "time": FIRST_FRAME, "readings": SERVED[site]}
        self._ask(self._ports["service"], "/api/v1/telemetry", frame=frame)

    def _gateway(self, command, protocol, file):
        """It is ready once it has both the plant and the service, and no fault."""
        from tests.docs.scada import mosquitto_settings

        assert set(addresses((self.folder / file).read_text("utf-8"))) <= self._addresses()
        if not self._scheme:
            self._serve_unasked(file.removesuffix(".yaml"))
        if protocol == "mqtt":
            settings = mosquitto_settings(self.folder / file)
            self._start(shlex.join([self._program("mosquitto"), "-c", str(settings)]))
        else:
            plc = shlex.join([sys.executable, "-m", "tests.docs.scada", file])
            name = self._start(plc, {"PYTHONPATH": str(ROOT)})
            self._programs.until(lambda: "ready" in self._programs.log(name))
        self._start(f"{command} --port {(port := self._reserved())}")
        self._programs.until(lambda: self._ask(port, "/readyz"))


def addresses(text):
    return re.findall(r"://([^/\s'\"]+)", text)


def strays(text, ours):
    """The addresses that are not the test's own servers, and the paths outside its folder."""
    found = addresses(text)
    found += re.findall(r"(?:--kafka|--url|--host| -b)[ =](?![\w.]+://)(\S+)", text)
    found += re.findall(r"(?<![^\s=>@])(?:/(?!CN=)|~|\.\./|\$[A-Z{])\S*", text)
    if text.startswith("curl") and "://" not in text:
        found.append("a URL with no scheme")
    return [each for each in found if each not in {*ours, "127.0.0.1"}]
