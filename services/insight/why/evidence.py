"""What a plan's own data show, as answers to the questions that its explanation asks."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dispatch.plan import Plan, Tight
from dispatch.schedule import Switch
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.words import Clock, figure
from telemetry.history.trend import UNPRICED

# Two things that happen this close together happen at the same time.
SAME_S = 300
# A change of price by a smaller share of the plan's range of prices explains nothing.
TELLING = 0.1


class Move(NamedTuple):
    """One switch of an asset, and what holds until its next."""

    asset: str
    before: Switch | None  # None where the plan does not know how it finds the asset
    switch: Switch
    until_s: int

    @property
    def at_s(self) -> int:
        return self.switch.at_s

    @property
    def sense(self) -> int:
        """1 if more is pumped from here on, -1 if less, and 0 if as before."""
        if self.before is None:
            return 0
        old, new = ((s.running, (s.setting or 1) * s.running) for s in (self.before, self.switch))
        return (new > old) - (new < old)


class PriceStep(NamedTuple):
    at_s: int
    old: float
    new: float


class Tariff:
    """The price of a pump's energy over a plan."""

    def __init__(self, plan: Plan, name: str) -> None:
        prices = plan.outcome.prices_per_kwh.get(name, []) if plan.objective == "cost" else []
        self._times, self._prices, self._currency = plan.outcome.times_s, prices, plan.currency
        self.least, self.most = min(prices, default=0.0), max(prices, default=0.0)
        self.varies, step = self.most > self.least, TELLING * (self.most - self.least)
        turns = zip(self._times[1:], prices, prices[1:], strict=False)
        self.steps = [
            PriceStep(at_s, old, new) for at_s, old, new in turns if abs(new - old) > step
        ]

    def at(self, at_s: float) -> float:
        step = int(np.searchsorted(self._times, at_s, "right")) - 1
        return self._prices[min(step, len(self._prices) - 1)]

    def between(self, from_s: float, until_s: float) -> list[float]:
        """The prices that hold for more than a moment."""
        spans = zip(self._times, self._times[1:], self._prices, strict=False)
        held = [p for a, b, p in spans if min(b, until_s - SAME_S) > max(a, from_s + SAME_S)]
        return held or [self.at((from_s + until_s) / 2)]

    def step_at(self, at_s: float, sense: int) -> PriceStep | None:
        """The rise (1) or fall (-1) that comes at this time."""
        near = (each for each in self.steps if abs(each.at_s - at_s) <= SAME_S)
        return next((each for each in near if (each.new - each.old) * sense > 0), None)

    def rank(self, price: float) -> float:
        """From 0 for the plan's lowest price to 1 for its highest."""
        return (price - self.least) / (self.most - self.least)

    def words(self, price: float) -> str:
        return f"{figure(price)} {self._currency}/kWh".replace(" /", " a ")


def steers(plan: Plan) -> bool:
    """False for a plan that leaves the site to its own controls."""
    return bool(plan.schedule.switches or plan.schedule.flows)


class Evidence:
    """Times are seconds from the plan's start."""

    def __init__(self, site: Site, plan: Plan, overrides: Iterable[Override] = ()) -> None:
        self.overrides = {each.asset: each for each in overrides}
        self.site, self.plan, self.clock = site, plan, Clock(plan.start, site.zone_info)
        self.moves = {name: self._moves(name) for name in plan.schedule.switches}
        self._tariffs = {name: Tariff(plan, name) for name in plan.outcome.prices_per_kwh}
        self._tight: dict[tuple[str, str], list[Tight]] = defaultdict(list)
        for each in plan.grounds.tight:
            self._tight[each.limit, each.asset].append(each)

    def tariff(self, pump: str) -> Tariff:
        name = (self.site.tariff_of(pump) or UNPRICED) if pump in self.site.pumps else ""
        return self._tariffs.get(name) or Tariff(self.plan, "")

    def tight(
        self, limit: str, assets: Iterable[str], at_s: float, by: int = SAME_S
    ) -> list[Tight]:
        """Where these assets are at a limit at a time, give or take so much."""
        spans = (each for asset in assets for each in self._tight.get((limit, asset), ()))
        found = {t.asset: t for t in spans if t.from_s - by <= at_s <= t.until_s + by}
        return list(found.values())

    def moved(self, assets: Iterable[str], at_s: int, sense: int) -> list[str]:
        """Those that are switched up (1) or down (-1) at this time."""
        return [
            name
            for name in assets
            if any(m.sense == sense and abs(m.at_s - at_s) <= 60 for m in self.moves.get(name, ()))
        ]

    def run_ends(self, move: Move) -> int:
        """When the asset is back to what it did before a step up, or stops."""
        floor = move.before.running if move.before and move.sense > 0 else 0
        if floor == move.switch.running:  # a change of speed
            return move.until_s
        later = (m for m in self.moves[move.asset] if m.at_s > move.at_s)
        return next((m.at_s for m in later if m.switch.running <= floor), self.plan.horizon_s)

    def until(self, end_s: float, seen_from: float, event: str = "") -> str:
        """What follows the word "until": a time, and any `event` before it, or the plan's end."""
        is_last = end_s >= self.plan.horizon_s
        return "the plan ends" if is_last else event + self.clock(end_s, seen_from)

    def known(self, tanks: Iterable[str]) -> list[str]:
        """Those that the plan has limits and levels for. An old or a bare plan may have none."""
        return [
            n for n in tanks if n in self.plan.grounds.bands and n in self.plan.outcome.levels_m
        ]

    def _moves(self, name: str) -> list[Move]:
        told = [
            each for each in self.plan.schedule.switches[name] if each.at_s < self.plan.horizon_s
        ]
        if not told:
            return []
        found = self.plan.grounds.running.get(name)
        befores = [None if found is None else Switch(0, found, told[0].setting), *told]
        ends = [*(each.at_s for each in told[1:]), self.plan.horizon_s]
        return [Move(name, *each) for each in zip(befores, told, ends, strict=False)]
