"""The twin: all that is known about a site, as a pure fold over its frames."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.plan import Event
from dispatch.site.schema import Site
from telemetry import events, validation
from telemetry.calibration.samples import SampleBuffer, extend_samples
from telemetry.estimation.estimator import EstimatorState, update_estimator
from telemetry.estimation.levels import Suspect, is_near_limit, reviewed
from telemetry.estimation.pumps import StatusChanges, Trip, detect_trips
from telemetry.events import EventMessage
from telemetry.forecast.history import DemandHistory
from telemetry.frames import Frame, Quality, Reading
from telemetry.history.duty import DutyLog, with_sample
from telemetry.history.silences import with_silences_begun, with_silences_ended
from telemetry.history.totals import Totals, totals_at, with_flow, with_power
from telemetry.history.trend import QUARTER_S, TrendBuffer, extend_trend
from telemetry.raw_water import FilteredReading, with_reading
from telemetry.site_model.compartments import tank_geometries
from telemetry.tags import Point, points
from telemetry.validation import LatestReadings, PointValue, validate_reading

# Starts are counted by the day. The cap keeps a chattering contact from growing the state.
HISTORY_S = 2 * 86400
MAX_STATUS_CHANGES = 200


class ClockJump(Struct, frozen=True):
    """The site's clock jumped ahead of the wall clock, from `since` to `to`, perhaps by mistake."""

    since: float
    to: float
    frames: int
    before: "Twin | None"  # the twin before the jump; kept for a few frames only


class Twin(Struct, frozen=True, kw_only=True):
    v: Literal[1] = 1
    time: float  # of the newest frame
    values: dict[str, PointValue] = {}
    # When each switched asset changed, and how many pumps ran from then on.
    history: dict[str, StatusChanges] = {}
    totals: Totals
    # It is one frame behind, since more frames may come with the same time as the newest.
    estimator: EstimatorState = field(default=EstimatorState(), name="books")
    # What events have announced: lost points, tripped pumps and capacities.
    lost: tuple[str, ...] = ()
    trips: dict[str, Trip] = {}
    capacities: dict[str, float] = {}
    stages: dict[str, int] = {}  # of rationing, by reservoir
    clock_jump: ClockJump | None = field(default=None, name="leap")
    # The last time that a frame agreed with the wall clock, after a clock jump was undone.
    live_at: float = 0.0
    trend: TrendBuffer | None = field(default=None, name="diary")
    samples: SampleBuffer = SampleBuffer()  # of the last hours, for the model's calibration
    duty: DutyLog = DutyLog()
    raw_water: dict[str, FilteredReading] = {}

    @property
    def demand_histories(self) -> dict[str, DemandHistory]:
        """Each zone's hourly demands so far."""
        return self.estimator.demand_histories

    def with_reset_estimator(self) -> "Twin":
        """Without its balances, filters and trend. Readings, totals, statuses and demands stay."""
        estimator = EstimatorState(demand_histories=self.demand_histories)
        return replace(self, estimator=estimator, trend=None)


def prepare(site: Site) -> None:
    """Read the site's files now, so that no frame has to wait for them."""
    points(site)


def fold(site: Site, twin: Twin | None, frame: Frame) -> tuple[Twin, list[EventMessage]]:
    """The twin after a frame, and the events that the frame raises. `twin` is None at first.

    1. If the frame is later than the twin, the estimator, the trend and the peaks advance.
    2. Each reading is scaled to SI, validated and stored. One that is no newer than the last value
       of its point is ignored, so duplicates and late frames do no harm.
    3. Flows are added to the totals, and statuses to the history.
    4. Lost sensors, trips and changes of capacity, raw water or drought stage become events.
    """
    time = frame.time.timestamp()
    work = _Fold(site, twin or Twin(time=time, totals=totals_at(site, None, time)), time)
    work.read(frame.readings)
    for asset in frame.trusted or ():
        work.trust(asset)
        work.lift_trip(asset)
    return work.result()


def unknown_tags(site: Site, frame: Frame) -> list[str]:
    """The tags of a frame that the site does not know."""
    table = points(site)
    return [tag for tag in frame.readings if tag not in table]


def arrival(site: Site, twin: Twin | None, frame: Frame) -> Literal["new", "late", "duplicate"]:
    """How a frame relates to earlier ones. An old duplicate cannot be told from a late frame."""
    time, table = frame.time.timestamp(), points(site)
    if twin is None or time > twin.time:
        return "new"
    lasts = [twin.values.get(table[tag].name) for tag in frame.readings if tag in table]
    if lasts and all(last and last.time == time for last in lasts):
        return "duplicate"
    return "late" if time < twin.time else "new"


class _Fold:
    """The work on one frame. It changes only copies."""

    def __init__(self, site: Site, twin: Twin, time: float) -> None:
        self.site, self.twin, self.time, self.table = site, twin, time, points(site)
        self.values, self.history, self.estimator = dict(twin.values), twin.history, twin.estimator
        self.totals, self.capacities = totals_at(site, twin.totals, time), twin.capacities
        self.now = LatestReadings(max(time, twin.time), self.values, self.table)
        self.lost, self.pumps_read, self.trend = twin.lost, False, twin.trend
        self.duty, self.trips = twin.duty, twin.trips
        self.samples, self.raw_water = twin.samples, twin.raw_water
        self.events: list[Event] = []
        self.stale: list[Point] = []
        if time > twin.time:
            then = LatestReadings(twin.time, twin.values, self.table)
            self._advance_estimator(then)
            totals = with_silences_ended(site, self.totals, self.estimator, then)
            totals = with_silences_begun(site, totals, self.estimator, then, time)
            self.totals = with_power(site, totals, then, time)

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
                new = self._validated(point, reading * point.scale + point.offset, quality, last)
            elif last is not None:
                new = validation.empty_reading(last, time)
            else:
                continue  # the point still has no value
            quantity = point.quantity
            if quantity == "level":
                new = self._screened(point, validation.check_noise(new, last), last)
            values[point.name] = new
            if quantity == "pressure":  # no plan depends on a pressure reading
                continue
            if (new.quality == "bad") != (point.name in lost):
                self._set_sensor_lost(point, new.quality == "bad", announce=last is not None)
            if quantity != "level":
                self._accumulate(point, last, new)

    def trust(self, tank: str) -> None:
        """Believe a level sensor again, on an operator's word. It is still watched."""
        suspects, name = self.estimator.suspects, f"{tank}.level"
        value = self.values.get(name)
        if name not in self.table or value is None or value.fault not in ("jump", "flat"):
            return
        cleared = Suspect("jump", value.value, is_cleared=True)
        self.estimator = replace(self.estimator, suspects=suspects | {tank: cleared})
        self.values[name] = PointValue(value.value, value.time, "good")
        if name in self.lost:
            self._set_sensor_lost(self.table[name], lost=False)

    def lift_trip(self, pump: str) -> None:
        """Forget that a pump moved no water. A fault signal ends only when its tag does."""
        self.trips = {n: trip for n, trip in self.trips.items() if n != pump or trip.signalled}

    def result(self) -> tuple[Twin, list[EventMessage]]:
        site, twin, trips = self.site, self.twin, self.trips
        for point in self.stale:
            if self.now.usable(point.name) is None and point.name not in self.lost:
                self._set_sensor_lost(point, lost=True)
        if self.pumps_read:
            trips = detect_trips(site, trips, self.history, self.now)
        if trips is not twin.trips:
            self.events += events.trip_events(twin.trips, trips)
        twin = replace(
            twin,
            time=self.now.time,
            values=self.values,
            history=self.history,
            totals=self.totals,
            estimator=self.estimator,
            trend=self.trend,
            samples=self.samples,
            duty=self.duty,
            lost=self.lost,
            trips=trips,
            capacities=self.capacities,
            raw_water=self.raw_water,
            stages=self._drought_stages() if site.drought else twin.stages,
        )
        return twin, [events.as_message(event, site, twin.time) for event in self.events]

    def _drought_stages(self) -> dict[str, int]:
        stages = {}
        for name in self.site.reservoirs:
            before = self.twin.stages.get(name)
            if (after := events.drought_stage(self.site, name, before, self.now)) is not None:
                stages[name] = after
                if before is not None and before != after:
                    self.events.append(events.band_event(self.site, name, before, after))
        return stages

    def _advance_estimator(self, then: LatestReadings) -> None:
        """A later frame shows that all readings of the moment `then` have arrived."""
        before = self.estimator
        self.estimator = update_estimator(self.site, before, self.history, then)
        for tank, suspect in self.estimator.suspects.items():
            if suspect != before.suspects.get(tank):  # the step has ruled it out
                point = self.table[f"{tank}.level"]
                self.values[point.name] = _disbelieved(self.values[point.name], suspect)
                if point.name not in self.lost:
                    self._set_sensor_lost(point, lost=True)
        estimates, midnight = self.estimator.estimates, self.totals.day_began
        self.trend = extend_trend(
            self.site, self.trend, then, self.time, estimates, midnight, self.history
        )
        if self.time // QUARTER_S != then.time // QUARTER_S:
            self.duty = with_sample(self.site, self.duty, self.history, then)
        # These values are still those of `then`, less the levels that the step has ruled out.
        believed = LatestReadings(then.time, self.values, self.table)
        self.samples = extend_samples(self.samples, believed)
        if self.estimator.stepped != before.stepped:
            self.events += events.drift_and_surge_events(self.site, before, self.estimator)
            levels = (tank.point for tank in tank_geometries(self.site).values())
            self.stale = [self.table[n] for n in levels if n in then.values and not then.usable(n)]

    def _validated(
        self, point: Point, value: float, quality: Quality, last: PointValue | None
    ) -> PointValue:
        if last is None or value != last.value:  # only a repeated value can be stuck
            return validate_reading(point, value, self.time, quality, last, may_rest=False)
        if point.quantity != "level":
            rests = point.is_count or not value or point.quantity in ("capacity", "storage")
            return validate_reading(point, value, self.time, quality, last, rests)
        rests = bool(is_near_limit(tank_geometries(self.site)[point.asset], value))
        return validate_reading(point, value, self.time, quality, last, rests)

    def _screened(self, point: Point, new: PointValue, last: PointValue | None) -> PointValue:
        """A level's reading, made bad while its sensor is a suspect. A jump makes it one."""
        name, estimator = point.asset, self.estimator
        suspect = estimator.suspects.get(name)
        if last is None or (new.quality == "bad" and new.fault not in ("jump", "flat")):
            return new
        if validation.leaves_saturation(point, new, last) and name not in estimator.saturating:
            estimator = replace(estimator, saturating=(*estimator.saturating, name))
            self.estimator = estimator
        if suspect:
            tank, age_s = tank_geometries(self.site)[name], self.time - estimator.stepped
            suspect = reviewed(tank, suspect, new, last, estimator.estimates.get(name), age_s)
        elif new.fault == "jump":
            suspect = Suspect("jump", new.value)
        else:
            return new
        self.estimator = replace(estimator, suspects=estimator.suspects | {name: suspect})
        if suspect.is_cleared:
            return replace(new, quality="good", fault="", accepted=None) if new.fault else new
        return _disbelieved(new, suspect)

    def _set_sensor_lost(self, point: Point, lost: bool, announce: bool = True) -> None:
        others = tuple(name for name in self.lost if name != point.name)
        self.lost = (*others, point.name) if lost else others
        if announce:
            self.events.append(events.sensor_event(point, self.now, lost))

    def _accumulate(self, point: Point, last: PointValue | None, new: PointValue) -> None:
        site, asset, quantity = self.site, point.asset, point.quantity
        self.pumps_read = self.pumps_read or asset in site.pumps
        if quantity == "flow":
            if last and last.quality != "bad" and asset not in self.totals.silences:
                self.totals = with_flow(site, self.totals, asset, last.value, last.time, new.time)
        elif quantity == "status":
            if new.quality != "bad":
                self.history = _with_status(self.history, asset, new)
        elif quantity == "reading":
            self.raw_water, raised = with_reading(site, self.raw_water, asset, new)
            self.events += raised
        elif quantity in ("capacity", "inflow"):
            if (flow := events.available(asset, self.now)) is None:
                return
            make_event = events.inflow_event if asset in site.reservoirs else events.capacity_event
            event = make_event(site, asset, self.capacities.get(asset), flow)
            if event or asset not in self.capacities:
                self.capacities = self.capacities | {asset: flow}
            self.events += [event] if event else []


def _disbelieved(value: PointValue, suspect: Suspect) -> PointValue:
    return replace(value, quality="bad", fault=suspect.fault)


def _with_status(
    history: dict[str, StatusChanges], asset: str, status: PointValue
) -> dict[str, StatusChanges]:
    changes = history.get(asset, [])
    if changes and changes[-1][1] == status.value:
        return history
    # The last of the old changes is kept, to give the state before the first recent one.
    old = sum(time < status.time - HISTORY_S for time, _ in changes)
    kept = [*changes[max(old - 1, 0) :], (status.time, int(status.value))]
    return history | {asset: kept[-MAX_STATUS_CHANGES:]}
