"""Planning a site that is supplied by turns: its rota, read off from the present moment."""

import time
from dataclasses import replace
from datetime import UTC

import msgspec

from dispatch.balance.run import run_balance
from dispatch.clock import midnights
from dispatch.draft import Draft
from dispatch.inputs.units import DAY
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.site.scarcity import Rota
from dispatch.studies.rota.solve import best_rota, in_shifts


def search_rota(problem: Problem, rota: Rota, deadline: float) -> Draft:
    """Each plan is of the whole rota from its first day, so that no new one puts a turn off."""
    site, state = problem.site, problem.state
    today = midnights(site, state.time, 0)[0]
    passed = round(state.time.timestamp() - today.timestamp())
    if state.forced or any(problem.outages(o.asset) for o in site.outages):  # those do not repeat
        passed %= DAY // rota.shifts
    else:
        passed += today.toordinal() % rota.days * DAY
    first = msgspec.structs.replace(state, time=problem.time_at(-passed).astimezone(UTC), today={})
    whole = in_shifts(replace(problem, state=first), rota)
    found = best_rota(whole, deadline - time.monotonic(), repeats=True)
    schedule, lasts = found.schedule, whole.seconds
    while lasts < passed + problem.seconds:
        schedule, lasts = schedule.repeated(lasts), 2 * lasts
    schedule = schedule.after(passed).until(problem.seconds)
    return Draft(problem, run_balance(problem, schedule), run_balance(problem, Schedule()))
