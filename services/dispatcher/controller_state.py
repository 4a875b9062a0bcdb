"""The controller state: all that the dispatcher stores about one site.

It is immutable. Every step of the dispatcher takes a state and returns the next one, and the host
stores that in one write. So another process can take over a site from this state alone.
"""

from datetime import datetime
from typing import Literal, Self

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.calibration import Calibration
from dispatch.plan import Event, Plan, Violation
from dispatch.schedule import Schedule
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.alarm_state import AlarmState
from services.dispatcher.commands import Price
from services.dispatcher.gateway_reports import GatewayReport, StoredReport
from services.dispatcher.ledger import Ledger
from services.dispatcher.maintenance import AssetOutage, PowerLimit
from services.dispatcher.model_state import Learning, model_checksum
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.plan_log import PlanEntry
from services.dispatcher.setpoints import Setpoint
from telemetry.events import EventMessage

COMMANDS_KEPT = 100
EVENTS_KEPT = 50
# The author of an audit entry that no command caused.
SERVICE = "clearwell"


class AuditEntry(Struct, frozen=True, kw_only=True):
    """Who did what, and when.

    `time` is on the site's clock. `number` counts 1, 2, 3 within a site, so a gap would show.
    """

    v: Literal[1] = 1
    number: int = 0
    time: datetime
    site: str
    by: str = SERVICE
    action: str
    asset: str = ""
    plan: str = ""
    outcome: Literal["done", "refused"] = "done"
    message: str
    note: str = ""


class Fault(Struct, frozen=True):
    """An asset that cannot follow its setpoint. Times are Unix seconds on the site's clock."""

    since: float
    retry: float  # when plans may use it again
    lasting: bool  # if False, plans assume that it is back at `retry`
    left: float = 0.0  # the pumps of a station that still run, or the flow that a plant gives
    stuck_on: bool = False  # those pumps do not stop; otherwise the asset gives too little


class Proposal(Struct, frozen=True):
    """A plan that is not ordered yet. Once it is approved, it waits only for a simulation."""

    plan: Plan
    approved: bool = False
    by: str = ""


class Rejection(Struct, frozen=True):
    """When a plan was rejected, and enough of the plan to recognise a similar one."""

    time: datetime
    start: datetime
    horizon_s: int
    schedule: Schedule


class ControllerState(Struct, frozen=True, kw_only=True):
    """All that a dispatcher needs to take over a site. Times are on the site's clock."""

    v: Literal[1] = 1

    # --- The running plan ---
    plan: Plan | None = None
    plans: int = 0  # how many there have been
    # What may be issued of the plan, if that is not the plan's own schedule. See `schedule`.
    intended_schedule: Schedule | None = field(default=None, name="intended")
    # Those that the plan showed when it was first made. Keeping the plan does not change them.
    accepted_violations: list[Violation] = field(default_factory=list, name="accepted")
    site_checksum: int = 0  # of the site on which the plan was last simulated
    solved_at: float = field(default=0.0, name="solved")  # when the solver last ran
    solver_failures: int = field(default=0, name="failures")  # in a row
    refill_by: float = 0.0  # when the tanks must be back at their target levels

    # --- The setpoints that were sent ---
    setpoints: list[Setpoint] = []
    seq: int = 0  # that of the last one
    # The plant could not have obeyed them before this time.
    effective_since: float = field(default=0.0, name="given_at")

    # --- What was known of the plant when the plan was made ---
    # A sentence for each reason why some level could be neither read nor estimated.
    unobservable: list[str] = field(default_factory=list, name="blind")
    faults: dict[str, Fault] = {}
    # The assets that did not follow their setpoints.
    non_compliant: list[str] = field(default_factory=list, name="astray")

    # --- Inputs for the next plan ---
    events: list[Event] = field(default_factory=list, name="causes")  # not yet answered
    # Requests for a plan are counted, so that one that comes during a solve is not lost.
    requested: int = field(default=0, name="asked")
    answered: int = 0
    # It rises when a command or the clock changes the problem. A solve under way is then void.
    problem_version: int = field(default=0, name="terms")
    prices: list[Price] = []  # those that were sent by command

    # --- What has been learnt of the real system ---
    calibration: Calibration = Calibration()
    learning: Learning = Learning()
    # The reviews in a row at which a tank was above (+) or below (−) the running plan.
    misses: dict[str, int] = {}

    # --- Authority: the mode and approvals ---
    mode: Mode = "advisory"  # in which the setpoints were issued
    chosen_mode: Mode | None = field(default=None, name="chosen")  # by an operator
    proposal: Proposal | None = None
    rejection: Rejection | None = field(default=None, name="rejected")

    # --- Authority: operators' overrides, by asset ---
    overrides: dict[str, Override] = {}
    reserves: dict[str, Reserve] = {}
    # The last one of each asset that expired. It applies again if the site's clock goes back.
    ended_overrides: dict[str, Override] = {}
    ended_reserves: dict[str, Reserve] = {}

    # --- Authority: maintenance, now or planned ---
    outages: list[AssetOutage] = []
    power_limits: list[PowerLimit] = []

    # --- Cursors: how far commands have been read, and the audit trail written ---
    commands: list[str] = []  # the ids of the last commands, so that a repeat changes nothing
    refusals: dict[str, str] = {}  # why some of `commands` were refused
    # On Kafka: the offset of the last command that was read, and the latest timestamp so far.
    read_to: tuple[int, int] = (-1, 0)
    # The newest audit entries. They are stored in the same write as the change that they record.
    entries: list[AuditEntry] = []

    # --- For the console only ---
    changes: list[str] = []  # how the plan differs from the one before it
    ledger: Ledger | None = None
    plan_log: list[PlanEntry] = []
    gateways: dict[str, StoredReport] = {}  # by protocol
    alarms: AlarmState = field(default_factory=AlarmState)

    @property
    def schedule(self) -> Schedule:
        """The running plan's schedule, without the overrides that came after it."""
        if self.intended_schedule is not None:
            return self.intended_schedule
        return self.plan.schedule if self.plan else Schedule()

    @property
    def waiting(self) -> Plan | None:
        """The plan that waits for an operator's approval."""
        return self.proposal.plan if self.proposal and not self.proposal.approved else None

    @property
    def audited(self) -> int:
        """The number of the last audit entry."""
        return self.entries[-1].number if self.entries else 0

    def request_plan(self, event: Event | EventMessage) -> Self:
        """Record an event. The next plan answers all the events that are recorded before it."""
        events = [*self.events, Event(event.kind, event.asset, event.message)]
        return replace(self, requested=self.requested + 1, events=events[-EVENTS_KEPT:])

    def for_model(self, site: Site) -> Self:
        """Without what was learnt of another model. If there is none, the same object."""
        if not self.learning.model or self.learning.model == model_checksum(site):
            return self
        return replace(self, calibration=Calibration(), learning=Learning())

    def with_new_problem(self) -> Self:
        """Make void any solve that is under way."""
        return replace(self, problem_version=self.problem_version + 1)

    def with_entry(self, entry: AuditEntry) -> Self:
        """Number and add an audit entry. Those of another time have been sent, and are dropped."""
        kept = [each for each in self.entries if each.time == entry.time]
        return replace(self, entries=[*kept, replace(entry, number=self.audited + 1)])

    def with_command(self, command: str, refusal: str = "") -> Self:
        """Record a command's id, and the reason if it was refused."""
        commands = [*self.commands, command][-COMMANDS_KEPT:]
        refusals = self.refusals | {command: refusal}
        kept = {each: why for each, why in refusals.items() if why and each in commands}
        return replace(self, commands=commands, refusals=kept)

    def with_report(self, command: str, report: GatewayReport) -> Self:
        """Its id replaces that of the report before, so that no operator's id is pushed out."""
        last = self.gateways.get(report.protocol)
        commands = [each for each in self.commands if not last or each != last.command]
        gateways = self.gateways | {report.protocol: StoredReport(command, report)}
        return replace(self, commands=commands, gateways=gateways).with_command(command)

    def with_override(self, override: Override | Reserve, has_ended: bool = False) -> Self:
        """An asset has one override, in force or ended, so a new one replaces the last."""
        active, ended = _fields_of(override)
        key, rest = ended if has_ended else active, self.without_override(override)
        return replace(rest, **{key: getattr(rest, key) | {override.asset: override}})

    def without_override(self, override: Override | Reserve) -> Self:
        """Remove an override, and any ended one of the same asset."""
        kept = {
            key: {asset: o for asset, o in getattr(self, key).items() if asset != override.asset}
            for key in _fields_of(override)
        }
        return replace(self, **kept)


def _fields_of(override: Override | Reserve) -> tuple[str, str]:
    name = "reserves" if isinstance(override, Reserve) else "overrides"
    return name, f"ended_{name}"
