"""The facts of one plan, arranged for the questions that its explanation asks."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dispatch.language import N_, _
from dispatch.plan import BindingConstraint, Plan
from dispatch.schedule import Switch, with_ends
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.dispatcher.topology import pump_sides
from services.explain.words import LocalTimes, figure
from telemetry.history.trend import UNPRICED

# A switch coincides with a price step or a level limit that is within this time.
COINCIDENT_S = 300
# The same for things with an exact time: other switches, wear limits and outages.
EXACT_S = 60
# Shares of the plan's range of prices. A smaller price step explains nothing.
MIN_PRICE_STEP = 0.1
CHEAP, EXPENSIVE = 0.25, 0.75


class Reason(NamedTuple):
    """One with no `kind` is only a remark. The words of an event are a clause to follow "as"."""

    kind: str
    words: str
    is_event: bool = False


class Transition(NamedTuple):
    """One switch of an asset, with the state before it and the time of the next one."""

    asset: str
    before: Switch | None  # None if the asset's state before the plan is not known
    switch: Switch
    until_s: int

    @property
    def at_s(self) -> int:
        return self.switch.at_s

    @property
    def direction(self) -> int:
        """1 if more is pumped from now on, -1 if less, and 0 if the same."""
        if self.before is None:
            return 0
        old, new = ((s.running, (s.setting or 1) * s.running) for s in (self.before, self.switch))
        return (new > old) - (new < old)

    @property
    def changes_duty(self) -> bool:
        """Whether it changes an asset that was already running."""
        return bool(self.direction and self.before and self.before.running)


class PriceStep(NamedTuple):
    at_s: int
    old: float
    new: float


class PriceCurve:
    """The price of a kWh on one tariff, over a plan."""

    def __init__(self, plan: Plan, name: str) -> None:
        prices = plan.outcome.prices_per_kwh.get(name, []) if plan.objective == "cost" else []
        self._times, self._prices, self._currency = plan.outcome.times_s, prices, plan.currency
        self.lowest, self.highest = min(prices, default=0.0), max(prices, default=0.0)
        self.varies = self.highest > self.lowest
        steps = map(PriceStep, self._times[1:], prices, prices[1:])
        smallest = MIN_PRICE_STEP * (self.highest - self.lowest)
        self.steps = [each for each in steps if abs(each.new - each.old) > smallest]

    def at(self, at_s: float) -> float:
        step = int(np.searchsorted(self._times, at_s, "right")) - 1
        return self._prices[min(step, len(self._prices) - 1)]

    def between(self, from_s: float, until_s: float) -> list[float]:
        """The prices in a span, without those that only touch its ends."""
        begins, ends = from_s + COINCIDENT_S, until_s - COINCIDENT_S
        spans = zip(self._times, self._times[1:], self._prices, strict=False)
        inside = [price for a, b, price in spans if min(b, ends) > max(a, begins)]
        return inside or [self.at((from_s + until_s) / 2)]

    def step_at(self, at_s: float, direction: int) -> PriceStep | None:
        """The rise (1) or fall (-1) that comes at this time."""
        near = (each for each in self.steps if abs(each.at_s - at_s) <= COINCIDENT_S)
        return next((each for each in near if (each.new - each.old) * direction > 0), None)

    def rank(self, price: float) -> float:
        """From 0 for the plan's lowest price to 1 for its highest."""
        return (price - self.lowest) / (self.highest - self.lowest)

    def words(self, price: float) -> str:
        if self._currency:
            return f"{figure(price)} {self._currency}/kWh"
        return _("{price} a kWh", price=figure(price))

    def step_words(self, step: PriceStep) -> str:
        return _("{old} to {new}", old=figure(step.old), new=self.words(step.new))


class Evidence:
    """Times are seconds from the plan's start."""

    def __init__(self, site: Site, plan: Plan, overrides: Iterable[Override] = ()) -> None:
        self.site, self.plan, self.clock = site, plan, LocalTimes(plan.start, site.zone_info)
        self.overrides, self.sides = {each.asset: each for each in overrides}, pump_sides(site)
        self.transitions = {name: self._transitions(name) for name in plan.schedule.switches}
        self._prices = {name: PriceCurve(plan, name) for name in plan.outcome.prices_per_kwh}
        self._binding: dict[tuple[str, str], list[BindingConstraint]] = defaultdict(list)
        for each in plan.rationale.binding:
            self._binding[each.limit, each.asset].append(each)

    def prices(self, pump: str) -> PriceCurve:
        name = (self.site.tariff_of(pump) or UNPRICED) if pump in self.site.pumps else ""
        return self._prices.get(name) or PriceCurve(self.plan, "")

    def binding(
        self, limit: str, assets: Iterable[str], at_s: float, within_s: int = COINCIDENT_S
    ) -> list[BindingConstraint]:
        """The constraints of one kind that bind these assets at about this time, one per asset."""
        spans = (each for asset in assets for each in self._binding.get((limit, asset), ()))
        found = {t.asset: t for t in spans if t.from_s - within_s <= at_s <= t.until_s + within_s}
        return list(found.values())

    def switched(self, assets: Iterable[str], at_s: int, direction: int) -> list[str]:
        """Those that are switched up (1) or down (-1) at this time."""
        changes = (each for name in assets for each in self.transitions.get(name, ()))
        near = (t for t in changes if t.direction == direction and abs(t.at_s - at_s) <= EXACT_S)
        return list(dict.fromkeys(each.asset for each in near))

    def run_ends(self, change: Transition) -> int:
        """When the asset stops, or returns to what it did before a step up."""
        floor = change.before.running if change.before and change.direction > 0 else 0
        if floor == change.switch.running:  # a change of speed
            return change.until_s
        later = (t for t in self.transitions[change.asset] if t.at_s > change.at_s)
        return next((t.at_s for t in later if t.switch.running <= floor), self.plan.horizon_s)

    def is_at_full_capacity(self, change: Transition) -> bool:
        pump = self.site.pumps[change.asset]
        fastest = max(pump.speeds or [mode.speed or 1 for mode in pump.modes] or [1])
        return (change.switch.running, change.switch.setting or 1) == (pump.count, fastest)

    def fills_cheapest_hours(self, pump: str) -> bool:
        """Whether a station runs at full capacity in all of the plan's cheapest hours."""
        prices, changes = self.prices(pump), self.transitions.get(pump, [])
        lower = (t for t in changes if not self.is_at_full_capacity(t))
        is_expensive = (min(prices.between(t.at_s, t.until_s)) > prices.lowest for t in lower)
        return prices.varies and bool(changes) and all(is_expensive)

    def until(self, end_s: float, seen_from: float, message: str = N_("until {clock}")) -> str:
        """The `message` with that time, unless it is the end of the plan."""
        if end_s >= self.plan.horizon_s:
            return _("until the plan ends")
        return _(message, clock=self.clock(end_s, seen_from))

    def has_levels(self, tank: str) -> bool:
        """An old plan, or one with no simulation, may have no levels and limits for a tank."""
        return tank in self.plan.rationale.bands and tank in self.plan.outcome.levels_m

    def _transitions(self, name: str) -> list[Transition]:
        switches = [s for s in self.plan.schedule.switches[name] if s.at_s < self.plan.horizon_s]
        if not switches:
            return []
        running = self.plan.rationale.running.get(name)
        befores = [None if running is None else Switch(0, running, switches[0].setting), *switches]
        spans = zip(befores, with_ends(switches, self.plan.horizon_s), strict=False)
        return [Transition(name, before, *span) for before, span in spans]
