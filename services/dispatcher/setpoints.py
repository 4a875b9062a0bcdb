"""A plan as messages to the plant, and the one rule by which they are obeyed.

Of an asset's setpoints whose `at` has come, the one with the highest `seq` is in force. If that is
a `release`, or its `valid_until` has passed, the asset is under local control. A plan gives
each asset a setpoint at its start, so it supersedes all that older plans had scheduled.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Literal

from msgspec import Struct

from dispatch.plan import Plan
from dispatch.schedule import FlowOrder, Switch
from dispatch.site.schema import Site

Kind = Literal["advice", "order"]
Action = Literal["run", "valve", "flow", "release"]


class Setpoint(Struct, frozen=True, kw_only=True):
    """`run` so many pumps, open (1) or shut (0) a `valve`, pass a `flow`, or `release` control."""

    v: Literal[1] = 1
    site: str
    plan: str
    seq: int
    asset: str
    action: Action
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
    orders: dict[str, list[Switch] | list[FlowOrder]] = {
        **plan.schedule.flows,
        **plan.schedule.switches,
    }
    steered = [*site.switched, *(each.asset for each in before if each.action != "release")]
    spans = [span for asset, each in orders.items() for span in _spans(asset, each, plan.horizon_s)]
    spans += [(0, plan.horizon_s, a, None) for a in dict.fromkeys(steered) if a not in orders]
    setpoints = []
    for number, (begins, ends, asset, order) in enumerate(sorted(spans, key=lambda s: s[0])):
        action, value, unit = _in_field_units(site, asset, order)
        setpoints.append(
            Setpoint(
                site=site.id,
                plan=plan.id,
                seq=seq + number + 1,
                asset=asset,
                action=action,
                value=value,
                unit=unit,
                setting=order.setting if isinstance(order, Switch) else None,
                at=plan.start + timedelta(seconds=begins),
                valid_until=plan.start + timedelta(seconds=ends),
                kind=kind,
            )
        )
    return setpoints


def release(
    site: str, asset: str, at: datetime, until: datetime, kind: Kind, plan: str = "", seq: int = 0
) -> Setpoint:
    return Setpoint(
        site=site,
        plan=plan,
        seq=seq,
        asset=asset,
        action="release",
        value=0,
        unit="",
        at=at,
        valid_until=until,
        kind=kind,
    )


def in_force(setpoints: Iterable[Setpoint], moment: datetime) -> dict[str, Setpoint]:
    """What each asset must obey. One that is left out is under local control."""
    due = sorted((each for each in setpoints if each.at <= moment), key=lambda each: each.seq)
    newest = {each.asset: each for each in due}
    return {
        asset: each
        for asset, each in newest.items()
        if each.action != "release" and moment < each.valid_until
    }


def as_order(setpoint: Setpoint) -> Switch | FlowOrder:
    if setpoint.action == "flow":
        return FlowOrder(0, setpoint.value / 1e3)
    return Switch(0, round(setpoint.value), setpoint.setting)


def _spans(
    asset: str, orders: list[Switch] | list[FlowOrder], horizon_s: int
) -> Iterator[tuple[int, int, str, Switch | FlowOrder | None]]:
    times = [min(order.at_s, horizon_s) for order in orders]
    for n, (begins, ends) in enumerate(pairwise([*times, horizon_s])):
        if begins < ends:
            yield begins, ends, asset, orders[n]


def _in_field_units(
    site: Site, asset: str, order: Switch | FlowOrder | None
) -> tuple[Action, float, str]:
    if order is None:
        return "release", 0, ""
    if isinstance(order, FlowOrder):
        return "flow", round(order.flow_m3s * 1e3, 4) + 0.0, "L/s"
    if asset in site.pumps:
        return "run", order.running, "pumps"
    return "valve", order.running, "open"
