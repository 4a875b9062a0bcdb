"""Runs a historian's export through the twin, and optionally the dispatcher, as if it were live.

This is open loop: unlike a plant, a recording does not follow the advice.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from dataclasses import replace as with_changes
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.plan import Plan
from dispatch.series import Array
from dispatch.site.scada import Tag
from dispatch.site.schema import Site
from dispatch.tables.timeseries import TimeSeries, to_seconds
from services.dispatcher.authority.adoption import adopt
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import Job, decide
from services.dispatcher.setpoints import Setpoint
from telemetry.estimates import TankLevel, ZoneDemand, demands, levels, pump_ratios
from telemetry.events import EventKind, EventMessage
from telemetry.frames import MAX_READING, Frame, Reading
from telemetry.history.matching import ColumnHeading, ColumnMatch, match_columns
from telemetry.tags import SENT_ON_CHANGE, STALE_S
from telemetry.twin import Twin, fold

# A column is stale once it is this many of its usual steps late.
_STALE_STEPS = 1.5
# Levels and demands are sampled about this many times at most, to keep the report small.
_MAX_SAMPLES = 9000


@dataclass(frozen=True)
class Recording:
    """The columns of an export that match the site's tags."""

    site: Site  # with a tag for each matched column
    matches: list[ColumnMatch]
    times: Array
    columns: dict[str, Array]  # the matched ones, with NaN where a row has no value

    def frames(self) -> Iterator[Frame]:
        rows = np.clip(np.column_stack(list(self.columns.values())), -MAX_READING, MAX_READING)
        for time, row in zip(self.times.tolist(), rows, strict=True):
            cells = zip(self.columns, row.tolist(), strict=True)
            readings: dict[str, float | Reading] = {t: x for t, x in cells if not math.isnan(x)}
            moment = datetime.fromtimestamp(time, UTC)
            yield Frame(site=self.site.id, time=moment, readings=readings)


def to_recording(
    site: Site, series: TimeSeries, since: float = -math.inf, until: float = math.inf
) -> Recording:
    """The rows from `since` to before `until`. Raises InputError if nothing can be replayed."""
    headings = [ColumnHeading(key, name, series.units[key]) for key, name in series.names.items()]
    matches = match_columns(site, headings)
    if not any(each.tag for each in matches):
        said = "; ".join(f"{each.heading!r} {each.how}" for each in matches[:3])
        advice = "name one with --tag COLUMN=ASSET.QUANTITY, or under `tags` in a site file"
        raise InputError(f"no column is matched to the site: {said}; {advice}", series.path)
    times = to_seconds(series.frame.index)  # type: ignore[arg-type]
    rows = (times >= since) & (times < until)
    if not rows.any():
        first, last = (datetime.fromtimestamp(t, site.zone_info) for t in (times[0], times[-1]))
        span = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
        raise InputError(f"has no row in the span asked for; it runs from {span}", series.path)
    columns = {m.heading: series.frame[m.heading].to_numpy(float) for m in matches if m.tag}
    tags = {m.heading: _with_stale_time(m.tag, times, columns[m.heading]) for m in matches if m.tag}
    kept = {heading: values[rows] for heading, values in columns.items()}
    return Recording(site.model_copy(update={"tags": tags}), matches, times[rows], kept)


def _with_stale_time(tag: Tag, times: Array, values: Array) -> Tag:
    """Lengthen a tag's stale time, because exports are often sparser than live data."""
    if tag.quantity in SENT_ON_CHANGE:
        return tag
    steps = np.diff(times[~np.isnan(values)])
    usual = _STALE_STEPS * float(np.median(steps)) if len(steps) else 0.0
    return tag.model_copy(update={"stale_after": max(tag.stale_after or STALE_S, usual)})


class Advice(NamedTuple):
    plan: Plan
    setpoints: list[Setpoint]
    running: dict[str, int | None]  # in the recording, as the plan was made


@dataclass
class Adviser:
    """Collects what the dispatcher would have advised between `since` and `until`."""

    site: Site
    since: float
    until: float
    solve: Callable[[Job], Plan]
    given: list[Advice] = field(default_factory=list)
    _controller: ControllerState = field(default_factory=ControllerState)

    def observe(self, twin: Twin, events: list[EventMessage]) -> None:
        if not self.since <= twin.time < self.until:
            return
        for event in events:
            self._controller = self._controller.request_plan(event)
        request = decide(self.site, self._controller, twin, twin.time)
        # The recorded levels deviate from every plan, which would cause a re-plan at each row.
        pending = request.events if request else []
        causes = [each for each in pending if each.kind != EventKind.LEVEL_DEVIATION]
        if request is None or not causes:
            return
        request = with_changes(request, events=causes)
        controller = adopt(self._controller, request, self.solve(request), "advice")
        # Forget the setpoints, so that a pump that ignores them is not taken to have tripped.
        self._controller = replace(controller, setpoints=[])
        assert controller.plan
        running = {name: request.state.running(name) for name in self.site.switched}
        self.given.append(Advice(controller.plan, controller.setpoints, running))


@dataclass
class ReplayResult:
    # By column: how many of its readings were "good", "uncertain", or bad by each kind of fault.
    quality_counts: dict[str, Counter[str]]
    events: list[EventMessage] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    levels: list[dict[str, TankLevel]] = field(default_factory=list)
    demands: list[dict[str, ZoneDemand]] = field(default_factory=list)
    pump_ratios: dict[str, float] = field(default_factory=dict)


def replay_history(recording: Recording, adviser: Adviser | None = None) -> ReplayResult:
    """Pass every frame to the twin. Return data quality, events and sampled estimates."""
    site, twin = recording.site, None
    result = ReplayResult({heading: Counter() for heading in recording.columns})
    names = {heading: tag.measures for heading, tag in site.tags.items()}
    sample_interval = (recording.times[-1] - recording.times[0]) / _MAX_SAMPLES
    for frame in recording.frames():
        twin, events = fold(site, twin, frame)
        result.events += events
        for heading in frame.readings:
            value = twin.values[names[heading]]
            quality = value.fault if value.quality == "bad" else value.quality
            result.quality_counts[heading][quality] += 1
        if events or not result.times or twin.time - result.times[-1] >= sample_interval:
            result.times.append(twin.time)
            result.levels.append(levels(site, twin, twin.time))
            result.demands.append(demands(site, twin, twin.time))
        if adviser:
            adviser.observe(twin, events)
    # The estimator completes a time step only when a later frame arrives.
    twin, events = fold(site, twin, replace(frame, time=frame.time + timedelta(seconds=1)))
    of_demand = (EventKind.DEMAND_SURGE, EventKind.DEMAND_NORMAL)
    result.events += [replace(each, time=frame.time) for each in events if each.kind in of_demand]
    result.pump_ratios = pump_ratios(site, twin)
    return result
