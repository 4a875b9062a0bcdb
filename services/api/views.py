"""A site as the API shows it. Keys carry their units."""

from datetime import UTC, datetime

from msgspec import Struct

from dispatch.plan import Status
from services.journal import Journal
from telemetry.present import Trust, state_at, trust
from telemetry.tags import points
from telemetry.twin import Value


class PlanBrief(Struct):
    id: str
    status: Status
    cause: str
    age_s: float
    cost: float
    baseline_cost: float
    currency: str
    violations: list[str]


class SiteBrief(Struct):
    """`time` is the site's own clock. `planning` is true while a new plan is due or under way."""

    id: str
    name: str
    timezone: str
    time: datetime
    lead_s: float
    planning: bool
    plan: PlanBrief | None


class TankState(Struct):
    level_m: float | None
    quality: Trust
    time: datetime | None
    min_level_m: float
    reserve_level_m: float
    max_level_m: float


class Run(Struct):
    """From `time` on, so many pumps ran, or a valve was open (1) or shut (0)."""

    time: datetime
    running: int


class SwitchState(Struct):
    running: int | None
    quality: Trust
    history: list[Run]


class ReadingState(Struct):
    """In metres, L/s or kW, as it was sent."""

    value: float
    quality: Trust
    time: datetime


class SiteState(Struct):
    """`time` is that of the newest frame."""

    site: str
    time: datetime | None
    tanks: dict[str, TankState]
    pumps: dict[str, SwitchState]
    valves: dict[str, SwitchState]
    readings: dict[str, ReadingState]
    today_m3: dict[str, float]
    this_month_m3: dict[str, float]
    peaks_kw: dict[str, float]
    unknown_tags: list[str]


def site_brief(journal: Journal, name: str) -> SiteBrief:
    # In this order, a site that is not planning is never shown with the plan before its newest.
    planning = journal.due(name) is not None
    site, now, plan = journal.sites[name], journal.now(name), journal.memories[name].plan
    brief = None
    if plan:
        age = round(now - plan.start.timestamp(), 1)
        figures = plan.cost, plan.baseline_cost, plan.currency
        broken = [each.message for each in plan.violations]
        brief = PlanBrief(plan.id, plan.status, plan.cause, age, *figures, broken)
    lead = round(now - journal.wall(), 1) + 0.0
    return SiteBrief(name, site.name or name, site.timezone, _utc(now), lead, planning, brief)


def site_state(journal: Journal, name: str) -> SiteState:
    site, now, snapshot = journal.sites[name], journal.now(name), journal.snapshots.get(name)
    twin = snapshot.twin if snapshot else None
    values, history = (twin.values, twin.history) if twin else ({}, {})
    totals = state_at(site, twin, now) if twin else None

    def tank(asset: str) -> TankState:
        level, shape = values.get(f"{asset}.level"), site.tanks[asset]
        band = shape.min_level, site.reserve_level(asset), shape.max_level
        value, time = (level.value, _utc(level.time)) if level else (None, None)
        return TankState(value, trust(level, now), time, *band)

    def switch(asset: str) -> SwitchState:
        runs = [Run(_utc(time), running) for time, running in history.get(asset, [])]
        quality = trust(values.get(f"{asset}.status"), now)
        return SwitchState(runs[-1].running if runs else None, quality, runs)

    def reading(value: Value, scale: float) -> ReadingState:
        return ReadingState(round(value.value / scale, 9), trust(value, now), _utc(value.time))

    table = points(site)
    return SiteState(
        site=name,
        time=_utc(twin.time) if twin else None,
        tanks={asset: tank(asset) for asset in site.tanks},
        pumps={asset: switch(asset) for asset in site.pumps},
        valves={asset: switch(asset) for asset in site.switched if asset not in site.pumps},
        readings={tag: reading(v, table[tag].scale) for tag, v in values.items() if tag in table},
        today_m3=totals.today if totals else {},
        this_month_m3=totals.this_month if totals else {},
        peaks_kw={tariff: w / 1e3 for tariff, w in totals.peaks.items()} if totals else {},
        unknown_tags=journal.unknown_tags[name],
    )


def _utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)
