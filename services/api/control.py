"""Who steers a site, as the API shows it."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct

from dispatch.site.control import Mode
from services.api.views import PlanBrief, plan_brief
from services.dispatcher.authority.modes import mode_of
from services.dispatcher.overrides import Override, Reserve
from services.fleet import Fleet


class SiteControl(Struct):
    mode: Mode
    highest_mode: Mode
    proposal: PlanBrief | None
    overrides: list[Override]
    reserves: list[Reserve]


class Heartbeat(Struct, kw_only=True):
    """`beat` (0 before the first) and `alive` are the dispatcher's. The rest is as of now."""

    v: Literal[1] = 1
    site: str
    beat: int
    time: datetime
    mode: Mode
    seq: int
    alive: bool
    lasts_s: float


def site_control(fleet: Fleet, name: str) -> SiteControl:
    site, memory = fleet.sites[name], fleet.memories[name]
    return SiteControl(
        mode=mode_of(site, memory),
        highest_mode=site.control.mode,
        proposal=plan_brief(memory.waiting, fleet.now(name)),
        overrides=list(memory.overrides.values()),
        reserves=list(memory.reserves.values()),
    )


def site_heartbeat(fleet: Fleet, name: str) -> Heartbeat:
    site, memory, last = fleet.sites[name], fleet.memories[name], fleet.beats.get(name)
    return Heartbeat(
        site=name,
        beat=last.beat if last else 0,
        time=datetime.fromtimestamp(fleet.now(name), UTC),
        mode=mode_of(site, memory),
        seq=memory.seq,
        alive=fleet.is_alive(name),
        lasts_s=last.lasts_s if last else site.control.heartbeat_lasts,
    )
