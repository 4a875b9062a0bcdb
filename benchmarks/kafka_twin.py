"""Readings a second through one twin worker, beside a bare Faust agent on the same backlog.

Run: python -m benchmarks.kafka_twin [--sites 20] [--frames 20000]
"""

import argparse
import random
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

from benchmarks.kafka_rig import HILLSIDE, plant, rig_on_kafka, send, used
from services.kafka.cluster import Cluster
from services.kafka.settings import read_settings
from telemetry.frames import Frame
from telemetry.tags import points
from tests.services.kafka.rig import until

READINGS, SCAN_S = 100, 10
TARGET_READINGS, TARGET_SHARE = 50_000, 0.5


def scans(file, count):
    """The demo site under local control, filled up to 100 readings with pressures."""
    works, chance = plant(file), random.Random(0)
    pressures = [tag for tag in points(works.site) if tag.endswith(".pressure")]
    for number in range(count):
        if number % 30 == 0:
            before = works.state.time
            readings = works.advance(30 * SCAN_S)[1][-1].readings
        noisy = {
            tag: value if tag.endswith(".status") else round(value * chance.gauss(1, 0.002), 3)
            for tag, value in readings.items()
        }
        noisy |= {f"{pump}.fault": 0 for pump in works.site.pumps}
        noisy |= {tag: round(chance.gauss(40, 1), 2) for tag in pressures[: READINGS - len(noisy)]}
        assert len(noisy) == READINGS
        yield before + timedelta(seconds=number % 30 * SCAN_S), noisy


def through_twin(rig, frames):
    """Frames a second of the clock, and a second of CPU. The first tenth warms up."""
    twin, marks = rig.serve("twin"), []
    for share in (0.1, 1):
        until(lambda: twin.metric("frames_total") >= share * frames, 600, 0.25)  # noqa: B023
        marks.append((twin.metric("frames_total"), time.monotonic(), used(twin)[0]))
    folded, seconds, cpu_s = (b - a for a, b in zip(*marks, strict=True))
    assert twin.metric("readings_total") == READINGS * frames
    twin.kill()
    return folded / seconds, folded / cpu_s


def through_bare_agent(rig, frames):
    script = Path(__file__).with_name("kafka_bare.py").resolve()
    command = [sys.executable, script, rig.address, rig.prefix, str(frames)]
    said = subprocess.run(command, cwd=rig.folder, capture_output=True, text=True, check=True)
    return [float(word) for word in said.stdout.split()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--frames", type=int, default=20_000)
    options = parser.parse_args()
    names, each = [f"site-{n}" for n in range(options.sites)], options.frames // options.sites
    with rig_on_kafka() as rig:
        rig.add_sites(names, HILLSIDE)
        with Cluster(read_settings(rig.address, None, rig.environment)) as cluster:
            until(lambda: not cluster.fault)
        for moment, readings in scans(rig.files[0], each):
            send(rig, [Frame(site=name, time=moment, readings=readings) for name in names])
        rig.flush()
        ours = through_twin(rig, each * len(names))
        bare = through_bare_agent(rig, each * len(names))
        size = len(rig.records("twin-changelog")[-1].value())
    for name, (rate, by_cpu) in {"twin": ours, "bare agent": bare}.items():
        print(f"{name}: {rate:,.0f} frames/s; {by_cpu:,.0f} for each second of CPU")
    print(f"{READINGS * ours[0]:,.0f} readings/s (target {TARGET_READINGS:,})")
    print(
        f"{ours[0] / bare[0]:.2f} of the bare rate (target {TARGET_SHARE}); a state is {size:,} B"
    )
    return int(READINGS * ours[0] < TARGET_READINGS or ours[0] < TARGET_SHARE * bare[0])


if __name__ == "__main__":
    sys.exit(main())
