"""A gateway's present faults and its metrics. A fault is logged when it begins and ends."""

from functools import partial
from typing import Literal, TypeVar, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, generate_latest

from services.runtime.logs import THROTTLE, log

M = TypeVar("M", Gauge, Counter)
GatewayFault = Literal["plant", "service", "tag", "write", "buffer", "state", "file"]
DropReason = Literal["overflow", "rejected", "unreadable", "retained"]


class Health:
    def __init__(self, site: str, protocol: str) -> None:
        self.site, self.protocol, self.registry = site, protocol, CollectorRegistry()
        self._labels = {"site": site, "protocol": protocol}
        gauge, counter = partial(self._one, Gauge), partial(self._one, Counter)
        gauges, counters = partial(self._each, Gauge), partial(self._each, Counter)
        # It is replaced, never edited, so that the thread that serves HTTP may read it.
        self._faults: dict[tuple[GatewayFault, str], str] = {}
        self.steering = gauge("steering", "1 while it may give orders.")
        self.buffered = gauge("buffered_readings", "Readings that wait for the service.")
        self.readings = counter("readings", "Readings that the service has answered for.")
        self.hand_backs = counter("hand_backs", "Assets handed back to local control.")
        self.heartbeats = counter("heartbeats", "Beats sent to the plant.")
        self.connected = gauges("connected", "1 while it answers.", "to", "plant", "service")
        self.is_linked, self.dropped = False, 0
        self.connected["plant"].set_function(lambda: self.is_linked)
        self.writes = counters("writes", "Orders given.", "outcome", "done", "refused")
        self._open = gauges("faults", "What is wrong now.", "kind", *get_args(GatewayFault))
        self._lost = counters("dropped_readings", "Readings lost.", "reason", *get_args(DropReason))

    @property
    def is_steering(self) -> bool:
        return bool(self.registry.get_sample_value("clearwell_gateway_steering", self._labels))

    def text(self) -> bytes:
        return generate_latest(self.registry)

    def fault(self) -> str:
        """Why the gateway is not ready, or an empty string."""
        return "; ".join(self.faults()) or ("" if self.is_linked else "it is not connected yet")

    def faults(self, kind: GatewayFault | None = None) -> list[str]:
        return [message for (each, _), message in self._faults.items() if kind in (None, each)]

    def by_subject(self) -> dict[tuple[GatewayFault, str], str]:
        return self._faults

    def set_fault(self, kind: GatewayFault, subject: str, message: str) -> None:
        """Record what is wrong with a subject now. An empty message clears its fault."""
        key = kind, subject
        if message == (before := self._faults.get(key, "")):
            return
        # A value may flicker many times a second.
        throttle = {THROTTLE: key} if kind in ("tag", "buffer") else {}
        if message:
            log.error("%s: %s", self.site, message, extra=throttle)
        else:
            log.info("%s: fault cleared: %s", self.site, before, extra=throttle)
        self._faults = {k: words for k, words in (self._faults | {key: message}).items() if words}
        self._open[kind].set(len(self.faults(kind)))

    def clear_fault(self, kind: GatewayFault, subject: str) -> None:
        self.set_fault(kind, subject, "")

    def note(self, words: str) -> None:
        """Say how an input was read, so that a wrong guess is seen."""
        log.info("%s: %s", self.site, words)

    def count_dropped(self, reason: DropReason, count: int, words: str, subject: str = "") -> None:
        """Count and log lost readings. Each `subject`, from the site file, has its own throttle."""
        self._lost[reason].inc(count)
        self.dropped += count
        log.warning("%s: %s", self.site, words, extra={THROTTLE: (reason, subject)})

    def _one(self, kind: type[M], name: str, text: str) -> M:
        family = kind(f"clearwell_gateway_{name}", text, self._labels, registry=self.registry)
        return family.labels(**self._labels)

    def _each(self, kind: type[M], name: str, text: str, label: str, *values: str) -> dict[str, M]:
        """One series for each value of `label`."""
        labels = [*self._labels, label]
        family = kind(f"clearwell_gateway_{name}", text, labels, registry=self.registry)
        return {each: family.labels(*self._labels.values(), each) for each in values}
