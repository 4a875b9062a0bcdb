"""The state estimator, which updates every compartment of a site.

1. At each frame, it integrates the flows (`water_balance`).
2. Every five minutes, each Kalman filter takes a step (`balance_filter`, with its `process_model`),
   and a CUSUM looks for a surge (`demand`).
3. Every hour, a `virtual_sensor` stands in for each lost level, and each zone's demand is recorded
   for the forecast.
"""

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.estimation import virtual_sensor, water_balance
from telemetry.estimation.balance_filter import BalanceFilter, FilterState
from telemetry.estimation.demand import Cusum, normal_volumes, update_cusum
from telemetry.estimation.levels import LevelEstimate, Suspect, may_spill, stored_volume
from telemetry.estimation.process_model import StepInput, process_models
from telemetry.estimation.pumps import (
    FlowRatio,
    StatusChanges,
    flow_ratio,
    metered_ratio,
    pump_points,
)
from telemetry.estimation.virtual_sensor import VirtualSensor
from telemetry.estimation.water_balance import (
    LONGEST_GAP_S,
    Counters,
    LinkVolume,
    WaterBalance,
    integrate_link,
)
from telemetry.forecast.history import DemandHistory, record_hour
from telemetry.site_model.compartments import BoundaryLink, Compartment, compartments
from telemetry.validation import LatestReadings, PointValue

STEP_S = 300


class EstimatorState(Struct, frozen=True, kw_only=True, omit_defaults=True):
    balances: dict[str, WaterBalance] = field(default={}, name="accounts")  # by compartment
    filters: dict[str, FilterState] = {}  # by compartment
    links: dict[str, LinkVolume] = {}
    estimates: dict[str, LevelEstimate] = field(default={}, name="gauges")  # by tank
    suspects: dict[str, Suspect] = {}  # by tank
    saturating: tuple[str, ...] = ()  # the tanks whose sensor's span is known to end at a limit
    virtual_sensors: dict[str, VirtualSensor] = field(default={}, name="habits")  # by tank
    ratios: dict[str, FlowRatio] = {}  # by pump
    demand_histories: dict[str, DemandHistory] = field(default={}, name="learners")  # by zone
    stepped: float = 0.0  # the time of the last step
    integrated: float = 0.0  # and that up to which `links` reach


def update_estimator(
    site: Site,
    estimator: EstimatorState,
    history: dict[str, StatusChanges],
    now: LatestReadings,
    *,
    at_once: bool = False,
) -> EstimatorState:
    """The state at `now`, a moment whose readings have all arrived.

    With `at_once`, the five-minute step is taken early.
    """
    # A zone has a balance of its own only once its meter has been read.
    unread = {zone for zone, meter in _zone_meters(site).items() if meter not in now.values}
    flows = {
        name: water_balance.link_flow(each, now)
        for name, each in _all_links(site).items()
        if name not in unread
    }
    seconds, links = now.time - (estimator.integrated or estimator.stepped or now.time), {}
    for name in _tank_links(site):
        old = estimator.links.get(name) if estimator.integrated else LinkVolume(flows[name])
        if passed := integrate_link(old, flows[name], seconds):
            links[name] = passed
    balances = {
        name: water_balance.integrate_inflow(
            each, estimator.balances.get(name), flows, estimator.ratios, now
        )
        for name, each in compartments(site).items()
        if name not in unread
    }
    estimator = replace(estimator, balances=balances, links=links, integrated=now.time)
    if now.time // STEP_S == estimator.stepped // STEP_S and not at_once:
        return estimator
    return _EstimatorStep(site, estimator, now, seconds).result(history)


def predict_levels(
    site: Site, estimator: EstimatorState, then: LatestReadings, until: float
) -> dict[str, LevelEstimate]:
    """The levels at `until`, if every flow stays as it was at `then`, the time of the last step."""
    seconds, estimates = until - then.time, dict[str, LevelEstimate]()
    held = {n: integrate_link(each, each.flow, seconds) for n, each in estimator.links.items()}
    links = {name: passed for name, passed in held.items() if passed}
    for name, model in process_models(site).items():
        normals = _normal_volumes(site, estimator, model.compartment, then, then.time, until)
        demand = sum(mean for mean, _ in normals.values())
        drawn = water_balance.metered_demand(model.compartment, then) * seconds
        surge = _surge(estimator.balances.get(name)) * seconds
        kalman = BalanceFilter(model, estimator.filters.get(name), estimator.estimates)
        kalman.predict(StepInput(seconds, links, drawn, demand, surge, seconds), {})
        kalman.correct({}, until)
        estimates |= kalman.estimates
    return estimates


@per_site
def _all_links(site: Site) -> dict[str, BoundaryLink]:
    return {link.name: link for each in compartments(site).values() for link, _ in each.links}


@per_site
def _zone_meters(site: Site) -> dict[str, str]:
    return {zone: f"{zone}.flow" for zone in site.zones}


@per_site
def _tank_links(site: Site) -> list[str]:
    stores = (each for each in compartments(site).values() if each.tanks)
    return list(dict.fromkeys(link.name for each in stores for link, _ in each.links))


def _normal_volumes(
    site: Site,
    estimator: EstimatorState,
    compartment: Compartment,
    now: LatestReadings,
    since: float,
    until: float,
) -> dict[str, tuple[float, float]]:
    """The normal volume of each zone that has no meter, and its upper limit."""
    zones, learnt = water_balance.unmetered_zones(compartment, now), estimator.demand_histories
    return {zone: normal_volumes(site, zone, learnt.get(zone), since, until) for zone in zones}


def _surge(balance: WaterBalance | None) -> float:
    return balance.cusum.flow if balance and balance.cusum and balance.cusum.is_surge else 0.0


class _EstimatorStep:
    """One five-minute step. It works on copies of the state's tables."""

    def __init__(
        self, site: Site, estimator: EstimatorState, now: LatestReadings, gap_s: float
    ) -> None:
        self._site, self._before, self._now = site, estimator, now
        self._seconds = now.time - (estimator.stepped or now.time)
        self._gaps_s = max(gap_s - LONGEST_GAP_S, 0.0), gap_s
        self._filters = {
            name: BalanceFilter(model, estimator.filters.get(name), estimator.estimates)
            for name, model in process_models(site).items()
        }
        self.estimates, self.suspects = dict(estimator.estimates), dict(estimator.suspects)
        self.virtual_sensors = dict(estimator.virtual_sensors)
        self.demand_histories = dict(estimator.demand_histories)

    def result(self, history: dict[str, StatusChanges]) -> EstimatorState:
        before, time = self._before, self._now.time
        parts = compartments(self._site)
        balances = {name: self._advance(parts[name], old) for name, old in before.balances.items()}
        if pumps_alone := self._filters.get(""):
            pumps_alone.predict(StepInput(self._seconds, {}, 0.0, 0.0, 0.0, 0.0), {})
        ratios = self._flow_ratios(history) if self._seconds > 0 else before.ratios
        return EstimatorState(
            balances=balances,
            filters={name: each.state() for name, each in self._filters.items()},
            links={n: LinkVolume(each.flow) for n, each in before.links.items() if any(each.flow)},
            estimates=self.estimates,
            suspects=self.suspects,
            saturating=before.saturating,
            virtual_sensors=self.virtual_sensors,
            ratios=ratios,
            demand_histories=self.demand_histories,
            stepped=time,
            integrated=time,
        )

    def _advance(self, compartment: Compartment, balance: WaterBalance) -> WaterBalance:
        """The balance after the step."""
        site, now, last, counters = self._site, self._now, balance.step, balance.now
        normals = _normal_volumes(site, self._before, compartment, now, last.time, now.time)
        mean, high = sum(n[0] for n in normals.values()), sum(n[1] for n in normals.values())
        if compartment.tanks:
            self._filter_levels(compartment, now.time - last.time, mean, _surge(balance))
        volume = stored_volume(compartment, self.estimates, now)
        counters = replace(counters, mean=last.mean + mean, high=last.high + high, stored=volume)
        if counters.inflow > last.inflow and may_spill(compartment, self.estimates):
            counters = replace(counters, guessed_s=counters.guessed_s + now.time - last.time)
        balance = replace(balance, now=counters, step=counters)
        if volume is not None:
            # A burst cannot be detected under a rota, nor from the balance of a reservoir.
            zones = () if site.rota or compartment.name in site.reservoirs else tuple(normals)
            cusum = _updated_cusum(compartment, balance, zones)
            balance = replace(balance, read=counters, cusum=cusum)
        if _is_new_hour(balance.hour, counters):
            self._use_virtual_sensors(compartment, balance)
            self._record_demand(balance.hour, counters, {z: n[0] for z, n in normals.items()})
            balance = replace(balance, hour=counters)
        elif balance.hour.time == counters.time:  # a new balance's first step
            balance = replace(balance, hour=counters)
        return balance

    def _filter_levels(
        self, compartment: Compartment, seconds: float, demand: float, surge: float
    ) -> None:
        now, kalman, links = self._now, self._filters[compartment.name], self._before.links
        readings: dict[str, PointValue] = {}
        for tank in compartment.tanks:
            value, old = now.values.get(tank.point), self.estimates.get(tank.name)
            if value and value.quality != "bad" and (old is None or value.time > old.read):
                readings[tank.name] = value
        drawn = water_balance.metered_demand(compartment, now) * seconds
        step = StepInput(seconds, links, drawn, demand, surge * seconds, *self._gaps_s)
        kalman.predict(step, readings)
        # A suspect's reading is usable only once it has been cleared.
        cleared = {name for name in readings if name in self.suspects}
        for name in cleared:
            if not self.suspects[name].falls:  # it stays on record while a burst drains the tank
                del self.suspects[name]
        self.suspects |= kalman.correct(readings, now.time, cleared, self._before.saturating)
        self.estimates |= kalman.estimates

    def _use_virtual_sensors(self, compartment: Compartment, balance: WaterBalance) -> None:
        now, tanks, since, until = self._now, compartment.tanks, balance.hour, balance.now
        if not all(tank.name in self.estimates for tank in tanks):
            return
        states = {t.name: virtual_sensor.seen(compartment, t, self.estimates, now) for t in tanks}
        before, demand = self._before.virtual_sensors, until.mean - since.mean
        gained = {
            t.name: t.volume(states[t.name].level) - t.volume(before[t.name].level)
            for t in tanks
            if t.name in before
        }
        net = until.inflow - since.inflow - demand - _surge(balance) * (until.time - since.time)
        is_whole = abs(until.time - since.time - HOUR) <= 2 * STEP_S
        for place, tank in enumerate(tanks):
            left = net - sum(volume for name, volume in gained.items() if name != tank.name)
            depths = (left / tank.area, demand / tank.area) if is_whole else None
            new, given = virtual_sensor.after_hour(before.get(tank.name), states[tank.name], depths)
            if given:
                kalman = self._filters[compartment.name]
                kalman.fuse(place, *given)
                self.estimates[tank.name] = fused = kalman.estimates[tank.name]
                new = replace(new, level=fused.level, sigma=fused.sigma)
            self.virtual_sensors[tank.name] = new

    def _flow_ratios(self, history: dict[str, StatusChanges]) -> dict[str, FlowRatio]:
        """Of the pumps that have had a meter: levels cannot tell a weak pump from a wide tank.

        A pump between two compartments has a factor in each. The more certain one counts.
        """
        ratios, seconds = {}, self._seconds
        for pump in pump_points(self._site):
            filters = [each for each in self._filters.values() if pump.name in each.model.factors]
            if not (pump.rating and filters):
                continue
            old = self._before.ratios.get(pump.name)
            if metered := metered_ratio(pump, history, self._now, seconds):
                for each in filters:
                    each.measure_factor(pump.name, *metered, is_first=old is None)
            _, value = min(each.factor(pump.name) for each in filters)
            metered_s = seconds if metered else 0.0
            if old or metered:
                ratios[pump.name] = flow_ratio(self._site, pump.rating, old, value, metered_s)
        return ratios

    def _record_demand(self, since: Counters, until: Counters, shares: dict[str, float]) -> None:
        """Zones on one tank share its demand in proportion to their normal demands."""
        volume, seconds = water_balance.inferred_demand(since, until), until.time - since.time
        if volume is None or not 0.5 * HOUR <= seconds <= 1.5 * HOUR:
            return
        if volume < -(until.high - since.high) - 3 * (until.sigma - since.sigma):
            return  # too large for noise, so a level was wrong
        hour, whole = (since.time + until.time) / 2 // HOUR * HOUR, sum(shares.values())
        for zone, share in shares.items():
            flow = volume / seconds * (share / whole if whole > 0 else 1 / len(shares))
            self.demand_histories[zone] = record_hour(self.demand_histories.get(zone), hour, flow)


def _updated_cusum(
    compartment: Compartment, balance: WaterBalance, zones: tuple[str, ...]
) -> Cusum | None:
    since, until = balance.read, balance.now
    if until.time <= since.time:
        return balance.cusum
    if (volume := water_balance.inferred_demand(since, until)) is None or not zones:
        return None
    # In a tank's balance, any error in the inflow appears as demand.
    allowance = 2 * (until.sigma - since.sigma) if compartment.tanks else 0.0
    high = until.high - since.high + allowance
    span, mean = (since.time, until.time), until.mean - since.mean
    return update_cusum(compartment, zones, balance.cusum, span, volume, mean, high)


def _is_new_hour(since: Counters, until: Counters) -> bool:
    """An hour ends at the next step with every level read, or after three steps without one."""
    if until.time // HOUR == since.time // HOUR:
        return False
    is_read = until.stored is not None or since.stored is None
    return is_read or until.time % HOUR >= 3 * STEP_S or until.time - since.time >= HOUR
