"""The release, and the memory and CPU of the service and of the processes that it starts."""

import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version

from prometheus_client import ProcessCollector
from prometheus_client.core import InfoMetricFamily, Metric

_KEPT = ("resident_memory_bytes", "cpu_seconds", "start_time_seconds")


class Processes:
    """Most work is done outside the main process, where the usual collector does not look."""

    def __init__(self) -> None:
        self._build = {"version": version("clearwell"), "python": platform.python_version()}
        self._collectors: dict[str, ProcessCollector] = {}
        self.follow("main", os.getpid)

    def follow(self, name: str, pid: Callable[[], int | None]) -> None:
        """While `pid` gives no living process, there are no series of that name."""
        collector = ProcessCollector("clearwell", lambda: pid() or 0, registry=None)
        self._collectors = self._collectors | {name: collector}

    def collect(self) -> Iterator[Metric]:
        yield InfoMetricFamily("clearwell_build", "The release that is running.", self._build)
        merged: dict[str, Metric] = {}
        for name, collector in self._collectors.items():
            for own in collector.collect():
                if own.name.endswith(_KEPT):
                    family = Metric(own.name, own.documentation, own.type)
                    samples = [each._replace(labels={"process": name}) for each in own.samples]
                    merged.setdefault(own.name, family).samples += samples
        yield from merged.values()
