"""The planner's inputs for one step of MPC: the site, the initial state and the forecast.

A live plan differs from that of `clearwell plan`. It leaves out failed assets, follows operators'
overrides, and keeps safety margins against uncertain demand and levels (constraint tightening).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
from msgspec.structs import replace

from dispatch import planner
from dispatch.clock import period_edges
from dispatch.forecast import Forecast
from dispatch.language import N_, english
from dispatch.problem import Problem
from dispatch.series import Steps
from dispatch.site.calibrated import calibrated
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import HOUR
from services.dispatcher.controller_state import Fault
from services.dispatcher.decision import SETPOINT_TOLERANCE, Job
from services.dispatcher.deviations import margin
from services.dispatcher.overrides import forced_on, with_pumps_held_off, with_reserves
from services.dispatcher.planning.outages import outage_notes, raised_targets, with_outages
from services.dispatcher.topology import tanks_drawn
from telemetry import estimates
from telemetry.estimation.demand import normal_demand
from telemetry.forecast.demand import DemandForecast, forecast_zone
from telemetry.site_model.compartments import compartments
from telemetry.site_model.zones import pattern_demand, zone_names
from telemetry.twin import Twin

# A tank whose level is estimated gets a margin of so many standard deviations.
MARGIN_SIGMAS = 2
# Nobody knows when a demand surge will end, so each plan assumes that it lasts this much longer.
SURGE_S = 6 * HOUR
# Plans keep the mean demand of this time in store. That covers a burst of half the mean demand
# for twice this time.
BURST_S = 1.5 * HOUR
# A level that reads this little below its reserve may really be at the reserve.
LEVEL_TOLERANCE_M = 0.03


@dataclass(frozen=True)
class PlanInputs:
    site: Site
    state: State
    forecast: Forecast
    notes: list[str] = field(default_factory=list)  # the assumptions, for the plan's notes
    estimated: list[str] = field(default_factory=list)  # tanks whose levels are not measured
    tripped: list[str] = field(default_factory=list)  # pumps that telemetry shows to be faulty
    # How far demand may take each tank below its plan between the last frame and the next timer.
    unseen_fall_m: dict[str, float] = field(default_factory=dict)

    def problem(self) -> Problem:
        return planner.pose(self.site, self.state, self.forecast)


def plan_inputs(job: Job, prices: Steps | None) -> PlanInputs:
    """The inputs for a job. `prices` are for all pumps, or None for the site's tariffs.

    The margin above a tank's reserve = forecast error over a period + a burst + 2 sigma of level.
    A tank whose level the model predicts poorly gets more, and as much below its top.
    """
    twin, now, faults = job.twin, job.state.time.timestamp(), job.all_faults
    site = calibrated(job.site, job.calibration)
    live_site = _with_faults(_with_margins(site, job), faults, job.state.time)
    state = replace(
        job.state,
        levels=_snapped_levels(job),
        refill_by=_refill_deadline(job),
        forced=forced_on(job.feasible_overrides),
        live=True,
    )
    live_site, state = with_outages(live_site, state, job)
    if twin is None:
        return PlanInputs(live_site, state, Forecast(prices))
    forecasts, surges = _zone_forecasts(job.site, site, twin, state.time), estimates.surges(twin)
    learnt = _measured_zones(job.site, twin)
    demands = {zone: each.demand for zone, each in forecasts.items() if zone in learnt}
    for zone, surge in surges.items():
        if zone in forecasts:
            normal = normal_demand(site, zone, twin.demand_histories.get(zone), int(now // HOUR))
            demands[zone] = _at_least(forecasts[zone].demand, normal.mean + surge, now + SURGE_S)
    levels = estimates.levels(site, twin, now)
    estimated = {name: level for name, level in levels.items() if not level.measured}
    margins = _forecast_error_m(site, forecasts, now, site.planning.period)
    for name, metres in _burst_m(site, forecasts).items():
        margins[name] += metres
    for name, level in levels.items():
        margins[name] += MARGIN_SIGMAS * level.sigma
    poor, headroom = job.learning.margins(site), {}
    for name in site.tanks:
        # A learnt offset may be wrong, so the margins hold for the bare reading too.
        offset = job.calibration.offsets.get(name, 0.0)
        margins[name] += poor.get(name, 0.0) + max(-offset, 0.0)
        headroom[name] = poor.get(name, 0.0) + max(offset, 0.0)
    inflows = {n: Steps.constant(flow) for n, flow in estimates.inflows(site, twin, now).items()}
    notes = [
        english(
            "Tank {tank} is estimated at {metres:.2f} ± {error:.2f} m.",
            tank=name,
            metres=level.value,
            error=MARGIN_SIGMAS * level.sigma,
        )
        for name, level in estimated.items()
        if not job.unobservable
    ]
    notes += [
        english("Zone {zone} is assumed to draw {flow} more.", zone=z, flow=f"{1000.0 * q:.3g} L/s")
        for z, q in surges.items()
    ]
    notes += [
        english(
            "Tank {tank} keeps {margin} more margin, because the model has missed its level "
            "by {level} in six hours.",
            tank=name,
            margin=f"{metres:.2f} m",
            level=f"{job.learning.scores[name]:.2f} m",
        )
        for name, metres in poor.items()
    ]
    notes += estimates.raw_water_notes(site, twin, now)
    storage = estimates.storage(site, twin)
    notes += [
        english(
            "Reservoir {reservoir} has no reading of its storage, so that of the site file "
            "is assumed.",
            reservoir=name,
        )
        for name in site.stored_sources
        if name not in storage
    ]
    notes += [_fault_note(site, name, fault) for name, fault in faults.items()]
    notes += [
        english(
            "Pump {pump} does not stop, and is assumed to run until {until:%H:%M}.",
            pump=each.asset,
            until=each.until.astimezone(site.zone_info),
        )
        for each in job.stuck_on
    ]
    state = replace(state, margins=margins, headroom=headroom)
    problem = planner.pose(live_site, state, Forecast())
    raised = raised_targets(job, problem, partial(_forecast_fall_m, site, forecasts))
    notes += outage_notes(job)
    notes += [
        english(
            "Tank {tank} ends at {level} or more, to store water for the time after the plan.",
            tank=name,
            level=f"{level:.2f} m",
        )
        for name, level in raised.items()
    ]
    unseen_s = now - twin.time + site.planning.replan_every
    factor = None if job.demand_factor == 1 else Steps.constant(job.demand_factor)
    return PlanInputs(
        site=live_site,
        state=replace(state, targets=state.targets | raised, storage=storage),
        forecast=Forecast(prices, factor, demands, inflows=inflows),
        notes=notes,
        estimated=list(estimated),
        tripped=list(estimates.out_of_service(site, twin, now)),
        unseen_fall_m=_forecast_error_m(site, forecasts, now, unseen_s),
    )


# --- The site ---


def _with_margins(site: Site, job: Job) -> Site:
    """The site under the overrides, with a margin on its levels and a fixed initial state."""
    site = with_pumps_held_off(with_reserves(site, job.reserves), job.overrides, job.state.time)
    plants = dict(site.plants)
    # With no running plan, a ramp starts from a meter's reading, and must allow for its error.
    for name, flow in ({} if job.running else job.state.flows).items():
        if ramp := plants[name].ramp:
            error = min(SETPOINT_TOLERANCE * flow / site.planning.period, ramp / 2)
            plants[name] = plants[name].model_copy(update={"ramp": ramp - error})
    site = site.model_copy(update={"plants": plants})
    return site.with_planning(free_start=False, margin=margin(site))


def _with_faults(site: Site, faults: Mapping[str, Fault], now: datetime) -> Site:
    """A failed pump gets an outage. A failed plant or source gets a lower capacity."""
    plants, sources, outages = dict(site.plants), dict(site.sources), list(site.outages)
    for name, fault in faults.items():
        if name in site.pumps:
            end = now + timedelta(seconds=2 * site.planning.horizon)
            end = end if fault.lasting else datetime.fromtimestamp(fault.retry // 1, UTC)
            out = site.pumps[name].count - round(fault.left) if fault.left else None
            outages.append(Outage.model_construct(asset=name, start=now, end=end, count=out))
        elif name in plants:
            most = _lower(plants[name].capacity, fault.left)
            lower = {"capacity": most, "min_flow": min(plants[name].min_flow, most)}
            plants[name] = plants[name].model_copy(update=lower)
        elif name in sources:
            most = _lower(sources[name].max_flow, fault.left)
            sources[name] = sources[name].model_copy(update={"max_flow": most})
    return site.model_copy(update={"plants": plants, "sources": sources, "outages": outages})


def _lower(stated: float | None, found: float) -> float:
    return found if stated is None else min(stated, found)


def _fault_note(site: Site, asset: str, fault: Fault) -> str:
    if asset not in site.pumps:
        return english(
            "{asset} is assumed to give {flow} at most.",
            asset=asset,
            flow=f"{1000.0 * fault.left:.4g} L/s",
        )
    back = datetime.fromtimestamp(fault.retry, site.zone_info)
    if fault.left and fault.lasting:
        words = N_("Only {left:g} of station {asset}'s pumps are in service.")
    elif fault.left:
        words = N_("Only {left:g} of station {asset}'s pumps are in service until {back:%H:%M}.")
    elif fault.lasting:
        words = N_("Pump {asset} is assumed to be out of service.")
    else:
        words = N_("Pump {asset} is assumed to be out of service until {back:%H:%M}.")
    return words.format(left=fault.left, asset=asset, back=back)


# --- The initial state ---


def _snapped_levels(job: Job) -> dict[str, float]:
    """Less the sensors' offsets. A level within noise of its reserve is set to the reserve."""
    levels, reserve = dict(job.state.levels), with_reserves(job.site, job.reserves).reserve_level
    for name, offset in job.calibration.offsets.items():
        tank = job.site.tanks[name]
        levels[name] = min(max(levels[name] - offset, tank.min_level), tank.max_level)
    # A rota shares out all water above the reserve, so it must not count noise as water.
    above = 2 * LEVEL_TOLERANCE_M if job.site.rota else 0.0
    near = (n for n in levels if -LEVEL_TOLERANCE_M <= levels[n] - reserve(n) <= above)
    return levels | {name: reserve(name) for name in near}


def _refill_deadline(job: Job) -> datetime | None:
    """`refill_by`, moved to the end of its period. None if that is the end of the horizon."""
    site, start = job.site, job.state.time
    edges = start.timestamp() + period_edges(site, start, site.planning.horizon)[1:-1]
    later = edges[edges >= job.refill_by]
    return datetime.fromtimestamp(later[0], UTC) if job.refill_by and len(later) else None


# --- Demand, and the margins against its uncertainty ---


def expected_demands(site: Site, model: Site, twin: Twin, start: datetime) -> dict[str, Steps]:
    """The forecasts that replace the patterns of `model`, which is the site when calibrated."""
    forecasts = _zone_forecasts(site, model, twin, start)
    return {zone: forecasts[zone].demand for zone in _measured_zones(site, twin)}


def _measured_zones(site: Site, twin: Twin) -> list[str]:
    """The zones whose recorded demand is better than the calibrated model's.

    Under rationing, consumption is less than demand. In a network, a flow with no meter depends on
    all the levels and pumps, so only the calibration can tell it from demand.
    """
    known = [] if site.rations else [n for n in zone_names(site) if n in twin.demand_histories]
    if not site.network:
        return known
    return [
        zone
        for zone in known
        if all(
            any(meter in twin.values for meter in link.meters)
            for link, sense in compartments(site)[zone].links
            if sense
        )
    ]


def _zone_forecasts(
    site: Site, model: Site, twin: Twin, start: datetime
) -> dict[str, DemandForecast]:
    found, measured = {}, _measured_zones(site, twin)
    for zone in zone_names(site):
        history = twin.demand_histories.get(zone) if site.rations or zone in measured else None
        usual = partial(pattern_demand, model, zone)
        found[zone] = forecast_zone(site, history, usual, start, site.planning.horizon)
    return found


def _at_least(demand: Steps, flow: float, until: float) -> Steps:
    times = np.union1d(demand.times, [until])
    return Steps(times, np.maximum(demand.at(times), np.where(times < until, flow, -np.inf)))


def _forecast_error_m(
    site: Site, forecasts: dict[str, DemandForecast], now: float, seconds: float
) -> dict[str, float]:
    """How far demand may take each tank below its plan within `seconds`: the 95th percentile."""
    return _fall_m(site, {z: each.volume_margin(now, seconds) for z, each in forecasts.items()})


def _forecast_fall_m(
    site: Site, forecasts: dict[str, DemandForecast], start: datetime, end: datetime
) -> dict[str, float]:
    """How far the mean demand takes each tank between two times, if nothing flows in."""
    seconds = (end - start).total_seconds()
    return _fall_m(site, {z: seconds * float(each.flows.mean()) for z, each in forecasts.items()})


def _burst_m(site: Site, forecasts: dict[str, DemandForecast]) -> dict[str, float]:
    """How far a burst would lower each tank before a new plan could make up for it."""
    if site.rations:  # there is no water to keep back
        return {}
    return _fall_m(site, {z: BURST_S * float(each.flows.mean()) for z, each in forecasts.items()})


def _fall_m(site: Site, volumes: dict[str, float]) -> dict[str, float]:
    """The fall of each tank when zones draw these volumes. A zone's tanks share by capacity."""
    tanks, falls = site.tanks, dict.fromkeys(site.tanks, 0.0)
    for zone, names in tanks_drawn(site).items():
        if zone in volumes and (capacity := sum(tanks[name].capacity for name in names)):
            share = volumes[zone] / capacity
            for name in names:
                falls[name] += share * (tanks[name].max_level - tanks[name].min_level)
    return falls
