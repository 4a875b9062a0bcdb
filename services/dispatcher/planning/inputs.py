"""All that the twin knows, put as a question to the planner."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial

import numpy as np
from msgspec.structs import replace

from dispatch.clock import period_edges
from dispatch.forecast import Forecast
from dispatch.series import Steps
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import HOUR
from services.dispatcher.controller_state import Fault
from services.dispatcher.job import Job
from services.dispatcher.limits import in_service, with_faults
from services.dispatcher.overrides import forced_on, with_pumps_held_off, with_reserves
from services.dispatcher.supply import tanks_drawn
from telemetry import estimates
from telemetry.estimation.demand import norm_at
from telemetry.forecast.demand import Outlook, expect
from telemetry.site_model.zones import usual_demand, zone_names
from telemetry.twin import Twin

# A reserve is widened by so many standard deviations of a level that is estimated.
DEVIATIONS = 2
# Nobody knows when a surge will end, so each plan expects it to last this much longer.
SURGE_S = 6 * HOUR
# Plans keep so long a time's mean demand in hand: a burst of half of it, for twice as long.
BURST_S = 1.5 * HOUR
# A level that reads this little below its reserve may well be at it.
RIPPLE_M = 0.03


@dataclass(frozen=True)
class PlanInputs:
    site: Site
    state: State
    forecast: Forecast
    notes: list[str] = field(default_factory=list)
    estimated: list[str] = field(default_factory=list)  # tanks
    tripped: list[str] = field(default_factory=list)  # pumps, as telemetry tells
    # How far demand may take each tank below its plan between the last frame and the next timer.
    unseen_m: dict[str, float] = field(default_factory=dict)


def plan_inputs(job: Job, prices: Steps | None) -> PlanInputs:
    site, twin, now = job.site, job.twin, job.state.time.timestamp()
    held = with_pumps_held_off(with_reserves(site, job.reserves), job.overrides, job.state.time)
    served = in_service(held, job.state, steering=job.running is not None)
    state = replace(job.state, levels=_without_ripple(job), refill_by=_on_an_edge(job))
    faults, state = job.all_faults, replace(state, forced=forced_on(job.workable_overrides))
    if twin is None:
        return PlanInputs(with_faults(served, faults, state.time), state, Forecast(prices))
    outlooks = _outlooks(site, twin, state.time)
    # What rationed customers draw is not what they want.
    learnt = () if site.rations else twin.learners
    demands = {zone: each.demand for zone, each in outlooks.items() if zone in learnt}
    for zone, surge in (surges := estimates.surges(twin)).items():
        if zone in outlooks:
            flow = norm_at(site, zone, twin.learners.get(zone), int(now // HOUR)).mean + surge
            demands[zone] = _at_least(outlooks[zone].demand, flow, now + SURGE_S)
    doubted = {
        n: each for n, each in estimates.levels(site, twin, now).items() if not each.measured
    }
    reserves = _errors_m(site, outlooks, now, site.planning.period)
    for name, metres in _burst_m(site, outlooks).items():
        reserves[name] += metres
    for name, level in doubted.items():
        reserves[name] += DEVIATIONS * level.sigma
    inflows = {n: Steps.constant(flow) for n, flow in estimates.inflows(site, twin, now).items()}
    notes = [
        f"Tank {name} is estimated at {level.value:.2f} ± {DEVIATIONS * level.sigma:.2f} m."
        for name, level in doubted.items()
        if not job.unobservable
    ]
    notes += [f"Zone {z} is taken to draw {1e3 * q:.3g} L/s more." for z, q in surges.items()]
    notes += [_in_words(site, name, fault) for name, fault in faults.items()]
    return PlanInputs(
        site=with_faults(served, faults, state.time),
        state=replace(state, reserves=reserves),
        forecast=Forecast(
            prices,
            demand_factor=None if job.demand_factor == 1 else Steps.constant(job.demand_factor),
            demands=demands,
            inflows=inflows,
            pump_flows=estimates.pump_ratios(site, twin),
        ),
        notes=notes,
        estimated=list(doubted),
        tripped=list(estimates.out_of_service(site, twin, now)),
        unseen_m=_errors_m(site, outlooks, now, now - twin.time + site.planning.replan_every),
    )


def _outlooks(site: Site, twin: Twin, start: datetime) -> dict[str, Outlook]:
    learnt, seconds = twin.learners, site.planning.horizon
    return {
        zone: expect(site, learnt.get(zone), partial(usual_demand, site, zone), start, seconds)
        for zone in zone_names(site)
    }


def _errors_m(
    site: Site, outlooks: dict[str, Outlook], now: float, seconds: float
) -> dict[str, float]:
    """How far so long a time's demand may take each tank below its plan, one time in twenty."""
    return _spread(site, {z: each.volume_margin(now, seconds) for z, each in outlooks.items()})


def _burst_m(site: Site, outlooks: dict[str, Outlook]) -> dict[str, float]:
    """What a burst would take from each tank before a plan could answer it."""
    if site.rations:  # there is no water to keep back
        return {}
    return _spread(site, {z: BURST_S * float(each.flows.mean()) for z, each in outlooks.items()})


def _spread(site: Site, volumes: dict[str, float]) -> dict[str, float]:
    """The fall of each tank when zones draw these volumes."""
    tanks, falls = site.tanks, dict.fromkeys(site.tanks, 0.0)
    for zone, names in tanks_drawn(site).items():
        if zone in volumes and (held := sum(tanks[name].capacity for name in names)):
            for name in names:
                falls[name] += (
                    volumes[zone] / held * (tanks[name].max_level - tanks[name].min_level)
                )
    return falls


def _without_ripple(job: Job) -> dict[str, float]:
    levels, reserve = job.state.levels, with_reserves(job.site, job.reserves).reserve_level
    if job.site.rota:  # it shares out every drop, and must not count on a ripple
        levels = levels | {
            n: reserve(n) for n in levels if 0 < levels[n] - reserve(n) <= 2 * RIPPLE_M
        }
    return levels | {n: reserve(n) for n in levels if 0 < reserve(n) - levels[n] <= RIPPLE_M}


def _at_least(demand: Steps, flow: float, until: float) -> Steps:
    times = np.union1d(demand.times, [until])
    return Steps(times, np.maximum(demand.at(times), np.where(times < until, flow, -np.inf)))


def _in_words(site: Site, asset: str, fault: Fault) -> str:
    if asset not in site.pumps:
        return f"{asset} is taken to give {1e3 * fault.left:.4g} L/s at most."
    what = f"Only {fault.left:g} of station {asset}'s pumps are in" if fault.left else ""
    back = datetime.fromtimestamp(fault.retry, site.zone_info)
    until = "" if fault.lasting else f" until {back:%H:%M}"
    return f"{what or f'Pump {asset} is taken to be out of'} service{until}."


def _on_an_edge(job: Job) -> datetime | None:
    """The time to refill by, at the end of its period, unless that is the horizon's own end."""
    site, start = job.site, job.state.time
    edges = start.timestamp() + period_edges(site, start, site.planning.horizon)[1:-1]
    later = edges[edges >= job.refill_by]
    return datetime.fromtimestamp(later[0], UTC) if job.refill_by and len(later) else None
