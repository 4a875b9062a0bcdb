"""Issuing setpoints: the running plan under the overrides and outages, numbered and expiring.

This is the last step of the control loop. Orders expire after `control.orders_last`, so the plant
returns to local control if the dispatcher stops. Advice covers the whole horizon.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from dispatch.schedule import Switch, tidy
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.maintenance import holds
from services.dispatcher.overrides import Override, setting_under, with_followers
from services.dispatcher.setpoints import Kind, Setpoint, release, setpoints_of, switch_fields

# Frames move a site's clock forwards and back by less than this. More means that it was set back.
CLOCK_JITTER_S = 120


def issue(site: Site, controller: ControllerState, moment: datetime, kind: Kind) -> ControllerState:
    """Give every asset new setpoints from `moment` on. They supersede all earlier ones."""
    lasts_s = site.control.orders_last if kind == "order" else site.planning.horizon
    lasts, plan, new = timedelta(seconds=lasts_s), controller.plan, []
    if plan and not is_in_future(plan.start.timestamp(), moment.timestamp()):
        switches = dict(controller.schedule.switches)
        # Plans assume that a stuck pump runs, but it is still told to stop, since it may be late.
        for name, fault in controller.faults.items():
            if fault.stuck_on and name in switches:
                switches[name] = tidy(
                    s if s.running > 1 else Switch(s.at_s, 0) for s in switches[name]
                )
        intended = replace(plan, schedule=replace(controller.schedule, switches=switches))
        new = setpoints_of(site, intended, controller.setpoints, 0, kind)
        # If the site's clock has moved back a little, there must be no gap before the plan starts.
        new = [replace(each, at=moment) if each.at == plan.start else each for each in new]
        # Orders count from the plan's start, so that only a new simulation can extend them.
        new = list(_clipped(new, moment, plan.start + lasts if kind == "order" else None))
    steered = {each.asset for each in controller.setpoints if each.action != "release"}
    release_of = _releaser(site, controller, moment, moment + lasts, kind)
    new += map(release_of, steered - {each.asset for each in new})
    for override in with_followers(site, controller.overrides.values()):
        new = _under_override(site, new, override, release_of(override.asset), moment)
    for begins, hold in holds(site, controller.outages, moment):
        if begins < max([moment + lasts, *(each.valid_until for each in new)]):
            new = _under_override(site, new, hold, release_of(hold.asset), max(begins, moment))
    new.sort(key=lambda each: (each.at, each.asset))
    kept = _open_releases(controller, moment) if kind == "advice" else []
    return _numbered(controller, new, kept)


def release_all(site: Site, controller: ControllerState, moment: datetime) -> ControllerState:
    """End all orders. The releases are orders too, since a PLC may ignore advice."""
    ends = moment + timedelta(seconds=site.control.orders_last)
    release_of = _releaser(site, controller, moment, ends, "order")
    assets = dict.fromkeys(each.asset for each in controller.setpoints if each.kind == "order")
    return _numbered(controller, [release_of(asset) for asset in assets], [])


def kind_of(mode: Mode) -> Kind:
    return "advice" if mode == "advisory" else "order"


def needs_renewal(site: Site, controller: ControllerState, since: datetime, now: float) -> bool:
    """Whether orders that were given at `since` have used half of their time."""
    is_ordering = bool(controller.setpoints) and controller.setpoints[-1].kind == "order"
    return is_ordering and now - since.timestamp() >= site.control.orders_last / 2


def is_in_future(time: float, now: float) -> bool:
    """Whether a time is later than `now` by more than the jitter of the site's clock."""
    return time > now + CLOCK_JITTER_S


def moment_of(now: float) -> datetime:
    """Unix seconds as a time in whole seconds, which setpoints and audit entries use."""
    return datetime.fromtimestamp(now // 1, UTC)


def _releaser(
    site: Site, controller: ControllerState, at: datetime, until: datetime, kind: Kind
) -> Callable[[str], Setpoint]:
    plan = controller.plan.id if controller.plan else ""
    return lambda asset: release(site.id, asset, at, until, kind, plan)


def _open_releases(controller: ControllerState, moment: datetime) -> list[Setpoint]:
    """A client that polls must find the releases for as long as the orders could have lasted."""
    releases = (s for s in controller.setpoints if (s.kind, s.action) == ("order", "release"))
    return [each for each in releases if each.valid_until > moment]


def _numbered(
    controller: ControllerState, new: list[Setpoint], kept: list[Setpoint]
) -> ControllerState:
    new = [replace(each, seq=seq) for seq, each in enumerate(new, controller.seq + 1)]
    return replace(controller, setpoints=[*kept, *new], seq=controller.seq + len(new))


def _under_override(
    site: Site, setpoints: list[Setpoint], override: Override, free: Setpoint, begins: datetime
) -> list[Setpoint]:
    """`free` is the asset's release for as long as an order lasts. It applies after the plan."""
    planned = [each for each in setpoints if each.asset == override.asset]
    planned += _clipped([free], max((each.valid_until for each in planned), default=free.at), None)
    during = (_overridden(site, s, override) for s in _clipped(planned, begins, override.until))
    merged: list[Setpoint] = []
    for each in [
        *_clipped(planned, free.at, begins),
        *during,
        *_clipped(planned, override.until, None),
    ]:
        if merged and _content(merged[-1]) == _content(each):
            each = replace(each, at=merged.pop().at)
        merged.append(each)
    return [*(each for each in setpoints if each.asset != override.asset), *merged]


def _content(setpoint: Setpoint) -> tuple[str, float, float | None]:
    return setpoint.action, setpoint.value, setpoint.setting


def _overridden(site: Site, setpoint: Setpoint, override: Override) -> Setpoint:
    is_release = setpoint.action == "release"
    if is_release and override.most and not override.least:
        return setpoint  # local control runs the pumps that are still in service
    if override.asset not in site.switched:  # the flow of a plant or a main that is out
        return replace(setpoint, action="flow", value=0.0, unit="L/s")
    running = override.allowed(round(setpoint.value))
    if running == setpoint.value and not is_release:
        return setpoint
    told = switch_fields(site, override.asset, running, setting_under(override))
    return replace(setpoint, **told)


def _clipped(
    setpoints: Iterable[Setpoint], begins: datetime, ends: datetime | None
) -> Iterator[Setpoint]:
    for each in setpoints:
        at, until = max(each.at, begins), min(each.valid_until, ends or each.valid_until)
        if at < until:
            yield replace(each, at=at, valid_until=until)
