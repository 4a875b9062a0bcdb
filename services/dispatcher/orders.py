"""All that the plant is told: the running plan under the overrides, for as long as orders last."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta

from msgspec.structs import replace

from dispatch.site.schema import Site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.overrides import Override
from services.dispatcher.setpoints import Kind, Setpoint, release, setpoints_of

# Frames move a site's clock to and fro by less than this. More, and it has been set back.
CLOCK_SLACK_S = 120


def issue(site: Site, memory: ControllerState, moment: datetime, kind: Kind) -> ControllerState:
    """Tell every asset anew what to do from `moment` on. It supersedes all that was told before."""
    lasts = timedelta(
        seconds=site.control.orders_last if kind == "order" else site.planning.horizon
    )
    plan, told, ends = memory.plan, [], moment + lasts
    if plan and not is_ahead(plan.start.timestamp(), moment.timestamp()):
        told = setpoints_of(
            site, replace(plan, schedule=memory.schedule), memory.setpoints, 0, kind
        )
        # A plant's clock may be a little ahead of ours, and must see no gap.
        told = [replace(each, at=moment) if each.at == plan.start else each for each in told]
        if kind == "order":  # only a replay renews a plan's orders
            told = list(_between(told, moment, plan.start + lasts))
    told = list(_between(told, moment, None))
    steered = [each.asset for each in memory.setpoints if each.action != "release"]
    spoken = {each.asset for each in told}
    free = _releaser(site, memory, moment, ends, kind)
    told += map(free, {*steered} - spoken)
    for override in memory.overrides.values():
        told = _overruled(told, override, free(override.asset))
    told.sort(key=lambda each: (each.at, each.asset))
    return _numbered(memory, told, _still_owed(memory, moment) if kind == "advice" else [])


def release_all(site: Site, memory: ControllerState, moment: datetime) -> ControllerState:
    """Release all orders, as an order, for whatever obeys nothing else."""
    orders = [each for each in memory.setpoints if each.kind == "order"]
    ends = moment + timedelta(seconds=site.control.orders_last)
    assets = dict.fromkeys(each.asset for each in orders)
    return _numbered(memory, [*map(_releaser(site, memory, moment, ends, "order"), assets)], [])


def is_lapsing(site: Site, memory: ControllerState, since: datetime, now: float) -> bool:
    """Whether orders that were given at `since` have used half of their time."""
    is_ordering = bool(memory.setpoints) and memory.setpoints[-1].kind == "order"
    return is_ordering and now - since.timestamp() >= site.control.orders_last / 2


def is_ahead(time: float, now: float) -> bool:
    """Whether that time is still to come, even if the site's clock wavers."""
    return time > now + CLOCK_SLACK_S


def _releaser(
    site: Site, memory: ControllerState, at: datetime, until: datetime, kind: Kind
) -> Callable[[str], Setpoint]:
    plan = memory.plan.id if memory.plan else ""
    return lambda asset: release(site.id, asset, at, until, kind, plan)


def _still_owed(memory: ControllerState, moment: datetime) -> list[Setpoint]:
    """A reader that polls must find the releases for as long as the orders could have lasted."""
    releases = (s for s in memory.setpoints if (s.kind, s.action) == ("order", "release"))
    return [each for each in releases if each.valid_until > moment]


def _numbered(
    memory: ControllerState, told: list[Setpoint], kept: list[Setpoint]
) -> ControllerState:
    new = [replace(each, seq=seq) for seq, each in enumerate(told, memory.seq + 1)]
    return replace(memory, setpoints=[*kept, *new], seq=memory.seq + len(new))


def _overruled(told: list[Setpoint], override: Override, free: Setpoint) -> list[Setpoint]:
    """`free` is the asset's release for all the time that an order may last."""
    own = [each for each in told if each.asset == override.asset]
    own += _between([free], max((each.valid_until for each in own), default=free.at), None)
    held = [_within(each, override) for each in _between(own, free.at, override.until)]
    timeline: list[Setpoint] = []
    for each in [*held, *_between(own, override.until, None)]:
        if timeline and _says(timeline[-1]) == _says(each):
            each = replace(each, at=timeline.pop().at)
        timeline.append(each)
    return [*(each for each in told if each.asset != override.asset), *timeline]


def _says(setpoint: Setpoint) -> tuple[str, float, float | None]:
    return setpoint.action, setpoint.value, setpoint.setting


def _within(setpoint: Setpoint, override: Override) -> Setpoint:
    is_free = setpoint.action == "release"
    if is_free and override.most and not override.least:  # its controls run the pumps that are left
        return setpoint
    running = override.allowed(round(setpoint.value))
    if running == setpoint.value and not is_free:
        return setpoint
    return replace(setpoint, action="run", value=running, unit="pumps", setting=None)


def _between(
    setpoints: Iterable[Setpoint], begins: datetime, ends: datetime | None
) -> Iterator[Setpoint]:
    for each in setpoints:
        at, until = max(each.at, begins), min(each.valid_until, ends or each.valid_until)
        if at < until:
            yield replace(each, at=at, valid_until=until)
