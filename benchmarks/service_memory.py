"""The peak memory of the service and its solver process, while a simulated plant drives them.

Run: python -m benchmarks.service_memory [SITE] [--hours 24]
"""

import argparse
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from threading import Thread

import psutil

from benchmarks.common import CLEARWELL, HILLSIDE, resident_mb

TARGET_MB = 500


@contextmanager
def service_on(site: str, folder: str, *options: str) -> Iterator[tuple[int, str]]:
    """The process id and the port of a service."""
    serve = [*CLEARWELL, "serve", site, "--port", "0", "--state", folder, *options]
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as service:
        try:
            said = service.stderr.readline()
            if not (port := re.search(r"127\.0\.0\.1:(\d+)", said)):
                sys.exit(said)
            # The service would stop at a full pipe.
            Thread(target=service.stderr.read, daemon=True).start()
            yield service.pid, port[1]
        finally:
            service.terminate()


def samples(site: str, hours: str) -> list[float]:
    with TemporaryDirectory() as folder, service_on(site, folder) as (pid, port):
        return while_driven(psutil.Process(pid), site, port, hours)


def while_driven(service: psutil.Process, site: str, port: str, hours: str) -> list[float]:
    simulate = [*CLEARWELL, "simulate", site, "--port", port, "--hours", hours, "--speed", "1e6"]
    taken = []
    with subprocess.Popen(simulate) as plant:
        while plant.poll() is None:
            taken.append(resident_mb(service))
            time.sleep(0.05)
    if plant.returncode:
        sys.exit("the plant failed")
    return taken


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", nargs="?", default=str(HILLSIDE))
    parser.add_argument("--hours", default="24")
    options = parser.parse_args()
    taken = samples(options.site, options.hours)
    half = max(taken[: len(taken) // 2])
    print(f"peak {max(taken):.0f} MB, and {half:.0f} MB in the first half; target {TARGET_MB} MB")
    return int(max(taken) >= TARGET_MB)


if __name__ == "__main__":
    sys.exit(main())
