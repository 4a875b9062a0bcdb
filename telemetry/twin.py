"""The twin: all that is known of a site, as a pure fold over its frames."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.site.schema import Site
from telemetry.estimation.estimator import Books, close_books
from telemetry.estimation.levels import is_frozen
from telemetry.estimation.pumps import Changes, Trip, with_trips
from telemetry.events import (
    EventMessage,
    as_message,
    available,
    band_event,
    capacity_event,
    drift_and_surge_events,
    inflow_event,
    sensor_event,
    stage,
    trip_events,
)
from telemetry.forecast.history import History
from telemetry.frames import Frame, Quality, Reading
from telemetry.history.totals import Totals, power_drawn, totals_at, with_flow, with_power
from telemetry.history.trend import Diary, extend_diary
from telemetry.site_model.compartments import vessels
from telemetry.tags import Point, points
from telemetry.validation import Instant, Value, empty, frozen, judge, with_moves

# Starts are counted by the day. The cap keeps a chattering contact from growing the state.
HISTORY_S = 2 * 86400
MOST_CHANGES = 200


class Leap(Struct, frozen=True):
    """The site's clock jumped ahead of the wall's, from `since` to `to`, perhaps by mistake."""

    since: float
    to: float
    frames: int
    before: "Twin | None"  # kept for a few frames only


class Twin(Struct, frozen=True, kw_only=True):
    v: Literal[1] = 1
    time: float  # of the newest frame
    values: dict[str, Value] = {}
    # When each switched asset changed, and how many pumps ran from then on.
    history: dict[str, Changes] = {}
    totals: Totals
    # They stand one moment behind, since more frames may come with the newest one's time.
    books: Books = Books()
    # What triggers have announced: points that are lost, pumps that are out, and capacities.
    lost: tuple[str, ...] = ()
    trips: dict[str, Trip] = {}
    capacities: dict[str, float] = {}
    stages: dict[str, int] = {}  # of rationing, by reservoir
    leap: Leap | None = None
    # The last time that a frame agreed with the wall clock, once another has been caught ahead.
    live_at: float = 0.0
    diary: Diary | None = None

    @property
    def learners(self) -> dict[str, History]:
        """Each zone's hourly demands so far."""
        return self.books.learners

    def with_new_books(self) -> "Twin":
        """Without its balances, fits and diary. Readings, totals, run history and demands stay."""
        return replace(self, books=Books(learners=self.learners), diary=None)


def prepare(site: Site) -> None:
    """Read the site's files now, so that no frame waits for them or misses them."""
    points(site)


def fold(site: Site, twin: Twin | None, frame: Frame) -> tuple[Twin, list[EventMessage]]:
    """Take in a frame. A reading no newer than its point's last one changes nothing."""
    time = frame.time.timestamp()
    work = _Fold(site, twin or Twin(time=time, totals=totals_at(site, None, time)), time)
    work.read(frame.readings)
    return work.result()


def unknown_tags(site: Site, frame: Frame) -> list[str]:
    """The tags of a frame that the fold can make nothing of."""
    table = points(site)
    return [tag for tag in frame.readings if tag not in table]


def arrival(site: Site, twin: Twin | None, frame: Frame) -> Literal["new", "late", "duplicate"]:
    """How a frame stands to those before it. An old duplicate cannot be told from a late frame."""
    time, table = frame.time.timestamp(), points(site)
    if twin is None or time > twin.time:
        return "new"
    lasts = [twin.values.get(table[tag].name) for tag in frame.readings if tag in table]
    if lasts and all(last and last.time == time for last in lasts):
        return "duplicate"
    return "late" if time < twin.time else "new"


class _Fold:
    """One frame's work, on copies of what it changes."""

    def __init__(self, site: Site, twin: Twin, time: float) -> None:
        self.site, self.twin, self.time, self.table = site, twin, time, points(site)
        self.values, self.history, self.books = dict(twin.values), twin.history, twin.books
        self.totals, self.capacities = totals_at(site, twin.totals, time), twin.capacities
        self.now = Instant(max(time, twin.time), self.values, self.table)
        self.lost, self.pumps_read, self.diary = twin.lost, False, twin.diary
        self.events: list[Event] = []
        self.stale: list[Point] = []
        if time > twin.time:
            self._close(Instant(twin.time, twin.values, self.table))

    def read(self, readings: Mapping[str, float | bool | Reading | None]) -> None:
        time, table, values, lost = self.time, self.table, self.values, self.lost
        for tag, reading in readings.items():
            point = table.get(tag)
            if point is None or ((last := values.get(point.name)) and last.time >= time):
                continue
            quality: Quality = "good"
            if isinstance(reading, Reading):
                quality, reading = reading.quality, reading.value
            if reading is not None:
                new = self._judged(point, reading * point.scale + point.offset, quality, last)
            elif last is not None:
                new = empty(last, time)
            else:
                continue  # it has still never been read
            quantity = point.quantity
            new = values[point.name] = with_moves(new, last) if quantity == "level" else new
            if quantity == "pressure":  # no plan waits on one
                continue
            if (new.quality == "bad") != (point.name in lost):
                self._sensor(point, new.quality == "bad", announce=last is not None)
            if quantity != "level":
                self._count(point, last, new)

    def result(self) -> tuple[Twin, list[EventMessage]]:
        site, twin, trips = self.site, self.twin, self.twin.trips
        for point in self.stale:
            if self.now.usable(point.name) is None and point.name not in self.lost:
                self._sensor(point, lost=True)
        if self.pumps_read:
            self.totals = with_power(site, self.totals, power_drawn(site, self.values), self.time)
            trips = with_trips(site, trips, self.history, self.now)
            self.events += trip_events(twin.trips, trips)
        twin = replace(
            twin,
            time=self.now.time,
            values=self.values,
            history=self.history,
            totals=self.totals,
            books=self.books,
            diary=self.diary,
            lost=self.lost,
            trips=trips,
            capacities=self.capacities,
            stages=self._stages() if site.drought else twin.stages,
        )
        return twin, [as_message(event, site, twin.time) for event in self.events]

    def _stages(self) -> dict[str, int]:
        stages = {}
        for name in self.site.reservoirs:
            before = self.twin.stages.get(name)
            if (after := stage(self.site, name, before, self.now)) is not None:
                stages[name] = after
                if before is not None and before != after:
                    self.events.append(band_event(self.site, name, before, after))
        return stages

    def _close(self, then: Instant) -> None:
        """A later frame shows that all readings of the moment before it are in."""
        before = self.books
        self.books = close_books(self.site, before, self.history, then)
        gauges, midnight = self.books.gauges, self.totals.day_began
        self.diary = extend_diary(self.site, self.diary, then, self.time, gauges, midnight)
        if self.books.stepped != before.stepped:
            self.events += drift_and_surge_events(self.site, before, self.books)
            levels = (vessel.point for vessel in vessels(self.site).values())
            self.stale = [self.table[n] for n in levels if n in then.values and not then.usable(n)]

    def _judged(self, point: Point, value: float, quality: Quality, last: Value | None) -> Value:
        if last is None or value != last.value:  # only a repeated value can be frozen
            return judge(point, value, self.time, quality, last, may_rest=False)
        if point.quantity != "level":
            rests = point.is_count or not value or point.quantity == "capacity"
            return judge(point, value, self.time, quality, last, rests)
        vessel = vessels(self.site)[point.asset]
        new = judge(point, value, self.time, quality, last, vessel.is_at_limit(value))
        if new.flat_since and is_frozen(vessel, self.books.gauges.get(point.asset), new):
            return frozen(new)
        return new

    def _sensor(self, point: Point, lost: bool, announce: bool = True) -> None:
        self.lost = (*(name for name in self.lost if name != point.name), *[point.name] * lost)
        if announce:
            self.events.append(sensor_event(point, self.now, lost))

    def _count(self, point: Point, last: Value | None, new: Value) -> None:
        site, asset, quantity = self.site, point.asset, point.quantity
        self.pumps_read = self.pumps_read or asset in site.pumps
        if quantity == "flow":
            if last is not None and last.quality != "bad":
                self.totals = with_flow(site, self.totals, asset, last.value, last.time, new.time)
        elif quantity == "status":
            if new.quality != "bad":
                self.history = _with_status(self.history, asset, new)
        elif (
            quantity in ("capacity", "inflow") and (flow := available(asset, self.now)) is not None
        ):
            tell = inflow_event if asset in site.reservoirs else capacity_event
            event = tell(site, asset, self.capacities.get(asset), flow)
            if event or asset not in self.capacities:
                self.capacities = self.capacities | {asset: flow}
            self.events += [event] if event else []


def _with_status(history: dict[str, Changes], asset: str, status: Value) -> dict[str, Changes]:
    changes = history.get(asset, [])
    if changes and changes[-1][1] == status.value:
        return history
    # The last of the old changes stays, to tell how the asset stood before the first recent one.
    old = sum(time < status.time - HISTORY_S for time, _ in changes)
    kept = [*changes[max(old - 1, 0) :], (status.time, int(status.value))]
    return history | {asset: kept[-MOST_CHANGES:]}
