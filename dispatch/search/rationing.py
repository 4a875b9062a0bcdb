"""A day's plan on a site that rations: under drought rules, or by a rota."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC
from typing import NamedTuple

import msgspec
import numpy as np

from dispatch.clock import midnights
from dispatch.evaluation.limits import violations
from dispatch.language import english
from dispatch.plan import Ration
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.result import SearchResult
from dispatch.series import Steps
from dispatch.simulation.mass_balance.replay import run_mass_balance
from dispatch.site.layout import Layout
from dispatch.site.operation import FlowLimit
from dispatch.site.scarcity import Rota
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.studies.drought.monthly import (
    MONTH_S,
    InflowScenario,
    MonthlyModel,
    Trajectory,
    by_the_month,
    rules,
)
from dispatch.studies.drought.policies import DEFAULT_SCENARIOS
from dispatch.studies.rota.milp import best_rota
from dispatch.studies.rota.result import RotaPlan, in_shifts
from dispatch.trace import Meter, Trace
from dispatch.units import DAY

# A smaller cut is not worth holding water back for.
LEAST_CUT = 1e-3
LEAST_FLOW = 1e-5

# The usual search of a mass-balance model, which takes a deadline.
Dispatch = Callable[[Problem, float], SearchResult]


class Rationed(NamedTuple):
    problem: Problem
    rations: dict[str, Ration]
    notes: list[str]


def rationed(problem: Problem, deadline: float) -> Rationed:
    """The monthly plan sets a daily limit for each reservoir, and a cut for each zone."""
    site, now = problem.site, problem.state.time.astimezone(problem.site.zone_info)
    month, monthly = 12 * now.year + now.month - 1, _as_mass_balance(problem)
    long = _months_ahead(monthly, month, (deadline - time.monotonic()) / 3)
    cuts = {zone: cut for zone in long.wanted if (cut := float(long.cuts(zone)[0])) > LEAST_CUT}
    rations = {name: _ration(monthly, name, month, long, bool(cuts)) for name in site.reservoirs}
    limits = {
        f"ration of {name}": FlowLimit.model_construct(flows=flows, max_daily=each.allowed_m3_day)
        for name, each in rations.items()
        if each.allowed_m3_day is not None and (flows := _outlets(site, name))
    }
    held = list(site.supply_zones)
    if not site.network:
        limits |= dict(_refills(site, long))
        held = [zone for zone, valves in Layout(site).valves_before().items() if valves]
    notes = [_in_words(name, each) for name, each in rations.items()]
    notes += [
        english("Zone {zone} has no valve, so its water cannot be held back.", zone=z)
        for z in cuts
        if z not in held
    ]
    site = site.model_copy(update={"limits": site.limits | limits})
    return Rationed(
        replace(problem, site=site, cuts={z: cuts[z] for z in cuts if z in held}), rations, notes
    )


def _as_mass_balance(problem: Problem) -> Problem:
    if not problem.site.network:
        return problem
    from dispatch.studies.aggregation import aggregated  # the others should not wait for EPANET

    site = aggregated(problem.site, problem.state.storage).site
    return replace(problem, site=site, state=State.initial(site, problem.state.time))


def _months_ahead(problem: Problem, month: int, seconds: float) -> Trajectory:
    """A measured inflow is taken to last the month. This month keeps to its present band too."""
    site, outlook = by_the_month(problem.site), rules(problem.site).outlook
    ahead, futures = (month + np.arange(outlook.months)) % 12, []
    for label, scenario in (outlook.scenarios or DEFAULT_SCENARIOS).items():
        inflows = {
            name: scenario.inflow * np.array(each.inflow)[ahead]
            for name, each in site.reservoirs.items()
        }
        for name, flows in inflows.items():
            if told := problem.forecast.inflows.get(name):
                flows[0] = told.at(problem.state.time.timestamp())
        futures.append(InflowScenario(label, scenario.probability, inflows))
    plan = MonthlyModel(site, month, problem.state.levels, futures, shared=1, bands="both")
    return plan.solve(seconds)[0]


def _ration(problem: Problem, name: str, month: int, long: Trajectory, is_cut: bool) -> Ration:
    """While no zone is cut, the only limit is that of the reservoir's band."""
    reservoir = problem.site.reservoirs[name]
    filled = problem.site.tanks[name].filled(problem.state.levels[name])
    share, most = reservoir.allowed(filled, month), reservoir.max_supply
    if is_cut:
        flow: float | None = float(long.drawn[name][0]) / MONTH_S
    elif most is None and share < 1:
        flow = share * sum(float(wanted[0]) for wanted in long.wanted.values()) / MONTH_S
    else:
        flow = most and share * most
    band = reservoir.stage_name(reservoir.stage(filled, month))
    return Ration(band, round(filled, 6), None if flow is None else round(flow * DAY, 3))


def _refills(site: Site, long: Trajectory) -> Iterator[tuple[str, FlowLimit]]:
    """The monthly plan moves water into reservoirs, which a day's plan would not pay for."""
    for name in site.reservoirs:
        inlets = [n for n, link in site.links.items() if link.end == name]
        inlets = [n for n in inlets if n not in _outlets(site, name)]
        if (flow := sum(float(long.carried[n][0]) for n in inlets) / MONTH_S) > LEAST_FLOW:
            flows = dict.fromkeys(inlets, 1.0)
            yield f"refill of {name}", FlowLimit.model_construct(flows=flows, min_daily=flow * DAY)


def _outlets(site: Site, name: str) -> dict[str, float]:
    if site.network:
        return {name: 1.0}
    backwards = {n: -1.0 for n, pipe in site.pipes.items() if pipe.two_way and pipe.end == name}
    return {n: 1.0 for n, link in site.links.items() if link.start == name} | backwards


def _in_words(name: str, ration: Ration) -> str:
    percent, band, most = 100 * ration.filled, ration.band, ration.allowed_m3_day
    if most is None:
        return english(
            "Reservoir {reservoir} is {percent:.1f} % full ({band}).",
            reservoir=name,
            percent=percent,
            band=band,
        )
    return english(
        "Reservoir {reservoir} is {percent:.1f} % full ({band}), and may give {volume} a day.",
        reservoir=name,
        percent=percent,
        band=band,
        volume=f"{most:,.0f} m³",
    )


def search_rota(problem: Problem, rota: Rota, deadline: float, dispatch: Dispatch) -> SearchResult:
    """The rota of a mass-balance model, with its pumps if it has any."""
    whole, passed = whole_rota(problem, rota)
    baseline = run_mass_balance(problem, Schedule())
    if not problem.site.pumps:
        found = best_rota(whole, deadline - time.monotonic(), repeats=True)
        schedule = repeating(found.schedule, whole.seconds, passed, problem.seconds)
        return SearchResult(problem, run_mass_balance(problem, schedule), baseline)
    # Pumped tanks swing, and the turns must not follow that. So the rota starts from their targets,
    # and from their present levels only if the pumps cannot then keep up.
    usual = _with_levels(whole, whole.state.levels | whole.targets)
    trace = _pumped(problem, usual, passed, deadline, dispatch)
    if any(each.limit == "reserve" for each in violations(problem, trace)):
        lower = {n: min(level, whole.state.levels[n]) for n, level in usual.state.levels.items()}
        if lower != usual.state.levels:
            trace = _pumped(problem, _with_levels(whole, lower), passed, deadline, dispatch)
    return SearchResult(problem, trace, baseline)


def _with_levels(problem: Problem, levels: dict[str, float]) -> Problem:
    return replace(problem, state=msgspec.structs.replace(problem.state, levels=levels))


def _pumped(
    problem: Problem, whole: Problem, passed: int, deadline: float, dispatch: Dispatch
) -> Trace:
    """The rota's own pump runs are timed from its first day, so they are dispatched anew."""
    found = best_rota(whole, (deadline - time.monotonic()) / 3, repeats=True)
    turns = {name for valves in Layout(problem.site).valves_before().values() for name in valves}
    orders = Schedule(flows={name: found.schedule.flows[name] for name in turns})
    orders = repeating(orders, whole.seconds, passed, problem.seconds)
    halfway = (time.monotonic() + deadline) / 2
    pumped = dispatch(_as_demands(problem, found, turns), halfway).trace.schedule
    return run_mass_balance(problem, Schedule(pumped.switches, pumped.flows | orders.flows))


def _as_demands(problem: Problem, rota: RotaPlan, turns: set[str]) -> Problem:
    """The problem without a rota, in which each zone wants just what the rota lets it draw."""
    site, whole = problem.site, rota.problem
    trace = run_mass_balance(whole, rota.schedule, walls=False)
    rounds = 2 + problem.seconds // whole.seconds
    began = whole.state.time.timestamp() + whole.seconds * np.arange(rounds)
    times = np.add.outer(began, trace.times[:-1]).ravel()
    demands = {z: Steps(times, np.tile(trace.flows[Meter("zone", z)], rounds)) for z in site.zones}
    # In a period that a shift's end cuts, a valve's mean flow may be below its minimum.
    valves = {name: site.valves[name].model_copy(update={"min_flow": 0.0}) for name in turns}
    return replace(
        problem,
        site=site.model_copy(update={"rota": None, "valves": site.valves | valves}),
        forecast=replace(problem.forecast, demands=demands, demand_factor=None),
        cuts={},
    )


def whole_rota(problem: Problem, rota: Rota) -> tuple[Problem, int]:
    """The rota's problem, and the seconds of it that have passed.

    Each plan solves the whole rota from its first day, so that no new plan delays a shift.
    """
    site, state = problem.site, problem.state
    today = midnights(site, state.time, 0)[0]
    passed = round(state.time.timestamp() - today.timestamp())
    if state.forced or any(problem.outages(o.asset) for o in site.outages):  # those do not repeat
        passed %= DAY // rota.shifts
    else:
        passed += today.toordinal() % rota.days * DAY
    first = msgspec.structs.replace(state, time=problem.time_at(-passed).astimezone(UTC), today={})
    return in_shifts(replace(problem, state=first), rota), passed


def repeating(schedule: Schedule, lasts: int, passed: int, seconds: int) -> Schedule:
    """So many `seconds` of a schedule that repeats, from the time when some have `passed`."""
    while lasts < passed + seconds:
        schedule, lasts = schedule.repeated(lasts), 2 * lasts
    return schedule.after(passed).until(seconds)
