"""Prometheus metrics. Every label's values come from the site files or from a fixed list."""

import collections
from collections.abc import Callable, Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dispatch.plan import Plan, Status
from services.fleet import Fleet
from services.ingest import Tally
from telemetry.present import levels, out_of_service

MOST_KINDS = 50
_SOLVE_BUCKETS = (0.25, 0.5, 1, 2, 5, 10, 20, 60, 120, 300)
_GAUGES = {
    "tank_level_meters": ("A tank's newest level, unless it is marked bad.", "tank"),
    "tank_level_age_seconds": ("The age of that level, on the site's clock.", "tank"),
    "tank_level_sigma_meters": ("The doubt in a tank's level; 0 while it is measured.", "tank"),
    "faulty_readings": ("Points whose newest reading has a fault.", "fault"),
    "pumps_out_of_service": ("Pumps that the twin has seen trip.",),
    "clock_lead_seconds": ("How far the site's clock is ahead of the wall clock.",),
    "unknown_tags": ("Tags received that the site does not know, up to 100.",),
    "plan_status": ("1 for the running plan's status, 0 for the others.", "status"),
    "plan_age_seconds": ("Time since the running plan began, on the site's clock.",),
    "plan_cost": ("The running plan's cost over its horizon, in the site's currency.",),
    "plan_baseline_cost": ("The cost of the site's own controls over the same horizon.",),
    "plan_violations": ("Limits that the running plan breaks.",),
    "plan_demand_cubic_meters": ("What a zone wants over the running plan's horizon.", "zone"),
    "plan_shortfall_cubic_meters": ("How much of that it will not get.", "zone"),
    "plan_ration_cubic_meters": ("What may be drawn from a reservoir in a day.", "tank"),
    "drought_stage": ("How many of its bands' limits a reservoir is below.", "tank"),
}


class Metrics:
    def __init__(
        self, fleet: Fleet, fault: Callable[[], str] | None = None, plans: bool = True
    ) -> None:
        """`fault` says why the whole process is not ready; by default it is the fleet's."""
        self._fleet, self._registry, self._worker_starts = fleet, CollectorRegistry(), 0
        self._kinds: set[str] = set()
        self.fault = fault or fleet.fault
        self._registry.register(self)
        self._frames = self._counter("frames", "Frames accepted.", "site")
        self._readings = self._counter("readings", "Readings of known tags accepted.", "site")
        self._rejected = self._counter("rejected", "Messages rejected.")
        self._arrivals = self._counter("old_frames", "Late or duplicate frames.", "site", "kind")
        self._triggers = self._counter("triggers", "Events that the twin saw.", "site", "kind")
        self._causes = self._counter("plan_causes", "Why plans were made.", "site", "kind")
        self._plans = self._counter("plans", "Plans published.", "site", "status")
        self._setpoints = self._counter("setpoints", "Setpoints published.", "site")
        self._faults = self._counter("dispatch_faults", "Turns that ended in a fault.", "site")
        self._solves = Histogram(
            "clearwell_solve_seconds",
            "Time from deciding to plan until the plan is stored.",
            ["site"],
            buckets=_SOLVE_BUCKETS,
            registry=self._registry,
        )
        self._lag = self._gauge("lag_messages", "Messages on Kafka that are not read yet.", "role")
        self._held = self._gauge("partitions", "Kafka partitions that it works on.", "role")
        for site in fleet.sites:  # a series that begins at 0 lets rate() see its first rise
            self._frames.labels(site)
            self._readings.labels(site)
        for site in fleet.sites if plans else ():
            self._setpoints.labels(site)
            self._faults.labels(site)
            self._solves.labels(site)
            for status in get_args(Status):
                self._plans.labels(site, status)

    def ingested(self, tally: Tally) -> None:
        self._rejected.inc(tally.rejected)
        for site, frames in tally.frames.items():
            self._frames.labels(site).inc(frames)
            self._readings.labels(site).inc(tally.readings[site])
        for counter, counts in ((self._arrivals, tally.arrivals), (self._triggers, tally.triggers)):
            for labels, count in counts.items():
                counter.labels(*labels).inc(count)

    def planned(self, plan: Plan, setpoints: int, seconds: float) -> None:
        self._plans.labels(plan.site, plan.status).inc()
        for kind in {cause.kind for cause in plan.causes}:
            # Any program may write to the triggers topic, and labels must stay few.
            if len(self._kinds) < MOST_KINDS:
                self._kinds.add(kind[:40])
            self._causes.labels(plan.site, kind if kind in self._kinds else "other").inc()
        self._setpoints.labels(plan.site).inc(setpoints)
        self._solves.labels(plan.site).observe(seconds)

    def failed(self, site: str) -> None:
        self._faults.labels(site).inc()

    def watch(self, role: str, lag: Callable[[], int], partitions: Callable[[], int]) -> None:
        self._lag.labels(role).set_function(lag)
        self._held.labels(role).set_function(partitions)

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
        for site in self._fleet.sites:
            for name, value, *labels in (*self._of_twin(site), *self._of_plan(site)):
                gauges[name].add_metric([site, *labels], value)
        yield from gauges.values()
        failing = bool(self.fault())
        yield GaugeMetricFamily("clearwell_storage_failing", "1 while it is not ready.", failing)
        starts = self._worker_starts
        yield CounterMetricFamily("clearwell_worker_starts", "Solver processes started.", starts)

    def _of_twin(self, site: str) -> Iterator[tuple[str, float, *tuple[str, ...]]]:
        if snapshot := self._fleet.snapshots.get(site):
            yield "unknown_tags", len(self._fleet.unknown_tags(site))
            yield "clock_lead_seconds", snapshot.lead_s
            shape, twin, now = self._fleet.sites[site], snapshot.twin, self._fleet.now(site)
            yield "pumps_out_of_service", len(out_of_service(shape, twin, now))
            faults = collections.Counter(each.fault for each in twin.values.values() if each.fault)
            yield from (("faulty_readings", count, fault) for fault, count in faults.items())
            yield from (("drought_stage", stage, tank) for tank, stage in twin.stages.items())
            for tank, known in levels(shape, twin, now).items():
                yield "tank_level_sigma_meters", known.sigma, tank
                level = twin.values.get(f"{tank}.level")
                if level and level.quality != "bad":
                    yield "tank_level_meters", level.value, tank
                    yield "tank_level_age_seconds", now - level.time, tank

    def _of_plan(self, site: str) -> Iterator[tuple[str, float, *tuple[str, ...]]]:
        if plan := self._fleet.memories[site].plan:
            for status in get_args(Status):
                yield "plan_status", plan.status == status, status
            yield "plan_age_seconds", self._fleet.now(site) - plan.start.timestamp()
            yield "plan_cost", plan.cost
            yield "plan_baseline_cost", plan.baseline_cost
            yield "plan_violations", len(plan.violations)
            for zone, short in plan.outcome.shortfall_m3.items():
                yield "plan_shortfall_cubic_meters", short, zone
                yield "plan_demand_cubic_meters", plan.outcome.demand_m3[zone], zone
            for tank, ration in plan.rations.items():
                if ration.allowed_m3_day is not None:
                    yield "plan_ration_cubic_meters", ration.allowed_m3_day, tank

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"clearwell_{name}", meaning, labels, registry=self._registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"clearwell_{name}", meaning, labels, registry=self._registry)
