"""What the Kafka benchmarks share: a broker of their own, and simulated plants."""

from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import psutil

from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.setpoints import Setpoint
from services.simulator.plant import SimulatedPlant
from tests.services.kafka.broker import apache_kafka
from tests.services.kafka.rig import Rig
from tests.services.village import at

HILLSIDE = (files("services") / "examples/hillside.yaml").read_text("utf-8")
HILLSIDE = HILLSIDE.replace("id: hillside", "id: village")  # which the rig renames


@contextmanager
def rig_on_kafka():
    """With the session time-out that the service has by default."""
    with (
        apache_kafka() as kafka,
        TemporaryDirectory() as folder,
        Rig(kafka.address, Path(folder), session_s=10) as rig,
    ):
        yield rig


def plant(file, seconds=0, seed=0):
    site = load_site(file)
    return SimulatedPlant(site, State.initial(site, at(seconds)), seed)


def send(rig, frames):
    for frame in frames:
        rig.produce("telemetry", msgspec.json.encode(frame), frame.site, wait=False)


def hear(consumer, seconds):
    """The setpoints that have come, or the first to come within so many seconds."""
    records = consumer.consume(1, seconds) + consumer.consume(10_000, 0)
    return [msgspec.json.decode(r.value(), type=Setpoint) for r in records if not r.error()]


def used(role):
    """The CPU seconds and resident MB of a role's processes."""
    cpu_s = megabytes = 0.0
    for process in role.family():
        with suppress(psutil.NoSuchProcess):
            cpu_s += sum(process.cpu_times()[:2])
            megabytes += process.memory_info().rss / 1e6
    return cpu_s, megabytes
