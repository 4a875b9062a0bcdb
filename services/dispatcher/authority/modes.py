"""A site's mode, and what a change of it does to the orders. Pure: time is an argument."""

from datetime import UTC, datetime

from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.schedule import Schedule
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.authority.checks import MODES
from services.dispatcher.controller_state import ControllerState, request_plan
from services.dispatcher.orders import issue, release_all
from services.dispatcher.setpoints import Kind
from telemetry.events import EventKind


def mode_of(site: Site, memory: ControllerState) -> Mode:
    """The operator's choice, but never above the site file's."""
    return min(memory.chosen_mode or site.control.mode, site.control.mode, key=MODES.index)


def kind_of(mode: Mode) -> Kind:
    return "advice" if mode == "advisory" else "order"


def moment_of(now: float) -> datetime:
    return datetime.fromtimestamp(now // 1, UTC)


def switch(site: Site, memory: ControllerState, moment: datetime) -> ControllerState:
    """Take up the mode that is due. A plan is never ordered on the authority of another mode."""
    old, new = memory.mode, mode_of(site, memory)
    if new == old:
        return memory
    memory = replace(
        memory, mode=new, proposal=None, rejection=None, problem_version=memory.problem_version + 1
    )
    if new == "advisory":
        memory = release_all(site, memory, moment)
    elif new == "approve-first" or old == "advisory":
        memory = replace(memory, intended_schedule=Schedule())
    if memory.plan:
        memory = request_plan(memory, Event(EventKind.MODE_CHANGED, "", f"the mode is now {new}"))
    return issue(site, memory, moment, kind_of(new))
