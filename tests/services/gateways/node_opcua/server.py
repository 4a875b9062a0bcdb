"""A second OPC UA server, which shares no code with the gateway's library."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.services.gateways.rig import free_port

HERE = Path(__file__).parent
INSTALLED = Path(__file__).parents[4] / "build" / "node-opcua"


def fetch():
    stamp, pins = INSTALLED / ".installed", (HERE / "package-lock.json").read_text()
    if stamp.exists() and stamp.read_text() == pins:
        return
    INSTALLED.mkdir(parents=True, exist_ok=True)
    for name in ("package.json", "package-lock.json"):
        shutil.copy(HERE / name, INSTALLED)
    quietly = ["--prefer-offline", "--no-audit", "--no-fund", "--loglevel=error"]
    subprocess.run(["npm", "ci", "--ignore-scripts", *quietly], cwd=INSTALLED, check=True)
    stamp.write_text(pins)


class NodePlc:
    def __init__(self, process, port):
        self._process, self.endpoint = process, f"opc.tcp://127.0.0.1:{port}"

    def __call__(self, *command):
        """Run a command of plc.js, and return all of the PLC's values."""
        print(json.dumps(command), file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("values "):
                return json.loads(line.removeprefix("values "))
        raise RuntimeError("node-opcua has stopped")

    def __getitem__(self, name):
        return self("values")[name]


@contextmanager
def node_plc(node, folder):
    fetch()
    command = [node, HERE / "plc.js", str(port := free_port()), folder]
    environment = os.environ | {"NODE_PATH": str(INSTALLED / "node_modules"), "HOME": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            yield NodePlc(process, port)
        finally:
            process.kill()
