"""What would follow a command, for an operator who has not confirmed it yet.

It takes the dispatcher's own steps on a copy of the state, in a process of its own.
"""

from dataclasses import replace as with_changes

from msgspec.structs import replace

from dispatch.errors import InputError
from services.dispatcher.authority.approval import run_approved
from services.dispatcher.authority.reconcile import reconcile
from services.dispatcher.commands import Command, check_until
from services.dispatcher.decision import Job
from services.dispatcher.maintenance import held_links
from services.dispatcher.planning.fallback import hand_back, without_targets
from services.dispatcher.planning.inputs import PlanInputs
from services.dispatcher.planning.mpc import run_review
from services.dispatcher.planning.review import Review
from services.dispatcher.setpoints import is_steering
from services.dispatcher.tasks import WorkerError
from services.explain.consequences import Control, Preview, consequences
from services.runtime import what_if
from services.runtime.fleet import Fleet
from services.runtime.worker import Worker

PREVIEW_LIMIT_S = 10.0


def preview(fleet: Fleet, name: str, command: Command, worker: Worker) -> Preview:
    """The site needs telemetry. Raises WorkerError if nothing can be simulated."""
    site, now, prices = fleet.sites[name], fleet.now(name), fleet.prices.get(name)
    before = reconcile(site, fleet.controller_states[name], now)
    try:
        check_until(site, command, now)
    except InputError as error:
        return Preview(refusal=str(error))
    if refusal := fleet.refusal(name, before, command):
        return Preview(refusal=refusal)
    job = what_if.supposing(fleet, name, [command], 1.0)
    control: Control
    if command.action == "mode" and job.mode not in ("automatic", before.mode):
        control = "local" if job.mode == "advisory" else "local_until_approved"
        if job.mode == "advisory":  # no order holds a pump then
            job = with_changes(job, overrides=[])
        what_if.lower_priority(worker)
        plan, failure = run_review(job, prices, worker.run, _under_local_control)
        if plan is None:
            raise WorkerError(f"local control {failure}")
    else:
        plan = what_if.solve(fleet, job, worker, PREVIEW_LIMIT_S)
        if not plan.outcome.times_s:
            raise WorkerError(plan.cause)
        if not is_steering(plan):
            control = "local"
        elif job.mode == "approve-first":
            goes_on = job.running and is_steering(run_approved(job, prices, worker.run, "").plan)
            control = "running_until_approved" if goes_on else "local_until_approved"
        else:
            control = "advice" if job.mode == "advisory" else "orders"
    is_running = before.mode != "advisory" and before.plan and is_steering(before.plan)
    drops = bool(is_running) and control in ("local", "local_until_approved")
    return Preview(consequences(job, plan, control, drops))


def _without_holds(job: Job, inputs: PlanInputs) -> PlanInputs:
    """With no orders, local control may use all that only an order holds for an outage."""
    freed = {name for each in job.outages for name in held_links(job.site, each)}
    freed -= job.all_faults.keys()
    outages = [o for o in inputs.site.outages if o.asset not in freed or o in job.site.outages]
    closures = [each for each in inputs.state.closures if each.link not in freed]
    site = inputs.site.model_copy(update={"outages": outages})
    return with_changes(inputs, site=site, state=replace(inputs.state, closures=closures))


def _under_local_control(job: Job, inputs: PlanInputs) -> Review:
    if job.mode == "advisory":
        inputs = _without_holds(job, inputs)
    return Review(hand_back(job, without_targets(inputs), "the mode changes"))
