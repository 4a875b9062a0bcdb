"""What is wrong with the service or its plan, and what operators have overruled."""

from collections.abc import Iterator

from dispatch.clock import outage_span
from dispatch.site.schema import Site
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import is_silence
from services.dispatcher.orders import moment_of
from services.insight.attention.items import MOST_ALIKE, Item, Severity, item
from services.runtime.fleet import Fleet
from services.words import Clock, counted, duration, listed


def dispatcher_items(fleet: Fleet, name: str) -> list[Item]:
    site, memory, now = fleet.sites[name], fleet.controller_states[name], fleet.now(name)
    return [*_service(fleet, name), *_plan(site, memory, now), *_operators(site, memory, now)]


def _grave(site: Site, memory: ControllerState) -> Severity:
    """Losing advice matters less than losing orders."""
    return "warning" if mode_of(site, memory) == "advisory" else "alarm"


def _service(fleet: Fleet, name: str) -> Iterator[Item]:
    last, grave = fleet.beats.get(name), _grave(fleet.sites[name], fleet.controller_states[name])
    if not fleet.is_alive(name) and (last or name in fleet.snapshots):
        since = f"for {duration(fleet.wall() - last.sent)}" if last else "yet"
        words = f"the dispatcher has given no heartbeat {since}, so its setpoints do not count"
        yield item(grave, "no_heartbeat", "", words)
    if tags := fleet.unknown_tags(name):
        words = f"the site does not know {listed(tags, 'the tag')}, whose readings are ignored"
        yield item("note", "unknown_tags", "", words)


def _plan(site: Site, memory: ControllerState, now: float) -> Iterator[Item]:
    plan, waiting = memory.plan, memory.waiting
    if waiting:
        age = max(now - waiting.start.timestamp(), 0)
        waits = f"has waited {duration(age)}" if age >= 60 else "waits"
        is_idle = plan is not None and not plan.continues and plan.status == "fallback"
        idle = "; the site is on its own controls meanwhile" * is_idle
        yield item("warning", "proposal", "", f"a {waiting.status} plan {waits} for approval{idle}")
    if plan is None:
        return
    if now > plan.start.timestamp() + plan.horizon_s:
        yield item(_grave(site, memory), "plan_expired", "", "the plan has run out")
        return
    if plan.status == "fallback" and not memory.proposal and not is_silence(memory.unobservable):
        is_chosen = memory.rejection is not None and "rejected" in plan.cause
        severity = "warning" if is_chosen else _grave(site, memory)
        yield item(severity, "fallback", "", f"fallback: {plan.cause}")
    # What the own controls would break on guessed levels is no knowledge.
    broken = (
        [] if memory.unobservable else sorted(plan.violations, key=lambda v: v.limit != "demand")
    )
    for each in broken[:MOST_ALIKE]:
        if each.limit == "demand":
            severity = "note" if site.rations else "alarm"
            yield item(severity, "shortfall", each.asset, f"as planned, {each.message}")
        else:
            yield item("warning", "relaxed", each.asset, f"as planned, {each.message}")
    if rest := broken[MOST_ALIKE:]:
        is_meant = site.rations and all(each.limit == "demand" for each in rest)
        rationed = f"the plan rations {counted(len(rest), 'more zone')}"
        words = rationed if is_meant else f"the plan breaks {counted(len(rest), 'more limit')}"
        yield item("note" if is_meant else "warning", "relaxed", "", words)


def _operators(site: Site, memory: ControllerState, now: float) -> Iterator[Item]:
    moment = moment_of(now)
    for kind, held in (("override", memory.overrides), ("reserve_set", memory.reserves)):
        for each in held.values():
            is_over = each.until is not None and each.until <= moment
            if each.asset in (site.pumps | site.tanks) and not is_over:
                who = f", set by {each.by}" * bool(each.by)
                yield item("note", kind, each.asset, each.in_words(site) + who)
    for outage in site.outages:
        begins, ends = outage_span(site, outage, moment)
        if begins <= 0 < ends:
            until = Clock(moment, site.zone_info)(ends)
            words = f"a planned outage of {outage.asset} lasts until {until}"
            yield item("note", "outage", outage.asset, words)
