"""The Prometheus gauges of each site.

They are computed at each scrape, so the ages keep growing even if the rest of the service stops.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import get_args

from dispatch.plan import Plan, Status
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from dispatch.units import KWH
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.maintenance import tanks_out
from services.dispatcher.model_state import Learning, Verdict
from services.dispatcher.overrides import with_reserves
from services.explain.model_health import learning_of
from services.explain.pump_health import Health
from services.explain.savings import Today
from services.runtime.fleet import ApiBackend, Fleet
from services.runtime.logs import log
from telemetry.estimates import levels, out_of_service
from telemetry.twin import Twin
from telemetry.validation import FAULTS

# A gauge's name, its value, and the values of its labels besides `site`.
_GaugeSample = tuple[str, float, *tuple[str, ...]]
_Samples = Iterator[_GaugeSample]

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

# Each gauge's help text, and the names of its labels besides `site`.
GAUGES = {
    "site_info": ("1 for each site, with the unit of its costs.", "currency"),
    "replan_interval_seconds": ("How often the site is planned when nothing happens.",),
    "tank_reserve_meters": ("The level that plans keep a tank above.", "tank"),
    "tank_top_meters": ("The level at which a tank is full.", "tank"),
    "tank_level_meters": ("A tank's newest level, unless it is marked bad.", "tank"),
    "tank_level_age_seconds": ("The age of that level, on the site's clock.", "tank"),
    "tank_level_estimate_meters": ("The twin's estimate, while a level is not measured.", "tank"),
    "tank_level_sigma_meters": ("Standard deviation of a level estimate; 0 if measured.", "tank"),
    "telemetry_age_seconds": ("How far the twin's newest frame is behind the site's clock.",),
    "sensor_age_seconds": ("The age of the oldest reading of each quantity.", "quantity"),
    "faulty_readings": ("Points whose newest reading has a fault.", "fault"),
    "pumps_running": ("How many of a station's pumps were last seen to run.", "pump"),
    "pumps_out_of_service": ("Pumps that the twin has seen trip.",),
    "pump_energy_joules_per_cubic_meter": ("A pump's usual specific energy.", "pump", "source"),
    "pump_efficiency_ratio": ("A pump's usual wire-to-water efficiency.", "pump", "source"),
    "pump_wear_ratio": ("The share of a stated quantity that a pump has lost.", "pump", "quantity"),
    "pump_wear_cost": ("What a pump's lost efficiency costs in a year.", "pump"),
    "asset_failed": ("1 for a pump or a plant that has tripped or missed an order.", "asset"),
    "model_verdict": ("1 for the verdict on the model's predictions, 0 for the others.", "verdict"),
    "prediction_error_meters": ("The largest error of the last six-hour prediction.", "tank"),
    "tank_extra_margin_meters": ("The margin that plans add for poor predictions.", "tank"),
    "clock_lead_seconds": ("How far the site's clock is ahead of the wall clock.",),
    "unknown_tags": ("Tags received that the site does not know, up to 100.",),
    "plan_status": ("1 for the running plan's status, 0 for the others.", "status"),
    "plan_age_seconds": ("Time since the running plan began, on the site's clock.",),
    "plan_cost": ("The running plan's cost over its horizon, in the site's currency.",),
    "plan_baseline_cost": ("The cost of local control over the same horizon.",),
    "plan_energy_joules": ("The running plan's pumping energy over its horizon.",),
    "plan_baseline_energy_joules": ("The energy of local control over the same horizon.",),
    "plan_violations": ("Limits that the running plan breaks.",),
    "plan_demand_cubic_meters": ("A zone's demand over the running plan's horizon.", "zone"),
    "plan_shortfall_cubic_meters": ("The part of that demand that is not supplied.", "zone"),
    "plan_ration_cubic_meters": ("What may be drawn from a reservoir in a day.", "tank"),
    "drought_stage": ("How many of its bands' limits a reservoir is below.", "tank"),
    "today_cost": ("What the site has spent since local midnight.",),
    "today_baseline_cost": ("What local control would have spent.",),
    "today_energy_joules": ("Its pumping energy since local midnight.",),
    "control_mode": ("1 for the site's mode, 0 for the others.", "mode"),
    "proposal_waiting": ("1 while a plan waits for approval.",),
    "overrides": ("Forced pumps and changed reserves that are in force.", "kind"),
    "asset_out": ("1 for each asset whose outage has begun.", "kind", "asset"),
    "outage_overdue": ("1 if that outage has passed its expected end.", "kind", "asset"),
    "tank_out": ("1 for each tank that is out, whose level then means nothing.", "tank"),
    "heartbeat_alive": ("1 while the dispatcher's last beat has not run out.",),
    "heartbeat_age_seconds": ("Time since that beat.",),
}


def site_samples(fleet: Fleet) -> Iterator[tuple[str, _GaugeSample]]:
    for site in fleet.sites:
        try:
            yield from ((site, sample) for sample in _samples(fleet, site))
        except Exception:  # one site must not silence the alerts of all the others
            log.exception("%s: some gauges could not be read", site)


def exposition(samples: Iterator[tuple[str, _GaugeSample]]) -> bytes:
    """The samples in Prometheus's text format. The client library is too slow for many sites."""
    lines = {
        name: [f"# HELP clearwell_{name} {meaning}\n# TYPE clearwell_{name} gauge\n"]
        for name, (meaning, *_) in GAUGES.items()
    }
    for site, (name, value, *labels) in samples:
        lines[name].append(f"{_series(name, site, *labels)} {float(value)}\n")
    return "".join(map("".join, lines.values())).encode()


@cache
def _series(name: str, *values: str) -> str:
    pairs = sorted(zip(("site", *GAUGES[name][1:]), values, strict=True))
    labels = ",".join(f'{label}="{value.translate(_ESCAPES)}"' for label, value in pairs)
    return f"clearwell_{name}{{{labels}}}"


def _samples(fleet: Fleet, name: str) -> _Samples:
    site, controller, now = fleet.sites[name], fleet.controller_states[name], fleet.now(name)
    snapshot = fleet.snapshots.get(name)
    is_api = isinstance(fleet, ApiBackend)  # only the API knows every site
    if is_api:
        yield from _of_site(with_reserves(site, controller.reserves.values()), controller)
        yield from _of_control(fleet, site, controller)
        yield from _of_outages(controller, now)
        yield from _of_model(site, learning_of(site, controller))
    if snapshot:
        yield "unknown_tags", len(fleet.unknown_tags(name))
        yield "clock_lead_seconds", snapshot.lead_s
        yield from _of_sensors(snapshot.twin, now)
        yield from _of_tanks(site, snapshot.twin, now)
        yield from _of_pumps(site, snapshot.twin, controller, now)
    if controller.plan:
        yield from _of_plan(controller.plan, now)
    if is_api and snapshot:
        yield from _of_today(fleet.today(name))
        yield from _of_pump_health(fleet.pumps(name))


def _of_site(site: Site, controller: ControllerState) -> _Samples:
    has_no_tariff = controller.plan and controller.plan.objective == "energy"
    yield "site_info", 1, "kWh" if has_no_tariff else site.currency
    yield "replan_interval_seconds", site.planning.replan_every
    for name, tank in site.tanks.items():
        yield "tank_reserve_meters", site.reserve_level(name), name
        yield "tank_top_meters", tank.max_level, name


def _of_control(fleet: Fleet, site: Site, controller: ControllerState) -> _Samples:
    mode = mode_of(site, controller)
    yield from (("control_mode", each == mode, each) for each in get_args(Mode))
    yield "proposal_waiting", controller.waiting is not None
    yield "overrides", len(controller.overrides), "force"
    yield "overrides", len(controller.reserves), "reserve"
    yield "heartbeat_alive", fleet.is_alive(site.id)
    if beat := fleet.beats.get(site.id):
        yield "heartbeat_age_seconds", fleet.wall() - beat.sent


def _of_outages(controller: ControllerState, now: float) -> _Samples:
    overdue: dict[tuple[str, str], bool] = {}
    for each in (each for each in controller.outages if each.has_begun):
        is_late = each.until is not None and each.until.timestamp() <= now
        overdue[each.kind, each.asset] = is_late or overdue.get((each.kind, each.asset), False)
    for (kind, asset), is_late in overdue.items():
        yield "asset_out", 1, kind, asset
        yield "outage_overdue", is_late, kind, asset
    yield from (("tank_out", 1, tank) for tank in tanks_out(controller.outages))


def _of_model(site: Site, learning: Learning) -> _Samples:
    verdict, margins = learning.verdict(site), learning.margins(site)
    yield from (("model_verdict", each == verdict, each) for each in get_args(Verdict))
    yield from (("prediction_error_meters", error, tank) for tank, error in learning.errors.items())
    yield from (("tank_extra_margin_meters", margins.get(tank, 0.0), tank) for tank in site.tanks)


def _of_today(spent: Today) -> _Samples:
    if spent.energy_kwh is not None:
        yield "today_energy_joules", spent.energy_kwh * KWH
    if spent.cost is not None and spent.baseline_cost is not None:
        yield "today_cost", spent.cost
        yield "today_baseline_cost", spent.baseline_cost


def _of_pump_health(health: Health) -> _Samples:
    for name, pump in health.pumps.items():
        if energy := pump.kwh_per_m3:
            yield "pump_energy_joules_per_cubic_meter", energy.value * KWH, name, energy.source
        if efficiency := pump.efficiency:
            yield "pump_efficiency_ratio", efficiency.value, name, efficiency.source
        yield from (("pump_wear_ratio", lost, name, what) for what, lost in pump.wear.items())
        if pump.wear_cost_per_year is not None:
            yield "pump_wear_cost", pump.wear_cost_per_year, name


def _of_sensors(twin: Twin, now: float) -> _Samples:
    yield "telemetry_age_seconds", max(now - twin.time, 0.0)
    ages: dict[str, float] = {}
    for point, value in twin.values.items():
        quantity = point.rpartition(".")[2]
        ages[quantity] = max(ages.get(quantity, 0.0), now - value.time)
    yield from (("sensor_age_seconds", age, quantity) for quantity, age in ages.items())
    faults = Counter(each.fault for each in twin.values.values())
    yield from (("faulty_readings", faults[fault], fault) for fault in FAULTS if fault)


def _of_tanks(site: Site, twin: Twin, now: float) -> _Samples:
    yield from (("drought_stage", stage, tank) for tank, stage in twin.stages.items())
    for tank, known in levels(site, twin, now).items():
        yield "tank_level_sigma_meters", known.sigma, tank
        if not known.measured and known.age_s is not None:
            yield "tank_level_estimate_meters", known.value, tank
        level = twin.values.get(f"{tank}.level")
        if level and level.quality != "bad":
            yield "tank_level_meters", level.value, tank
            yield "tank_level_age_seconds", now - level.time, tank


def _of_pumps(site: Site, twin: Twin, controller: ControllerState, now: float) -> _Samples:
    tripped = out_of_service(site, twin, now)
    yield "pumps_out_of_service", len(tripped)
    for pump in site.pumps:
        if changes := twin.history.get(pump):
            yield "pumps_running", changes[-1][1], pump
    # A pump that stops against advice has not failed.
    missed = {asset for asset, fault in controller.faults.items() if fault.lasting}
    for asset in site.pumps | site.plants:
        yield "asset_failed", asset in tripped or asset in missed, asset


def _of_plan(plan: Plan, now: float) -> _Samples:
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
