"""What a plant's instruments report of a stretch of its life."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from dispatch.schedule import in_force
from dispatch.site.schema import Site
from dispatch.trace import Trace
from services.plant.mishaps import Mishap, under_way
from telemetry.frames import Frame, Reading
from telemetry.tags import as_sent

# Standard deviations.
LEVEL_M = 0.01
METER_SHARE = 0.005
# What a setpoint changes is reported just after it, since a frame for that second has been sent.
REPORT_DELAY = timedelta(milliseconds=1)


class Sensors:
    def __init__(self, site: Site, seed: int) -> None:
        self._site, self._random = site, np.random.default_rng([seed, 2])
        self._last: dict[str, float | Reading | None] = {}

    def changes(self, trace: Trace) -> list[Frame]:
        """Statuses and flows as the stretch begins, and whenever something is switched."""
        times = {0, *(each.at_s for told in trace.schedule.switches.values() for each in told)}
        return [
            self._frame(trace, timedelta(seconds=at_s) + REPORT_DELAY, self._working(trace, at_s))
            for at_s in sorted(times)
            if at_s < trace.times[-1]
        ]

    def scan(self, trace: Trace, index: int) -> Frame:
        """Every instrument, at one of the trace's times."""
        at_s = float(trace.times[index])
        levels = {
            f"{name}.level": level[index] + self._random.normal(0, LEVEL_M)
            for name, level in trace.levels.items()
        }
        working = self._working(trace, min(at_s, trace.times[-1] - 1e-3))
        return self._frame(trace, timedelta(seconds=at_s), levels | working)

    def with_faults(self, frames: list[Frame], mishaps: Sequence[Mishap]) -> list[Frame]:
        """What is left of frames by a broken line, and by sensors that repeat their last value."""
        heard = []
        for frame in frames:
            readings = dict(frame.readings)
            for frozen in under_way(mishaps, "frozen-sensor", frame.time):
                tag, _ = as_sent(self._site, f"{frozen.asset}.level", 0.0)
                if tag in readings:
                    readings[tag] = self._last.get(tag, readings[tag])
            self._last |= readings
            if not under_way(mishaps, "silence", frame.time):
                heard.append(replace(frame, readings=readings))
        return heard

    def _working(self, trace: Trace, at_s: float) -> dict[str, float]:
        site, step = self._site, np.searchsorted(trace.times, at_s, side="right") - 1
        metered = (*site.sources, *site.plants, *site.pumps, *site.valves, *site.pipes)
        meters = {name: site.meter(name) for name in metered}
        exact = {f"{n}.flow": trace.flows[m][step] for n, m in meters.items() if m in trace.flows}
        exact |= {f"{name}.power": power[step] for name, power in trace.power.items()}
        readings = {
            tag: value * self._random.normal(1, METER_SHARE) for tag, value in exact.items()
        }
        told = trace.schedule.switches
        return readings | {f"{name}.status": in_force(told[name], at_s).running for name in told}

    def _frame(self, trace: Trace, after: timedelta, values: dict[str, float]) -> Frame:
        sent = (as_sent(self._site, name, float(value)) for name, value in values.items())
        readings: dict[str, float | Reading] = {tag: round(raw, 3) for tag, raw in sent}
        return Frame(site=self._site.id, time=trace.start + after, readings=readings)
