"""Small made-up sites in round numbers, and the ways in which tests plan them."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np

from dispatch.forecast import Forecast
from dispatch.model.network import mass_balance_network
from dispatch.planner import assess, pose
from dispatch.search.milp import search_mass_balance
from dispatch.series import Steps
from dispatch.site.schema import Site
from dispatch.solver.milp import solve
from dispatch.state import Change, State

MIDNIGHT = datetime(2026, 1, 5, tzinfo=UTC)
HOUR = 3600


def link(start, end, **more):
    return {"from": start, "to": end, **more}


def tank(level=5, **more):
    """A metre of level is 100 m³."""
    return {"area": "100 m2", "max_level": "10 m", "level": f"{level} m", **more}


def pump(start="well", end="tower", **more):
    """An hour of running lifts 100 m³ with 10 kWh."""
    duty = {} if "modes" in more else {"flow": "100 m3/h", "power": "10 kW"}
    return link(start, end, **(duty | more))


def lift(demand=50, level=5, station=None, tower=None, **more):
    """A well, a pump, a tower and a town."""
    return {
        "sources": {"well": {}},
        "tanks": {"tower": tank(level, **(tower or {}))},
        "zones": {"town": {"demand": f"{demand} m3/h"}},
        "pumps": {"lift": pump(**(station or {}))},
        "pipes": {"main": link("tower", "town")},
    } | more


def outage(asset, begins, ends, **more):
    times = (MIDNIGHT + timedelta(hours=hours) for hours in (begins, ends))
    return {"asset": asset, **dict(zip(("from", "until"), times, strict=True)), **more}


def history(*changes):
    """From (hours after midnight, pumps running)."""
    return [Change(MIDNIGHT + timedelta(hours=hours), running) for hours, running in changes]


def posed(site, prices=(1, 1, 1, 1), at=0, **state):
    """A problem of one hour for each price of a kWh, with no reserve or wear unless stated."""
    free = {"reserve": 0, "start_cost": "0 /start", "min_run": "0 s", "min_rest": "0 s"}
    planning = {"horizon": f"{len(prices)} h"} | free | site.get("planning", {})
    site = Site.model_validate({"id": "case", **site, "planning": planning})
    start = MIDNIGHT + timedelta(hours=at)
    levels = state.pop("levels", {name: each.level for name, each in site.tanks.items()})
    hours = start.timestamp() + HOUR * np.arange(len(prices))
    forecast = Forecast(prices=Steps(hours, np.array(prices) / 3.6e6))
    return pose(site, State(start, levels, **state), forecast)


def solved(problem):
    """The MILP's optimum."""
    return solve(problem, mass_balance_network(problem), time_limit=60, gap=0)


def drafted(problem):
    return search_mass_balance(problem, time.monotonic() + 60)


def planned(problem):
    """The plan, as its replay is judged."""
    return assess(drafted(problem), 0.0)


def runs(schedule, name="lift"):
    return [(switch.at_s / HOUR, switch.running) for switch in schedule.switches[name]]


def hourly(trace, meter, hours=4):
    return trace.volumes(meter, HOUR * np.arange(hours + 1.0)).ravel().round(2).tolist()


def broken(plan):
    """By (limit, asset): the hour at which it is first broken, and the amount."""
    return {
        (each.limit, each.asset): ((each.time - plan.start).total_seconds() / HOUR, each.amount)
        for each in plan.violations
    }
