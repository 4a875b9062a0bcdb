"""The process model of a compartment's Kalman filter: how its tanks' volumes change in a step.

    net = area factor × (metered flows + Σ flow factor × rated flow − (1 + bias) × normal demand)
    change of a tank = its share of net, by area + its part in each unknown flow

An unknown flow is one that nothing measures or rates: from the largest tank to each other one, and
through an open pipe. It is linear in the known flows, the demand and the tank's level.

The states are the volumes, the factors, the bias, the coefficients of the unknown flows, and one
disturbance for the net flow and for each unknown flow. All but the volumes are first-order
Gauss-Markov processes: with no readings each returns to its prior, but for a flow factor's mean.
"""

import math
import zlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dispatch.series import Array
from dispatch.site.schema import Site, per_site
from dispatch.units import DAY, HOUR
from telemetry.estimation.kalman import Gaussian
from telemetry.estimation.water_balance import LinkVolume, unseen_switching_sigma
from telemetry.site_model.compartments import Compartment, boundary_link, compartments
from telemetry.site_model.zones import peak_demand


class Prior(NamedTuple):
    mean: float
    sigma: float
    memory_s: float  # its correlation time
    adapts: bool = False  # its variance is learnt from the data
    reverts: bool = True  # its mean returns to the prior, and not only its variance


VOLUME = Prior(0.0, 0.0, math.inf)
AREA_FACTOR = Prior(1.0, 0.05, 90 * DAY)
FLOW_FACTOR = Prior(1.0, 0.15, 30 * DAY, reverts=False)  # wear does not heal
DEMAND_BIAS = Prior(0.0, 0.15, DAY, adapts=True)
# A disturbance is in units of the standard deviation of its step's flows.
DISTURBANCE = Prior(0.0, 1.3, 0.75 * HOUR, adapts=True)
COEFFICIENT = Prior(0.0, 0.25, 14 * DAY)
# Water flows towards a tank that is low.
LEVEL_COEFFICIENT = Prior(0.2, 0.3, 14 * DAY)
# The standard deviations of an hour's demand, and of an unknown flow beside the known ones.
DEMAND_SIGMA, UNKNOWN_SIGMA = 0.15, 0.08
# An inflow under this share of the demand may be the noise of an idle pump's meter.
NEGLIGIBLE_INFLOW = 0.1


class StepInput(NamedTuple):
    """What is known of a step. Volumes are in m³."""

    seconds: float
    links: dict[str, LinkVolume]  # one that was shut may be missing
    drawn: float  # by metered zones
    demand: float  # the normal demand of the others
    surge: float  # above that
    silent_s: float  # the time in which links are likely to have switched unseen
    gap_s: float = 0.0  # between its last two frames


class Boundary(NamedTuple):
    """What the flows of a step allow a level to do."""

    is_fed: bool = False  # water came in, or may have
    is_assumed: bool = False  # some of it passed no meter
    is_open: bool = False  # an open pipe with no meter, or a river, may have passed any flow
    capacity: float = 0.0  # the most that can flow in, in m³/s


class _UnknownFlow(NamedTuple):
    effect: Array  # on each tank's volume
    lowness: Array  # with the volumes, gives how low its tank is, as a share of its range
    offset: float
    first: int  # its states: the disturbance, the level's coefficient, and the others
    is_inflow: bool


class ProcessModel:
    def __init__(self, site: Site, compartment: Compartment) -> None:
        self.compartment, tanks = compartment, compartment.tanks
        self.is_reservoir = any(tank.name in site.reservoirs for tank in tanks)
        self.shares = np.array([tank.area for tank in tanks]) / sum(tank.area for tank in tanks)
        priors = [VOLUME] * len(tanks) + [AREA_FACTOR, DEMAND_BIAS, DISTURBANCE]
        rated = [link.name for link, _ in compartment.links if link.rating]
        self.factors = {name: len(priors) + place for place, name in enumerate(rated)}
        priors += [FLOW_FACTOR] * len(rated)
        self._groups = _link_groups(compartment)
        self._turnover = sum(tank.area * tank.range for tank in tanks) / DAY
        flows = [link.max_flow or 0.0 for link, _ in compartment.links]
        peak = sum(peak_demand(site, zone) for zone in compartment.zones)
        self._usual_flow = max(peak, *flows, 0.0) or self._turnover
        each = [DISTURBANCE, LEVEL_COEFFICIENT] + [COEFFICIENT] * (2 + len(self._groups))
        self._unknown = self._unknown_flows(len(priors), len(each)) if tanks else []
        priors += each * len(self._unknown)
        self.means, sigmas, self.memories_s, adapts, self.reverts = np.array(priors).T
        self.variances, self.adaptive = sigmas**2, np.flatnonzero(adapts)
        # A stored state fits only the model that made it.
        sizes = [(tank.name, round(tank.area, 2)) for tank in tanks]
        self.shape = zlib.crc32(repr([sizes, rated, self._groups, len(priors)]).encode())

    def _unknown_flows(self, first: int, size: int) -> list[_UnknownFlow]:
        tanks, shares = self.compartment.tanks, self.shares
        per_m3 = np.array([1 / (tank.area * tank.range) for tank in tanks])
        middles = np.array([tank.volume((tank.low + tank.high) / 2) for tank in tanks])
        largest, unit, found = int(shares.argmax()), np.eye(len(tanks)), []
        for place in range(len(tanks)):
            if place != largest:
                between = unit[place] - unit[largest]
                weight = 2 * math.sqrt(shares[place] * shares[largest])
                found.append((weight * between, -between * per_m3, False))
        links = (link for link, sense in self.compartment.links if sense)
        if any(not (link.rating and link.rating.exact) for link in links):
            found.append((shares, -shares * per_m3, True))
        return [
            _UnknownFlow(effect, lowness, -float(lowness @ middles), first + n * size, is_inflow)
            for n, (effect, lowness, is_inflow) in enumerate(found)
        ]

    def boundary(self, step: StepInput) -> Boundary:
        inflow, capacity, is_assumed, is_open = 0.0, 0.0, False, self.is_reservoir
        for link, sense in self.compartment.links:
            capacity += (link.max_flow or 0.0) * (sense > 0)
            if sense and (passed := step.links.get(link.name)):
                inflow += math.inf if passed.guessed_s else max(sense * passed.volume, 0.0)
                is_assumed = is_assumed or bool(passed.guessed_s) or sense * passed.rated > 0
                is_open = is_open or (link.status is None and passed.guessed_s > 0)
        is_fed = inflow > NEGLIGIBLE_INFLOW * (step.demand + step.drawn)
        return Boundary(is_fed, is_assumed, is_open, capacity)

    def predict(self, belief: Gaussian, step: StepInput, held: list[int]) -> Array:
        """Advance the volumes, and return their changes. The tanks in `held` take no water."""
        count, states = len(self.shares), belief.mean.tolist()
        area, bias, disturbance = states[count : count + 3]
        slopes, volumes = [0.0] * len(states), {}
        net = -step.drawn - (1 + bias) * step.demand - step.surge
        spread = (DEMAND_SIGMA * step.demand) ** 2 + (step.surge / 2) ** 2
        timing, guessed = unseen_switching_sigma(self.compartment, step.silent_s) ** 2, 0.0
        for link, sense in self.compartment.links:
            if (passed := step.links.get(link.name)) is None:
                continue
            volumes[link.name] = passed.volume
            if not sense:
                continue
            net += sense * passed.volume
            if (factor := self.factors.get(link.name)) is not None:
                net += sense * (states[factor] - 1) * passed.rated
                slopes[factor] = area * sense * passed.rated
            spread, timing = spread + passed.sigma**2, timing + passed.timing_variance
            guessed = max(guessed, passed.guessed_s / step.seconds)
        # The flow of an open pipe may be as large as the demand and the tanks' whole turnover.
        spread += (guessed * (step.demand + step.drawn)) ** 2
        sigma = math.sqrt(spread + ((0.02 + guessed) * self._turnover * step.seconds) ** 2)
        slopes[count : count + 3] = net, -area * step.demand, sigma
        change: Array = self.shares * (area * net + sigma * disturbance)
        jacobian = self.shares[:, None] * np.array(slopes)
        noise = timing * self.shares[:, None] * self.shares
        known = [sum(volumes.get(name, 0.0) for name in group) for group in self._groups]
        known.append(step.drawn + step.demand + step.surge)
        for flow in self._unknown:
            if effect := guessed if flow.is_inflow else 1.0:
                volume, row = self._unknown_volume(flow, belief.mean, known, step.seconds)
                change += effect * volume * flow.effect
                jacobian += effect * flow.effect[:, None] * row
                noise += timing / 4 * flow.effect[:, None] * flow.effect
        if 0 < len(held) < count:
            moved, others = np.eye(count), self.shares.copy()
            others[held] = 0.0
            moved[:, held] = others[:, None] / others.sum()
            change, jacobian, noise = moved @ change, moved @ jacobian, moved @ noise @ moved.T
        belief.advance(change, jacobian, noise)
        return change

    def _unknown_volume(
        self, flow: _UnknownFlow, states: Array, known: list[float], seconds: float
    ) -> tuple[float, Array]:
        """An unknown flow's volume in a step, and its derivative by the states."""
        count, usual, row = len(self.shares), self._usual_flow * seconds, np.zeros(len(states))
        lowness = float(flow.lowness @ states[:count]) + flow.offset
        sigma = UNKNOWN_SIGMA * math.hypot(usual / 2, *known)
        regressors = [sigma, usual * lowness, usual / 2, *known]
        row[flow.first : flow.first + len(regressors)] = regressors
        volume = float(row @ states)
        row[:count] = max(float(states[flow.first + 1]), 0.0) * usual * flow.lowness
        # An implicit step, so that levels that approach each other do not overshoot in a long one.
        damping = 1 / (1 - float(row[:count] @ flow.effect))
        return damping * volume, damping * row


def _link_groups(compartment: Compartment) -> list[list[str]]:
    """Links that are taken to act alike: each station that supplies, all inside, and all out."""
    groups = defaultdict(list)
    for link, sense in compartment.links:
        station = link.rating.station if link.rating else (link.name,)
        groups[station if sense > 0 else sense].append(link.name)
    return list(groups.values())


@per_site
def process_models(site: Site) -> dict[str, ProcessModel]:
    """For each compartment with a tank. Pumps that touch none share a model with no name."""
    stores = {name: each for name, each in compartments(site).items() if each.tanks}
    touched = {link.name for each in stores.values() for link, _ in each.links}
    if others := [(boundary_link(site, n, []), 0) for n in site.pumps if n not in touched]:
        stores[""] = Compartment("", [], others, [], [])
    return {name: ProcessModel(site, each) for name, each in stores.items()}
