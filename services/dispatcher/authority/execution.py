"""Carrying out a command, or refusing it, with its entry in the audit trail. Pure."""

from datetime import UTC, datetime
from functools import reduce

from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.plan import Event
from dispatch.site.schema import Site
from services.dispatcher.authority.checks import check_command, check_until
from services.dispatcher.authority.modes import kind_of, moment_of, switch
from services.dispatcher.authority.reconciling import reconcile
from services.dispatcher.commands import Command, Price
from services.dispatcher.controller_state import (
    AuditEntry,
    ControllerState,
    Rejection,
    request_plan,
    with_command,
    with_entries,
    with_override,
    without_override,
)
from services.dispatcher.orders import issue
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.prices import merged
from telemetry.events import EventKind

_REPLAN = Event(EventKind.REPLAN_COMMAND, "", "an operator asked for a new plan")


def carry_out(site: Site, memory: ControllerState, command: Command, now: float) -> ControllerState:
    """If the command is refused, the memory's `refusals` say why."""
    if command.id and command.id in memory.commands:
        return memory
    if command.action == "prices":  # data, which a feed may send every minute
        return _with_prices(with_command(memory, command.id), command.prices)
    memory, moment = reconcile(site, memory, now), moment_of(now)
    if refusal := command.refused or objection(site, memory, command, now):
        memory, words = with_command(memory, command.id, refusal), refusal
    else:
        memory, words = _done(site, memory, command, moment)
    entry = AuditEntry(
        time=moment,
        site=site.id,
        by=command.by,
        action=command.action,
        asset=command.asset,
        plan=command.plan,
        outcome="refused" if refusal else "done",
        message=words,
        note=command.note,
    )
    return with_entries(memory, entry)


def objection(site: Site, memory: ControllerState, command: Command, now: float) -> str:
    """Why a command cannot be carried out, or nothing."""
    try:
        check_command(site, command)
        check_until(site, command, now)
    except InputError as error:
        return str(error)
    if command.action == "lift" and command.asset not in memory.overrides | memory.reserves:
        return f"{command.asset} has no override to lift"
    return _not_waiting(memory, command.plan) if command.plan else ""


def _not_waiting(memory: ControllerState, plan: str) -> str:
    proposal = memory.proposal
    if proposal and proposal.plan.id == plan:
        return f"plan {plan} is already approved" if proposal.approved else ""
    if proposal:
        return f"plan {plan} is superseded: {proposal.plan.id} is the one that waits"
    return f"plan {plan} does not wait for approval, and nor does any other"


def _with_prices(memory: ControllerState, sent: list[Price]) -> ControllerState:
    if (prices := merged(memory.prices, sent)) == memory.prices:
        return memory
    return request_plan(
        replace(memory, prices=prices), Event(EventKind.NEW_PRICES, "", "new prices arrived")
    )


def _done(
    site: Site, memory: ControllerState, command: Command, moment: datetime
) -> tuple[ControllerState, str]:
    memory = with_command(memory, command.id)
    if command.action in ("replan", "restore"):
        cause = _REPLAN
        if asset := command.asset:
            cause = Event(
                EventKind.ASSET_RESTORED, asset, f"an operator put {asset} back in service"
            )
        return request_plan(memory, cause), cause.message
    if command.action == "mode":
        words = f"the mode goes from {memory.mode} to {command.mode}"
        return switch(site, replace(memory, chosen_mode=command.mode), moment), words
    memory = replace(memory, problem_version=memory.problem_version + 1)
    if command.plan:
        return _judged(memory, command, moment)
    return _overridden(site, memory, command, moment)


def _judged(
    memory: ControllerState, command: Command, moment: datetime
) -> tuple[ControllerState, str]:
    proposal = memory.proposal
    assert proposal
    if command.action == "reject":
        plan = proposal.plan
        rejected = Rejection(moment, plan.start, plan.horizon_s, plan.schedule)
        memory = replace(memory, proposal=None, rejection=rejected)
        return request_plan(
            memory, Event(EventKind.REJECTION, "", "an operator rejected a plan")
        ), "it is rejected"
    memory = replace(memory, proposal=replace(proposal, approved=True, by=command.by))
    words = "it is approved, to be ordered if a replay from the present holds"
    return request_plan(memory, Event(EventKind.APPROVAL, "", "an operator approved a plan")), words


def _overridden(
    site: Site, memory: ControllerState, command: Command, moment: datetime
) -> tuple[ControllerState, str]:
    asset, who, before = command.asset, (command.by, command.note), memory.overrides
    until = command.until and command.until.astimezone(UTC).replace(microsecond=0)
    if command.state and until:
        override = Override(asset, command.state, command.running, until, *who)
        memory, words = with_override(memory, override), override.in_words(site)
        if override.least and asset in memory.faults:
            memory = request_plan(
                memory, Event(EventKind.ASSET_RESTORED, asset, f"{asset} is tried again")
            )
    elif command.level_m is not None:
        reserve = Reserve(asset, command.level_m, until, *who)
        memory, words = with_override(memory, reserve), reserve.in_words(site)
    else:
        # An .inp file may give a pump and a tank one id.
        held = [each for each in (before.get(asset), memory.reserves.get(asset)) if each]
        memory, words = reduce(without_override, held, memory), f"the override of {asset} is lifted"
    if memory.proposal and not memory.proposal.approved:  # it answers another question
        memory = replace(memory, proposal=None)
    if memory.overrides != before:
        memory = issue(site, memory, moment, kind_of(memory.mode))
    return request_plan(memory, Event(EventKind.OVERRIDE, asset, words)), words
