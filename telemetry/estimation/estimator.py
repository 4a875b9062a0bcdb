"""All of a site's water balances: levels carried and demands inferred, every five minutes."""

from msgspec import Struct
from msgspec.structs import replace

from dispatch.site.schema import Site, per_site
from dispatch.units import HOUR
from telemetry.estimation.demand import Excess, normal_volumes, with_draw
from telemetry.estimation.levels import Gauge, carry, may_spill, stored
from telemetry.estimation.pumps import Changes, Ratio, with_ratios
from telemetry.estimation.residual_model import Habit, clue_points, clues_now, turn_hour
from telemetry.estimation.water_balance import Account, Tally, drawn, unmetered, with_flows
from telemetry.forecast.history import History, learn
from telemetry.site_model.compartments import Compartment, Gate, compartments
from telemetry.validation import Instant

STEP_S = 300
# The standard deviation of a zone's draw, as a share of its norm.
DEMAND_ERROR = 0.15


class Books(Struct, frozen=True, kw_only=True, omit_defaults=True):
    accounts: dict[str, Account] = {}  # by compartment
    gauges: dict[str, Gauge] = {}  # by tank
    habits: dict[str, Habit] = {}  # by tank
    ratios: dict[str, Ratio] = {}  # by pump
    learners: dict[str, History] = {}  # by zone
    stepped: float = 0.0


def close_books(
    site: Site, books: Books, history: dict[str, Changes], now: Instant, *, at_once: bool = False
) -> Books:
    """Bring the books up to a moment whose readings are all in. `at_once` takes a step early."""
    ratios = books.ratios
    gate_flows = {
        name: now.flow_through(gate, ratios[name].value if name in ratios else 1.0)
        for name, gate in _gates(site).items()
    }
    accounts = {
        name: with_flows(compartment, books.accounts.get(name), gate_flows, now)
        for name, compartment in compartments(site).items()
    }
    if now.time // STEP_S == books.stepped // STEP_S and not at_once:
        return replace(books, accounts=accounts)
    step = _Step(site, books, now)
    for name, compartment in compartments(site).items():
        flows = [gate_flows[gate.name].flow for gate, _ in compartment.gates]
        accounts[name] = step.take(compartment, accounts[name], flows)
    seconds = now.time - books.stepped if books.stepped else 0.0
    return Books(
        accounts=accounts,
        gauges=step.gauges,
        habits=step.habits,
        ratios=with_ratios(site, ratios, history, now, seconds) if seconds > 0 else ratios,
        learners=step.learners,
        stepped=now.time,
    )


def expected_draw(account: Account, mean: float, seconds: float) -> tuple[float, float]:
    """The volume that a compartment's zones draw, given their norm, and its standard deviation."""
    surge = account.excess.flow * seconds if account.excess and account.excess.is_surge else 0.0
    # Where a gate's flow is a guess, so is the compartment's whole turnover.
    return mean + surge, (1.0 if account.is_guess else DEMAND_ERROR) * abs(mean) + abs(surge) / 2


@per_site
def _gates(site: Site) -> dict[str, Gate]:
    return {
        gate.name: gate
        for compartment in compartments(site).values()
        for gate, _ in compartment.gates
    }


class _Step:
    """One step of every compartment, on copies of the books' tables."""

    def __init__(self, site: Site, books: Books, now: Instant) -> None:
        self._site, self._now = site, now
        self.gauges, self.habits = dict(books.gauges), dict(books.habits)
        self.learners = dict(books.learners)

    def take(self, compartment: Compartment, account: Account, flows: list[float]) -> Account:
        now, last, tally = self._now, account.step, account.now
        norms = {
            zone: normal_volumes(self._site, zone, self.learners.get(zone), last.time, now.time)
            for zone in unmetered(compartment, now)
        }
        mean, high = sum(n[0] for n in norms.values()), sum(n[1] for n in norms.values())
        draw, doubt = expected_draw(account, mean, now.time - last.time)
        net, doubt = tally.inflow - last.inflow - draw, tally.doubt - last.doubt + doubt
        self.gauges |= carry(compartment, self.gauges, net, doubt, now)
        volume = stored(compartment, self.gauges, now, STEP_S / 2)
        tally = replace(tally, mean=last.mean + mean, high=last.high + high, stored=volume)
        if tally.inflow > last.inflow and may_spill(compartment, self.gauges):
            tally = replace(tally, guessed_s=tally.guessed_s + now.time - last.time)
        account = replace(account, now=tally, step=tally)
        if volume is not None:
            # Neither a rota's turns nor a reservoir's balance tell of a burst.
            watched = (
                () if self._site.rota or compartment.name in self._site.reservoirs else tuple(norms)
            )
            account = replace(account, read=tally, excess=_excess(compartment, account, watched))
        if _is_new_hour(account.hour, tally):
            self._turn_hour(compartment, account.hour, tally, flows)
            self._learn(account.hour, tally, {zone: norm[0] for zone, norm in norms.items()})
            account = replace(account, hour=tally)
        elif account.hour.time == tally.time:  # a new account's first step
            account = replace(account, hour=tally)
        return account

    def _learn(self, since: Tally, until: Tally, shares: dict[str, float]) -> None:
        """Zones that draw on one tank share its demand as their norms do."""
        volume, seconds, whole = drawn(since, until), until.time - since.time, sum(shares.values())
        if volume is None or not 0.5 * HOUR <= seconds <= 1.5 * HOUR:
            return
        if volume < -(until.high - since.high) - 3 * (until.doubt - since.doubt):
            return  # no noise is so large: a level was wrong
        hour = (since.time + until.time) / 2 // HOUR * HOUR
        for zone, share in shares.items():
            flow = volume / seconds * (share / whole if whole > 0 else 1 / len(shares))
            self.learners[zone] = learn(self.learners.get(zone), hour, flow)

    def _turn_hour(
        self, compartment: Compartment, since: Tally, until: Tally, flows: list[float]
    ) -> None:
        is_whole = abs(until.time - since.time - HOUR) <= 2 * STEP_S
        for vessel in compartment.vessels:
            if (gauge := self.gauges.get(vessel.name)) is None:
                continue
            points = clue_points(compartment, vessel, self._now)
            seen = clues_now(compartment, vessel, points, flows, self._now)
            balance = (gauge.risen, (until.mean - since.mean) / vessel.area) if is_whole else None
            old = self.habits.get(vessel.name)
            new = turn_hour(old, points, seen, gauge.level, gauge.sigma, balance)
            level = vessel.within(new.level) if new.sigma else new.level
            self.habits[vessel.name] = replace(new, level=level)
            self.gauges[vessel.name] = Gauge(level, min(new.sigma, vessel.range), gauge.read)


def _excess(compartment: Compartment, account: Account, zones: tuple[str, ...]) -> Excess | None:
    since, until = account.read, account.now
    if until.time <= since.time:
        return account.excess
    if (volume := drawn(since, until)) is None or not zones:
        return None
    # A tank's balance takes any error in its inflow for demand.
    high = until.high - since.high + 2 * (until.doubt - since.doubt) * bool(compartment.vessels)
    span, mean = (since.time, until.time), until.mean - since.mean
    return with_draw(compartment, zones, account.excess, span, volume, mean, high)


def _is_new_hour(since: Tally, until: Tally) -> bool:
    """An hour ends with its next reading of every level, but waits only so long for one."""
    if until.time // HOUR == since.time // HOUR:
        return False
    is_read = until.stored is not None or since.stored is None
    return is_read or until.time % HOUR >= 3 * STEP_S or until.time - since.time >= HOUR
