"""Prometheus metrics. Every label's values come from the site files or from a fixed list."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dispatch.plan import Plan, Status
from services.ingest import Intake
from services.journal import Journal

_SOLVE_BUCKETS = (0.25, 0.5, 1, 2, 5, 10, 20, 60, 120, 300)
_GAUGES = {
    "tank_level_meters": ("A tank's newest level, unless it is marked bad.", "tank"),
    "tank_level_age_seconds": ("The age of that level, on the site's clock.", "tank"),
    "clock_lead_seconds": ("How far the site's clock is ahead of the wall clock.",),
    "unknown_tags": ("Tags received that the site does not know, up to 100.",),
    "plan_status": ("1 for the running plan's status, 0 for the others.", "status"),
    "plan_age_seconds": ("Time since the running plan began, on the site's clock.",),
    "plan_cost": ("The running plan's cost over its horizon, in the site's currency.",),
    "plan_baseline_cost": ("The cost of the site's own controls over the same horizon.",),
    "plan_violations": ("Limits that the running plan breaks.",),
}


class Metrics:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._registry, self._worker_starts = journal, CollectorRegistry(), 0
        self._registry.register(self)
        self._frames = self._counter("frames", "Frames accepted.", "site")
        self._readings = self._counter("readings", "Readings of known tags accepted.", "site")
        self._rejected = self._counter("rejected", "Messages rejected.")
        self._plans = self._counter("plans", "Plans published.", "site", "status")
        self._setpoints = self._counter("setpoints", "Setpoints published.", "site")
        self._solves = Histogram(
            "clearwell_solve_seconds",
            "Time from deciding to plan until the plan is stored.",
            ["site"],
            buckets=_SOLVE_BUCKETS,
            registry=self._registry,
        )
        for site in journal.sites:  # a series that begins at 0 lets rate() see its first rise
            for each in (self._frames, self._readings, self._setpoints, self._solves):
                each.labels(site)
            for status in get_args(Status):
                self._plans.labels(site, status)

    def ingested(self, intake: Intake) -> None:
        self._rejected.inc(len(intake.refusals))
        for site, frames in intake.frames.items():
            self._frames.labels(site).inc(frames)
            self._readings.labels(site).inc(intake.readings[site])

    def planned(self, plan: Plan, setpoints: int, seconds: float) -> None:
        self._plans.labels(plan.site, plan.status).inc()
        self._setpoints.labels(plan.site).inc(setpoints)
        self._solves.labels(plan.site).observe(seconds)

    def worker_starts(self, count: int) -> None:
        self._worker_starts = count

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """The gauges, read at each scrape so that ages go on growing when all else has stopped."""
        gauges = {
            name: GaugeMetricFamily(f"clearwell_{name}", meaning, labels=["site", *labels])
            for name, (meaning, *labels) in _GAUGES.items()
        }
        for site in self._journal.sites:
            for name, value, *labels in (*self._of_twin(site), *self._of_plan(site)):
                gauges[name].add_metric([site, *labels], value)
        yield from gauges.values()
        failing = bool(self._journal.storage_fault)
        yield GaugeMetricFamily("clearwell_storage_failing", "1 if the last write failed.", failing)
        starts = self._worker_starts
        yield CounterMetricFamily("clearwell_worker_starts", "Solver processes started.", starts)

    def _of_twin(self, site: str) -> Iterator[tuple[str, float, *tuple[str, ...]]]:
        yield "unknown_tags", len(self._journal.unknown_tags[site])
        if snapshot := self._journal.snapshots.get(site):
            yield "clock_lead_seconds", snapshot.lead_s
            for tank in self._journal.sites[site].tanks:
                level = snapshot.twin.values.get(f"{tank}.level")
                if level and level.quality != "bad":
                    yield "tank_level_meters", level.value, tank
                    yield "tank_level_age_seconds", self._journal.now(site) - level.time, tank

    def _of_plan(self, site: str) -> Iterator[tuple[str, float, *tuple[str, ...]]]:
        if plan := self._journal.memories[site].plan:
            for status in get_args(Status):
                yield "plan_status", plan.status == status, status
            yield "plan_age_seconds", self._journal.now(site) - plan.start.timestamp()
            yield "plan_cost", plan.cost
            yield "plan_baseline_cost", plan.baseline_cost
            yield "plan_violations", len(plan.violations)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"clearwell_{name}", meaning, labels, registry=self._registry)
