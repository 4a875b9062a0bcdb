"""Prometheus metrics of the service: counters, histograms, and the use of memory and CPU.

Label values come from the site files or from fixed lists, so the number of series is bounded.
"""

import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import get_args

import prometheus_client as prometheus
from prometheus_client import Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dispatch.plan import Plan, Status
from services.runtime.fleet import Fleet
from services.runtime.ingest import IngestCounts
from services.runtime.site_gauges import exposition, site_samples
from telemetry.frames import RejectionKind

MAX_EVENT_LABELS = 50
REFUSALS = ("400", "401", "403", "404", "409", "413", "422", "429", "500", "503", "other")
_PROCESS_METRICS = ("resident_memory_bytes", "cpu_seconds", "start_time_seconds")
_SOLVE_BUCKETS = (0.25, 0.5, 1, 2, 5, 10, 20, 60, 120, 300)
_LATENCY_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300)


class Metrics:
    def __init__(
        self, fleet: Fleet, fault: Callable[[], str] | None = None, plans: bool = True
    ) -> None:
        """`fault` says why the whole process is not ready; by default it is the fleet's."""
        self._fleet, self._registry, self.worker_starts = fleet, prometheus.CollectorRegistry(), 0
        self._kinds: set[str] = set()
        self.fault, self.processes = fault or fleet.fault, _ProcessMetrics()
        self._registry.register(self)
        self._registry.register(self.processes)
        counter = partial(Counter, namespace="clearwell", registry=self._registry)
        self._frames = counter("frames", "Frames accepted.", ["site"])
        self._readings = counter("readings", "Readings of known tags accepted.", ["site"])
        self._rejected = counter("rejected", "Messages rejected.")
        self._rejections = counter("rejections", "Messages rejected, and why.", ["reason"])
        self._refused = counter("refused_requests", "HTTP replies of 400 and up.", ["code"])
        self._arrivals = counter("old_frames", "Late or duplicate frames.", ["site", "kind"])
        self._triggers = counter("triggers", "Events that the twin saw.", ["site", "kind"])
        self._causes = counter("plan_causes", "Why plans were made.", ["site", "kind"])
        self._plans = counter("plans", "Plans published.", ["site", "status"])
        self._setpoints = counter("setpoints", "Setpoints published.", ["site"])
        self._faults = counter("dispatch_faults", "Faults in the control loop.", ["site"])
        histogram = partial(Histogram, namespace="clearwell", registry=self._registry)
        meaning = "Time from deciding to plan until the plan is stored."
        self._solves = histogram("solve_seconds", meaning, ["site"], buckets=_SOLVE_BUCKETS)
        meaning = "Time from the arrival of a frame or a command until its setpoints are stored."
        self._latency = histogram("setpoint_latency_seconds", meaning, buckets=_LATENCY_BUCKETS)
        gauge = partial(Gauge, namespace="clearwell", registry=self._registry)
        self._gap = gauge("solve_gap_ratio", "The last proven gap to the optimum.", ["site"])
        self._lag = gauge("lag_messages", "Stored messages that are not read yet.", ["role"])
        self._late = gauge("lag_seconds", "How long its work waits for a role.", ["role"])
        self._held = gauge("partitions", "Kafka partitions that it works on.", ["role"])
        self._begin_at_zero(fleet, plans)

    def ingested(self, counts: IngestCounts) -> None:
        for reason, count in counts.rejected.items():
            self.rejected(reason, count)
        if counts.frames:
            self._late.labels("twin").set(counts.lag_s)
        for site, frames in counts.frames.items():
            self._frames.labels(site).inc(frames)
            self._readings.labels(site).inc(counts.readings[site])
        for labels, count in counts.arrivals.items():
            self._arrivals.labels(*labels).inc(count)
        for labels, count in counts.triggers.items():
            self._triggers.labels(*labels).inc(count)

    def rejected(self, reason: RejectionKind, count: int = 1) -> None:
        self._rejected.inc(count)
        self._rejections.labels(reason).inc(count)

    def issued(self, site: str, setpoints: int) -> None:
        self._setpoints.labels(site).inc(setpoints)

    def planned(self, plan: Plan, seconds: float) -> None:
        self._plans.labels(plan.site, plan.status).inc()
        for kind in {cause.kind for cause in plan.causes}:
            # Any program may write to the triggers topic, and labels must stay few.
            if len(self._kinds) < MAX_EVENT_LABELS:
                self._kinds.add(kind[:40])
            self._causes.labels(plan.site, kind if kind in self._kinds else "other").inc()
        self._solves.labels(plan.site).observe(seconds)
        if plan.gap is not None:
            self._gap.labels(plan.site).set(plan.gap)

    def answered(self, seconds: float) -> None:
        """Record the time from a frame or a command until its setpoints were stored."""
        self._latency.observe(max(seconds, 0.0))  # two machines' clocks may differ

    def failed(self, site: str) -> None:
        self._faults.labels(site).inc()

    def refused(self, status: int) -> None:
        self._refused.labels(status if str(status) in REFUSALS else "other").inc()

    def watch(
        self, role: str, lag: Callable[[], int], partitions: Callable[[], int] | None = None
    ) -> None:
        self._lag.labels(role).set_function(lag)
        if partitions:
            self._held.labels(role).set_function(partitions)

    def watch_latency(self, longest: Callable[[], float]) -> None:
        self._late.labels("dispatch").set_function(longest)

    def text(self) -> bytes:
        return prometheus.generate_latest(self._registry) + exposition(site_samples(self._fleet))

    def collect(self) -> Iterator[Metric]:
        failing = bool(self.fault())
        yield GaugeMetricFamily("clearwell_storage_failing", "1 while it is not ready.", failing)
        starts = self.worker_starts
        yield CounterMetricFamily("clearwell_worker_starts", "Solver processes started.", starts)

    def _begin_at_zero(self, fleet: Fleet, plans: bool) -> None:
        """Create each series at 0. Otherwise Prometheus's rate() misses its first increase."""
        for reason in get_args(RejectionKind):
            self._rejections.labels(reason)
        for code in REFUSALS:
            self._refused.labels(code)
        for site in fleet.sites:
            self._frames.labels(site)
            self._readings.labels(site)
            self._arrivals.labels(site, "late")
            self._arrivals.labels(site, "duplicate")
            self._triggers.labels(site, "pump_trip")
            self._triggers.labels(site, "demand_surge")
        for site in fleet.sites if plans else ():
            self._setpoints.labels(site)
            self._faults.labels(site)
            self._solves.labels(site)
            for status in get_args(Status):
                self._plans.labels(site, status)


class _ProcessMetrics:
    """The version, and the memory and CPU of each process. The usual collector sees only one."""

    def __init__(self) -> None:
        self._build = {"version": version("clearwell"), "python": platform.python_version()}
        self._collectors: dict[str, ProcessCollector] = {}
        self.follow("main", os.getpid)

    def follow(self, name: str, pid: Callable[[], int | None]) -> None:
        """Report a process under `name`, whenever `pid()` is a running process."""
        collector = ProcessCollector("clearwell", lambda: pid() or 0, registry=None)
        self._collectors = self._collectors | {name: collector}

    def collect(self) -> Iterator[Metric]:
        yield InfoMetricFamily("clearwell_build", "The release that is running.", self._build)
        merged: dict[str, Metric] = {}
        for name, collector in self._collectors.items():
            for own in collector.collect():
                if own.name.endswith(_PROCESS_METRICS):
                    family = Metric(own.name, own.documentation, own.type)
                    samples = [each._replace(labels={"process": name}) for each in own.samples]
                    merged.setdefault(own.name, family).samples += samples
        yield from merged.values()


class CountRefusals:
    """ASGI middleware that counts error replies. Add it last, so that it wraps the guards."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def counted(message: Message) -> None:
            # A 503 from /readyz is an answer, and has a gauge of its own.
            if message.get("status", 0) >= 400 and scope["path"] != "/readyz":
                self._metrics.refused(message["status"])
            await send(message)

        try:
            await self._app(scope, receive, counted)
        except Exception:  # Starlette sends its 500 from further out
            self._metrics.refused(500)
            raise
