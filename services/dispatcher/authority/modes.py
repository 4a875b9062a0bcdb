"""A site's mode, and what changes with the time alone. Pure: time is an argument."""

from datetime import UTC, datetime

from msgspec.structs import replace

from dispatch.plan import Cause
from dispatch.schedule import Schedule
from dispatch.site.control import Mode
from dispatch.site.schema import Site
from services.dispatcher.audit import AuditEntry
from services.dispatcher.authority.checks import MODES
from services.dispatcher.memory import Memory, ask, with_entries
from services.dispatcher.orders import is_lapsing, issue, release_all
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.setpoints import Kind


def mode_of(site: Site, memory: Memory) -> Mode:
    """The operator's choice, but never above the site file's."""
    return min(memory.chosen or site.control.mode, site.control.mode, key=MODES.index)


def kind_of(mode: Mode) -> Kind:
    return "advice" if mode == "advisory" else "order"


def moment_of(now: float) -> datetime:
    return datetime.fromtimestamp(now // 1, UTC)


def reconcile(site: Site, memory: Memory, now: float) -> Memory:
    """Bring a memory into line with the site's file and clock. If it is so, the very same one."""
    moment, before = moment_of(now), memory
    held: list[Override | Reserve] = [*memory.overrides.values(), *memory.reserves.values()]
    for each in held:
        if words := _why_ended(site, each, moment):
            entry = AuditEntry(
                time=moment, site=site.id, action="expire", asset=each.asset, message=words
            )
            memory = ask(without(memory, each), Cause("override_ended", each.asset, words))
            memory = with_entries(replace(memory, terms=memory.terms + 1), entry)
    if (mode := mode_of(site, memory)) != memory.mode:
        words = f"the site file sets the mode to {mode}"
        entry = AuditEntry(time=moment, site=site.id, action="mode", message=words)
        return with_entries(switch(site, memory, moment), entry)
    # With no plan, nothing else would renew the overrides' orders.
    is_alone = memory.overrides and memory.plan is None and memory.setpoints
    is_due = is_alone and is_lapsing(site, memory, memory.setpoints[0].at, now)
    if is_due or memory.overrides != before.overrides:
        return issue(site, memory, moment, kind_of(mode))
    return memory


def switch(site: Site, memory: Memory, moment: datetime) -> Memory:
    """Take up the mode that is due. A plan is never ordered on the authority of another mode."""
    old, new = memory.mode, mode_of(site, memory)
    if new == old:
        return memory
    memory = replace(memory, mode=new, proposal=None, rejected=None, terms=memory.terms + 1)
    if new == "advisory":
        memory = release_all(site, memory, moment)
    elif new == "approve-first" or old == "advisory":
        memory = replace(memory, intended=Schedule())
    if memory.plan:
        memory = ask(memory, Cause("mode", "", f"the mode is now {new}"))
    return issue(site, memory, moment, kind_of(new))


def without(memory: Memory, *held: Override | Reserve) -> Memory:
    return replace(
        memory,
        overrides={name: each for name, each in memory.overrides.items() if each not in held},
        reserves={name: each for name, each in memory.reserves.items() if each not in held},
    )


def _why_ended(site: Site, held: Override | Reserve, moment: datetime) -> str:
    if not held.fits(site):
        return f"the override of {held.asset} no longer fits the site file"
    return f"time is up for {held.in_words(site)}" if held.until and held.until <= moment else ""
