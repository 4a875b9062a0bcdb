"""What a dispatcher remembers of a site, and the requests that change it."""

from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.plan import Cause, Plan, Violation
from dispatch.schedule import Schedule
from dispatch.site.control import Mode
from services.dispatcher.audit import AuditEntry
from services.dispatcher.commands import Price
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.setpoints import Setpoint
from services.insight.ledger import Ledger
from telemetry.triggers import Trigger

COMMANDS_KEPT = 100
CAUSES_KEPT = 50


class Fault(Struct, frozen=True):
    """An asset that does less than it was told. Times are Unix seconds on the site's clock."""

    since: float
    retry: float  # when plans may call on it again
    lasting: bool  # if not, plans count on its being back by `retry`
    left: float = 0.0  # the pumps of a station that still run, or the flow that a plant gives


class Proposal(Struct, frozen=True):
    """A plan that is not ordered yet. Once it is approved, it waits only for a replay."""

    plan: Plan
    approved: bool = False
    by: str = ""


class Rejection(Struct, frozen=True):
    """When a plan was rejected, and enough of it to know it again."""

    time: datetime
    start: datetime
    horizon_s: int
    schedule: Schedule


class Memory(Struct, frozen=True, kw_only=True):
    """All that a dispatcher needs to take over a site."""

    v: Literal[1] = 1
    plan: Plan | None = None
    setpoints: list[Setpoint] = []
    seq: int = 0
    given_at: float = 0.0  # the plant could not have obeyed the setpoints before this time
    site_checksum: int = 0  # of the site that the plan was last replayed on
    plans: int = 0
    blind: list[str] = []  # as it was when the plan was made
    failures: int = 0  # of the solver, in a row
    # Requests for a new plan are counted, so that one made during a solve is not lost.
    asked: int = 0
    answered: int = 0
    causes: list[Cause] = []  # of those not yet answered
    commands: list[str] = []
    prices: list[Price] = []
    faults: dict[str, Fault] = {}
    astray: list[str] = []  # known not to follow their setpoints, so it is no news
    solved: float = 0.0  # when the solver last had its turn
    refill_by: float = 0.0
    mode: Mode = "advisory"  # in which the setpoints were issued
    chosen: Mode | None = None  # by an operator
    # It rises when an operator or the clock changes the question, which voids a solve under way.
    terms: int = 0
    overrides: dict[str, Override] = {}
    reserves: dict[str, Reserve] = {}
    # Each asset's last override whose time ran out, since the clock may yet go back.
    ended_overrides: dict[str, Override] = {}
    ended_reserves: dict[str, Reserve] = {}
    intended: Schedule | None = None  # what may be issued of the plan, if not its own schedule
    accepted: list[Violation] = []  # those of the plan that the running one began as
    proposal: Proposal | None = None
    rejected: Rejection | None = None
    refusals: dict[str, str] = {}  # why some of `commands` were refused
    # On Kafka: the offset of the last command that was read, and the latest of their timestamps.
    read_to: tuple[int, int] = (-1, 0)
    # The newest entries of the audit trail, so that they are stored with what they tell of.
    entries: list[AuditEntry] = []
    changes: list[str] = []  # how the plan differs from the one before it
    ledger: Ledger | None = None

    @property
    def schedule(self) -> Schedule:
        """What the running plan would do, but for the overrides that came after it."""
        if self.intended is not None:
            return self.intended
        return self.plan.schedule if self.plan else Schedule()

    @property
    def waiting(self) -> Plan | None:
        """The plan that waits for an operator."""
        return self.proposal.plan if self.proposal and not self.proposal.approved else None

    @property
    def audited(self) -> int:
        return self.entries[-1].number if self.entries else 0


def with_entries(memory: Memory, *entries: AuditEntry) -> Memory:
    """One change may add several entries, all of one moment. Older ones are sent already."""
    for entry in entries:
        kept = [each for each in memory.entries if each.time == entry.time]
        memory = replace(memory, entries=[*kept, replace(entry, number=memory.audited + 1)])
    return memory


def with_command(memory: Memory, command: str, refusal: str = "") -> Memory:
    """Remember a command's id, and any reason for which it was refused."""
    commands = [*memory.commands, command][-COMMANDS_KEPT:]
    refusals = memory.refusals | {command: refusal}
    kept = {each: why for each, why in refusals.items() if why and each in commands}
    return replace(memory, commands=commands, refusals=kept)


def ask(memory: Memory, reason: Trigger | Cause) -> Memory:
    """Note a reason to plan again. Several are answered by one plan."""
    causes = [*memory.causes, Cause(reason.kind, reason.asset, reason.message)]
    return replace(memory, asked=memory.asked + 1, causes=causes[-CAUSES_KEPT:])


def with_override(memory: Memory, held: Override | Reserve) -> Memory:
    memory = without(memory, held)
    if isinstance(held, Reserve):
        return replace(memory, reserves=memory.reserves | {held.asset: held})
    return replace(memory, overrides=memory.overrides | {held.asset: held})


def without(memory: Memory, *held: Override | Reserve) -> Memory:
    """Those overrides go, and so do any earlier ones of their assets."""
    pumps = {each.asset for each in held if isinstance(each, Override)}
    tanks = {each.asset for each in held if isinstance(each, Reserve)}
    return replace(
        memory,
        overrides={n: each for n, each in memory.overrides.items() if n not in pumps},
        reserves={n: each for n, each in memory.reserves.items() if n not in tanks},
        ended_overrides={n: each for n, each in memory.ended_overrides.items() if n not in pumps},
        ended_reserves={n: each for n, each in memory.ended_reserves.items() if n not in tanks},
    )
