"""What several benchmarks need: the public data, the command, and a process's memory."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
HILLSIDE = ROOT / "services/examples/hillside.yaml"
JUDGES_PYTHON = ROOT / "build/judges/bin/python"
CLEARWELL = [sys.executable, "-m", "services.cli"]


def data() -> Path:
    if not os.environ.get("CLEARWELL_DATA"):
        sys.exit("Set CLEARWELL_DATA to the folder of public data; see docs/validation.md.")
    return Path(os.environ["CLEARWELL_DATA"]).resolve()


def judge(name: str) -> list[str]:
    """The command of `referee` or `field`. They need an environment of their own."""
    if not JUDGES_PYTHON.exists():
        sys.exit("Run `make judges` first.")
    return [str(JUDGES_PYTHON), str(ROOT / f"benchmarks/judges/{name}.py")]


def json_of(*command: object) -> dict[str, Any]:
    """What a command prints. An error in its input ends the benchmark."""
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    if not done.stdout or "error" in (found := json.loads(done.stdout)):
        sys.exit(done.stderr)
    return found


def resident_mb(parent: psutil.Process) -> float:
    """With its children. Pages that they share count in each, so this errs on the high side."""
    total = 0
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6
