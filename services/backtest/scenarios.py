"""Things made to go wrong in a backtest: what, where, when, and whether it was noticed."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar, get_args

import numpy as np

from dispatch import planner
from dispatch.errors import InputError
from dispatch.inputs.units import DAY, HOUR
from dispatch.site.mistakes import suggestion
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.backtest.loop import TICK_S, Entry, Loop
from services.plant.mishaps import Kind, Mishap, under_way
from telemetry.zones import usual_demand, zone_names

T = TypeVar("T")

KINDS: tuple[Kind, ...] = get_args(Kind)
HOURS: dict[Kind, int] = dict.fromkeys(KINDS, 6) | {"silence": 2}
# A burst loses as much as its zone draws, but in all no more than this share of the site's storage.
BURST_SHARE = 0.25
# The causes of a plan that show a mishap, the most telling first.
_SIGNS: dict[Kind, tuple[str, ...]] = {
    "pump-trip": ("pump_trip",),
    "burst": ("demand_surge", "level_strays"),
    "frozen-sensor": ("level_lost",),
    "silence": ("blind",),
}


@dataclass(frozen=True)
class Scenario:
    kind: Kind
    asset: str = ""  # if not named, it is chosen when the time comes


def read_scenarios(site: Site, written: Sequence[str]) -> list[Scenario]:
    """Each is `KIND`, `KIND=ASSET` or `all`. Raises InputError."""
    scenarios = []
    for text in written:
        name, _, asset = text.partition("=")
        kinds = [kind for kind in KINDS if kind == name or text == "all"]
        if not kinds:
            raise InputError(f"--scenario takes {', '.join(KINDS)} or all, not {text!r}")
        for kind in kinds:
            what, names = _assets(site, kind)
            if asset and not what:
                raise InputError(f"--scenario {kind} takes no asset")
            if asset and asset not in names:
                advice = suggestion(asset, names)
                raise InputError(f"--scenario {kind}: there is no {what} {asset!r}{advice}")
            if names or not what:
                scenarios.append(Scenario(kind, asset))
            elif text != "all":
                raise InputError(f"--scenario {kind}: the site has no {what}")
    return scenarios


class FaultInjector:
    """Spreads scenarios over a run. A trip waits for its pump to run, and a kill for a solve."""

    def __init__(self, loop: Loop, scenarios: Sequence[Scenario], seconds: int) -> None:
        self._loop, self._run = loop, loop.run
        loop.run = self._run_or_kill
        gap = seconds / (len(scenarios) + 2) // TICK_S * TICK_S
        self.waiting = [
            (loop.now + timedelta(seconds=gap * n), each) for n, each in enumerate(scenarios, 1)
        ]

    def begin_due(self, solving: bool = False) -> None:
        """A kill of the solver begins only while `solving`, and all else only between ticks."""
        works, now = self._loop.works, self._loop.now
        for due, scenario in list(self.waiting):
            kind = scenario.kind
            if due > now or solving != (kind == "solver-killed"):
                continue
            if (asset := self._asset_for(scenario)) is not None:
                flow = _burst_flow(works.site, asset, now) if kind == "burst" else 0.0
                ends = now + timedelta(hours=HOURS[kind])
                works.mishaps.append(Mishap(kind, asset, now, ends, flow))
                self.waiting.remove((due, scenario))

    def _asset_for(self, scenario: Scenario) -> str | None:
        """The pump that draws most, the largest zone, or the tank that moves most."""
        loop, site = self._loop, self._loop.works.site
        what, names = _assets(site, scenario.kind)
        names = [scenario.asset] if scenario.asset else names
        if what == "pump":
            power = {n: loop.traces[-1].power[n][-1] for n in names if loop.traces}
            return max((n for n in power if power[n] > 0), key=power.__getitem__, default=None)
        if what == "zone":
            return max(names, key=lambda zone: _mean_demand(site, zone, loop.now))
        return max(names, key=partial(_travel, site, loop.traces), default="")

    def _run_or_kill(self, task: Callable[[], T], seconds: float) -> T:
        if getattr(task, "func", None) is planner.plan:
            self.begin_due(solving=True)
            if under_way(self._loop.works.mishaps, "solver-killed", self._loop.now):
                return self._run(partial(os._exit, 137), seconds)
        return self._run(task, seconds)


def first_sign(mishap: Mishap, log: Sequence[Entry]) -> Entry | None:
    """The first plan whose cause shows a mishap."""
    during = [entry for entry in log if mishap.start <= entry.time < mishap.end]
    if mishap.kind == "solver-killed":
        return next((entry for entry in during if entry.status == "fallback"), None)
    places = {mishap.asset, *mishap.asset.split("+")}
    for kind in _SIGNS[mishap.kind]:
        for entry in during:
            assets = {cause.asset for cause in entry.causes if cause.kind == kind}
            if assets and (assets & places or mishap.kind == "burst"):
                return entry
    return None


def _assets(site: Site, kind: Kind) -> tuple[str, list[str]]:
    if kind == "burst":
        return "zone", zone_names(site)
    among = {"pump-trip": ("pump", list(site.pumps)), "frozen-sensor": ("tank", list(site.tanks))}
    return among.get(kind, ("", []))


def _burst_flow(site: Site, zone: str, start: datetime) -> float:
    storage = sum(tank.capacity for tank in site.tanks.values()) or np.inf
    return min(_mean_demand(site, zone, start), BURST_SHARE * storage / (HOURS["burst"] * HOUR))


def _mean_demand(site: Site, zone: str, start: datetime) -> float:
    day = start.timestamp() + np.array([0.0, DAY])
    return float(usual_demand(site, zone, start, DAY).means(day)[0])


def _travel(site: Site, traces: Sequence[Trace], name: str) -> float:
    tank = site.tanks[name]
    moved = sum(abs(each.levels[name][-1] - each.levels[name][0]) for each in traces)
    return float(moved / (tank.max_level - tank.min_level))
