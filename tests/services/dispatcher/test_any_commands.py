"""Random commands, plans, failures and restarts, watched as a reader of the topics would."""

import random

import pytest
from msgspec.structs import replace

from dispatch.schedule import Schedule, Switch, in_force, tidy
from services.dispatcher import setpoints
from services.dispatcher.authority import approval
from services.dispatcher.commands import MODES
from services.dispatcher.planning.review import Review
from tests.services.room import HOUR, Room
from tests.services.village import at, plan_of, village

PUMPS = {n: {"from": "well", "to": "tower", "flow": "8 L/s", "power": "4 kW"} for n in "ab"}
STEPS = ["turn"] * 4 + ["wait", "approve"] * 3 + ["force"] * 2
STEPS += ["begin", "finish", "reject", "lift", "mode", "replan", "file"]


def dice_for_a_solver(monkeypatch, rng):
    def rest(job, plan):
        passed = round((job.state.time - plan.start).total_seconds())
        if passed >= plan.horizon_s or rng.random() < 0.15:
            return None
        left = {"horizon_s": plan.horizon_s - passed, "schedule": plan.schedule.after(passed)}
        return replace(plan, id="kept", start=job.state.time, continues=plan.id, **left)

    def made(job, switches):
        return replace(plan_of(0, Schedule(switches)), start=job.state.time)

    def kept_or_handed_back(job):
        return (job.running and rest(job, job.running)) or replace(made(job, {}), status="fallback")

    def planned(job, *_):
        if rng.random() < 0.3:
            return kept_or_handed_back(job)
        times = range(0, 8 * HOUR, 1200)
        return made(job, {n: tidy(Switch(t, rng.randrange(2)) for t in times) for n in PUMPS})

    def reviewed(job, prices, run, task):
        waiting = task.keywords.get("plan")
        return Review(rest(job, waiting) if waiting else kept_or_handed_back(job), "does not hold")

    monkeypatch.setattr(approval, "plan_with_fallback", planned)
    monkeypatch.setattr(approval, "run_review", reviewed)


class Watcher:
    """It keeps its own account of what is allowed."""

    def __init__(self, rng):
        self.rng, self.room = rng, Room("automatic", pumps=PUMPS).sees(0, 4)
        self.highest = self.chosen = "automatic"
        self.held, self.offers, self.approved, self.begun = {}, [], [], None
        self.room.command("mode", mode="automatic")
        self.checked, self.by_approval = 0, 0

    def turn(self):
        self.room.turn()

    def wait(self):
        self.room.sees(self.room.seconds + self.rng.choice([1, 70, 900, HOUR]), 4).job()

    def begin(self):
        self.begun = self.room.job()

    def finish(self):
        if self.begun and self.begun.state.time >= (self.room.memory.plan or self).start:
            self.room.finish(self.begun)

    start = at(0)

    def approve(self, action="approve"):
        if self.offers:
            plan, waiting = self.rng.choice(self.offers[-2:]), self.room.memory.waiting
            refusal = self.room.command(action, plan=plan.id)
            assert bool(refusal) == (plan != waiting)
            self.approved += [plan] * (action == "approve" and not refusal)

    def reject(self):
        self.approve("reject")

    def force(self):
        pump, state = self.rng.choice("ab"), self.rng.choice(["on", "off", "out"])
        until = at(self.room.seconds + self.rng.choice([60, HOUR, 9 * HOUR]))
        assert not self.room.command("force", asset=pump, state=state, until=until)
        self.held[pump] = state == "on", until

    def lift(self):
        self.room.command("lift", asset=(pump := self.rng.choice("ab")))
        self.held.pop(pump, None)

    def mode(self):
        mode = self.rng.choice([*MODES, "approve-first", "approve-first"])
        self.chosen = self.chosen if self.room.command("mode", mode=mode) else mode

    def replan(self):
        self.room.command("replan")

    def file(self):
        self.highest, self.begun = self.rng.choice([*MODES, "automatic", "automatic"]), None
        self.room.site = village(control={"mode": self.highest}, pumps=PUMPS)
        self.room.job()

    def check(self):
        room, mode = self.room, min(self.highest, self.chosen, key=MODES.index)
        if (waiting := room.memory.waiting) and waiting not in self.offers[-1:]:
            self.offers.append(waiting)
        assert [each.seq for each in room.sent] == list(range(1, room.memory.seq + 1))
        assert [each.number for each in room.trail] == list(range(1, room.memory.audited + 1))
        now = at(room.seconds)
        for heard in (room.sent, room.memory.setpoints):
            found = setpoints.in_force(heard, now)
            for pump, (running, until) in self.held.items():
                assert until <= now or found[pump].value == running
        for ahead in (0, 600, 2 * HOUR):
            self.check_orders(mode, room.seconds + ahead)
        assert room.ordered(room.seconds + 3 * HOUR) == {}

    def check_orders(self, mode, seconds):
        for pump, value in self.room.ordered(seconds).items():
            assert mode != "advisory"
            running, until = self.held.get(pump, (None, at(0)))
            if at(seconds) < until:
                assert value == running
            elif mode == "approve-first":
                # The newest approval may still wait for its replay, or have failed it.
                ordered = [e.plan for e in self.room.trail if e.action == "order"][-1]
                (plan,) = [each for each in self.approved if each.id == ordered]
                passed = (at(seconds) - plan.start).total_seconds()
                assert value == in_force(plan.schedule.switches[pump], passed).running
                self.by_approval += 1


def test_no_order_is_ever_unapproved_and_an_override_always_holds(monkeypatch):
    by_approval = 0
    for seed in range(25):
        dice_for_a_solver(monkeypatch, rng := random.Random(seed))
        watcher = Watcher(rng)
        for count in range(80):
            getattr(watcher, step := rng.choice(STEPS))()
            try:
                watcher.check()
            except (AssertionError, KeyError, ValueError) as error:
                pytest.fail(f"seed {seed}, step {count}, {step}: {error!r}")
            if step in ("turn", "finish", "wait"):
                watcher.room.turn()
        by_approval += watcher.by_approval
    assert by_approval > 200
