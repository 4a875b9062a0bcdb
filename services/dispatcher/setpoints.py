"""A plan as messages to the plant, and the one rule by which they are obeyed.

Of an asset's setpoints whose `at` has come, the one with the highest `seq` is in force. If that is
a `release`, or its `valid_until` has passed, the asset is under local control. A plan gives
each asset a setpoint at its start, so it supersedes all that older plans had scheduled.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, Literal

from msgspec import Struct

from dispatch.plan import Plan
from dispatch.schedule import FlowOrder, Switch, with_ends
from dispatch.site.schema import Site

Kind = Literal["advice", "order"]


class Setpoint(Struct, frozen=True, kw_only=True):
    """`run` so many pumps, open (1) or shut (0) a `valve`, pass a `flow`, or `release` control."""

    v: Literal[1] = 1
    site: str
    plan: str
    seq: int
    asset: str
    action: Literal["run", "valve", "flow", "release"]
    value: float
    unit: str
    setting: float | None = None  # a pump's relative speed, or a valve's setting in file units
    at: datetime
    valid_until: datetime
    kind: Kind


def is_steering(plan: Plan) -> bool:
    """False for a plan that leaves the whole site to local control."""
    return bool(plan.schedule.switches or plan.schedule.flows)


def setpoints_of(
    site: Site, plan: Plan, before: Iterable[Setpoint], seq: int, kind: Kind
) -> list[Setpoint]:
    """A plan's setpoints in time order, numbered after `seq`. Other assets are released."""
    orders: dict[str, list[Any]] = {**plan.schedule.flows, **plan.schedule.switches}
    steered = [*site.switched, *(each.asset for each in before if each.action != "release")]
    spans = [
        (order.at_s, min(ends, plan.horizon_s), asset, order)
        for asset, each in orders.items()
        for order, ends in with_ends(each, plan.horizon_s)
        if order.at_s < min(ends, plan.horizon_s)
    ]
    spans += [(0, plan.horizon_s, a, None) for a in dict.fromkeys(steered) if a not in orders]
    of_plan, setpoints = partial(Setpoint, site=site.id, plan=plan.id, kind=kind), []
    for n, (begins, ends, asset, order) in enumerate(sorted(spans, key=lambda s: s[0]), seq + 1):
        at, until = (plan.start + timedelta(seconds=each) for each in (begins, ends))
        told = _in_field_units(site, asset, order)
        setpoints.append(of_plan(seq=n, asset=asset, at=at, valid_until=until, **told))
    return setpoints


def release(
    site: str, asset: str, at: datetime, until: datetime, kind: Kind, plan: str = "", seq: int = 0
) -> Setpoint:
    of_asset = partial(Setpoint, site=site, plan=plan, seq=seq, asset=asset, kind=kind)
    return of_asset(action="release", value=0, unit="", at=at, valid_until=until)


def in_force(setpoints: Iterable[Setpoint], moment: datetime) -> dict[str, Setpoint]:
    """What each asset must obey. One that is left out is under local control."""
    due = sorted((each for each in setpoints if each.at <= moment), key=lambda each: each.seq)
    newest = {each.asset: each for each in due}.values()
    return {s.asset: s for s in newest if s.action != "release" and moment < s.valid_until}


def as_order(setpoint: Setpoint) -> Switch | FlowOrder:
    if setpoint.action == "flow":
        return FlowOrder(0, setpoint.value / 1e3)
    return Switch(0, round(setpoint.value), setpoint.setting)


def _in_field_units(site: Site, asset: str, order: Switch | FlowOrder | None) -> dict[str, Any]:
    if order is None:
        return {"action": "release", "value": 0, "unit": ""}
    if isinstance(order, FlowOrder):
        return {"action": "flow", "value": round(order.flow_m3s * 1e3, 4) + 0.0, "unit": "L/s"}
    return switch_fields(site, asset, order.running, order.setting)


def switch_fields(site: Site, asset: str, running: int, setting: float | None) -> dict[str, Any]:
    """The fields of a `Setpoint` that switches a pump or a valve."""
    action, unit = ("run", "pumps") if asset in site.pumps else ("valve", "open")
    return {"action": action, "value": running, "unit": unit, "setting": setting}
