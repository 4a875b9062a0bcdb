"""How many readings a second the twin takes in.

    python -m benchmarks.twin_speed [SECONDS_BETWEEN_FRAMES]

A made-up site of 20 towers, each with its pump and its zone, sends frames of 100 readings. They
are folded alone, and then sent as JSON, 100 frames at a time, to the embedded host and its disk.
"""

import math
import random
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from msgspec.json import encode

from dispatch.site.schema import Site
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from telemetry.frames import Frame
from telemetry.twin import fold, prepare

TOWERS, FRAMES, BATCH, FEWEST_PER_S = 20, 3000, 100, 100_000
BEGINS = datetime(2026, 1, 5, tzinfo=UTC).timestamp()


def towers() -> Site:
    each, pump = range(TOWERS), {"from": "well", "flow": "20 L/s", "power": "10 kW"}
    parts = {
        "sources": {"well": {}},
        "tanks": {f"T{n}": {"area": "100 m2", "max_level": "8 m", "level": "4 m"} for n in each},
        "zones": {f"Z{n}": {"demand": "10 L/s"} for n in each},
        "pumps": {f"P{n}": pump | {"to": f"T{n}"} for n in each},
        "pipes": {f"M{n}": {"from": f"T{n}", "to": f"Z{n}"} for n in each},
        "tariffs": {"grid": {"price": "0.2 /kWh"}},
    }
    return Site.model_validate({"id": "towers"} | parts)


def frame_at(seconds: float, noise: random.Random) -> Frame:
    """Each pump runs for two hours and rests for two."""
    readings = {}
    for n in range(TOWERS):
        phase = (seconds + 600 * n) % 14400
        on = float(phase < 7200)
        readings |= {
            f"T{n}.level": 4 - math.fabs(phase - 7200) * 1e-4 + noise.gauss(0, 0.01),
            f"P{n}.status": on,
            f"P{n}.flow": on * noise.gauss(20, 0.1),
            f"P{n}.power": on * noise.gauss(10, 0.05),
            f"Z{n}.pressure": noise.gauss(30, 0.1),
        }
    when = datetime.fromtimestamp(BEGINS + seconds, UTC)
    return Frame(site="towers", time=when, readings={t: round(x, 3) for t, x in readings.items()})


def rate(name: str, work: Callable[[], object]) -> float:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu, readings = time.perf_counter() - wall, time.process_time() - cpu, 5 * TOWERS * FRAMES
    print(f"{name:14} {readings / wall:9,.0f} readings/s, {readings / cpu:9,.0f} a CPU second")
    return readings / wall


def main(step_s: float) -> int:
    site, noise, twins = towers(), random.Random(0), [None]
    frames = [frame_at(step_s * n, noise) for n in range(FRAMES)]
    sent = [[encode(f) for f in frames[n : n + BATCH]] for n in range(0, FRAMES, BATCH)]
    prepare(site)

    def fold_all() -> None:
        for frame in frames:
            twins[0] = fold(site, twins[0], frame)[0]

    rate("fold", fold_all)
    with tempfile.TemporaryDirectory() as folder:
        journal = EmbeddedBackend([site], SqliteBus(Path(folder)))
        embedded = rate("embedded host", lambda: [journal.ingest(batch) for batch in sent])
        journal.bus.close()
    print(f"target {FEWEST_PER_S:,}; the twin is {len(encode(twins[0])) / 1e3:.1f} kB as JSON")
    return 0 if embedded >= FEWEST_PER_S else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
