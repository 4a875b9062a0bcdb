"""What a plan tells each asset to do. Times are whole seconds from the plan's start."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.series import Array


class Setting(NamedTuple):
    """What an asset is told: how many of its pumps run, or whether it is open, and how far."""

    running: int
    speed: float | None = None  # for a valve, its setting in file units


OFF, ON = Setting(0), Setting(1)


class Switch(Struct, frozen=True, omit_defaults=True):
    """From `at_s` on, run so many of a station's pumps, or open (1) or shut (0) a link."""

    at_s: int
    running: int
    setting: float | None = None  # a pump's relative speed, or a valve's setting in file units


class FlowOrder(Struct, frozen=True):
    """From `at_s` on, pass this flow. It is negative where a two-way main runs backwards."""

    at_s: int
    flow_m3s: float


Order = TypeVar("Order", Switch, FlowOrder)


class Schedule(Struct, frozen=True):
    """Each list is in time order and begins at 0. An asset left out follows local control."""

    switches: dict[str, list[Switch]] = {}
    flows: dict[str, list[FlowOrder]] = {}

    def after(self, seconds: int) -> "Schedule":
        """What is left once so many seconds have passed, timed from then."""
        return Schedule(
            {name: _after(orders, seconds) for name, orders in self.switches.items()},
            {name: _after(orders, seconds) for name, orders in self.flows.items()},
        )

    def until(self, seconds: int) -> "Schedule":
        """Without the orders that fall then or later."""
        return Schedule(
            {n: [s for s in each if s.at_s < seconds] for n, each in self.switches.items()},
            {n: [o for o in each if o.at_s < seconds] for n, each in self.flows.items()},
        )

    def repeated(self, every: int) -> "Schedule":
        """The schedule twice over, for a first guess at the hours beyond its end."""
        return Schedule(
            {name: _twice(orders, every) for name, orders in self.switches.items()},
            {name: _twice(orders, every) for name, orders in self.flows.items()},
        )


def in_force(orders: list[Order], at_s: float) -> Order:
    return next((order for order in reversed(orders) if order.at_s <= at_s), orders[0])


def with_ends(orders: list[Order], horizon: int) -> list[tuple[Order, int]]:
    """Each order, and the time until which it holds."""
    return list(zip(orders, [*(order.at_s for order in orders[1:]), horizon], strict=False))


def setting_of(switch: Switch) -> Setting:
    return Setting(switch.running, switch.setting)


def settings_at(schedule: Schedule, times: Array) -> list[tuple[Setting, ...]]:
    """For each time, what every switched asset is told."""
    timelines = schedule.switches.values()
    return [tuple(setting_of(in_force(each, time)) for each in timelines) for time in times]


def running_at(switches: list[Switch], times: Array) -> Array:
    index = np.searchsorted([switch.at_s for switch in switches], times, side="right") - 1
    return np.array([switch.running for switch in switches], dtype=float)[index]


def tidy(orders: Iterable[Order]) -> list[Order]:
    """Drop the orders that last no time or change nothing."""
    kept: list[Order] = []
    for order in orders:
        if kept and kept[-1].at_s >= order.at_s:
            order = replace(order, at_s=kept.pop().at_s)
        if not kept or replace(kept[-1], at_s=order.at_s) != order:
            kept.append(order)
    return kept


class Interval(NamedTuple):
    """A run or a rest."""

    begins: int
    ends: int
    setting: Setting

    @property
    def seconds(self) -> int:
        return self.ends - self.begins

    def overlaps(self, other: "Interval") -> bool:
        return self.begins < other.ends and other.begins < self.ends


def intervals(switches: list[Switch], horizon: int) -> list[Interval]:
    return [Interval(s.at_s, end, setting_of(s)) for s, end in with_ends(switches, horizon)]


def overwrite(switches: list[Switch], interval: Interval, horizon: int) -> list[Switch]:
    """The switches with one stretch of time overwritten."""
    begins, ends = max(interval.begins, 0), min(interval.ends, horizon)
    if begins >= ends:
        return switches
    resumed = in_force(switches, ends)
    rest = [Switch(ends, resumed.running, resumed.setting), *(s for s in switches if s.at_s > ends)]
    before = [switch for switch in switches if switch.at_s < begins]
    return tidy([*before, Switch(begins, *interval.setting), *(rest if ends < horizon else ())])


def _after(orders: list[Order], seconds: int) -> list[Order]:
    return tidy(replace(order, at_s=max(order.at_s - seconds, 0)) for order in orders)


def _twice(orders: list[Order], every: int) -> list[Order]:
    return tidy(orders + [replace(order, at_s=order.at_s + every) for order in orders])
