"""The limits that a site is planned to in service, beyond those of its file."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from dispatch.clock import midnights
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.controller_state import Fault

# Of each tank's range, unless the site says otherwise.
MARGIN = 0.05
# The least that a level may stray from its plan unremarked: five times a good sensor's noise.
LEAST_BAND_M = 0.05
# A plant's flow meter that reads this near its setpoint shows that the setpoint is met.
METER_ERROR = 0.03
# For a pump with no wear limit at all. Errors of the forecast may call for the spare starts.
SPELL_S, STARTS, SPARE_STARTS = 900.0, 4, 2


def margin(site: Site) -> float:
    return site.planning.margin if "margin" in site.planning.model_fields_set else MARGIN


def band(site: Site, name: str) -> float:
    """How far a level may stray from its plan: half way through the margin."""
    tank = site.tanks[name]
    return max(margin(site) / 2 * (tank.max_level - tank.min_level), LEAST_BAND_M)


def rolling_targets(site: Site) -> dict[str, float]:
    """Where each horizon ends. It must not follow the present level, or errors add up by the day.

    It is the tank's `end_level`, or else its file's level, kept between the reserve and half way
    from there to the top. That leaves room to fill up whenever power is cheap.
    """
    targets = {}
    for name, tank in site.tanks.items():
        low = site.reserve_level(name)
        usual = min(max(tank.level, low), (low + tank.max_level) / 2)
        targets[name] = usual if tank.end_level is None else tank.end_level
    return targets


def in_service(site: Site, state: State, *, steering: bool) -> Site:
    """Real tanks hold what they hold, and real demand strays, so plans keep off the limits."""
    plants = dict(site.plants)
    # With no setpoint to go by, a ramp counts from a meter, and must allow for its error.
    for name, flow in ({} if steering else state.flows).items():
        if ramp := plants[name].ramp:
            doubt = min(METER_ERROR * flow / site.planning.period, ramp / 2)
            plants[name] = plants[name].model_copy(update={"ramp": ramp - doubt})
    site = site.model_copy(update={"plants": plants})
    return site.with_planning(free_start=False, margin=margin(site))


def with_default_wear(site: Site, state: State) -> Site:
    """The site with wear limits for each pump that has none, or the very same site."""
    if site.planning.model_fields_set & {"max_starts", "min_run", "min_rest"}:
        return site
    spared = {
        name: pump.model_copy(update=_wear(site, state, name))
        for name, pump in site.pumps.items()
        if (pump.max_starts, pump.min_run, pump.min_rest) == (None, None, None)
    }
    return site.model_copy(update={"pumps": site.pumps | spared}) if spared else site


def with_faults(site: Site, faults: Mapping[str, Fault], now: datetime) -> Site:
    """The site less what has failed. `left` is a station's pumps, or a plant's or source's flow."""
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


def _wear(site: Site, state: State, pump: str) -> dict[str, float]:
    today = midnights(site, state.time, 0)[0]
    changes = pairwise(state.history.get(pump, []))
    started = sum(now.running > before.running and now.time >= today for before, now in changes)
    most = min(max(STARTS, started + 1), STARTS + SPARE_STARTS)
    return {"max_starts": most, "min_run": SPELL_S, "min_rest": SPELL_S}
