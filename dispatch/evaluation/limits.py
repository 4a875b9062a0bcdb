"""The registry of limits: each kind with its rank, its wording and its check.

A check turns a simulated run into `Bound`s. The verdict, the search of an .inp site and the
console's reasons all read them from here, and the MILP takes its ranks from here. So a new kind of
limit needs one function in this file, and one in `dispatch/model`.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dispatch.clock import whole_days
from dispatch.evaluation.bill import purchases, water_prices
from dispatch.evaluation.wear import wear_violations
from dispatch.language import N_, Reader, _, formats, reader, reading, translated
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import running_at, setting_of, with_ends
from dispatch.series import Array
from dispatch.trace import STEP_S, Meter, Rate, Trace
from dispatch.units import DAY, HOUR

# A limit may be missed by this much and still hold. No sensor or switch can resolve less.
LEVEL_M = 0.005
AT_LIMIT_M = 0.001
PRESSURE_M = 0.05
FLOW_SHARE = 0.002
SHORTFALL_SHARE = 1e-4
UNDELIVERED_SHARE = 0.004
IMBALANCE_SHARE = 0.005
TIMING_S = 2
POWER_W = 1.0
DRY_M = -2 * PRESSURE_M  # below this, a customer has no pressure
# EPANET gives any pressure at all to a node that is cut off. Water cannot have less than this.
VACUUM_M = -10.0
# Neighbours fail together, so only the worst nodes are reported.
MOST_NODES = 10
CLEARLY_LESS = 0.9


class Rank(IntEnum):
    """The lexicographic objectives. A limit gives way before any limit of a lower number does."""

    SAFETY = 0
    SUPPLY = 1
    FAIRNESS = 2
    EQUIPMENT = 3
    STORAGE = 4
    MARGIN = 5
    COST = 6


class Bound(NamedTuple):
    """In each window that begins at one of `edges`, `value[0]` lies from `low` to `high`.

    `value` has one row, as in `hours[None]`. A limit on flows has its derivatives in more rows.
    """

    asset: str
    unit: str  # "m3", "m3/s", "m" or "s". The local search prices a violation by it.
    edges: Array
    value: Array
    low: Array | float | None = None
    high: Array | float | None = None
    slack: float | None = None  # by default, a small share of the limit

    def excess(self) -> Array:
        over = -np.inf if self.high is None else self.value[0] - self.high
        under = -np.inf if self.low is None else self.low - self.value[0]
        return np.asarray(np.maximum(over, under))

    @property
    def tolerance(self) -> float:
        if self.slack is not None:
            return self.slack
        limits = np.abs(np.hstack([side for side in (self.low, self.high) if side is not None]))
        size = limits[np.isfinite(limits)].max(initial=0.0)
        return float(max(FLOW_SHARE * size, 0.5 if self.unit == "m3" else 1e-5))


# The volume through a meter between edges, as the first row. Other rows are its derivatives.
Volumes = Callable[[Meter, Array], Array]
Check = TypeVar("Check", bound=Callable[[Problem, Any], Iterable[Bound]])


@dataclass(frozen=True)
class Limit:
    """A kind of limit. Its `name` is published, in each violation and binding constraint."""

    name: str
    rank: Rank
    broken: str  # with {asset}, and an {amount} or a {pressure}
    # With {asset}, {when} or {end}, and the limit: a {level}, {pressure}, {volume} or {flow}, a
    # duration that {lasts}, or a bare {value}.
    reached: str
    check: Callable[[Problem, Any], Iterable[Bound]]
    on_flows: bool  # the check takes `Volumes` and is linear in them; else it takes a `Trace`
    daily: bool  # it is owed over a whole day, so the rest of a day cannot be judged alone

    def bounds(self, problem: Problem, trace: Trace) -> Iterable[Bound]:
        return self.check(problem, trace.volumes if self.on_flows else trace)


CHECKS: list[Limit] = []  # a kind may have more than one
LIMITS: dict[str, Limit] = {}  # by name


def limit(
    name: str,
    rank: Rank,
    broken: str,
    reached: str = N_("{asset} is at its limit of {value} {when}"),
    *,
    on_flows: bool = False,
    daily: bool = False,
) -> Callable[[Check], Check]:
    """Register the function below as the check of a kind of limit. `Limit` explains the arguments.

    The check yields a `Bound` for each asset. A limit of 0 is never shown as binding, so state the
    real value and its limit where an operator should see that the plan reaches it.
    """

    def register(check: Check) -> Check:
        CHECKS.append(Limit(name, rank, broken, reached, check, on_flows, daily))
        LIMITS.setdefault(name, CHECKS[-1])
        return check

    return register


def violations(problem: Problem, trace: Trace) -> list[Violation]:
    """One for each broken limit and asset, with its first time and its worst amount."""
    worst: dict[tuple[str, str], tuple[float, float, str]] = {}
    for kind in CHECKS:
        for bound in kind.bounds(problem, trace):
            excess = bound.excess()
            if (is_broken := excess > bound.tolerance).any():
                at_s, amount = bound.edges[is_broken.argmax()], excess.max()
                first, most, _unit = worst.get((kind.name, bound.asset), (at_s, amount, ""))
                worst[kind.name, bound.asset] = min(first, at_s), max(most, amount), bound.unit
    in_order = sorted(worst, key=lambda key: worst[key][0])
    return [_violation(problem, name, asset, *worst[name, asset]) for name, asset in in_order]


def rank_of(violation: Violation) -> Rank:
    """A stored plan of a later release may name a kind that this one does not know."""
    return LIMITS[violation.limit].rank if violation.limit in LIMITS else Rank.SAFETY


def is_safer(ours: list[Violation], theirs: list[Violation]) -> bool:
    """Whether the first run breaks fewer limits than the second, or the same ones by clearly less.

    Safety and supply decide. The other limits count only between runs that are equal in those.
    """
    for is_vital in (True, False):
        one, other = (
            {(v.limit, v.asset): v.amount for v in each if (rank_of(v) <= Rank.SUPPLY) == is_vital}
            for each in (ours, theirs)
        )
        if len(one) != len(other):
            return len(one) < len(other)
        if one and one.keys() == other.keys():
            ratio = sum(one[key] / other[key] for key in one) / len(one)
            if not CLEARLY_LESS <= ratio <= 1 / CLEARLY_LESS:
                return ratio < 1
    return False


def flow_bounds(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for kind in CHECKS:
        if kind.on_flows:
            yield from kind.check(problem, volumes)


def metered(problem: Problem) -> list[Meter]:
    """The flows that are priced or limited."""
    asked = [*water_prices(problem), *(purchase.meter for purchase in purchases(problem))]

    def note(meter: Meter, edges: Array) -> Array:
        asked.append(meter)
        return np.zeros((1, len(edges) - 1))

    list(flow_bounds(problem, note))
    return list(dict.fromkeys([*asked, *problem.envelope.emergency]))


def _violation(
    problem: Problem, name: str, asset: str, at_s: float, amount: float, unit: str
) -> Violation:
    time = problem.time_at(at_s)
    with reading(Reader(zone=problem.site.zone_info)):
        message = _broken_words(name, asset, time, amount, unit)
    return Violation(name, asset, time, float(amount), unit, message)


def violation_words(broken: Violation) -> str:
    """Its message for the reader. It is made anew, unless a remark has been added to it."""
    has_remark = not re.fullmatch(r"[^()]*\([^()]*\)", broken.message)
    if reader().is_default or has_remark or broken.limit not in LIMITS:
        return translated(broken.message)
    return _broken_words(broken.limit, broken.asset, broken.time, broken.amount, broken.unit)


def _broken_words(name: str, asset: str, time: datetime, amount: float, unit: str) -> str:
    size = _amount(amount, unit, "pressure" if name.endswith("pressure") else "length")
    assets = asset.split(" and ") if name == "interlock" else [asset]
    who = formats.listed([formats.name(each) for each in assets])
    what = _(LIMITS[name].broken, asset=who, amount=size, pressure=size)
    return _("{what} ({when:%a %H:%M})", what=what, when=time.astimezone(reader().zone))


def binding_words(message: str, asset: str, value: float, **more: str) -> str:
    """A message such as `Limit.reached`, for the reader. `value` is the limit in SI."""
    forms = {
        "value": formats.number(value),
        "level": formats.measure(value, "length"),
        "pressure": formats.measure(value, "pressure"),
        "volume": formats.measure(value, "volume"),
        "flow": formats.measure(value, "flow"),
        "lasts": formats.duration(value),
    }
    return _(message, asset=formats.name(asset), **forms | more)


def quantity(amount: float, unit: str) -> str:
    """An amount in SI, as stored messages give it."""
    with reading():
        return _amount(amount, unit, "length")


def _amount(amount: float, unit: str, metres: formats.Kind) -> str:
    kinds: dict[str, formats.Kind] = {"m": metres, "m3": "volume", "m3/s": "flow"}
    if unit in kinds:
        return formats.measure(amount, kinds[unit])
    if unit == "starts":
        return _("1 start") if amount == 1 else _("{count:,.0f} starts", count=amount)
    if unit == "s":
        amount, unit = (amount / 60, "min") if amount < 3 * HOUR else (amount / HOUR, "h")
    return f"{formats.number(amount)} {unit}"


def _excess(asset: str, unit: str, times: Array, excess: Array, slack: float) -> Bound:
    """A limit that is given by how far it is missed at each time."""
    return Bound(asset, unit, times, excess[None], high=0.0, slack=slack)


def _total(
    asset: str, unit: str, trace: Trace, rate: Rate, slack: float, allowed: float = 0.0
) -> Bound:
    """A limit on the integral of a rate. For a state that is 1 or 0, that is its duration."""
    so_far = np.cumsum(rate * np.diff(trace.times))
    return _excess(asset, unit, trace.times, so_far - allowed, slack)


def _event(asset: str, unit: str, at_s: float, amount: float, slack: float = TIMING_S) -> Bound:
    return _excess(asset, unit, np.array([at_s]), np.array([amount]), slack)


# Tanks


def _levels(problem: Problem, trace: Trace) -> Iterator[tuple[str, Array]]:
    for name in problem.site.tanks:
        if name not in problem.envelope.isolated:
            # A simulator starts a tank at its limit if the measured level is beyond it.
            yield name, np.append(problem.state.levels[name], trace.levels[name][1:])


@limit("reserve", Rank.STORAGE, N_("tank {asset} falls {amount} below its reserve"))
def _reserve(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, level in _levels(problem, trace):
        yield _excess(name, "m", trace.times, problem.site.reserve_level(name) - level, LEVEL_M)


@limit("max_level", Rank.SAFETY, N_("tank {asset} stands {amount} above its highest level"))
def _max_level(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, level in _levels(problem, trace):
        yield _excess(name, "m", trace.times, level - problem.site.tanks[name].max_level, LEVEL_M)


@limit(
    "end_level",
    Rank.STORAGE,
    N_("tank {asset} ends {amount} below its target"),
    N_("tank {asset} ends the plan at its target of {level}"),
)
def _end_level(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, level in _levels(problem, trace):
        if name in problem.targets:
            yield _event(name, "m", trace.times[-1], problem.targets[name] - level[-1], LEVEL_M)


@limit("empty", Rank.SUPPLY, N_("tank {asset} is empty for {amount}"))
def _empty(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """In EPANET an empty tank can go on giving water that it does not have."""
    for name, level in _levels(problem, trace) if problem.site.network else ():
        is_empty = level[1:] <= problem.site.tanks[name].min_level + AT_LIMIT_M
        yield _total(name, "s", trace, is_empty, 0.0)


@limit("full", Rank.STORAGE, N_("tank {asset} is full for {amount}"))
def _full(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, level in () if problem.site.planning.full_tanks else _levels(problem, trace):
        top = problem.site.tanks[name].max_level - AT_LIMIT_M
        yield _total(name, "s", trace, np.maximum(level[:-1], level[1:]) >= top, 0.0)


@limit(
    "turnover",
    Rank.STORAGE,
    N_("tank {asset} passes {amount} less than its daily turnover"),
    N_("tank {asset} passes only its minimum daily turnover, {volume}"),
    on_flows=True,
    daily=True,
)
def _turnover(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, tank in problem.site.tanks.items():
        if tank.turnover:
            days = whole_days(problem.seconds)
            least = tank.turnover * tank.capacity * np.diff(days) / DAY
            yield Bound(name, "m3", days, volumes(Meter("tank", name), days), least)


# Customers


@limit("demand", Rank.SUPPLY, N_("zone {asset} lacks {amount} of water"))
def _demand(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, short in trace.shortfall.items():
        slack = max(SHORTFALL_SHARE * trace.total(short + trace.flows[Meter("zone", name)]), 1e-3)
        # Households that fill their own tanks make up in one shift what they lack in another.
        so_far = np.cumsum(short * np.diff(trace.times))
        yield _excess(name, "m3", trace.times, np.minimum(so_far, so_far[-1]), slack)


def _worst_nodes(problem: Problem, excess: Array, slack: float) -> Iterator[tuple[int, str]]:
    for i in np.argsort(-excess)[: min((excess > slack).sum(), MOST_NODES)].tolist():
        yield i, problem.envelope.pressures.nodes[i]


@limit(
    "min_pressure",
    Rank.SUPPLY,
    N_("node {asset} falls {pressure} below its minimum pressure"),
    N_("node {asset} is at its minimum pressure of {pressure} {when}"),
)
def _min_pressure(problem: Problem, trace: Trace) -> Iterator[Bound]:
    limits = problem.envelope.pressures
    if trace.pressures is not None:
        worst = limits.low - np.maximum(trace.pressures.min(axis=0), VACUUM_M)
        for i, node in _worst_nodes(problem, worst * (limits.low_s == 0), PRESSURE_M):
            short = limits.low[i] - np.maximum(trace.pressures[:, i], VACUUM_M)
            yield _excess(node, "m", trace.times, short, PRESSURE_M)


@limit(
    "no_pressure",
    Rank.SUPPLY,
    N_("node {asset} lacks pressure for {amount} longer than under local control"),
)
def _no_pressure(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """For the customers whom local control leaves dry at times. It counts while they draw water."""
    limits = problem.envelope.pressures
    if trace.pressures is not None and trace.demands is not None and limits.low_s.any():
        is_low = (trace.pressures[:-1] < limits.low - PRESSURE_M) & (trace.demands > 0)
        longer = (np.diff(trace.times) @ is_low - limits.low_s) * (limits.low_s > 0)
        for i, node in _worst_nodes(problem, longer, STEP_S):
            yield _total(node, "s", trace, is_low[:, i], STEP_S, limits.low_s[i])


@limit(
    "supply",
    Rank.SUPPLY,
    N_("node {asset} gets {amount} less water than under local control"),
)
def _supply(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """Under pressure-driven demand, a customer with low pressure gets less than it asks for."""
    if trace.demands is not None and trace.deficits is not None and not problem.site.rota:
        seconds, usual = np.diff(trace.times), problem.envelope.pressures.undelivered
        asked = np.maximum(seconds @ np.maximum(trace.demands, 0.0), 1e-9)
        more = seconds @ trace.deficits / asked - usual
        for i, node in _worst_nodes(problem, more, UNDELIVERED_SHARE):
            slack, allowed = UNDELIVERED_SHARE * asked[i], usual[i] * asked[i]
            yield _total(node, "m3", trace, trace.deficits[:, i], slack, allowed)


@limit(
    "max_pressure",
    Rank.EQUIPMENT,
    N_("node {asset} rises {pressure} above its maximum pressure"),
    N_("node {asset} is at its maximum pressure of {pressure} {when}"),
)
def _max_pressure(problem: Problem, trace: Trace) -> Iterator[Bound]:
    high = problem.envelope.pressures.high
    if trace.pressures is not None:
        for i, node in _worst_nodes(problem, trace.pressures.max(axis=0) - high, 0.0):
            yield _excess(node, "m", trace.times, trace.pressures[:, i] - high[i], 0.0)


# The soundness of an EPANET run


@limit("unbalanced", Rank.SAFETY, N_("EPANET finds no balanced flows in {asset} for {amount}"))
def _unbalanced(problem: Problem, trace: Trace) -> Iterator[Bound]:
    if trace.unbalanced is not None:
        allowed = problem.envelope.unbalanced_s + STEP_S
        yield _total(problem.site.id, "s", trace, trace.unbalanced, allowed)


@limit("mass_balance", Rank.SAFETY, N_("{amount} of water appears or vanishes in tank {asset}"))
def _mass_balance(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """EPANET can fill a full tank or draw on an empty one, and gives no warning."""
    if trace.imbalance:
        seconds = np.diff(trace.times)
        moved = sum(flow @ seconds for meter, flow in trace.flows.items() if meter.kind == "source")
        slack = max(IMBALANCE_SHARE * float(moved), 1.0)
        for name, rate in trace.imbalance.items():
            yield _excess(name, "m3", trace.times, np.abs(np.cumsum(rate * seconds)), slack)


# Pumps. Each may be off its curve for one step, as when it meets a shut inlet before it stops.


@limit("dead_head", Rank.EQUIPMENT, N_("pump {asset} runs for {amount} and moves no water"))
def _dead_head(_problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, is_idle in trace.dead_head.items():
        if is_idle.any():
            yield _total(name, "s", trace, is_idle, STEP_S)


@limit("no_head", Rank.EQUIPMENT, N_("pump {asset} runs against no head for {amount}"))
def _no_head(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, is_racing in trace.no_head.items():
        if is_racing.any():
            usual_s = problem.envelope.no_head_s.get(name, 0.0)
            yield _total(name, "s", trace, is_racing, STEP_S, usual_s)


@limit(
    "operating_range",
    Rank.EQUIPMENT,
    N_("pump {asset} runs outside its operating range for {amount}"),
)
def _operating_range(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name, pump in problem.site.pumps.items():
        if pump.min_flow is not None or pump.max_flow is not None:
            flow = trace.flows[Meter("link", name)]
            is_on = running_at(trace.schedule.switches[name], trace.times[:-1])
            yield _total(name, "s", trace, is_on * pump.is_out_of_range(flow), STEP_S)


def _wear(problem: Problem, trace: Trace, kind: str, unit: str, slack: float) -> Iterator[Bound]:
    for name, pump in problem.site.pumps.items():
        switches, stated = trace.schedule.switches.get(name), getattr(problem.site.wear(name), kind)
        if switches and (stated is not None if kind == "max_starts" else stated):
            for place in range(1, pump.count + 1):
                for broken, at_s, amount in wear_violations(problem, name, switches, place):
                    if broken == kind:
                        yield _event(name, unit, at_s, amount, slack)


@limit("max_starts", Rank.EQUIPMENT, N_("pump {asset} makes {amount} more than it may in a day"))
def _max_starts(problem: Problem, trace: Trace) -> Iterator[Bound]:
    return _wear(problem, trace, "max_starts", "starts", 0)


@limit(
    "min_run",
    Rank.EQUIPMENT,
    N_("pump {asset} stops {amount} short of its minimum run time"),
    N_("pump {asset} runs for only its minimum run time of {lasts}, until {end}"),
)
def _min_run(problem: Problem, trace: Trace) -> Iterator[Bound]:
    return _wear(problem, trace, "min_run", "s", TIMING_S)


@limit(
    "min_rest",
    Rank.EQUIPMENT,
    N_("pump {asset} starts {amount} short of its minimum off time"),
    N_("pump {asset} is off for only its minimum off time of {lasts}, until {end}"),
)
def _min_rest(problem: Problem, trace: Trace) -> Iterator[Bound]:
    return _wear(problem, trace, "min_rest", "s", TIMING_S)


@limit("switch_step", Rank.EQUIPMENT, N_("{asset} switches {amount} away from a step of the clock"))
def _switch_step(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """Outages and overrides do not wait for the clock, and nor does an order that is overdue."""
    if (steps := problem.switch_times) is not None:
        site = problem.site
        exempt = [t for name in site.switched for span in problem.outages(name) for t in span[:2]]
        exempt += [problem.forced(name)[0] for name in problem.state.forced]
        allowed = np.append(steps, exempt)
        for name, switches in trace.schedule.switches.items():
            if len(times := np.array([switch.at_s for switch in switches[1:]], float)):
                away = np.abs(times[:, None] - allowed).min(axis=1)
                yield _excess(name, "s", times, away, TIMING_S)


@limit("forced", Rank.SAFETY, N_("pump {asset} is forced on, but stands still for {amount}"))
def _forced(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name in problem.state.forced:
        forced_s, least = problem.forced(name)
        for switch, end in with_ends(trace.schedule.switches.get(name, []), problem.seconds):
            if switch.running < least:
                yield _event(name, "s", switch.at_s, min(end, forced_s) - switch.at_s)


@limit("power_limit", Rank.EQUIPMENT, N_("the pumps of {asset} pass the power limit for {amount}"))
def _power_limit(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """It holds at every moment, and not only on average."""
    for begins, ends, watts in problem.power_caps:
        is_over = sum(trace.power.values(), np.zeros(len(trace.times) - 1)) > watts + POWER_W
        times = trace.times.clip(begins, ends)
        yield _excess(problem.site.id, "s", times, np.cumsum(is_over * np.diff(times)), TIMING_S)


# Valves and links


@limit("outage", Rank.SAFETY, N_("{asset} is used during its outage, by {amount}"), on_flows=True)
def _outage(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    """Of a source, a plant or a pipe. A switched asset is judged by what it is told, below."""
    site = problem.site
    for name in dict.fromkeys(o.asset for o in site.outages if o.asset not in site.switched):
        for begins, ends, _out in problem.outages(name):
            span = np.array([begins, ends])
            yield Bound(name, "m3", span, volumes(site.meter(name), span), 0.0, 0.0)


@limit("outage", Rank.SAFETY, LIMITS["outage"].broken)
def _switched_outage(problem: Problem, trace: Trace) -> Iterator[Bound]:
    pumps = problem.site.pumps
    for name, switches in trace.schedule.switches.items() if problem.site.outages else ():
        count = pumps[name].count if name in pumps else 1
        for begins, until, out in problem.outages(name):
            for switch, end in with_ends(switches, problem.seconds):
                if switch.running > count - (out or count):
                    first = max(switch.at_s, begins)
                    yield _event(name, "s", first, min(end, until) - first)


@limit(
    "valve_setting",
    Rank.SAFETY,
    N_("{asset} has a setting that local control never gives it, for {amount}"),
)
def _valve_setting(problem: Problem, trace: Trace) -> Iterator[Bound]:
    for name in problem.envelope.settings:
        allowed = problem.envelope.choices(name)
        for switch, end in with_ends(trace.schedule.switches[name], problem.seconds):
            if setting_of(switch) not in allowed and (switch.running or not problem.outages(name)):
                yield _event(name, "s", switch.at_s, end - switch.at_s)


@limit(
    "emergency_supply",
    Rank.EQUIPMENT,
    N_("source {asset} gives {amount}, although local control never uses it"),
    on_flows=True,
)
def _emergency_supply(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    """A tie is held shut by its setting, but a source can also feed through a check valve."""
    for meter in () if problem.envelope.emergency_allowed else problem.envelope.emergency:
        if meter.kind == "source":
            whole = np.array([0.0, problem.seconds])
            yield Bound(meter.name, "m3", whole, volumes(meter, whole), high=0.0)


@limit("interlock", Rank.EQUIPMENT, N_("the interlock of {asset} is broken for {amount}"))
def _interlock(problem: Problem, trace: Trace) -> Iterator[Bound]:
    """It does not hold for a link that is out of service, whose partners must carry on."""
    middles, told = (trace.times[:-1] + trace.times[1:]) / 2, trace.schedule.switches
    for interlock in problem.site.interlocks:
        for pair in combinations([name for name in interlock.links if name in told], 2):
            is_broken = interlock.is_broken(*(running_at(told[name], middles) > 0 for name in pair))
            for begins, ends, _out in (span for name in pair for span in problem.outages(name)):
                is_broken &= (middles < begins) | (middles > ends)
            yield _total(" and ".join(pair), "s", trace, is_broken, TIMING_S)


# Sources, plants and sums of flows


@limit(
    "max_flow",
    Rank.SAFETY,
    N_("source {asset} gives {amount} more than it can"),
    N_("source {asset} gives all that it can, {flow}, {when}"),
    on_flows=True,
)
def _max_flow(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, source in problem.site.sources.items():
        if source.max_flow is not None:
            flow = _mean_flow(problem, volumes, Meter("source", name))
            yield Bound(name, "m3/s", problem.edges, flow, high=source.max_flow)


@limit(
    "daily_yield",
    Rank.SAFETY,
    N_("source {asset} gives {amount} more than its daily yield"),
    N_("source {asset} uses up its daily yield by {end}"),
    on_flows=True,
)
def _daily_yield(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, source in problem.site.sources.items():
        if source.daily_yield is not None:
            days, left = problem.days, problem.left_each_day(source.daily_yield, {name: 1.0})
            yield Bound(name, "m3", days, volumes(Meter("source", name), days), high=left)


@limit(
    "capacity",
    Rank.SAFETY,
    N_("plant {asset} treats {amount} more than its capacity"),
    N_("plant {asset} is at its capacity of {flow} {when}"),
    on_flows=True,
)
def _capacity(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, capacity in problem.capacities.items():
        flow = _mean_flow(problem, volumes, Meter("plant", name))
        yield Bound(name, "m3/s", problem.edges, flow, high=problem.means(capacity, problem.edges))


@limit(
    "min_flow",
    Rank.EQUIPMENT,
    N_("plant {asset} treats {amount} less than its minimum"),
    N_("plant {asset} is at its minimum flow of {flow} {when}"),
    on_flows=True,
)
def _min_flow(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, plant in problem.site.plants.items():
        if plant.min_flow:
            flow = _mean_flow(problem, volumes, Meter("plant", name))
            is_stopped = plant.may_stop & (flow[0] < 0.01 * plant.min_flow)
            is_stopped |= problem.out_of_service(name)
            least = problem.min_flows(name, problem.edges)
            yield Bound(name, "m3/s", problem.edges, flow, low=least * ~is_stopped)


@limit(
    "ramp",
    Rank.EQUIPMENT,
    N_("plant {asset} changes its flow by {amount} more than its ramp allows"),
    N_("plant {asset} changes its flow as fast as it may {when}"),
    on_flows=True,
)
def _ramp(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, plant in problem.site.plants.items():
        if plant.ramp:
            flow = _mean_flow(problem, volumes, Meter("plant", name))
            before = np.zeros((len(flow), 1))
            before[0] = problem.state.flows.get(name, 0.0)
            most = plant.ramp * np.diff(problem.edges)
            most[problem.out_of_service(name)] = np.inf
            if name not in problem.state.flows:
                most[0] = np.inf
            low = -most - problem.capacity_falls(name, problem.edges)
            yield Bound(name, "m3/s", problem.edges, np.diff(flow, prepend=before), low, most)


@limit(
    "season",
    Rank.SAFETY,
    N_("{asset} misses its limit for this month by {amount}"),
    N_("{asset} is at its limit for this month, {flow}, {when}"),
    on_flows=True,
)
def _season(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for meter, low, high in problem.seasonal_limits(problem.edges):
        yield Bound(
            meter.name, "m3/s", problem.edges, _mean_flow(problem, volumes, meter), low, high
        )


@limit(
    "sum",
    Rank.SAFETY,
    N_("limit {asset} is missed by {amount}"),
    N_("limit {asset} is met exactly, at {flow}, {when}"),
    on_flows=True,
)
def _sum(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, stated in problem.site.limits.items():
        if (stated.min_flow, stated.max_flow) != (None, None):
            flow = _weighted_flow(problem, volumes, stated.flows, problem.edges)
            yield Bound(name, "m3/s", problem.edges, flow, stated.min_flow, stated.max_flow)


@limit(
    "daily_sum",
    Rank.SAFETY,
    N_("limit {asset} is missed by {amount} in a day"),
    N_("limit {asset} is met exactly, at {volume} a day"),
    on_flows=True,
    daily=True,
)
def _daily_sum(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    for name, stated in problem.site.limits.items():
        if (stated.min_daily, stated.max_daily) != (None, None):
            days = whole_days(problem.seconds)
            a_day = DAY * _weighted_flow(problem, volumes, stated.flows, days)
            yield Bound(name, "m3", days, a_day, stated.min_daily, stated.max_daily)


@limit(
    "daily_allowance",
    Rank.SAFETY,
    N_("limit {asset} is passed by {amount} between two midnights"),
    N_("limit {asset} is used up by {end}"),
    on_flows=True,
)
def _daily_allowance(problem: Problem, volumes: Volumes) -> Iterator[Bound]:
    days = problem.days
    for name, stated in problem.site.limits.items():
        if (left := problem.daily_allowances(stated)) is not None:
            passed = np.diff(days) * _weighted_flow(problem, volumes, stated.flows, days)
            slack = FLOW_SHARE * (stated.max_daily or 0.0) + 0.5
            yield Bound(name, "m3", days, passed, high=left, slack=slack)


def _mean_flow(problem: Problem, volumes: Volumes, meter: Meter) -> Array:
    return volumes(meter, problem.edges) / np.diff(problem.edges)


def _weighted_flow(
    problem: Problem, volumes: Volumes, weights: dict[str, float], edges: Array
) -> Array:
    parts = [weight * volumes(problem.site.meter(name), edges) for name, weight in weights.items()]
    return np.asarray(np.sum(parts, axis=0) / np.diff(edges))
