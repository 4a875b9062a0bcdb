"""Joining a plan late, when plants and pumps have gone their own way meanwhile."""

import math
from collections.abc import Collection
from dataclasses import replace as with_changes

import numpy as np
from msgspec.structs import replace

from dispatch.evaluation.wear import wear_faults
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.schedule import FlowOrder, Schedule, Switch, in_force, setting_of, tidy
from dispatch.search.edits import Spell, overwrite


def eased_in(problem: Problem, plan: Plan, overridden: Collection[str]) -> Plan:
    """What is left of it, changed so that lateness breaks no ramp, least run or least rest."""
    passed = round((problem.state.time - plan.start).total_seconds())
    if not 0 <= passed < plan.horizon_s:
        return plan
    rest, left = plan.schedule.after(passed), plan.horizon_s - passed
    problem = with_changes(problem, seconds=left)
    broken = {(each.limit, each.asset): each.amount for each in plan.violations}
    exempt = {*overridden, *(name for limit, name in broken if limit in ("min_run", "min_rest"))}
    switches, flows = dict(rest.switches), {}
    for name in switches.keys() - exempt:
        switches[name] = _put_off(problem, name, switches[name])
    for name, told in rest.flows.items():
        flows[name] = _ramped(problem, name, told, broken.get(("ramp", name), 0.0))
    return replace(
        plan, start=problem.state.time, horizon_s=left, schedule=Schedule(switches, flows)
    )


def _ramped(problem: Problem, name: str, told: list[FlowOrder], beyond: float) -> list[FlowOrder]:
    """Changed only until a plant has caught up. It may step so far `beyond` its ramp."""
    plant = problem.site.plants.get(name)
    if not (plant and plant.ramp and name in problem.state.flows):
        return told
    flow, steps = problem.state.flows[name], []
    periods = zip(problem.edges, np.diff(problem.edges), problem.out_of_service(name), strict=False)
    for begins, seconds, is_out in periods:
        at_s, most = round(begins), plant.ramp * float(seconds) + beyond
        wanted = in_force(told, at_s).flow_m3s
        if is_out or abs(wanted - flow) <= most:
            steps += [FlowOrder(at_s, wanted), *(each for each in told if each.at_s > at_s)]
            break
        flow += math.copysign(most, wanted - flow)
        steps.append(FlowOrder(at_s, flow))
    return tidy(steps)


def _put_off(problem: Problem, name: str, told: list[Switch]) -> list[Switch]:
    """Each start or stop waits until the pump has had its least rest or run."""
    pump, running = problem.site.pumps.get(name), problem.state.running(name)
    if pump is None or running is None:
        return told
    units = range(1, pump.count + 1)
    for _ in range(len(told) * pump.count):
        faults = (each for unit in units for each in wear_faults(problem, name, told, unit))
        early = [(round(at_s), short) for limit, at_s, short in faults if limit != "max_starts"]
        if not early:
            break
        at_s, short = min(early)
        before = in_force(told, at_s - 1) if at_s else Switch(0, running)
        longer = Spell(at_s, at_s + math.ceil(short), setting_of(before))
        told = overwrite(told, longer, problem.seconds)
    return told
