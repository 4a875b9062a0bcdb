"""The service's own decisions and the simulated plant, joined with no server and no wall clock."""

from collections.abc import Iterable
from datetime import datetime

from msgspec import Struct

from dispatch.inputs.prices import Prices
from dispatch.plan import Cause, Plan, Status
from dispatch.trace import Trace
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.decision import decide
from services.dispatcher.memory import Memory, ask
from services.dispatcher.planning.ladder import Run, climb
from services.plant.works import Works
from telemetry.frames import Frame
from telemetry.twin import Twin, fold

TICK_S = 300


class Entry(Struct, frozen=True):
    """A plan as the log shows it."""

    time: datetime
    status: Status
    kept: bool  # it goes on with the schedule of the one before
    solve_seconds: float
    cause: str
    causes: list[Cause]
    violations: list[str]

    @classmethod
    def of(cls, plan: Plan) -> "Entry":
        broken = [each.message for each in plan.violations]
        kept = bool(plan.continues)
        return cls(plan.start, plan.status, kept, plan.seconds, plan.cause, plan.causes, broken)


class Loop:
    """The plant stands still while the dispatcher thinks."""

    def __init__(self, works: Works, prices: Prices | None, time_limit: float, run: Run) -> None:
        self.works, self.prices, self.time_limit, self.run = works, prices, time_limit, run
        self.twin: Twin | None = None
        self.memory = Memory()
        self.log: list[Entry] = []
        self.traces: list[Trace] = []
        self._hear([works.first_frame])

    def tick(self, seconds: int = TICK_S) -> None:
        """Give the site any plan that it is waiting for, and then let so much time pass."""
        assert self.twin
        if job := decide(self.works.site, self.memory, self.twin, self.now.timestamp()):
            plan = climb(job, self.prices, self.time_limit, self.run)
            self.memory = adopt(self.memory, job, plan, "order")
            self.works.receive(self.memory.setpoints)
            self.log.append(Entry.of(plan))
        traces, frames = self.works.advance(seconds)
        self.traces += traces
        self._hear(frames)

    @property
    def now(self) -> datetime:
        return self.works.state.time

    def _hear(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self.twin, triggers = fold(self.works.site, self.twin, frame)
            for trigger in triggers:
                self.memory = ask(self.memory, trigger)
