"""The state estimator, which updates every compartment of a site.

1. At each frame, it integrates the net inflow (`water_balance`).
2. Every five minutes, it predicts the levels or takes their readings (`levels`), looks for a surge
   (`demand`), and compares the pumps with their ratings (`pumps`).
3. Every hour, it corrects the predicted levels (`residual_model`), and records each zone's demand
   for the forecast.
"""

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.estimation import residual_model, water_balance
from telemetry.estimation.demand import Cusum, normal_volumes, update_cusum
from telemetry.estimation.levels import LevelEstimate, may_spill, predict_levels, stored_volume
from telemetry.estimation.pumps import FlowRatio, StatusChanges, update_flow_ratios
from telemetry.estimation.residual_model import ResidualModel
from telemetry.estimation.water_balance import Counters, WaterBalance
from telemetry.forecast.history import DemandHistory, record_hour
from telemetry.site_model.compartments import BoundaryLink, Compartment, compartments
from telemetry.validation import LatestReadings

STEP_S = 300
# The standard deviation of a zone's demand, as a share of its normal demand.
DEMAND_SIGMA = 0.15


class EstimatorState(Struct, frozen=True, kw_only=True, omit_defaults=True):
    balances: dict[str, WaterBalance] = field(default={}, name="accounts")  # by compartment
    estimates: dict[str, LevelEstimate] = field(default={}, name="gauges")  # by tank
    residual_models: dict[str, ResidualModel] = field(default={}, name="habits")  # by tank
    ratios: dict[str, FlowRatio] = {}  # by pump
    demand_histories: dict[str, DemandHistory] = field(default={}, name="learners")  # by zone
    stepped: float = 0.0  # the time of the last step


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
    ratios = estimator.ratios
    link_flows = {
        name: water_balance.link_flow(link, ratios[name].value if name in ratios else 1.0, now)
        for name, link in _boundary_links(site).items()
    }
    balances = {}
    for name, compartment in compartments(site).items():
        old = estimator.balances.get(name)
        balances[name] = water_balance.integrate_inflow(compartment, old, link_flows, now)
    if now.time // STEP_S == estimator.stepped // STEP_S and not at_once:
        return replace(estimator, balances=balances)
    step = _EstimatorStep(site, estimator, now)
    for name, compartment in compartments(site).items():
        flows = [link_flows[link.name].flow for link, _ in compartment.links]
        balances[name] = step.advance(compartment, balances[name], flows)
    seconds = now.time - estimator.stepped if estimator.stepped else 0.0
    return EstimatorState(
        balances=balances,
        estimates=step.estimates,
        residual_models=step.residual_models,
        ratios=update_flow_ratios(site, ratios, history, now, seconds) if seconds > 0 else ratios,
        demand_histories=step.demand_histories,
        stepped=now.time,
    )


def expected_demand(balance: WaterBalance, mean: float, seconds: float) -> tuple[float, float]:
    """The demand in m³, as its normal volume `mean` plus any surge, and its standard deviation."""
    surge = balance.cusum.flow * seconds if balance.cusum and balance.cusum.is_surge else 0.0
    # Where a link's flow is a guess, so is the compartment's whole turnover.
    return mean + surge, (1.0 if balance.is_guess else DEMAND_SIGMA) * abs(mean) + abs(surge) / 2


@per_site
def _boundary_links(site: Site) -> dict[str, BoundaryLink]:
    return {link.name: link for each in compartments(site).values() for link, _ in each.links}


class _EstimatorStep:
    """One five-minute step. It works on copies of the state's tables."""

    def __init__(self, site: Site, estimator: EstimatorState, now: LatestReadings) -> None:
        self._site, self._now = site, now
        self.estimates = dict(estimator.estimates)
        self.residual_models = dict(estimator.residual_models)
        self.demand_histories = dict(estimator.demand_histories)

    def advance(
        self, compartment: Compartment, balance: WaterBalance, flows: list[float]
    ) -> WaterBalance:
        """The balance after the step. `flows` are those of the compartment's links."""
        site, now, last, counters = self._site, self._now, balance.step, balance.now
        normals = {
            zone: normal_volumes(site, zone, self.demand_histories.get(zone), last.time, now.time)
            for zone in water_balance.unmetered_zones(compartment, now)
        }
        mean, high = sum(n[0] for n in normals.values()), sum(n[1] for n in normals.values())
        demand, sigma = expected_demand(balance, mean, now.time - last.time)
        net, sigma = counters.inflow - last.inflow - demand, counters.sigma - last.sigma + sigma
        self.estimates |= predict_levels(compartment, self.estimates, net, sigma, now)
        volume = stored_volume(compartment, self.estimates, now, STEP_S / 2)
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
            self._correct_levels(compartment, balance.hour, counters, flows)
            self._record_demand(balance.hour, counters, {z: n[0] for z, n in normals.items()})
            balance = replace(balance, hour=counters)
        elif balance.hour.time == counters.time:  # a new balance's first step
            balance = replace(balance, hour=counters)
        return balance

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

    def _correct_levels(
        self, compartment: Compartment, since: Counters, until: Counters, flows: list[float]
    ) -> None:
        is_whole = abs(until.time - since.time - HOUR) <= 2 * STEP_S
        for tank in compartment.tanks:
            if (estimate := self.estimates.get(tank.name)) is None:
                continue
            points = residual_model.regressor_points(compartment, tank, self._now)
            seen = residual_model.observed_regressors(compartment, tank, points, flows, self._now)
            demand_depth = (until.mean - since.mean) / tank.area
            predicted = (estimate.risen, demand_depth) if is_whole else None
            old = self.residual_models.get(tank.name)
            level, sigma = estimate.level, estimate.sigma
            new = residual_model.learn_or_correct(old, points, seen, level, sigma, predicted)
            level = tank.within(new.level) if new.sigma else new.level
            self.residual_models[tank.name] = replace(new, level=level)
            sigma = min(new.sigma, tank.range)
            self.estimates[tank.name] = LevelEstimate(level, sigma, estimate.read)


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
