"""A compartment's account: what has come in, and from that and its tanks, what was drawn."""

from msgspec import Struct
from msgspec.structs import replace

from dispatch.units import DAY
from telemetry.estimation.demand import Excess
from telemetry.site_model.compartments import Compartment
from telemetry.validation import GateFlow, Instant

# A flow holds until its next reading. Over a longer gap, it changed half way, for all we know.
HOLDS_S = 1200
LONGEST_GAP_S = 5400


class Tally(Struct, frozen=True, array_like=True, gc=False):
    """Counters that only run on, in m³. What happened in a span is the difference of two."""

    time: float
    inflow: float = 0.0
    doubt: float = 0.0  # the standard deviation of the inflow
    guessed_s: float = 0.0
    mean: float = 0.0  # the zones' normal draw
    high: float = 0.0
    stored: float | None = None  # in the tanks, where all were read


class Account(Struct, frozen=True, array_like=True, gc=False):
    # The net inflow in m³/s, its standard deviation, and whether any of it is a guess.
    flow: float
    sigma: float
    is_guess: bool
    now: Tally
    # The tally at the last step, at the last step with every level read, and as the hour began.
    step: Tally
    read: Tally
    hour: Tally
    excess: Excess | None = None


def unmetered(compartment: Compartment, now: Instant) -> list[str]:
    """The zones whose demand the compartment's balance has to tell."""
    if not compartment.vessels:
        return compartment.zones
    return [zone for zone in compartment.zones if _meter(compartment, zone, now) is None]


def with_flows(
    compartment: Compartment, account: Account | None, gate_flows: dict[str, GateFlow], now: Instant
) -> Account:
    """Count the inflow up to `now`."""
    flow, variance, is_guess = 0.0, 0.0, False
    for gate, sense in compartment.gates:
        if sense:
            through = gate_flows[gate.name]
            flow, variance = flow + sense * through.flow, variance + through.sigma**2
            # With no tank to fill, a pump gives what is drawn, whatever its rating.
            is_guess = (
                is_guess or through.is_guess or (through.is_modelled and not compartment.vessels)
            )
    if is_guess:  # the flow that is not known may well make up for all those that are
        turnover = sum(vessel.area * vessel.range for vessel in compartment.vessels) / DAY
        variance = max(variance, flow**2, turnover**2)
    if compartment.vessels:
        flow -= sum(_meter(compartment, zone, now) or 0.0 for zone in compartment.zones)
    if account is None:
        tally = Tally(now.time)
        return Account(flow, variance**0.5, is_guess, tally, tally, tally, tally)
    old, seconds = account.now, now.time - account.now.time
    mean = account.flow if seconds <= HOLDS_S else (account.flow + flow) / 2
    # A change at an unknown moment, and whatever came and went unseen in a silence.
    doubt = (account.sigma + abs(flow - account.flow) / 12**0.5) * seconds
    doubt += unseen_doubt(compartment, seconds - LONGEST_GAP_S)
    guessed = seconds if account.is_guess or seconds > LONGEST_GAP_S else 0.0
    tally = Tally(now.time, old.inflow + mean * seconds, old.doubt + doubt, old.guessed_s + guessed)
    return replace(account, flow=flow, sigma=variance**0.5, is_guess=is_guess, now=tally)


def unseen_doubt(compartment: Compartment, seconds: float) -> float:
    """The doubt in a volume that comes of gates which may have been switched unseen."""
    if seconds <= 0:
        return 0.0
    return (
        max((gate.most or 0.0 for gate, sense in compartment.gates if sense), default=0)
        * seconds
        / 4
    )


def drawn(since: Tally, until: Tally) -> float | None:
    """The volume that the zones took, if the balance is closed."""
    if since.stored is None or until.stored is None or until.guessed_s > since.guessed_s:
        return None
    return until.inflow - since.inflow - (until.stored - since.stored)


def _meter(compartment: Compartment, zone: str, now: Instant) -> float | None:
    """A district has its tanks' name, which a link may share, and has no meter of its own."""
    meter = None if zone == compartment.name else now.usable(f"{zone}.flow")
    return meter.value if meter else None
