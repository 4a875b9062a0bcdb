"""All that the plant is told: the running plan under the overrides, for as long as orders last."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

from msgspec.structs import replace

from dispatch.site.schema import Site
from services.dispatcher.memory import Memory
from services.dispatcher.overrides import Override
from services.dispatcher.setpoints import Kind, Setpoint, setpoints_of


def issue(site: Site, memory: Memory, moment: datetime, kind: Kind) -> Memory:
    """Tell every asset anew what to do from `moment` on. It supersedes all that was told before."""
    lasts = timedelta(
        seconds=site.control.orders_last if kind == "order" else site.planning.horizon
    )
    plan, told, ends = memory.plan, [], moment + lasts
    if plan:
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
    told += [_release(site, memory, a, moment, ends, kind) for a in {*steered} - spoken]
    for override in memory.overrides.values():
        free = _release(site, memory, override.asset, moment, ends, kind)
        told = _overruled(told, override, free)
    told.sort(key=lambda each: (each.at, each.asset))
    return _numbered(memory, told, _still_owed(memory, moment) if kind == "advice" else [])


def release_all(site: Site, memory: Memory, moment: datetime) -> Memory:
    """Release all orders, as an order, for whatever obeys nothing else."""
    orders = [each for each in memory.setpoints if each.kind == "order"]
    ends = moment + timedelta(seconds=site.control.orders_last)
    assets = dict.fromkeys(each.asset for each in orders)
    return _numbered(memory, [_release(site, memory, a, moment, ends, "order") for a in assets], [])


def is_lapsing(site: Site, memory: Memory, since: datetime, now: float) -> bool:
    """Whether orders that were given at `since` have used half of their time."""
    is_ordering = bool(memory.setpoints) and memory.setpoints[-1].kind == "order"
    return is_ordering and now - since.timestamp() >= site.control.orders_last / 2


def _still_owed(memory: Memory, moment: datetime) -> list[Setpoint]:
    """A reader that polls must find the releases for as long as the orders could have lasted."""
    releases = (s for s in memory.setpoints if (s.kind, s.action) == ("order", "release"))
    return [each for each in releases if each.valid_until > moment]


def _numbered(memory: Memory, told: list[Setpoint], kept: list[Setpoint]) -> Memory:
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


def _release(
    site: Site, memory: Memory, asset: str, at: datetime, until: datetime, kind: Kind
) -> Setpoint:
    return Setpoint(
        site=site.id,
        plan=memory.plan.id if memory.plan else "",
        seq=0,
        asset=asset,
        action="release",
        value=0,
        unit="",
        at=at,
        valid_until=until,
        kind=kind,
    )
