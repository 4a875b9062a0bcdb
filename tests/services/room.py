"""A control room with no server and no wall clock, around the village."""

import msgspec

from services.dispatcher.authority.adoption import adopt, adopt_result
from services.dispatcher.authority.approval import run_job
from services.dispatcher.authority.execution import carry_out
from services.dispatcher.authority.reconcile import resume
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.decision import decide
from services.dispatcher.setpoints import Setpoint, in_force
from services.runtime.fleet import messages_to_publish
from telemetry.twin import fold
from tests.services.village import START, at, frame, village

HOUR = 3600


def directly(task, seconds):
    return task()


def obey(memory, command, site=None):
    return carry_out(site or village(), memory, command, START.timestamp())


def publish(backend, job, plan, kind):
    """Make a plan the running one, with no dispatcher."""
    backend.reconcile(job.site.id)
    return backend.update(job.site.id, lambda m: adopt(m, job, plan, kind), backend.generation)


class Room:
    """`sent` and `trail` are all that a reader of the topics has seen."""

    def __init__(self, mode, site=None, **changes):
        self.site = site or village(control={"mode": mode}, **changes)
        self.memory, self.twin, self.seconds, self.run = ControllerState(), None, 0, directly
        self.sent, self.trail, self._commands = [], [], 0
        # A solve of these small models ends by itself. Only a network's search uses all its time.
        self.is_alive, self.time_limit = True, 0.5 if self.site.network else 60

    @property
    def now(self):
        return START.timestamp() + self.seconds

    def store(self, memory):
        """Through JSON, so that every step is a restart too."""
        for topic, _, value in messages_to_publish(self.site.id, self.memory, memory):
            if topic == "setpoints":
                self.sent.append(msgspec.json.decode(value, type=Setpoint))
            elif topic == "audit":
                self.trail.append(msgspec.json.decode(value, type=AuditEntry))
        self.memory = msgspec.json.decode(msgspec.json.encode(memory), type=ControllerState)

    def hear(self, each):
        self.seconds = round((each.time - START).total_seconds())
        self.twin, triggers = fold(self.site, self.twin, each)
        for trigger in triggers:
            self.memory = self.memory.request_plan(trigger)

    def sees(self, seconds, level):
        self.hear(frame(seconds, {"tower.level": level}))
        return self

    def command(self, action, **keys):
        """Why it was refused, or nothing."""
        self._commands += 1
        command = Command(**{"id": str(self._commands), "action": action, "by": "ana"} | keys)
        self.store(carry_out(self.site, self.memory, command, self.now))
        return self.memory.refusals.get(command.id, "")

    def job(self):
        self.store(resume(self.site, self.memory, self.now, self.is_alive))
        return self.twin and decide(self.site, self.memory, self.twin, self.now)

    def finish(self, job):
        result = run_job(job, None, self.time_limit, self.run)
        self.store(adopt_result(self.memory, job, result, self.now))

    def turn(self):
        if job := self.job():
            self.finish(job)
        return self.memory.plan

    def approve(self):
        assert self.command("approve", plan=self.memory.waiting.id) == ""
        return self.turn()

    def ordered(self, seconds=None):
        """What a plant that obeys only orders does at a time."""
        orders = [each for each in self.sent if each.kind == "order"]
        found = in_force(orders, at(self.seconds if seconds is None else seconds))
        return {asset: each.value for asset, each in found.items()}

    def actions(self):
        return [e.action + (" refused" if e.outcome == "refused" else "") for e in self.trail]
