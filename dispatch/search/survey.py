"""A survey of a network by steady solves: which pumps act on each other, and on which tanks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import prod

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dispatch.evaluation.limits import AT_LIMIT_M
from dispatch.evaluation.switching import SwitchingPrices
from dispatch.inp.toolkit import EN, Project
from dispatch.interlocks import interlocked_with
from dispatch.problem import Problem
from dispatch.schedule import OFF, ON, Setting
from dispatch.series import Array
from dispatch.simulation.epanet.districts import partition
from dispatch.simulation.epanet.steady import LoadCase, Settings, Steady
from dispatch.site.schema import Site
from dispatch.trace import Meter, Trace

# Two links are coupled if switching one changes the other's flow by these shares.
STRONG, WEAK = 0.1, 0.02
# A pump that keeps only this share of its flow when a tank is full has no other outlet.
CHOKED = 0.1
# One that then needs only this share of its energy for each m³ is near the end of its curve. The
# real pump may be beyond it.
UNLOADED = 0.5
MOST_MODES = 16
LOST_M3 = 1.0


@dataclass(frozen=True)
class Survey:
    """Assets go by their place in `site.switched`, and tanks by theirs in `site.tanks`."""

    choices: list[list[Setting]]  # what a plan may tell each asset; none if it must be left alone
    coupled: NDArray[np.bool_]  # pairs whose effects do not simply add up
    reaches: NDArray[np.bool_]  # by asset and tank: switching the one changes the other's inflow
    fills: dict[int, int]  # the tank that each free asset fills most, if it fills one
    groups: list[list[list[int]]]  # of sets of identical pumps, whose modes are tabulated together
    must_not_fill: NDArray[np.bool_]  # by tank
    overruns: NDArray[np.bool_]  # by tank; see `_overruns`
    power: float  # with every pump on
    supply: float  # and what the sources then give
    inflows: Array  # by asset and tank: what the one adds to the other's inflow
    in_series: list[tuple[int, int]]  # a pump, and a booster that it feeds
    prices: SwitchingPrices

    @cached_property
    def free(self) -> list[int]:
        return [asset for asset, choices in enumerate(self.choices) if choices]

    def partners(self, asset: int) -> list[int]:
        return [
            other for other in np.flatnonzero(self.coupled[asset]).tolist() if self.choices[other]
        ]

    @cached_property
    def identical(self) -> list[list[int]]:
        return [same for group in self.groups for same in group if len(same) > 1]

    def alike(self, *assets: int) -> bool:
        return any(set(assets) <= set(same) for same in self.identical)

    def near(self, one: int, other: int) -> bool:
        return one == other or bool(self.coupled[one, other])

    def another(self, asset: int, now: Setting, rng: Generator) -> Setting:
        others = [choice for choice in self.choices[asset] if choice != now]
        return others[rng.integers(len(others))]


def survey(steady: Steady, baseline: Trace) -> Survey:
    site, columns = steady.problem.site, steady.columns
    choices = _choices(steady)
    fixed = {name: allowed[-1] for name, allowed in steady.problem.envelope.settings.items()}
    fullest = tuple(
        options[-1] if options else fixed.get(name, ON)
        for options, name in zip(choices, site.switched, strict=True)
    )
    levels = np.array([(tank.min_level + tank.max_level) / 2 for tank in site.tanks.values()])
    each_off = [with_changes(fullest, {asset: OFF}) for asset in range(len(choices))]
    results = steady.solve([LoadCase(0, levels, settings) for settings in (fullest, *each_off)])
    flows = results[:, columns.flows][:, : len(choices)]
    # pull[a, b]: how stopping a changes the flow of b.
    pull = (flows[1:] - flows[0]) / np.maximum(np.abs(flows).max(axis=0), 1e-6)
    np.fill_diagonal(pull, 0.0)
    strength = np.maximum(np.abs(pull), np.abs(pull.T))
    change = (results[0] - results[1:])[:, columns.inflows]
    felt = np.abs(change)
    gained = change * (change > STRONG * np.abs(flows[0])[:, None] + 1e-6)
    identical = _identical_pumps(steady, choices, results[0] - results[1:])
    sources = [i for i, meter in enumerate(steady.sampler.meters) if meter.kind == "source"]
    case = LoadCase(_least_demand_s(steady.problem, baseline), levels, fullest)
    overruns = _overruns(steady, case)
    drawn = results[0, columns.power].tolist()
    return Survey(
        choices,
        coupled=(strength > STRONG) | _on_one_demand_charge(site) | _on_one_clearwell(steady),
        reaches=felt > STRONG * felt.max(axis=0, initial=0.0),
        fills={a: int(row.argmax()) for a, row in enumerate(gained) if choices[a] and row.any()},
        groups=_groups(identical, choices, strength),
        must_not_fill=_must_not_fill(steady, baseline, case, pull, change) | overruns,
        overruns=overruns,
        power=float(results[0, columns.power].sum()),
        supply=float(results[0, columns.flows][sources].sum()),
        inflows=change,
        in_series=_in_series(steady, pull),
        prices=SwitchingPrices.of(steady.problem, dict(zip(site.pumps, drawn, strict=True))),
    )


def with_changes(settings: Settings, changes: dict[int, Setting]) -> Settings:
    changed = list(settings)
    for asset, setting in changes.items():
        changed[asset] = setting
    return tuple(changed)


def _least_demand_s(problem: Problem, baseline: Trace) -> float:
    """The time of the lowest demand, when a full tank leaves a pump with the fewest outlets."""
    site, edges = problem.site, problem.edges
    used = np.zeros(len(edges) - 1)
    for name in site.sources:
        used += baseline.volumes(Meter("source", name), edges)[0]
    for name, tank in site.tanks.items():
        used -= np.diff(tank.volume_at(np.interp(edges, baseline.times, baseline.levels[name])))
    used -= baseline.totals(baseline.lost, edges)
    return float(edges[(used / np.diff(edges)).argmin()])


def _choices(steady: Steady) -> list[list[Setting]]:
    site, envelope = steady.problem.site, steady.problem.envelope
    choices = [
        [OFF, *(ON if speed == 1 else Setting(1, speed) for speed in sorted(pump.speeds or [1]))]
        for pump in site.pumps.values()
    ]
    # A valve that never shuts keeps the times at which local control changes its setting.
    for allowed in map(envelope.choices, site.valves):
        choices.append(allowed if OFF in allowed and len(allowed) > 1 else [])
    return [[] if asset in steady.interlocks.followers else c for asset, c in enumerate(choices)]


def _in_series(steady: Steady, pull: Array) -> list[tuple[int, int]]:
    """The booster draws from the other's district, and loses flow when that one stops."""
    site, ends = steady.problem.site, steady.project.ends
    part = {node: n for n, nodes in enumerate(partition(steady.project, site)) for node in nodes}
    pumps = [[part.get(node) for node in ends[name]] for name in site.pumps]
    tied = {site.switched.index(name) for each in site.interlocks for name in each.links}
    return [
        (feeder, booster)
        for (feeder, (source, fed)), (booster, (suction, _)) in permutations(enumerate(pumps), 2)
        if fed == suction != source and pull[feeder, booster] < -WEAK and booster not in tied
    ]


def _on_one_demand_charge(site: Site) -> NDArray[np.bool_]:
    charged = {name: n for n, (name, t) in enumerate(site.tariffs.items(), 1) if t.demand_charge}
    meters = [charged.get(site.tariff_of(name) or "", 0) for name in site.pumps]
    meter = np.array(meters + [0] * len(site.valves))
    return np.asarray((meter[:, None] == meter) & (meter > 0) & ~np.eye(len(meter), dtype=bool))


def _on_one_clearwell(steady: Steady) -> NDArray[np.bool_]:
    """Pumps may draw from a reservoir that gives no water itself only while others fill it."""
    site, ends = steady.problem.site, steady.project.ends
    coupled = np.zeros((len(site.switched),) * 2, dtype=bool)
    for source in (m.name for m in steady.problem.envelope.emergency if m.kind == "source"):
        near = {node for both in ends.values() if source in both for node in both}
        for part in map(set, partition(steady.project, site)):
            near |= part if part & near and not part & site.tanks.keys() else set()
        pumps = [name for name in site.pumps if near.intersection(ends[name])]
        pumps += [other for name in pumps for other in interlocked_with(site, name)]
        is_member = np.isin(site.switched, pumps)
        coupled |= np.outer(is_member, is_member)
    np.fill_diagonal(coupled, False)
    return coupled


def _identical_pumps(
    steady: Steady, choices: list[list[Setting]], effects: Array
) -> list[list[int]]:
    """Sets of identical pumps: they have the same effect, power and tariff."""
    site, columns = steady.problem.site, steady.columns
    names, inflows = site.switched, effects[:, columns.inflows]
    power = effects[:, columns.power].sum(axis=1)
    singled_out = {name for limit in site.limits.values() for name in limit.flows}
    singled_out |= {plant.at or "" for plant in site.plants.values()} | site.valves.keys()
    singled_out |= {name for interlock in site.interlocks for name in interlock.links}
    singled_out |= {n for n, pump in site.pumps.items() if pump.min_flow or pump.max_flow}

    def alike(a: int, b: int) -> bool:
        return (
            not singled_out & {names[a], names[b]}
            and choices[a] == choices[b]
            and site.tariff_of(names[a]) == site.tariff_of(names[b])
            and np.abs(inflows[a] - inflows[b]).sum() < 0.01 * np.abs(inflows[a]).sum()
            and abs(power[a] - power[b]) < 0.01 * abs(power[a])
        )

    sets: list[list[int]] = []
    for asset in range(len(names)):
        if choices[asset]:
            same = next((each for each in sets if alike(each[0], asset)), None)
            sets.append([asset]) if same is None else same.append(asset)
    return sets


def _groups(
    identical: list[list[int]], choices: list[list[Setting]], strength: Array
) -> list[list[list[int]]]:
    """Group the most strongly coupled assets, while a group's modes can still be enumerated."""

    def modes(group: list[list[int]]) -> int:
        return prod(1 + len(same) * (len(choices[same[0]]) - 1) for same in group)

    groups = [[same] for same in identical]
    for pair in np.argsort(-strength, axis=None):
        a, b = divmod(int(pair), len(strength))
        if strength[a, b] < WEAK:
            break
        joining = [g for g in groups if any(a in same or b in same for same in g)]
        if len(joining) == 2 and modes(joining[0] + joining[1]) <= MOST_MODES:
            joining[0] += joining[1]
            groups.remove(joining[1])
    return groups


def _must_not_fill(
    steady: Steady, baseline: Trace, fullest: LoadCase, pull: Array, fed: Array
) -> NDArray[np.bool_]:
    """The tanks that do harm when full.

    A full tank may raise a pressure above its maximum. It may also spill or leave a pump with no
    outlet, which is not held against a tank that local control fills safely.
    """
    site, columns = steady.problem.site, steady.columns
    if not site.planning.full_tanks:
        return np.ones(len(site.tanks), dtype=bool)
    is_harmful = np.isin(list(site.tanks), steady.spilling)
    for pump in range(len(site.pumps)):
        rivals = np.flatnonzero(pull[: len(site.pumps), pump] > WEAK)
        settings = with_changes(fullest.settings, dict.fromkeys(rivals, OFF))
        tanks = np.flatnonzero(fed[pump] > 0.5 * max(fed[pump].max(initial=0.0), 1e-6))
        shut = [frozenset(), *(frozenset([tank]) for tank in tanks.tolist())]
        solved = steady.solve([fullest._replace(settings=settings, shut=each) for each in shut])
        flow = solved[:, columns.flows][:, pump]
        is_harmful[tanks] |= flow[1:] < CHOKED * flow[0]
    is_filled = dict(zip(site.tanks, _filled_safely(site, baseline), strict=True))
    must_not_fill = is_harmful & ~np.array([*is_filled.values()], dtype=bool)
    for names in _surging(steady, fullest, fed, must_not_fill):
        # One open tank is enough: best one that local control does not fill, and else the highest.
        last = max(names, key=lambda name: (not is_filled[name], _top_head(steady.project, name)))
        must_not_fill[list(site.tanks).index(last)] = True
    return np.asarray(must_not_fill)


def _overruns(steady: Steady, fullest: LoadCase) -> NDArray[np.bool_]:
    """By tank: when it is full, the water that it rejects drives a pump off the end of its curve.

    A single plan can stop that pump in time. A live plan cannot know when the tank will be full.
    """
    site, columns = steady.problem.site, steady.columns
    if not steady.problem.state.live:
        return np.zeros(len(site.tanks), dtype=bool)
    shut = [frozenset(), *(frozenset([tank]) for tank in range(len(site.tanks)))]
    solved = steady.solve([fullest._replace(shut=each) for each in shut])
    off_curve, flows = solved[:, columns.off_curve], solved[:, columns.flows][:, : len(site.pumps)]
    per_m3 = solved[:, columns.power] / np.maximum(flows, 1e-6)
    is_driven_out = (off_curve[1:] > off_curve[0]) | (per_m3[1:] < UNLOADED * per_m3[0])
    return np.asarray((is_driven_out & (flows[1:] > flows[0])).any(axis=1))


def _surging(
    steady: Steady, fullest: LoadCase, fed: Array, kept_open: NDArray[np.bool_]
) -> Iterator[list[str]]:
    """The tanks of each pumped district whose pressure surges when they are all full.

    A surge uses half of the room below a maximum pressure. At another hour it may use all of it.
    """
    site = steady.problem.site
    places = {name: place for place, name in enumerate(site.tanks)}
    for district in partition(steady.project, site):
        names = [node for node in district if node in places]
        tanks = [places[name] for name in names]
        gain = fed[:, tanks].sum(axis=1)
        if kept_open[tanks].any() or not (gain[: len(site.pumps)] > 1e-6).any():
            continue
        drawing = np.flatnonzero(gain < -WEAK * np.abs(gain).max())
        case = fullest._replace(
            settings=with_changes(fullest.settings, dict.fromkeys(drawing, OFF))
        )
        solved = steady.solve([case, case._replace(shut=frozenset(tanks))])
        before, after = np.hsplit(solved[:, steady.columns.margins], 2)[1]
        if (after < np.minimum(site.planning.max_pressure_rise / 2, before - 1e-3)).any():
            yield names


def _top_head(project: Project, tank: str) -> float:
    keys = EN.EN_ELEVATION, EN.EN_MAXLEVEL
    return float(sum(project.getnodevalue(project.nodes[tank], key) for key in keys))


def _filled_safely(site: Site, baseline: Trace) -> NDArray[np.bool_]:
    """By tank: local control fills it, with no idle pump and no loss of water."""
    is_idle = np.sum([np.zeros(len(baseline.times) - 1), *baseline.dead_head.values()], axis=0) > 0
    found = []
    for name, tank in site.tanks.items():
        is_full = baseline.levels[name][:-1] >= tank.max_level - AT_LIMIT_M
        lost = (
            baseline.total(baseline.imbalance[name] * is_full) if name in baseline.imbalance else 0
        )
        found.append(is_full.any() and not is_idle[is_full].any() and lost <= LOST_M3)
    return np.array(found, dtype=bool)
