"""Time and memory of `clearwell plan` against the number of pumps and the horizon.

    python -m benchmarks.growth [NETWORK:DAYS:LIMIT ...]

Memory is the peak of the command and its second process together.
"""

import json
import subprocess
import sys
import time
from contextlib import suppress

import psutil

from benchmarks.cases import CASES
from benchmarks.common import CLEARWELL, resident_mb
from dispatch.site.load import load_site

RUNS = ["Net1:1:4", "Net1:7:8", "Net3:1:6", "Net3:7:12", "C-Town:1:15", "C-Town:7:30"]
RUNS += ["Net6:1:60", "Net6:7:240"]


def measure(name: str, days: int, limit: int) -> str:
    case = CASES[name]
    command = [*CLEARWELL, "plan", str(case.network), *case.flags()]
    command += ["--reserve", "0", "--hours", str(24 * days), "--time-limit", str(limit), "--json"]
    process, peak = psutil.Popen(command, stdout=subprocess.PIPE), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, resident_mb(process))
        time.sleep(0.05)
    result = json.load(process.stdout)
    lower = 1 - result["cost"] / result["baseline_cost"]
    cells = [
        name,
        len(load_site(case.network).pumps),
        days,
        result["time_limit"],
        result["seconds"],
    ]
    return " | ".join(map(str, [*cells, round(peak), result["status"], f"{lower:.1%}"]))


if __name__ == "__main__":
    print("| network | pumps | days | limit, s | seconds | MB | status | bill lower by |")
    print("| --- " * 8 + "|")
    for run in sys.argv[1:] or RUNS:
        network, *sizes = run.split(":")
        print(f"| {measure(network, *map(int, sizes))} |", flush=True)
