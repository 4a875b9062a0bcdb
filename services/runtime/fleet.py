"""The interface between a host and its users, which are the API and the dispatcher.

`Fleet` holds what a process knows of its sites. `ApiBackend` and `DispatchBackend` add the writes
that each user needs. The embedded host implements both in one class, and the Kafka host has a role
for each.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from msgspec.json import encode
from msgspec.structs import replace

from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from services.dispatcher.alarm_state import Alarm, AlarmState, alarm_refusal, answer_alarm
from services.dispatcher.authority.execution import refusal_of
from services.dispatcher.authority.outages import restore_refusal
from services.dispatcher.authority.reconcile import reconcile, resume
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.decision import Job, decide
from services.dispatcher.orders import moment_of
from services.explain.alarms import AttentionItem, ServiceStatus, alarm_list
from services.explain.annunciator import scan, summary
from services.explain.archive import controller_records
from services.explain.gateways import gateway_views
from services.explain.pump_health import Health, pump_health
from services.explain.savings import Today, cost_today
from services.runtime.ingest import IngestBatch
from services.runtime.logs import log
from services.runtime.messages import BusError, HeartbeatMessage, Message, Snapshot, Topic
from services.runtime.work_queue import LatencyTracker, WorkQueue
from telemetry.estimates import out_of_service
from telemetry.frames import RejectionKind
from telemetry.tags import points
from telemetry.twin import Twin, prepare

StateUpdate = Callable[[ControllerState], ControllerState]


class Fleet:
    """The sites and their newest states. Values are immutable, so any thread may read them."""

    def __init__(self, sites: Sequence[Site], wall: Callable[[], float] = time.time) -> None:
        self.sites, self.wall = {site.id: site for site in sites}, wall
        for site in sites:
            prepare(site)
        self.snapshots: dict[str, Snapshot] = {}
        self.controller_states = dict.fromkeys(self.sites, ControllerState())
        self.beats: dict[str, HeartbeatMessage] = {}
        self.prices: Mapping[str, Prices] = {}  # from --prices
        # While a site has no dispatcher: its stored alarms, and what has become of them here.
        self._unstored: dict[str, tuple[AlarmState, AlarmState]] = {}
        self._unstored_lock = threading.Lock()

    def now(self, site: str) -> float:
        """The time on a site's own clock."""
        snapshot = self.snapshots.get(site)
        return self.wall() + (snapshot.lead_s if snapshot else 0.0)

    def due(self, name: str) -> Job | None:
        """The plan that a site is waiting for, if any."""
        controller, snapshot = self.controller_states[name], self.snapshots.get(name)
        if snapshot is None:
            return None
        site, now = self.sites[name], self.wall() + snapshot.lead_s
        return decide(site, reconcile(site, controller, now), snapshot.twin, now)

    def is_alive(self, site: str) -> bool:
        """Whether the site's last heartbeat is recent. A time far in the future does not count."""
        last = self.beats.get(site)
        return last is not None and abs(self.wall() - last.sent) < last.lasts_s

    def unknown_tags(self, site: str) -> list[str]:
        """Tags that were received, and that the site file still does not define."""
        snapshot, known = self.snapshots.get(site), points(self.sites[site])
        return [tag for tag in snapshot.unknown_tags if tag not in known] if snapshot else []

    def status(self, name: str) -> ServiceStatus:
        beat = self.beats.get(name)
        age_s = self.wall() - beat.sent if beat else None
        views = gateway_views(self.sites[name], self.controller_states[name].gateways, self.wall())
        return ServiceStatus(self.is_alive(name), age_s, self.unknown_tags(name), views)

    def alarms(self, name: str) -> list[AttentionItem]:
        """What needs an operator's attention at a site, the worst first."""
        site, controller = self.sites[name], self.controller_states[name]
        return alarm_list(site, controller, self.twin(name), self.status(name), self.now(name))

    def alarm_summary(self, name: str) -> list[Alarm]:
        return summary(self.alarm_state(name), self.alarms(name), moment_of(self.now(name)))

    def alarm_state(self, name: str, answer: Command | None = None) -> AlarmState:
        """The stored alarms. While no dispatcher keeps them, they are kept and answered here."""
        stored, now = self.controller_states[name].alarms, self.now(name)
        if self.is_alive(name):
            return stored
        items, moment = self.alarms(name), moment_of(now)
        with self._unstored_lock:
            base, state = self._unstored.get(name, (None, stored))
            state = scan(state if base == stored else stored, items, moment)
            lost, beat = state.alarms.get("no_heartbeat"), self.beats.get(name)
            if lost and beat and lost.raised == moment:  # it dates from when the beat ran out
                lapsed = now + min(beat.sent + beat.lasts_s - self.wall(), 0)
                state = state.with_alarm(replace(lost, raised=moment_of(lapsed)))
            if answer and not alarm_refusal(state, answer, moment):
                state = answer_alarm(state, answer, moment)[0]
            self._unstored[name] = stored, state
        return state

    def refusal(self, name: str, controller: ControllerState, command: Command) -> str:
        """Why a command cannot be carried out, by the state and by what the twin has seen."""
        site, twin, now = self.sites[name], self.twin(name), self.now(name)
        if (refusal := refusal_of(site, controller, command, now)) or command.action != "restore":
            return refusal
        tripped = out_of_service(site, twin, now) if twin else {}
        return restore_refusal(site, controller, command, tripped)

    def today(self, name: str) -> Today:
        site, controller = self.sites[name], self.controller_states[name]
        return cost_today(site, self.twin(name), controller.ledger, self.now(name), controller.plan)

    def pumps(self, name: str) -> Health:
        return pump_health(self.sites[name], self.twin(name), self.controller_states[name])

    def twin(self, name: str) -> Twin | None:
        snapshot = self.snapshots.get(name)
        return snapshot.twin if snapshot else None

    def fault(self) -> str:
        """Why the service is not ready, or an empty string."""
        return ""


class ApiBackend(Fleet, ABC):
    """What the API needs. A write is durable when it returns; otherwise it raises BusError."""

    @abstractmethod
    def ingest(self, frames: list[bytes]) -> IngestBatch: ...

    @abstractmethod
    def command(self, site: str, command: Command) -> str:
        """Store a command. Return the reason if it is known to be refused, or an empty string."""

    @abstractmethod
    def audit(self, site: str, count: int | None) -> list[AuditEntry]:
        """The newest entries of a site's audit trail, or all of them, oldest first."""

    @abstractmethod
    def history(self, site: str, since: float, until: float) -> list[bytes]:
        """The records of a site's history that touch a period, in the order of their writing."""

    @abstractmethod
    def rejected(self) -> list[bytes]:
        """The last rejected messages, oldest first."""

    def check_loaded(self) -> None:
        """Raise BusError until the stored messages have been read."""

    def planning(self, site: str) -> bool:
        return self.due(site) is not None


class SiteMovedError(BusError):
    """Another dispatcher may own the site now, so the work on it must be dropped."""


class DispatchBackend(Fleet, ABC):
    """What the dispatcher needs.

    `generation` is a fencing token: it rises whenever sites may have moved to another dispatcher.
    """

    generation = 0

    def __init__(self, sites: Sequence[Site], wall: Callable[[], float] = time.time) -> None:
        super().__init__(sites, wall)
        self.queue, self.latency = WorkQueue(), LatencyTracker()
        # For the metrics.
        self.on_setpoints: Callable[[str, int], None] = lambda site, count: None
        self.on_rejection: Callable[[RejectionKind], None] = lambda reason: None

    @abstractmethod
    def update(self, site: str, change: StateUpdate, generation: int) -> ControllerState:
        """Apply `change` to a site's controller state, store it, and publish what it brings.

        `generation` is the one in which the work began. Raises BusError.
        """

    @abstractmethod
    def beat(self, beats: Sequence[HeartbeatMessage]) -> None:
        """Publish heartbeats on the same path as setpoints. Raises BusError."""

    def owned_sites(self) -> list[str]:
        """The sites that this dispatcher controls."""
        return list(self.sites)

    def reconcile(self, name: str) -> None:
        """Store any change that is due to the time or to a new site file. Raises BusError."""
        generation, site = self.generation, self.sites[name]
        change = partial(resume, site, now=self.now(name), is_alive=self.is_alive(name))
        if change(controller := self.controller_states[name]) is not controller:
            self.update(name, change, generation)
            self.queue.add([name], urgent=True)

    def report(self, site: str, before: ControllerState, after: ControllerState) -> None:
        """Count the setpoints and log the audit entries of a change that has been stored."""
        self.on_setpoints(site, sum(each.seq > before.seq for each in after.setpoints))
        for each in _new_entries(before, after):
            words = " ".join(f"{each.action} by {each.by}, {each.outcome}: {each.message}".split())
            extra = {"by": each.by, "action": each.action, "asset": each.asset, "plan": each.plan}
            log.info("%s: %s", site, words, extra=extra)


def messages_to_publish(
    site: str, before: ControllerState, after: ControllerState
) -> list[Message]:
    """The new audit entries, history, plan and setpoints between two controller states."""
    found = [Message(Topic.AUDIT, site, encode(each)) for each in _new_entries(before, after)]
    found += [
        Message(Topic.HISTORY, site, encode(r)) for r in controller_records(site, before, after)
    ]
    if after.plan and after.plan.id != (before.plan and before.plan.id):
        found.append(Message(Topic.PLANS, site, encode(after.plan)))
    setpoints = (each for each in after.setpoints if each.seq > before.seq)
    return found + [Message(Topic.SETPOINTS, site, encode(each)) for each in setpoints]


def _new_entries(before: ControllerState, after: ControllerState) -> list[AuditEntry]:
    return [each for each in after.entries if each.number > before.audited]
