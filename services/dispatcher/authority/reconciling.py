"""What the site's clock and its file change, with no command. Pure: time is an argument."""

from datetime import datetime
from zlib import crc32

from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.schedule import Schedule
from dispatch.site.schema import Site, per_site
from services.dispatcher.authority.checks import meets_outage
from services.dispatcher.authority.modes import kind_of, mode_of, moment_of, switch
from services.dispatcher.controller_state import (
    AuditEntry,
    ControllerState,
    request_plan,
    with_entries,
    with_override,
    without_override,
)
from services.dispatcher.orders import is_ahead, is_lapsing, issue
from services.dispatcher.overrides import Override, Reserve
from telemetry.events import EventKind

# While there is no heartbeat, `given_at` is kept so close to the present.
RESUME_EVERY_S = 30

_FILE_CHANGED = Event(EventKind.SITE_FILE_CHANGED, "", "the site file has changed")


def reconcile(site: Site, memory: ControllerState, now: float) -> ControllerState:
    """Bring a memory into line with the site's file and clock. If it is so, the very same one."""
    moment, before = moment_of(now), memory
    for step in (_end_overrides, _revive_overrides, _drop_misfit_plans):
        memory = step(site, memory, moment)
    why = "the site file sets the mode to"
    # The pump may only have been renamed, with someone at work on it.
    if before.overrides.keys() - site.pumps.keys() and mode_of(site, memory) == "automatic":
        memory = replace(memory, chosen_mode="approve-first")
        why = "a pump with an override has left the site file, so the mode goes to"
    if (mode := mode_of(site, memory)) != memory.mode:
        entry = _entry(site, moment, "mode", f"{why} {mode}")
        return with_entries(switch(site, memory, moment), entry)
    # With no plan, nothing else would renew the overrides' orders.
    is_alone = memory.overrides and memory.plan is None and memory.setpoints
    is_due = is_alone and is_lapsing(site, memory, memory.setpoints[0].at, now)
    if (
        is_due
        or memory.overrides != before.overrides
        or memory.intended_schedule is not before.intended_schedule
    ):
        return issue(site, memory, moment, kind_of(mode))
    return memory


def resume(site: Site, memory: ControllerState, now: float, is_alive: bool) -> ControllerState:
    """`reconcile`, and what only the site's dispatcher can judge: its file and its heartbeat."""
    memory = reconcile(site, memory, now)
    if memory.site_checksum not in (0, checksum(site)):
        memory = request_plan(replace(memory, site_checksum=checksum(site)), _FILE_CHANGED)
    if is_alive or now < memory.effective_since + RESUME_EVERY_S:
        return memory
    has_orders = any(each.kind == "order" and each.action != "release" for each in memory.setpoints)
    return replace(memory, effective_since=now) if has_orders else memory


@per_site
def checksum(site: Site) -> int:
    return crc32(ascii(site).encode())


def _end_overrides(site: Site, memory: ControllerState, moment: datetime) -> ControllerState:
    held: list[Override | Reserve] = [*memory.overrides.values(), *memory.reserves.values()]
    for each in held:
        if each.until and each.until <= moment and each.fits(site):
            memory, words = _expired(memory, each), f"time is up for {each.in_words(site)}"
        elif not _is_allowed(site, each, moment):
            words = f"the override of {each.asset} no longer fits the site file"
            memory = without_override(memory, each)
        else:
            continue
        entry = _entry(site, moment, "expire", words, asset=each.asset)
        memory = _announced(memory, entry, Event(EventKind.OVERRIDE_ENDED, each.asset, words))
    return memory


def _expired(memory: ControllerState, held: Override | Reserve) -> ControllerState:
    memory = without_override(memory, held)
    if isinstance(held, Reserve):
        return replace(memory, ended_reserves=memory.ended_reserves | {held.asset: held})
    return replace(memory, ended_overrides=memory.ended_overrides | {held.asset: held})


def _revive_overrides(site: Site, memory: ControllerState, moment: datetime) -> ControllerState:
    """One frame that was stamped ahead by mistake must not end an override for good."""
    ended: list[Override | Reserve]
    ended = [*memory.ended_overrides.values(), *memory.ended_reserves.values()]
    for each in ended:
        is_early = each.until and is_ahead(each.until.timestamp(), moment.timestamp())
        if is_early and _is_allowed(site, each, moment):
            words = f"the site's clock went back, so this holds again: {each.in_words(site)}"
            action = "reserve" if isinstance(each, Reserve) else "force"
            entry = _entry(site, moment, action, words, asset=each.asset)
            cause = Event(EventKind.OVERRIDE, each.asset, words)
            memory = _announced(with_override(memory, each), entry, cause)
    return memory


def _drop_misfit_plans(site: Site, memory: ControllerState, moment: datetime) -> ControllerState:
    """No order may name an asset, or a number of pumps, that the site no longer has."""
    words = "it no longer fits the site file"
    if (proposal := memory.proposal) and not _fits(site, proposal.plan.schedule):
        entry = _entry(site, moment, "withdraw", words, plan=proposal.plan.id)
        memory = _announced(replace(memory, proposal=None), entry, _FILE_CHANGED)
    if memory.plan and not _fits(site, memory.schedule):
        entry = _entry(site, moment, "release", words, plan=memory.plan.id)
        memory = _announced(replace(memory, intended_schedule=Schedule()), entry, _FILE_CHANGED)
    return memory


def _entry(
    site: Site, moment: datetime, action: str, words: str, asset: str = "", plan: str = ""
) -> AuditEntry:
    return AuditEntry(
        time=moment, site=site.id, action=action, asset=asset, plan=plan, message=words
    )


def _announced(memory: ControllerState, entry: AuditEntry, cause: Event) -> ControllerState:
    return with_entries(
        request_plan(replace(memory, problem_version=memory.problem_version + 1), cause), entry
    )


def _is_allowed(site: Site, held: Override | Reserve, moment: datetime) -> bool:
    if isinstance(held, Reserve) or not held.fits(site):
        return held.fits(site)
    return not meets_outage(site, held.asset, held.least, moment, held.until)


def _fits(site: Site, schedule: Schedule) -> bool:
    most = _most_running(site)
    return schedule.flows.keys() <= most.keys() and all(
        name in most and all(switch.running <= most[name] for switch in told)
        for name, told in schedule.switches.items()
    )


@per_site
def _most_running(site: Site) -> dict[str, int]:
    """By each asset that a setpoint may name."""
    others = dict.fromkeys([*site.plants, *site.valves, *site.pipes], 1)
    return others | {name: pump.count for name, pump in site.pumps.items()}
