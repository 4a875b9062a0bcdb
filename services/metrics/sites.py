"""Each site's gauges. They are read at the scrape, so ages go on growing when all else stops."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import get_args

from dispatch.inputs.units import KWH
from dispatch.plan import Plan, Status
from dispatch.site.control import Mode
from dispatch.site.schema import Site
from services.dispatcher.authority.modes import mode_of
from services.dispatcher.memory import Memory
from services.dispatcher.overrides import with_reserves
from services.fleet import ApiBackend, Fleet
from services.insight.today import Today, today
from services.metrics.gauges import Sample
from telemetry.estimates import levels, out_of_service
from telemetry.quality import FAULTS
from telemetry.twin import Twin

log = logging.getLogger("clearwell")

Samples = Iterator[Sample]


def site_samples(fleet: Fleet) -> Iterator[tuple[str, Sample]]:
    for site in fleet.sites:
        try:
            yield from ((site, sample) for sample in _samples(fleet, site))
        except Exception:  # one site must not silence the alerts of all the others
            log.exception("%s: some gauges could not be read", site)


def _samples(fleet: Fleet, name: str) -> Samples:
    site, memory, now = fleet.sites[name], fleet.memories[name], fleet.now(name)
    snapshot = fleet.snapshots.get(name)
    is_api = isinstance(fleet, ApiBackend)  # only the API knows every site
    if is_api:
        yield from _of_site(with_reserves(site, memory.reserves.values()), memory)
        yield from _of_control(fleet, site, memory)
    if snapshot:
        yield "unknown_tags", len(fleet.unknown_tags(name))
        yield "clock_lead_seconds", snapshot.lead_s
        yield from _of_sensors(snapshot.twin, now)
        yield from _of_tanks(site, snapshot.twin, now)
        yield from _of_pumps(site, snapshot.twin, memory, now)
    if memory.plan:
        yield from _of_plan(memory.plan, now)
    if is_api and snapshot:
        yield from _of_today(today(fleet, name))


def _of_site(site: Site, memory: Memory) -> Samples:
    has_no_tariff = memory.plan and memory.plan.objective == "energy"
    yield "site_info", 1, "kWh" if has_no_tariff else site.currency
    yield "replan_interval_seconds", site.planning.replan_every
    for name, tank in site.tanks.items():
        yield "tank_reserve_meters", site.reserve_level(name), name
        yield "tank_top_meters", tank.max_level, name


def _of_control(fleet: Fleet, site: Site, memory: Memory) -> Samples:
    mode = mode_of(site, memory)
    yield from (("control_mode", each == mode, each) for each in get_args(Mode))
    yield "proposal_waiting", memory.waiting is not None
    yield "overrides", len(memory.overrides), "force"
    yield "overrides", len(memory.reserves), "reserve"
    yield "heartbeat_alive", fleet.is_alive(site.id)
    if beat := fleet.beats.get(site.id):
        yield "heartbeat_age_seconds", fleet.wall() - beat.sent


def _of_today(spent: Today) -> Samples:
    if spent.energy_kwh is not None:
        yield "today_energy_joules", spent.energy_kwh * KWH
    if spent.cost is not None and spent.baseline_cost is not None:
        yield "today_cost", spent.cost
        yield "today_baseline_cost", spent.baseline_cost


def _of_sensors(twin: Twin, now: float) -> Samples:
    yield "telemetry_age_seconds", max(now - twin.time, 0.0)
    ages: dict[str, float] = {}
    for point, value in twin.values.items():
        quantity = point.rpartition(".")[2]
        ages[quantity] = max(ages.get(quantity, 0.0), now - value.time)
    yield from (("sensor_age_seconds", age, quantity) for quantity, age in ages.items())
    faults = Counter(each.fault for each in twin.values.values())
    yield from (("faulty_readings", faults[fault], fault) for fault in FAULTS if fault)


def _of_tanks(site: Site, twin: Twin, now: float) -> Samples:
    yield from (("drought_stage", stage, tank) for tank, stage in twin.stages.items())
    for tank, known in levels(site, twin, now).items():
        yield "tank_level_sigma_meters", known.sigma, tank
        if not known.measured and known.age_s is not None:
            yield "tank_level_estimate_meters", known.value, tank
        level = twin.values.get(f"{tank}.level")
        if level and level.quality != "bad":
            yield "tank_level_meters", level.value, tank
            yield "tank_level_age_seconds", now - level.time, tank


def _of_pumps(site: Site, twin: Twin, memory: Memory, now: float) -> Samples:
    tripped = out_of_service(site, twin, now)
    yield "pumps_out_of_service", len(tripped)
    for pump in site.pumps:
        if changes := twin.history.get(pump):
            yield "pumps_running", changes[-1][1], pump
    # A pump that stops against mere advice has not failed.
    missed = {asset for asset, fault in memory.faults.items() if fault.lasting}
    for asset in site.pumps | site.plants:
        yield "asset_failed", asset in tripped or asset in missed, asset


def _of_plan(plan: Plan, now: float) -> Samples:
    for status in get_args(Status):
        yield "plan_status", plan.status == status, status
    yield "plan_age_seconds", now - plan.start.timestamp()
    yield "plan_cost", plan.cost
    yield "plan_baseline_cost", plan.baseline_cost
    yield "plan_energy_joules", plan.outcome.energy_kwh * KWH
    yield "plan_baseline_energy_joules", plan.baseline.energy_kwh * KWH
    yield "plan_violations", len(plan.violations)
    for zone, short in plan.outcome.shortfall_m3.items():
        yield "plan_shortfall_cubic_meters", short, zone
        yield "plan_demand_cubic_meters", plan.outcome.demand_m3[zone], zone
    for tank, ration in plan.rations.items():
        if ration.allowed_m3_day is not None:
            yield "plan_ration_cubic_meters", ration.allowed_m3_day, tank
