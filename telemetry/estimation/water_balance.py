"""The mass balance of one compartment: demand = ∫ net inflow dt − change in stored volume."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from dispatch.units import DAY
from telemetry.estimation.demand import Cusum
from telemetry.estimation.pumps import FlowRatio
from telemetry.site_model.compartments import BoundaryLink, Compartment
from telemetry.validation import LatestReadings, PointValue

# A flow is taken as constant until its next reading. In a longer gap, it changes half way.
HOLDS_S = 1200
# After a longer silence the inflow is only a guess.
LONGEST_GAP_S = 5400
# Standard deviations, as shares of the flow: of a meter, of a pump's rating, and of a guess.
METER_SIGMA, RATING_SIGMA, GUESS_SIGMA = 0.01, 0.08, 0.5


class LinkFlow(NamedTuple):
    """In m³/s. A guess is good enough to predict a level, but no demand is inferred from it."""

    flow: float
    sigma: float
    is_guess: bool = False
    is_modelled: bool = False


_SHUT = LinkFlow(0.0, 0.0)


class LinkVolume(Struct, frozen=True, array_like=True, gc=False):
    """A link's flow at the last frame, and the m³ that it has passed since the last step."""

    flow: LinkFlow
    volume: float = 0.0
    rated: float = 0.0  # the part that is from its rating, with no flow factor
    sigma: float = 0.0  # from the error of its flow
    timing_variance: float = 0.0  # from not knowing when between two frames the flow changed
    guessed_s: float = 0.0


class Counters(Struct, frozen=True, array_like=True, gc=False):
    """Running totals in m³. What happened in a span of time is the difference of two."""

    time: float
    inflow: float = 0.0
    sigma: float = 0.0  # the standard deviation of the inflow
    guessed_s: float = 0.0  # the time for which the inflow was a guess
    mean: float = 0.0  # the zones' normal demand
    high: float = 0.0  # and its upper limit
    stored: float | None = None  # in the tanks, where all were read


class WaterBalance(Struct, frozen=True, array_like=True, gc=False):
    # The net inflow in m³/s, its standard deviation, and whether any of it is a guess.
    flow: float
    sigma: float
    is_guess: bool
    now: Counters
    # The counters at the last step, at the last step with every level read, and as the hour began.
    step: Counters
    read: Counters
    hour: Counters
    cusum: Cusum | None = None


def link_flow(link: BoundaryLink, now: LatestReadings) -> LinkFlow:
    """By a meter, or else by the status and the rating."""
    status = now.status(link.status) if link.status else None
    for name in link.meters:
        meter = now.usable(name)
        # A meter that was last read before a start or a stop shows the flow before it.
        if meter and not (status and meter.time < status.time and _disagree(link, meter, status)):
            return LinkFlow(meter.value, METER_SIGMA * abs(meter.value))
    if status and not status.value:
        return _SHUT
    if link.rating and (status or link.status is None):
        flow = link.rating.at(now.running(link.rating))
        applies = now.rating_applies(link.rating)
        error = max(RATING_SIGMA, link.rating.spread) if applies else GUESS_SIGMA
        return LinkFlow(flow, error * abs(flow), not applies, True)
    half = (link.rating.at(1) if link.rating else link.max_flow or 0.0) / 2
    return LinkFlow(half, abs(half), True)


def integrate_link(old: LinkVolume | None, new: LinkFlow, seconds: float) -> LinkVolume | None:
    """The volume after `seconds` more, which end with the flow `new`. None while it stays shut."""
    if old is None and new == _SHUT:
        return None
    old = old or LinkVolume(_SHUT)
    last, after_s = old.flow, 0.0 if seconds <= HOLDS_S else seconds / 2
    before_s = seconds - after_s
    before, after = last.flow * before_s, new.flow * after_s
    return LinkVolume(
        new,
        old.volume + before + after,
        old.rated + last.is_modelled * before + new.is_modelled * after,
        old.sigma + last.sigma * before_s + new.sigma * after_s,
        old.timing_variance + ((new.flow - last.flow) * before_s) ** 2 / 3,
        old.guessed_s + last.is_guess * before_s + new.is_guess * after_s,
    )


def _disagree(link: BoundaryLink, meter: PointValue, status: PointValue) -> bool:
    return (abs(meter.value) > 0.05 * (link.max_flow or 0.0)) != bool(status.value)


def unmetered_zones(compartment: Compartment, now: LatestReadings) -> list[str]:
    """The zones whose demand must be inferred from the compartment's balance."""
    if not compartment.tanks:
        return compartment.zones
    return [zone for zone in compartment.zones if _meter(compartment, zone, now) is None]


def metered_demand(compartment: Compartment, now: LatestReadings) -> float:
    return sum(_meter(compartment, zone, now) or 0.0 for zone in compartment.zones)


def integrate_inflow(
    compartment: Compartment,
    balance: WaterBalance | None,
    link_flows: dict[str, LinkFlow],
    ratios: dict[str, FlowRatio],
    now: LatestReadings,
) -> WaterBalance:
    """The balance with its net inflow, less metered demands, integrated up to `now`."""
    flow, variance, is_guess = 0.0, 0.0, False
    for link, sense in compartment.links:
        if sense:
            through = link_flows[link.name]
            ratio = ratios.get(link.name) if through.is_modelled else None
            flow += sense * through.flow * (ratio.value if ratio else 1.0)
            variance += through.sigma**2
            # With no tank to fill, a pump delivers the demand, whatever its rating.
            if through.is_guess or (through.is_modelled and not compartment.tanks):
                is_guess = True
    if is_guess:  # the unknown flow may be as large as all the known ones together
        turnover = sum(tank.area * tank.range for tank in compartment.tanks) / DAY
        variance = max(variance, flow**2, turnover**2)
    if compartment.tanks:
        flow -= metered_demand(compartment, now)
    if balance is None:
        counters = Counters(now.time)
        return WaterBalance(flow, variance**0.5, is_guess, counters, counters, counters, counters)
    old, seconds = balance.now, now.time - balance.now.time
    mean = balance.flow if seconds <= HOLDS_S else (balance.flow + flow) / 2
    # The moment of a change is uniformly distributed. In a silence, links may have switched.
    sigma = (balance.sigma + abs(flow - balance.flow) / 12**0.5) * seconds
    sigma += unseen_switching_sigma(compartment, seconds - LONGEST_GAP_S)
    guessed = seconds if balance.is_guess or seconds > LONGEST_GAP_S else 0.0
    inflow = old.inflow + mean * seconds
    counters = Counters(now.time, inflow, old.sigma + sigma, old.guessed_s + guessed)
    return replace(balance, flow=flow, sigma=variance**0.5, is_guess=is_guess, now=counters)


def unseen_switching_sigma(compartment: Compartment, seconds: float) -> float:
    """The standard deviation of a volume, due to links that may have switched with no reading."""
    if seconds <= 0:
        return 0.0
    flows = (link.max_flow or 0.0 for link, sense in compartment.links if sense)
    return max(flows, default=0) * seconds / 4


def inferred_demand(since: Counters, until: Counters) -> float | None:
    """The volume that the zones used. None if a level is missing or a flow was a guess."""
    if since.stored is None or until.stored is None or until.guessed_s > since.guessed_s:
        return None
    return until.inflow - since.inflow - (until.stored - since.stored)


def _meter(compartment: Compartment, zone: str, now: LatestReadings) -> float | None:
    """A zone's metered flow. A district has no meter, though a link may have the same name."""
    meter = None if zone == compartment.name else now.usable(f"{zone}.flow")
    return meter.value if meter else None
