"""Thirty days of service in some minutes: memory and the state folder must both stop growing.

Run: python -m benchmarks.month [SITE] [--days 30] [--journal-size 8]
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import psutil

from benchmarks.service_memory import resident_mb, service_on
from dispatch.site.load import load_site
from dispatch.state import State
from services.simulator.link import HttpLink, run_against_service
from services.simulator.plant import SimulatedPlant
from tests.services.village import START

MOST_GROWTH = 0.05
# Beside the retention: SQLite's log, its indexes and free pages, and the audit trail.
LOG_MB, OVERHEAD = 8, 1.5
CONSOLE = ("/state", "/plan", "/why", "/trend", "/today", "/attention", "/control")


def by_day(site, days, url, service, folder):
    """The MB of the service, of all its processes and of its folder, with a console looking on."""
    works = SimulatedPlant(site, State.initial(site, START), 0)
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        for hour, _ in enumerate(
            run_against_service(works, HttpLink(http, site.id), 3600, days * 86400, 1e9), 1
        ):
            for path in ("/metrics", *(f"/api/v1/sites/{site.id}{part}" for part in CONSOLE)):
                http.get(path).raise_for_status()
            if hour % 24 == 0:
                stored = sum(file.stat().st_size for file in folder.iterdir()) / 2**20
                yield service.memory_info().rss / 1e6, resident_mb(service), stored


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", nargs="?", default="examples/village.yaml")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--journal-size", type=int, default=8)
    options, days = parser.parse_args(), []
    with (
        TemporaryDirectory() as folder,
        service_on(options.site, folder, f"--journal-size={options.journal_size}") as (pid, port),
    ):
        site, url = load_site(options.site), f"http://127.0.0.1:{port}"
        for day in by_day(site, options.days, url, psutil.Process(pid), Path(folder)):
            days.append(day)
            print(f"day {len(days)}: {day[0]:.1f} MB, {day[1]:.1f} in all; folder {day[2]:.1f} MiB")
    third, last = days[len(days) // 3 - 1], days[-1]
    growth = max(last[n] / third[n] - 1 for n in (0, 1))
    print(f"memory grew {growth:.1%} over the last two thirds (target {MOST_GROWTH:.0%})")
    is_kept = max(day[2] for day in days) <= OVERHEAD * options.journal_size + LOG_MB
    return int(growth > MOST_GROWTH or not is_kept)


if __name__ == "__main__":
    sys.exit(main())
