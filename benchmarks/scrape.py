"""The cost of one scrape of many sites: python -m benchmarks.scrape [SITES]

Every site has a plan, and a new frame before each scrape, so that nothing cached is left.
"""

import sys
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from msgspec.json import encode
from msgspec.structs import replace

from benchmarks.common import EXAMPLES, HILLSIDE
from dispatch.site.load import load_site
from dispatch.state import State
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.loop import Dispatcher
from services.runtime.metrics import Metrics
from services.simulator.plant import SimulatedPlant

FILES = [EXAMPLES / "village.yaml", HILLSIDE]


def measure(file: Path, count: int, folder: Path) -> str:
    site = load_site(file)
    works = SimulatedPlant(site, State.initial(site, datetime(2026, 3, 2, tzinfo=UTC)), 0)
    sites = [site, *(site.model_copy(update={"id": f"copy-{n}"}) for n in range(count - 1))]
    with closing(SqliteBus(folder)) as bus:
        journal = EmbeddedBackend(sites, bus, lambda: works.state.time.timestamp())
        metrics, seconds = Metrics(journal), []
        journal.ingest([encode(works.first_frame), *map(encode, works.advance(1800)[1])])
        with Dispatcher(journal, metrics, {}, lambda _: 2.0):
            while journal.today(site.id).cost is None:
                time.sleep(0.1)
        journal.controller_states = dict.fromkeys(journal.sites, journal.controller_states[site.id])
        for _ in range(6):
            journal.ingest([*map(encode, works.advance(60)[1])])
            newest = journal.snapshots[site.id]
            journal.snapshots = {each.id: replace(newest, site=each.id) for each in sites}
            began = time.process_time()
            text = metrics.text()
            seconds.append(time.process_time() - began)
    series = sum(not line.startswith(b"#") for line in text.splitlines())
    size = f"{series:,} series, {len(text) / 1e6:.1f} MB"
    return f"{count} sites of {len(site.tanks)} tank(s): {size}, {median(seconds):.2f} s of CPU"


if __name__ == "__main__":
    for file in FILES:
        with TemporaryDirectory() as folder:
            print(measure(file, int([*sys.argv, 200][1]), Path(folder)))
