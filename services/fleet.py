"""What a process knows of its sites, and what the API and the dispatcher need of either host."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from msgspec.json import encode

from dispatch.errors import InputError
from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.bus import BusError, Message, Topic
from services.dispatcher.agenda import Agenda
from services.dispatcher.decision import Command, Job, Memory, adopt, decide
from services.dispatcher.setpoints import Kind
from services.ingest import Intake
from services.messages import Snapshot
from telemetry.tags import points
from telemetry.twin import prepare

Change = Callable[[Memory], Memory]


class Fleet:
    """Any thread may read it, since each site's values are replaced, never edited."""

    def __init__(self, sites: Sequence[Site], wall: Callable[[], float] = time.time) -> None:
        self.sites, self.wall = {site.id: site for site in sites}, wall
        for site in sites:
            prepare(site)
        self.snapshots: dict[str, Snapshot] = {}
        self.memories = dict.fromkeys(self.sites, Memory())

    def now(self, site: str) -> float:
        """The time on a site's own clock."""
        snapshot = self.snapshots.get(site)
        return self.wall() + (snapshot.lead_s if snapshot else 0.0)

    def due(self, site: str) -> Job | None:
        """The plan that a site is waiting for, if any."""
        memory, snapshot = self.memories[site], self.snapshots.get(site)
        if snapshot is None:
            return None
        return decide(self.sites[site], memory, snapshot.twin, self.wall() + snapshot.lead_s)

    def unknown_tags(self, site: str) -> list[str]:
        """Tags that have come, and that the site's file still does not know."""
        snapshot, known = self.snapshots.get(site), points(self.sites[site])
        return [tag for tag in snapshot.unknown_tags if tag not in known] if snapshot else []

    def fault(self) -> str:
        """Why the service is not ready, or nothing."""
        return ""


class Front(Fleet, ABC):
    """The API's side. A write is durable on return, or raises BusError."""

    @abstractmethod
    def ingest(self, batch: list[bytes]) -> Intake: ...

    @abstractmethod
    def command(self, site: str, command: Command) -> None: ...

    @abstractmethod
    def rejected(self) -> list[bytes]:
        """The last rejected messages, oldest first."""

    def check_loaded(self) -> None:
        """Raise BusError while an empty answer would only mean that nothing is read yet."""

    def planning(self, site: str) -> bool:
        return self.due(site) is not None


class SiteMovedError(BusError):
    """The site may have gone to another dispatcher, so work begun on it is void."""


class Desk(Fleet, ABC):
    """The dispatcher's side. `term` rises whenever sites may have changed hands."""

    term = 0

    def __init__(self, sites: Sequence[Site], wall: Callable[[], float] = time.time) -> None:
        super().__init__(sites, wall)
        self.agenda = Agenda()

    @abstractmethod
    def amend(self, site: str, change: Change, term: int) -> Memory:
        """Store a change that was decided in `term`, and send its `news`. Raises BusError."""

    def publish(self, job: Job, plan: Plan, kind: Kind) -> Memory:
        """Adopt a plan that was made in the present term."""
        return self.amend(job.site.id, lambda memory: adopt(memory, job, plan, kind), self.term)


def check_command(site: Site, command: Command) -> None:
    """A misspelt name would be acknowledged, and leave the asset that was meant out of service."""
    if command.asset and command.asset not in site.pumps | site.plants:
        raise InputError(f"{site.id} has no pump or plant {command.asset!r}")


def news(site: str, before: Memory, after: Memory) -> list[Message]:
    """The plan and the setpoints that a change of memory brings."""
    is_new = after.plan and after.plan.id != (before.plan and before.plan.id)
    plans = [Message(Topic.PLANS, site, encode(after.plan))] if is_new else []
    setpoints = [each for each in after.setpoints if each.seq > before.seq]
    return [*plans, *(Message(Topic.SETPOINTS, site, encode(each)) for each in setpoints)]
