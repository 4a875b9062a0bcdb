"""What the dispatcher would have advised. A recording does not follow advice, as a plant would."""

from collections.abc import Callable
from dataclasses import dataclass, field
from dataclasses import replace as with_changes
from typing import NamedTuple

from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.decision import decide
from services.dispatcher.job import Job
from services.dispatcher.memory import Memory, ask
from services.dispatcher.setpoints import Setpoint
from telemetry.triggers import Trigger
from telemetry.twin import Twin


class Advice(NamedTuple):
    plan: Plan
    setpoints: list[Setpoint]
    running: dict[str, int | None]  # in the recording, as the plan was made


@dataclass
class Adviser:
    site: Site
    since: float
    until: float
    solve: Callable[[Job], Plan]
    given: list[Advice] = field(default_factory=list)
    _memory: Memory = field(default_factory=Memory)

    def see(self, twin: Twin, triggers: list[Trigger]) -> None:
        if not self.since <= twin.time < self.until:
            return
        for trigger in triggers:
            self._memory = ask(self._memory, trigger)
        job = decide(self.site, self._memory, twin, twin.time)
        # Levels stray from every plan here, and would call for a new one at each row.
        causes = [each for each in job.causes if each.kind != "level_strays"] if job else []
        if job is None or not causes:
            return
        job = with_changes(job, causes=causes)
        memory = adopt(self._memory, job, self.solve(job), "advice")
        # Nor has a pump failed that does not do as it is told.
        self._memory = replace(memory, setpoints=[])
        assert memory.plan
        running = {name: job.state.running(name) for name in self.site.switched}
        self.given.append(Advice(memory.plan, memory.setpoints, running))
