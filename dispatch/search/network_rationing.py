"""A day's plan on an .inp site that rations.

A drought's ration is a daily limit on each reservoir. While no zone must be cut, the usual search
keeps it. After that, and on any site with a `rota`, the zones take turns, and the plan tells the
pumps what their local control would do.
"""

import time
from dataclasses import replace

import msgspec

from dispatch.language import N_
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.edits import enforce_limits
from dispatch.search.network import search_network
from dispatch.search.rationing import Rationed, rationed, repeating, whole_rota
from dispatch.search.result import SearchResult
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.replay import replay
from dispatch.site.scarcity import Rota
from dispatch.state import State
from dispatch.studies.rota.network import best_network_rota

# The share of the time that is left for the rota's search. The rest is for the plan's replays.
SEARCH_SHARE = 0.8
BY_TURNS = N_("The zones take turns, and pumps run as under local control.")


def search_rationed_network(problem: Problem, deadline: float, workers: int) -> SearchResult:
    problem, rations, notes = (
        rationed(problem, deadline) if problem.site.drought else Rationed(problem, {}, [])
    )
    if problem.site.rota or problem.cuts:
        result = _by_turns(replace(problem, site=problem.site.with_rota()), deadline)
    else:
        result = search_network(problem, deadline, workers)
    return replace(result, rations=rations, notes=[*result.notes, *notes])


def _by_turns(problem: Problem, deadline: float) -> SearchResult:
    site = problem.site
    whole, passed = whole_rota(problem, site.rota or Rota())
    # The rota repeats, so the moment's levels and states must not change it.
    usual = State.initial(site, whole.state.time).levels
    whole = replace(whole, state=msgspec.structs.replace(whole.state, levels=usual, history={}))
    found = best_network_rota(
        whole,
        SEARCH_SHARE * (deadline - time.monotonic()),
        fixed=_overridden(whole, Schedule()),
        start=_in_force(problem, whole.seconds, passed),
    )
    turns = Schedule({name: found.schedule.switches[name] for name in site.rota_valves})
    turns = repeating(turns, whole.seconds, passed, problem.seconds)
    problem, baseline = run_baseline(problem)
    schedule = Schedule(turns.switches | _overridden(problem, turns).switches)
    return SearchResult(problem, replay(problem, schedule), baseline, notes=[BY_TURNS])


def _in_force(problem: Problem, lasts: int, passed: int) -> Schedule | None:
    """The running plan as a rota from its first day, if it covers a whole one."""
    previous = problem.previous
    if problem.seconds < lasts or not previous.switches.keys() >= set(problem.site.rota_valves):
        return None
    return repeating(previous.until(lasts), lasts, lasts - passed, lasts)


def _overridden(problem: Problem, turns: Schedule) -> Schedule:
    """Local control knows no outage or forced run, so those assets get a schedule that does."""
    names = [n for n in problem.site.switched if problem.outages(n) or problem.forced(n)[0]]
    usual = replay(problem, turns).schedule.switches if names else {}
    return Schedule({name: enforce_limits(problem, name, usual[name]) for name in names})
