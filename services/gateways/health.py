"""A gateway's present faults and its metrics. A fault is logged when it begins and ends."""

import logging
from typing import Literal, TypeVar, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, generate_latest

from services.runtime.logs import THROTTLE

log = logging.getLogger("clearwell")

M = TypeVar("M", Gauge, Counter)
FaultKind = Literal["plant", "service", "tag", "write", "buffer", "state"]
DropReason = Literal["overflow", "rejected", "unreadable", "retained"]


class Health:
    def __init__(self, site: str, protocol: str) -> None:
        self.site, self.registry = site, CollectorRegistry()
        self._labels = {"site": site, "protocol": protocol}
        # It is replaced, never edited, so that the thread that serves HTTP may read it.
        self._faults: dict[tuple[FaultKind, str], str] = {}
        self.steering = self._gauge("steering", "1 while it may give orders.")
        self.buffered = self._gauge("buffered_readings", "Readings that wait for the service.")
        self.readings = self._counter("readings", "Readings that the service has answered for.")
        self.hand_backs = self._counter("hand_backs", "Assets handed back to local control.")
        self.heartbeats = self._counter("heartbeats", "Beats sent to the plant.")
        self.connected = self._gauges("connected", "1 while it answers.", "to", "plant", "service")
        self.is_linked = False
        self.connected["plant"].set_function(lambda: self.is_linked)
        self.writes = self._counters("writes", "Orders given.", "outcome", "done", "refused")
        self._open = self._gauges("faults", "What is wrong now.", "kind", *get_args(FaultKind))
        self._lost = self._counters(
            "dropped_readings", "Readings lost.", "reason", *get_args(DropReason)
        )

    def text(self) -> bytes:
        return generate_latest(self.registry)

    def fault(self) -> str:
        """Why the gateway is not ready, or an empty string."""
        return "; ".join(self.faults()) or ("" if self.is_linked else "it is not connected yet")

    def faults(self, kind: FaultKind | None = None) -> list[str]:
        return [message for (each, _), message in self._faults.items() if kind in (None, each)]

    def set_fault(self, kind: FaultKind, subject: str, message: str) -> None:
        if self._faults.get((kind, subject)) != message:
            # A value may flicker many times a second.
            throttle = {THROTTLE: (kind, subject)} if kind in ("tag", "buffer") else {}
            log.error("%s: %s", self.site, message, extra=throttle)
            self._faults = self._faults | {(kind, subject): message}
            self._open[kind].set(len(self.faults(kind)))

    def clear_fault(self, kind: FaultKind, subject: str) -> None:
        if message := self._faults.get((kind, subject)):
            throttle = {THROTTLE: (kind, subject)} if kind in ("tag", "buffer") else {}
            log.info("%s: fault cleared: %s", self.site, message, extra=throttle)
            self._faults = {key: v for key, v in self._faults.items() if key != (kind, subject)}
            self._open[kind].set(len(self.faults(kind)))

    def count_dropped(
        self, reason: DropReason, count: int, message: str, subject: str = ""
    ) -> None:
        """Count and log lost readings. Each `subject`, a name from the site file, is throttled
        apart.
        """
        self._lost[reason].inc(count)
        log.warning("%s: %s", self.site, message, extra={THROTTLE: (reason, subject)})

    def _gauge(self, name: str, text: str) -> Gauge:
        return self._family(Gauge, name, text).labels(**self._labels)

    def _counter(self, name: str, text: str) -> Counter:
        return self._family(Counter, name, text).labels(**self._labels)

    def _gauges(self, name: str, text: str, label: str, *values: str) -> dict[str, Gauge]:
        family = self._family(Gauge, name, text, label)
        return {each: family.labels(**self._labels, **{label: each}) for each in values}

    def _counters(self, name: str, text: str, label: str, *values: str) -> dict[str, Counter]:
        family = self._family(Counter, name, text, label)
        return {each: family.labels(**self._labels, **{label: each}) for each in values}

    def _family(self, kind: type[M], name: str, text: str, *labels: str) -> M:
        names = [*self._labels, *labels]
        return kind(f"clearwell_gateway_{name}", text, names, registry=self.registry)
