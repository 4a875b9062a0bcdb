"""From a site, its state and a forecast to a plan that has been replayed."""

import time
from dataclasses import replace
from hashlib import sha256

import msgspec

from dispatch.evaluation.findings import emergency_supplies, notes
from dispatch.evaluation.limits import violations
from dispatch.evaluation.outcome import outcome, rationale, tightest_nodes
from dispatch.forecast import Forecast
from dispatch.language import N_
from dispatch.plan import Alternative, Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.search.result import SearchResult
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY

# The share of its time that a single plan gives to a search for fewer starts, and the share of the
# bill of an average run that a start must then save in addition.
ALTERNATIVE_SHARE, ALTERNATIVE_START = 0.08, 0.2
LEAST_ENERGY = N_(
    "The site has no tariff, so the plan is for least energy and its cost counts kWh."
)
MEAN_PRICES = N_("Prices change more often than every 15 minutes, so the plan follows their means.")


def plan(
    site: Site,
    state: State,
    forecast: Forecast | None = None,
    *,
    time_limit: float | None = None,
    running: Plan | None = None,
    workers: int = 1,
) -> Plan:
    """Search for a schedule, replay it, and judge it. This is the entry to `dispatch`.

    `state` is the site at the plan's start. `forecast` replaces its usual prices and demands. The
    search ends after `time_limit` seconds, and the `running` plan is its warm start.
    """
    began = time.monotonic()
    problem = pose(site, state, forecast or Forecast())
    if running:
        problem = replace(problem, previous=_rest_of(running, problem))
    limit = usual_time_limit(site) if time_limit is None else time_limit
    return assess(_search(problem, began + limit, workers), time.monotonic() - began)


def plan_with_alternative(
    site: Site, state: State, forecast: Forecast, *, time_limit: float | None, workers: int
) -> Plan:
    """A plan that also tells what fewer starts would cost, from a short second search."""
    began, limit = time.monotonic(), time_limit or usual_time_limit(site)
    problem = pose(site, state, forecast)
    result = _search(problem, began + (1 - ALTERNATIVE_SHARE) * limit, workers)
    best = assess(result, time.monotonic() - began)
    starts = sum(best.outcome.starts.values())
    seconds = min(began + limit - time.monotonic(), max(ALTERNATIVE_SHARE * limit, result.least_s))
    if best.violations or site.rota or starts < 2 or seconds < result.least_s:
        return best
    more = ALTERNATIVE_START * abs(best.cost) / starts
    pumps = {
        name: pump.model_copy(update={"start_cost": 2 * best.start_costs[name] + more})
        for name, pump in site.pumps.items()
    }
    problem = replace(problem, site=site.model_copy(update={"pumps": pumps}))
    found = _search(replace(problem, previous=best.schedule), time.monotonic() + seconds, workers)
    return _with_alternative(best, assess(found, time.monotonic() - began))


def _with_alternative(best: Plan, other: Plan) -> Plan:
    """The first plan, unless the other shows that some of its starts do not pay after all."""
    saved = {name: n - other.outcome.starts[name] for name, n in best.outcome.starts.items()}
    is_sound = not other.violations and other.emergency_supplies == best.emergency_supplies
    if not is_sound or sum(saved.values()) <= 0:
        return best
    worth = sum(best.start_costs[name] * count for name, count in saved.items())
    if other.cost - best.cost < worth and other.cost <= max(best.cost, best.baseline_cost):
        return msgspec.structs.replace(other, start_costs=best.start_costs, gap=best.gap)
    fewer = Alternative(sum(other.outcome.starts.values()), other.cost)
    return msgspec.structs.replace(best, fewer_starts=fewer, seconds=other.seconds)


def _search(problem: Problem, deadline: float, workers: int) -> SearchResult:
    # Each search brings libraries that the other kind of site should not wait for.
    if problem.site.network and problem.site.rations:
        from dispatch.search.network_rationing import search_rationed_network

        return search_rationed_network(problem, deadline, workers)
    if problem.site.network:
        from dispatch.search.network import search_network

        return search_network(problem, deadline, workers)
    from dispatch.search.milp import search_mass_balance

    return search_mass_balance(problem, deadline)


def pose(site: Site, state: State, forecast: Forecast) -> Problem:
    """The problem over the site's horizon. Tanks end no lower than they start, unless told."""
    targets = {
        name: min(state.levels[name], tank.max_level) if tank.end_level is None else tank.end_level
        for name, tank in site.tanks.items()
    }
    # The monthly plan sets the levels of reservoirs, so they have no target here.
    targets = {n: each for n, each in (targets | state.targets).items() if n not in site.reservoirs}
    return Problem(site, state, forecast, round(site.planning.horizon), targets)


def usual_time_limit(site: Site) -> float:
    """The site's own limit, or one that grows with what there is to schedule."""
    days = max(site.planning.horizon / DAY, 1.0)
    return site.planning.time_limit or days * min(1 + 2.5 * max(len(site.pumps), 1), 120.0)


def assess(result: SearchResult, seconds: float) -> Plan:
    """The plan for a search's result. Its status and its cost come from the replay alone."""
    problem, schedule = result.problem, result.trace.schedule
    site, start = problem.site, problem.state.time
    broken = violations(problem, result.trace)
    nodes = tightest_nodes(problem, result.trace)
    planned, baseline = (outcome(problem, run, nodes) for run in (result.trace, result.baseline))
    used = emergency_supplies(problem, result.trace) if problem.envelope.emergency_allowed else []
    priced = problem.forecast.is_priced(site)
    return Plan(
        id=f"{start:%Y%m%dT%H%M%S}-{_fingerprint(schedule)}",
        site=site.id,
        start=start,
        horizon_s=problem.seconds,
        status="relaxed" if broken else "verified",
        objective="cost" if priced else "energy",
        currency=site.currency if priced else "kWh",
        cost=planned.costs.total,
        baseline_cost=baseline.costs.total,
        seconds=round(seconds, 3),
        gap=result.gap,
        violations=broken,
        notes=[
            *([] if priced or not site.pumps else [LEAST_ENERGY]),
            *([MEAN_PRICES] if problem.averages_prices and not site.network else []),
            *result.notes,
            *notes(problem, result.trace, result.baseline),
        ],
        emergency_supplies=[meter.name for meter in used],
        rations=result.rations,
        start_costs={n: cost for n, cost in result.start_costs.items() if n in site.pumps},
        schedule=schedule,
        outcome=planned,
        baseline=baseline,
        rationale=rationale(problem, result.trace),
    )


def _rest_of(running: Plan, problem: Problem) -> Schedule:
    """What is left of a plan's switches. After its end, each asset does as it did a day earlier."""
    state = problem.state
    elapsed = max(round((state.time - running.start).total_seconds()), 0)
    left, switches = max(running.horizon_s - elapsed, 0), {}
    for name, planned in running.schedule.switches.items():
        setting = next((each.setting for each in planned if each.running), None)
        known = [
            Switch(at_s, change.running, setting if change.running else None)
            for change in state.history.get(name, [])
            if (at_s := round((change.time - state.time).total_seconds())) < -elapsed
        ]
        known += [Switch(s.at_s - elapsed, s.running, s.setting) for s in planned]
        for ends in range(left, problem.seconds, DAY):
            known = [each for each in known if each.at_s < ends] or known[:1]
            again = (Switch(max(s.at_s + DAY, ends), s.running, s.setting) for s in known)
            known = tidy([*known, *again])
        switches[name] = known
    return Schedule(switches).after(0).until(problem.seconds)


def _fingerprint(schedule: Schedule) -> str:
    return sha256(msgspec.json.encode(schedule)).hexdigest()[:8]
