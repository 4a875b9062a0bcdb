"""Keeping the controller state in line with the site's mode, its file and its clock.

These changes need no command and no solve: overrides expire, and a changed site file can lower the
mode or make a plan invalid. Each change is recorded in the audit trail.
"""

from datetime import datetime
from zlib import crc32

from msgspec.structs import replace

from dispatch.language import N_, english
from dispatch.plan import Event
from dispatch.schedule import Schedule
from dispatch.site.operation import Mode
from dispatch.site.schema import Site, per_site
from services.dispatcher import orders
from services.dispatcher.authority.outages import age_outages
from services.dispatcher.commands import MODES, meets_outage
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.overrides import Override, Reserve
from telemetry.events import EventKind

# The plant ignores orders while there is no heartbeat. So `effective_since` then follows the
# clock, in steps of this size, and no pump is blamed for the orders that it missed.
EFFECTIVE_SINCE_STEP_S = 30

_FILE_CHANGED = Event(EventKind.SITE_FILE_CHANGED, "", N_("the site file has changed"))


def reconcile(site: Site, before: ControllerState, now: float) -> ControllerState:
    """The state that the site's file and clock call for. If nothing changes, the same object."""
    moment, after = orders.moment_of(now), before
    for step in (_end_overrides, _revive_overrides, _age_outages, _drop_unfit_plans):
        after = step(site, after, moment)
    why = N_("the site file sets the mode to {mode}")
    # The pump may only have a new name, and someone may be working on it.
    if before.overrides.keys() - site.pumps.keys() and mode_of(site, after) == "automatic":
        after = replace(after, chosen_mode="approve-first")
        why = N_("a pump with an override has left the site file, so the mode goes to {mode}")
    if len(after.outages) < len(before.outages) and mode_of(site, after) == "automatic":
        after = replace(after, chosen_mode="approve-first")
        why = N_("an asset with an outage has left the site file, so the mode goes to {mode}")
    if (mode := mode_of(site, after)) != after.mode:
        entry = AuditEntry(time=moment, site=site.id, action="mode", message=why.format(mode=mode))
        return switch_mode(site, after, moment).with_entry(entry)
    # With no plan, nothing else would renew the orders of the overrides and the outages.
    # In advisory mode the only orders are old releases, which are never renewed.
    is_ordering = after.setpoints and mode != "advisory"
    has_only_overrides = (after.overrides or after.outages) and after.plan is None and is_ordering
    is_due = has_only_overrides and orders.needs_renewal(site, after, after.setpoints[0].at, now)
    is_dropped = after.intended_schedule is not before.intended_schedule
    has_changed = after.overrides != before.overrides or after.outages != before.outages
    if is_due or is_dropped or has_changed:
        return orders.issue(site, after, moment, orders.kind_of(mode))
    return after


def resume(site: Site, controller: ControllerState, now: float, is_alive: bool) -> ControllerState:
    """`reconcile`, and two checks that only the site's own dispatcher can make.

    They are whether its site file has changed, and whether its heartbeat `is_alive`.
    """
    controller = reconcile(site, controller, now).for_model(site)
    if controller.site_checksum not in (0, checksum(site)):
        controller = replace(controller, site_checksum=checksum(site)).request_plan(_FILE_CHANGED)
    if is_alive or now < controller.effective_since + EFFECTIVE_SINCE_STEP_S:
        return controller
    has_orders = any(s.kind == "order" and s.action != "release" for s in controller.setpoints)
    return replace(controller, effective_since=now) if has_orders else controller


@per_site
def checksum(site: Site) -> int:
    return crc32(ascii(site).encode())


# --- The mode ---


def mode_of(site: Site, controller: ControllerState) -> Mode:
    """The operator's choice, but never above the mode in the site file."""
    return min(controller.chosen_mode or site.control.mode, site.control.mode, key=MODES.index)


def switch_mode(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    """Change to the mode that is due. Advice never becomes an order, nor an order approved."""
    old, new = controller.mode, mode_of(site, controller)
    if new == old:
        return controller
    controller = replace(controller, mode=new, proposal=None, rejection=None).with_new_problem()
    if new == "advisory":
        controller = orders.release_all(site, controller, moment)
    elif new == "approve-first" or old == "advisory":
        controller = replace(controller, intended_schedule=Schedule())
    if controller.plan:
        event = Event(EventKind.MODE_CHANGED, "", english("the mode is now {mode}", mode=new))
        controller = controller.request_plan(event)
    return orders.issue(site, controller, moment, orders.kind_of(new))


# --- Overrides and plans ---


def _end_overrides(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    active: list[Override | Reserve]
    active = [*controller.overrides.values(), *controller.reserves.values()]
    for each in active:
        if each.until and each.until <= moment and each.fits(site):
            words = english("time is up for {what}", what=each.in_words(site))
            controller = controller.with_override(each, has_ended=True)
        elif not _is_allowed(site, each, moment):
            words = english(
                "the override of {asset} no longer fits the site file", asset=each.asset
            )
            controller = controller.without_override(each)
        else:
            continue
        event = Event(EventKind.OVERRIDE_ENDED, each.asset, words)
        controller = _recorded(site, controller, moment, "expire", event)
    return controller


def _revive_overrides(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    """One frame with a wrong time in the future must not end an override permanently."""
    ended: list[Override | Reserve]
    ended = [*controller.ended_overrides.values(), *controller.ended_reserves.values()]
    for each in ended:
        is_early = each.until and orders.is_in_future(each.until.timestamp(), moment.timestamp())
        if is_early and _is_allowed(site, each, moment):
            words = english(
                "the site's clock went back, so this holds again: {message}",
                message=each.in_words(site),
            )
            action = "reserve" if isinstance(each, Reserve) else "force"
            event = Event(EventKind.OVERRIDE, each.asset, words)
            controller = _recorded(site, controller.with_override(each), moment, action, event)
    return controller


def _age_outages(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    controller, changes = age_outages(site, controller, moment)
    for action, event in changes:
        controller = _recorded(site, controller, moment, action, event)
    return controller


def _drop_unfit_plans(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    """No order may name an asset, or a number of pumps, that the site no longer has."""
    if (proposal := controller.proposal) and not _fits(site, proposal.plan.schedule):
        controller, plan = replace(controller, proposal=None), proposal.plan.id
        controller = _recorded(site, controller, moment, "withdraw", _FILE_CHANGED, plan)
    if controller.plan and not _fits(site, controller.schedule):
        plan, controller = controller.plan.id, replace(controller, intended_schedule=Schedule())
        controller = _recorded(site, controller, moment, "release", _FILE_CHANGED, plan)
    return controller


def _recorded(
    site: Site, before: ControllerState, moment: datetime, action: str, event: Event, plan: str = ""
) -> ControllerState:
    """Record a change in the audit trail, and request a new plan. `plan` is one that is dropped."""
    words = N_("it no longer fits the site file") if plan else event.message
    entry = AuditEntry(
        time=moment, site=site.id, action=action, asset=event.asset, plan=plan, message=words
    )
    return before.with_new_problem().request_plan(event).with_entry(entry)


def _is_allowed(site: Site, override: Override | Reserve, moment: datetime) -> bool:
    if isinstance(override, Reserve) or not override.fits(site):
        return override.fits(site)
    return not meets_outage(site, override.asset, override.least, moment, override.until)


def _fits(site: Site, schedule: Schedule) -> bool:
    most = _max_running(site)
    return schedule.flows.keys() <= most.keys() and all(
        name in most and all(switch.running <= most[name] for switch in switches)
        for name, switches in schedule.switches.items()
    )


@per_site
def _max_running(site: Site) -> dict[str, int]:
    """For each asset that a setpoint may name."""
    others = dict.fromkeys([*site.plants, *site.valves, *site.pipes], 1)
    return others | {name: pump.count for name, pump in site.pumps.items()}
