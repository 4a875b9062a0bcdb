"""Carrying out a command, or refusing it, with its entry in the audit trail."""

from datetime import UTC, datetime

from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.language import N_, english
from dispatch.plan import Event
from dispatch.site.schema import Site
from services.dispatcher.alarm_state import alarm_refusal, answer_alarm
from services.dispatcher.assets import kinds_of
from services.dispatcher.authority.outages import change_outages, ended_by, outage_refusal
from services.dispatcher.authority.reconcile import reconcile, switch_mode
from services.dispatcher.commands import Command, Price, check_command, check_until
from services.dispatcher.controller_state import AuditEntry, ControllerState, Rejection
from services.dispatcher.orders import issue, kind_of, moment_of
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.prices import merged_prices
from telemetry.events import EventKind

# The next state, and the words for the audit trail.
_Done = tuple[ControllerState, str]


def carry_out(
    site: Site, controller: ControllerState, command: Command, now: float
) -> ControllerState:
    """The state after a command. If the command is refused, the state's `refusals` say why."""
    if command.id and command.id in controller.commands:
        return controller
    if command.gateway:
        return controller.with_report(command.id, command.gateway)
    if command.action == "prices":  # not audited, since a feed may send them every minute
        return _with_prices(controller.with_command(command.id), command.prices)
    controller, moment = reconcile(site, controller, now), moment_of(now)
    words = refusal = command.refused or refusal_of(site, controller, command, now)
    controller = controller.with_command(command.id, refusal)
    if not refusal:
        controller, words = _apply(site, controller, command, moment)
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
    return controller.with_entry(entry)


def refusal_of(site: Site, controller: ControllerState, command: Command, now: float) -> str:
    """Why a command cannot be carried out. Empty if it can."""
    try:
        check_command(site, command)
        check_until(site, command, now, is_stored=True)
    except InputError as error:
        return str(error)
    if command.alarm:
        return alarm_refusal(controller.alarms, command, moment_of(now))
    if conflict := outage_refusal(site, controller, command):
        return conflict
    if command.action == "trust_model" and not controller.for_model(site).learning.unsafe():
        return N_("the model's verdict is not unsafe")
    if command.action == "lift" and command.asset not in controller.overrides | controller.reserves:
        return english("{asset} has no override to remove", asset=command.asset)
    if not (plan := command.plan):
        return ""
    if (proposal := controller.proposal) is None:
        return english("plan {text} does not wait for approval, and nor does any other", text=plan)
    if proposal.plan.id != plan:
        return english(
            "plan {text} is superseded: {id} is the one that waits",
            text=plan,
            id=proposal.plan.id,
        )
    return english("plan {text} is already approved", text=plan) if proposal.approved else ""


def _with_prices(controller: ControllerState, sent: list[Price]) -> ControllerState:
    if (prices := merged_prices(controller.prices, sent)) == controller.prices:
        return controller
    event = Event(EventKind.NEW_PRICES, "", N_("new prices arrived"))
    return replace(controller, prices=prices).request_plan(event)


def _apply(site: Site, controller: ControllerState, command: Command, moment: datetime) -> _Done:
    match command.action:
        case "replan":
            event = Event(EventKind.REPLAN_COMMAND, "", N_("an operator asked for a new plan"))
        case "outage" | "power_limit" | "cancel":
            return _maintain(site, controller, command, moment)
        case "restore" if ended_by(site, controller, command):
            return _maintain(site, controller, command, moment)
        case "trust_model":
            learning = replace(controller.learning, failed_trials={})
            controller = replace(controller, learning=learning).with_new_problem()
            event = Event(
                EventKind.ASSET_RESTORED, "", N_("an operator let plans use the model again")
            )
        case "restore":
            is_tank = kinds_of(site, command.asset, command.kind)[0] == "tank"
            words = (
                english(
                    "an operator put the level sensor of {asset} back in service",
                    asset=command.asset,
                )
                if is_tank
                else english("an operator put {asset} back in service", asset=command.asset)
            )
            event = Event(EventKind.ASSET_RESTORED, command.asset, words)
        case "mode":
            words = english(
                "the mode goes from {old} to {new}", old=controller.mode, new=command.mode
            )
            return switch_mode(site, replace(controller, chosen_mode=command.mode), moment), words
        case "acknowledge" | "shelve" | "unshelve":
            alarms, words = answer_alarm(controller.alarms, command, moment)
            return replace(controller, alarms=alarms), words
        case "approve" | "reject":
            return _approve_or_reject(controller.with_new_problem(), command, moment)
        case _:
            return _override(site, controller.with_new_problem(), command, moment)
    return controller.request_plan(event), event.message


def _approve_or_reject(controller: ControllerState, command: Command, moment: datetime) -> _Done:
    proposal = controller.proposal
    assert proposal
    if command.action == "reject":
        plan = proposal.plan
        rejection = Rejection(moment, plan.start, plan.horizon_s, plan.schedule)
        controller = replace(controller, proposal=None, rejection=rejection)
        event = Event(EventKind.REJECTION, "", N_("an operator rejected a plan"))
        return controller.request_plan(event), N_("it is rejected")
    controller = replace(controller, proposal=replace(proposal, approved=True, by=command.by))
    event = Event(EventKind.APPROVAL, "", N_("an operator approved a plan"))
    words = N_("it is approved, and will be ordered if a simulation shows that it still holds")
    return controller.request_plan(event), words


def _maintain(site: Site, before: ControllerState, command: Command, moment: datetime) -> _Done:
    """An outage changes the setpoints at once, with no solve."""
    controller, event = change_outages(site, before.with_new_problem(), command, moment)
    if controller.waiting:  # it was made for the old problem
        controller = replace(controller, proposal=None)
    if controller.outages != before.outages:
        controller = issue(site, controller, moment, kind_of(controller.mode))
    return controller.request_plan(event), event.message


def _override(site: Site, controller: ControllerState, command: Command, moment: datetime) -> _Done:
    """`force`, `reserve` or `lift`. A pump's setpoints change at once, with no solve."""
    asset, who, before = command.asset, (command.by, command.note), controller.overrides
    until = command.until and command.until.astimezone(UTC).replace(microsecond=0)
    if command.state and until:
        override = Override(asset, command.state, command.running, until, *who)
        controller, words = controller.with_override(override), override.in_words(site)
        if override.least and asset in controller.faults:
            event = Event(
                EventKind.ASSET_RESTORED, asset, english("{asset} is tried again", asset=asset)
            )
            controller = controller.request_plan(event)
    elif command.level_m is not None:
        reserve = Reserve(asset, command.level_m, until, *who)
        controller, words = controller.with_override(reserve), reserve.in_words(site)
    else:
        # An .inp file may give the same id to a pump and a tank.
        for each in (before.get(asset), controller.reserves.get(asset)):
            controller = controller.without_override(each) if each else controller
        words = english("the override of {asset} is removed", asset=asset)
    if controller.waiting:  # it was made for the old problem
        controller = replace(controller, proposal=None)
    if controller.overrides != before:
        controller = issue(site, controller, moment, kind_of(controller.mode))
    return controller.request_plan(Event(EventKind.OVERRIDE, asset, words)), words
