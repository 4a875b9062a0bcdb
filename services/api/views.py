"""What the API returns for a site, built from the twin and the dispatcher's state.

Each key ends in its unit.
"""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct

from dispatch.language import Language, Units
from dispatch.plan import Plan, Status
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.maintenance import AssetOutage, PowerLimit
from services.dispatcher.overrides import Override, Reserve, with_reserves
from services.runtime.fleet import ApiBackend, Fleet
from telemetry import estimates
from telemetry.tags import STALE_S, TO_SI, Point, points
from telemetry.twin import Twin
from telemetry.validation import CurrentQuality, PointValue, current_quality, describe_fault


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
    mode: Mode = "advisory"
    awaiting_approval: bool = False
    language: Language | None = None  # the one that its file states


class BandLevel(Struct):
    """Below this level, a reservoir may give only the share `supply` of its most."""

    name: str
    below_m: float
    supply: float


class TankState(Struct):
    """`quality` and `time` are the sensor's. With no usable reading, `level_m` is an estimate."""

    level_m: float | None
    quality: CurrentQuality
    time: datetime | None
    min_level_m: float
    reserve_level_m: float
    max_level_m: float
    source: Literal["measured", "estimated"] | None
    sigma_m: float | None
    age_s: float | None
    reason: str
    is_ruled_out: bool = False  # the sensor is not believed; `restore` overrules that
    filled: float | None = None  # the share of its capacity that it holds
    drought_bands: list[BandLevel] = []  # this month's, from the highest down


class StatusChange(Struct):
    """From `time` on, this many pumps ran, or a valve was open (1) or closed (0)."""

    time: datetime
    running: int


class SwitchState(Struct):
    running: int | None
    quality: CurrentQuality
    age_s: float | None
    reason: str
    history: list[StatusChange]
    out_of_service: bool
    flow_ratio: float | None  # real flow over the model's, for a pump that has drifted


class ZoneState(Struct):
    demand_lps: float
    source: Literal["measured", "inferred", "normal"]
    age_s: float | None
    surge_lps: float


class ReadingState(Struct):
    """In metres, L/s or kW."""

    value: float
    quality: CurrentQuality
    time: datetime
    age_s: float
    reason: str
    source: Literal["measured"] = "measured"


class SiteState(Struct):
    """`time` is that of the newest frame."""

    site: str
    time: datetime | None
    tanks: dict[str, TankState]
    pumps: dict[str, SwitchState]
    valves: dict[str, SwitchState]
    zones: dict[str, ZoneState]
    readings: dict[str, ReadingState]
    today_m3: dict[str, float]
    this_month_m3: dict[str, float]
    peaks_kw: dict[str, float]
    unknown_tags: list[str]


def site_brief(fleet: ApiBackend, name: str) -> SiteBrief:
    # Read this first, so that `planning` is never false beside a plan that is out of date.
    planning = fleet.planning(name)
    site, now, controller = fleet.sites[name], fleet.now(name), fleet.controller_states[name]
    return SiteBrief(
        id=name,
        name=site.name or name,
        timezone=site.timezone,
        time=_utc(now),
        lead_s=round(now - fleet.wall(), 1) + 0.0,
        planning=planning,
        plan=plan_brief(controller.plan, now),
        mode=mode_of(site, controller),
        awaiting_approval=controller.waiting is not None,
        language=site.language,
    )


def plan_brief(plan: Plan | None, now: float) -> PlanBrief | None:
    if plan is None:
        return None
    age = round(now - plan.start.timestamp(), 1)
    figures = plan.cost, plan.baseline_cost, plan.currency
    broken = [each.message for each in plan.violations]
    return PlanBrief(plan.id, plan.status, plan.cause, age, *figures, broken)


def site_state(fleet: Fleet, name: str) -> SiteState:
    site, now, snapshot = fleet.sites[name], fleet.now(name), fleet.snapshots.get(name)
    twin, table = snapshot.twin if snapshot else None, points(site)
    values = twin.values if twin else {}
    levels = estimates.levels(site, twin, now) if twin else {}
    totals = estimates.state_at(site, twin, now) if twin else None
    switches = _switches(site, twin, now)
    reserved = with_reserves(site, fleet.controller_states[name].reserves.values())

    def tank(name: str) -> TankState:
        read, level = values.get(f"{name}.level"), levels.get(name)
        known = level if level and level.age_s is not None else None
        return TankState(
            level_m=known.value if known else None,
            quality=current_quality(read, now, table[f"{name}.level"].stale_s),
            time=_utc(read.time) if read else None,
            min_level_m=site.tanks[name].min_level,
            reserve_level_m=reserved.reserve_level(name),
            max_level_m=site.tanks[name].max_level,
            source=("measured" if known.measured else "estimated") if known else None,
            sigma_m=known.sigma if known else None,
            age_s=known.age_s if known else None,
            reason=level.why if level else "no telemetry has come",
            is_ruled_out=bool(read and read.quality == "bad" and read.fault in ("jump", "flat")),
            filled=round(site.tanks[name].filled(known.value), 4) if known else None,
            drought_bands=_drought_bands(site, name, now),
        )

    return SiteState(
        site=name,
        time=_utc(twin.time) if twin else None,
        tanks={asset: tank(asset) for asset in site.tanks},
        pumps={asset: switches[asset] for asset in site.pumps},
        valves={asset: each for asset, each in switches.items() if asset not in site.pumps},
        zones=_zones(site, twin, now) if twin else {},
        readings={tag: _reading(table[tag], v, now) for tag, v in values.items() if tag in table},
        today_m3=totals.today if totals else {},
        this_month_m3=totals.this_month if totals else {},
        peaks_kw={tariff: w / 1e3 for tariff, w in totals.peaks.items()} if totals else {},
        unknown_tags=fleet.unknown_tags(name),
    )


def _drought_bands(site: Site, name: str, now: float) -> list[BandLevel]:
    if name not in site.reservoirs:
        return []
    tank, reservoir = site.tanks[name], site.reservoirs[name]
    month, dead = (
        datetime.fromtimestamp(now, site.zone_info).month - 1,
        tank.volume_at(tank.min_level),
    )
    return [
        BandLevel(
            reservoir.stage_name(stage),
            round(float(tank.level_at(dead + band.below[month] * tank.capacity)), 3),
            band.supply,
        )
        for stage, band in enumerate(reservoir.bands, 1)
    ]


def _switches(site: Site, twin: Twin | None, now: float) -> dict[str, SwitchState]:
    values, history = (twin.values, twin.history) if twin else ({}, {})
    out = estimates.out_of_service(site, twin, now) if twin else {}
    ratios, found = estimates.pump_ratios(site, twin) if twin else {}, {}
    for asset in dict.fromkeys([*site.pumps, *site.switched]):
        runs = [StatusChange(_utc(time), running) for time, running in history.get(asset, [])]
        tag, running = f"{asset}.status", runs[-1].running if runs else None
        read, stale_s = values.get(tag), points(site)[tag].stale_s
        found[asset] = SwitchState(
            running=running,
            quality=current_quality(read, now, stale_s),
            age_s=max(now - read.time, 0.0) if read else None,
            reason=describe_fault(read, now, stale_s),
            history=runs,
            out_of_service=asset in out,
            flow_ratio=ratios.get(asset),
        )
    return found


def _zones(site: Site, twin: Twin, now: float) -> dict[str, ZoneState]:
    surges = estimates.surges(twin)
    return {
        zone: ZoneState(each.flow * 1e3, each.source, each.age_s, surges.get(zone, 0.0) * 1e3)
        for zone, each in estimates.demands(site, twin, now).items()
    }


def _reading(point: Point, read: PointValue, now: float) -> ReadingState:
    return ReadingState(
        value=round(read.value / TO_SI[point.quantity], 9),
        quality=current_quality(read, now, point.stale_s),
        time=_utc(read.time),
        age_s=max(now - read.time, 0.0),
        reason=describe_fault(read, now, point.stale_s),
    )


def _utc(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)


class SiteControl(Struct):
    mode: Mode
    highest_mode: Mode
    proposal: PlanBrief | None
    overrides: list[Override]
    reserves: list[Reserve]
    outages: list[AssetOutage]
    power_limits: list[PowerLimit]


class Heartbeat(Struct, kw_only=True):
    """`beat` (0 before the first) and `alive` come from the dispatcher. The rest is current."""

    v: Literal[1] = 1
    site: str
    beat: int
    time: datetime
    mode: Mode
    seq: int
    alive: bool
    lasts_s: float


def site_control(fleet: Fleet, name: str) -> SiteControl:
    site, controller = fleet.sites[name], fleet.controller_states[name]
    return SiteControl(
        mode=mode_of(site, controller),
        highest_mode=site.control.mode,
        proposal=plan_brief(controller.waiting, fleet.now(name)),
        overrides=list(controller.overrides.values()),
        reserves=list(controller.reserves.values()),
        outages=controller.outages,
        power_limits=[each for each in controller.power_limits if not each.has_ended],
    )


def site_heartbeat(fleet: Fleet, name: str) -> Heartbeat:
    site, controller, last = fleet.sites[name], fleet.controller_states[name], fleet.beats.get(name)
    return Heartbeat(
        site=name,
        beat=last.beat if last else 0,
        time=_utc(fleet.now(name)),
        mode=mode_of(site, controller),
        seq=controller.seq,
        alive=fleet.is_alive(name),
        lasts_s=last.lasts_s if last else site.control.heartbeat_lasts,
    )


class PumpOutline(Struct):
    count: int
    tariff: str | None


class PlantOutline(Struct):
    capacity_lps: float | None


class TagOutline(Struct):
    """A SCADA tag, and where each protocol's gateway reads it."""

    name: str
    sources: dict[str, str]


class SiteOutline(Struct):
    """What the console needs from the site file.

    Telemetry is stale after `stale_after_s` without a frame. `example` has a tag for each level.
    `tags` has the SCADA tags of each point. `units` are those that people are to read.
    """

    pumps: dict[str, PumpOutline]
    valves: list[str]
    plants: dict[str, PlantOutline]
    rations: bool
    horizon_s: float
    replan_every_s: float
    stale_after_s: float
    example: dict[str, float]
    units: Units
    names: dict[str, str]
    tags: dict[str, list[TagOutline]]


def outline(site: Site) -> SiteOutline:
    levels = {f"{name}.level": round(tank.level, 2) for name, tank in site.tanks.items()}
    return SiteOutline(
        pumps={n: PumpOutline(pump.count, site.tariff_of(n)) for n, pump in site.pumps.items()},
        valves=list(site.valves),
        plants={
            name: PlantOutline(None if plant.capacity is None else 1e3 * plant.capacity)
            for name, plant in site.plants.items()
        },
        rations=site.rations,
        horizon_s=site.planning.horizon,
        replan_every_s=site.planning.replan_every,
        stale_after_s=max((points(site)[tag].stale_s for tag in levels), default=STALE_S),
        example=levels,
        units=site.units,
        names=site.names,
        tags=_tags(site),
    )


def _tags(site: Site) -> dict[str, list[TagOutline]]:
    sql, folder, found = site.gateways.sql, site.gateways.folder, dict[str, list[TagOutline]]()
    for name, tag in site.tags.items():
        sources = tag.sources
        if tag.topic and tag.field:
            sources["mqtt"] += f" ({tag.field})"
        if sql and (name in sql.tags if sql.tags else not tag.sources):
            place = f"{sql.columns.tag} = '{name}'" if sql.columns.tag else name
            sources["sql"] = f"{sql.table}: {place}" if sql.table else place
        if folder and folder.readings and (name in folder.tags if folder.tags else not tag.sources):
            sources["folder"] = f"{folder.readings.files}: {name}"
        found.setdefault(tag.measures, []).append(TagOutline(name, sources))
    return found
