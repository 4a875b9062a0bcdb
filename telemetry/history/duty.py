"""Each pump's duty: the mean flow, head and power that its meters show while it runs.

The means are exponentially weighted, and are kept apart by the number of pumps that run in the
station, since each number has its own duty point.
"""

from collections.abc import Mapping
from math import exp
from typing import NamedTuple

from msgspec import Struct

from dispatch.site.schema import Site
from dispatch.units import DAY
from telemetry.estimation.pumps import RUN_UP_S, PumpPoints, StatusChanges, pump_points
from telemetry.history.trend import QUARTER_S, Sums
from telemetry.validation import LatestReadings

MEMORY_S = 3 * DAY
_KEPT = exp(-QUARTER_S / MEMORY_S)  # of a sample's weight, with each later sample


class Runs(Struct, frozen=True, array_like=True, gc=False):
    """The weighted sums of 1, flow, head and power, as they stood at the sample `sample`."""

    sums: Sums
    sample: int
    time: float


class DutyLog(Struct, frozen=True, omit_defaults=True):
    samples: int = 0  # one for each quarter of an hour with telemetry
    pumps: dict[str, dict[int, Runs]] = {}


class Duty(NamedTuple):
    """In SI. A mean is None unless a meter gave it for most of the time."""

    running: int  # in the station
    share: float  # of all the time
    last_ran: float
    flow: float | None
    # The outlet's pressure or level less the inlet's. Their elevations are not included.
    head: float | None
    power: float | None


def with_sample(
    site: Site, log: DutyLog, history: Mapping[str, StatusChanges], now: LatestReadings
) -> DutyLog:
    sample, pumps = log.samples + 1, dict(log.pumps)
    for pump in pump_points(site):
        status = now.status(pump.status)
        if not (status and status.value and pump.rating):
            continue
        runs, running = pumps.get(pump.name, {}), now.running(pump.rating)
        sums = Sums.none(4).plus([1.0, *_steady_readings(site, pump, history, now)], QUARTER_S)
        if old := runs.get(running):
            sums += old.sums.times(_KEPT ** (sample - old.sample))
        pumps[pump.name] = runs | {running: Runs(sums, sample, now.time)}
    return DutyLog(sample, pumps)


def duties(log: DutyLog, pump: str) -> list[Duty]:
    """The ways in which a pump has run, the most usual first."""
    found, all_s = [], QUARTER_S * (1 - _KEPT**log.samples) / (1 - _KEPT)
    for running, runs in log.pumps.get(pump, {}).items():
        ran_s, *seconds = runs.sums.seconds
        pairs = zip(runs.sums.amounts[1:], seconds, strict=True)
        means = [amount / read_s if read_s > ran_s / 2 else None for amount, read_s in pairs]
        share = ran_s * _KEPT ** (log.samples - runs.sample) / all_s
        found.append(Duty(running, share, runs.time, *means))
    return sorted(found, key=lambda duty: -duty.share)


def _steady_readings(
    site: Site, pump: PumpPoints, history: Mapping[str, StatusChanges], now: LatestReadings
) -> list[float | None]:
    """Flow, head and power, if they were read after the station's last switch had settled."""
    assert pump.rating
    changes = (history.get(name, ()) for name in pump.rating.station)
    settled = max((each[-1][0] + RUN_UP_S for each in changes if len(each) > 1), default=0.0)

    def read(point: str) -> float | None:
        value = now.usable(point) if point in now.points else None
        return value.value if value and value.time >= settled else None

    def gauge(node: str) -> float | None:
        if node in site.sources:
            return 0.0
        return read(f"{node}.level" if node in site.tanks else f"{node}.pressure")

    flow, power = read(pump.flow), read(pump.power)
    if any(value is not None and value <= 0 for value in (flow, power)):
        return [None] * 3  # it is dead-headed, which says nothing of its duty
    inlet, outlet = gauge(site.pumps[pump.name].start), gauge(site.pumps[pump.name].end)
    return [flow, None if inlet is None or outlet is None else outlet - inlet, power]
