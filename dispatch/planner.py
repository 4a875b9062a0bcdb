"""From a site, its state and a forecast to a plan that has been replayed."""

import time
from hashlib import sha256

import msgspec

from dispatch.evaluation.findings import emergency_supplies, notes
from dispatch.evaluation.limits import violations
from dispatch.evaluation.outcome import outcome, rationale, tightest_nodes
from dispatch.forecast import Forecast
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.result import SearchResult
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY

LEAST_ENERGY = "The site has no tariff, so the plan is for least energy and its cost counts kWh."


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
    deadline = began + (usual_time_limit(site) if time_limit is None else time_limit)
    # Each search brings libraries that the other kind of site should not wait for.
    if site.network:
        from dispatch.search.local_search import search_network

        start = _rest_of(running, state) if running else None
        result = search_network(problem, deadline, start, workers)
    else:
        from dispatch.search.milp import search_mass_balance

        result = search_mass_balance(problem, deadline)
    return assess(result, time.monotonic() - began)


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
            *result.notes,
            *notes(problem, result.trace, result.baseline),
        ],
        emergency_supplies=[meter.name for meter in used],
        rations=result.rations,
        schedule=schedule,
        outcome=planned,
        baseline=baseline,
        rationale=rationale(problem, result.trace),
    )


def _rest_of(running: Plan, state: State) -> Schedule:
    elapsed = max(round((state.time - running.start).total_seconds()), 0)
    return running.schedule.repeated(running.horizon_s).after(elapsed)


def _fingerprint(schedule: Schedule) -> str:
    return sha256(msgspec.json.encode(schedule)).hexdigest()[:8]
