"""The PLC of modbus_plc.c, on loopback or on one end of a pair of pseudo-terminals."""

import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.services.gateways.rig import free_port
from tests.services.kafka.rig import until


def build(program, folder):
    command = [program("gcc"), Path(__file__).with_suffix(".c"), "-o", folder / "plc", "-lmodbus"]
    done = subprocess.run(command, capture_output=True, text=True)
    if "modbus.h" in done.stderr and not os.environ.get("CI"):
        pytest.skip("libmodbus-dev is not installed")
    assert done.returncode == 0, done.stderr
    return folder / "plc"


class ModbusPlc(ExitStack):
    """`plc["h", 5]` is a holding register, and the other tables are i, c and d."""

    def __init__(self, executable, socat=None, folder=None):
        super().__init__()
        if socat:
            ours, theirs = folder / "gateway-tty", folder / "plc-tty"
            self.run([socat, *(f"pty,raw,echo=0,link={end}" for end in (ours, theirs))])
            until(lambda: ours.exists() and theirs.exists())
            self._command = [executable, "rtu", theirs]
            self.settings = {"serial": str(ours), "parity": "none", "device": 7}
        else:
            self.port = free_port()
            self._command = [executable, "tcp", str(self.port)]
            self.settings = {"endpoint": f"tcp://127.0.0.1:{self.port}", "device": 7}
        self.start()

    def start(self):
        self._process = self.run(self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._ask("r")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __getitem__(self, place):
        return self._ask(*place)

    def __setitem__(self, place, words):
        table, address = place
        for offset, word in enumerate(words if isinstance(words, list) else [words]):
            self._ask(table, address + offset, word)

    def _ask(self, *words):
        print(*words, file=self._process.stdin, flush=True)
        return int(self._process.stdout.readline())

    def run(self, command, **pipes):
        process = self.enter_context(subprocess.Popen(command, text=True, **pipes))
        self.callback(process.kill)
        return process
