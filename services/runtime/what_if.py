"""What-if plans: they answer an operator's question, and are never published."""

import os
from collections.abc import Sequence
from dataclasses import replace as with_changes
from functools import partial

from msgspec.structs import replace

from dispatch.language import english
from dispatch.plan import Event, Plan
from dispatch.planner import usual_time_limit
from services.dispatcher.authority.execution import carry_out
from services.dispatcher.authority.outages import restore_frame
from services.dispatcher.authority.reconcile import reconcile
from services.dispatcher.commands import Command
from services.dispatcher.decision import Job, decide
from services.dispatcher.planning.mpc import plan_with_fallback
from services.runtime.fleet import Fleet
from services.runtime.worker import WORKER_START_S, Worker
from telemetry.events import Effect, EventKind, effect_of
from telemetry.twin import fold

# An operator is waiting for the answer, so the solve is short.
WHAT_IF_LIMIT_S = 20.0
_ASKED = Event(EventKind.REPLAN_COMMAND, "", "what-if")


class RefusedError(Exception):
    """One of the supposed commands would be refused."""


def supposing(fleet: Fleet, name: str, commands: Sequence[Command], factor: float) -> Job:
    """The job that the dispatcher would have after these commands. The site needs telemetry."""
    site, now = fleet.sites[name], fleet.now(name)
    controller = reconcile(site, fleet.controller_states[name], now)
    controller, twin = replace(controller, events=[]), fleet.snapshots[name].twin
    for command in commands:
        # To lift an override that is not there leaves the plan that was asked for.
        if command.action != "lift" and (refusal := fleet.refusal(name, controller, command)):
            raise RefusedError(refusal)
        if command.action == "restore" and (told := restore_frame(site, controller, twin, command)):
            twin = fold(site, twin, told)[0]
        controller = replace(controller, commands=[])  # so that none counts as a repeat
        controller = carry_out(site, controller, replace(command, refused=""), now)
    job = decide(site, controller.request_plan(_ASKED), twin, now)
    assert job
    # As for the real plan, some commands rule out a warm start.
    events = [each for each in controller.events if Effect.FULL_SOLVE in effect_of(each)]
    return with_changes(job, events=[_ASKED, *events], demand_factor=factor)


def lower_priority(worker: Worker) -> None:
    """Give a worker the lowest process priority, so that real plans are not delayed."""
    if hasattr(os, "nice"):
        worker.run(partial(os.nice, 19), WORKER_START_S)


def solve(fleet: Fleet, job: Job, worker: Worker, most_s: float = WHAT_IF_LIMIT_S) -> Plan:
    lower_priority(worker)
    limit = min(usual_time_limit(job.site), most_s)
    plan = plan_with_fallback(job, fleet.prices.get(job.site.id), limit, worker.run)
    note = english(
        "Demand is taken to be {percent:g} % of its forecast.", percent=100 * job.demand_factor
    )
    notes = plan.notes if job.demand_factor == 1 else [*plan.notes, note]
    return replace(plan, id=f"{plan.id}-what-if", notes=notes)
