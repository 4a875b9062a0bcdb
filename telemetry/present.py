"""What the twin says of a given moment: how far each value is trusted, and a state to plan from."""

from datetime import UTC, datetime
from typing import Literal

from dispatch.site.nodes import Tank
from dispatch.site.schema import Site
from dispatch.state import Change, State
from telemetry.frames import Quality
from telemetry.totals import opened, with_flow
from telemetry.twin import Twin, Value

STALE_S = 1800
# Ripple on a full or an empty tank, which is not a level out of bounds.
RIPPLE_M = 0.05

Trust = Quality | Literal["stale", "missing"]
USABLE: tuple[Trust, ...] = ("good", "uncertain")

_WHY_BLIND = {
    "missing": "tank {} has no level reading",
    "bad": "the level of tank {} is marked bad",
    "stale": f"the level of tank {{}} is over {STALE_S // 60} minutes old",
}


def trust(value: Value | None, now: float) -> Trust:
    if value is None:
        return "missing"
    return "stale" if value.quality != "bad" and now - value.time > STALE_S else value.quality


def blind_tanks(site: Site, twin: Twin, now: float) -> list[str]:
    """A sentence for each tank whose level is not known."""
    found = {name: trust(twin.values.get(f"{name}.level"), now) for name in site.tanks}
    return [_WHY_BLIND[how].format(name) for name, how in found.items() if how not in USABLE]


def state_at(site: Site, twin: Twin, now: float) -> State:
    """A blind tank stands at its last reading, or if that is bad or missing at the file's level."""
    totals, flows = opened(site, twin.totals, now), {}
    for name in dict.fromkeys([*site.sources, *site.plants]):
        flow = twin.values.get(f"{name}.flow")
        if flow and trust(flow, now) in USABLE:
            totals = with_flow(site, totals, name, flow.value, flow.time, now)
            flows[name] = max(flow.value, 0.0)
    return State(
        time=_whole_second(now),
        levels={n: _level(tank, twin.values.get(f"{n}.level")) for n, tank in site.tanks.items()},
        history={
            name: [Change(_whole_second(time), running) for time, running in twin.history[name]]
            for name in site.switched
            if name in twin.history
        },
        flows={name: flow for name, flow in flows.items() if name in site.plants},
        today=totals.today,
        this_month=totals.this_month,
        peaks=totals.peaks,
    )


def _level(tank: Tank, level: Value | None) -> float:
    if level is None or level.quality == "bad":
        return tank.level
    within = min(max(level.value, tank.min_level), tank.max_level)
    return within if abs(within - level.value) <= RIPPLE_M else level.value


def _whole_second(time: float) -> datetime:
    return datetime.fromtimestamp(time // 1, UTC)
