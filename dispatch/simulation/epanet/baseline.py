"""What the file's own controls do, and the limits that follow from it."""

from dataclasses import replace

import numpy as np

from dispatch.inp.controls import settings_given
from dispatch.inp.solver_options import has_few_trials
from dispatch.inp.toolkit import EN, Project
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.replay import Replayer, as_input_error, customers
from dispatch.site.schema import Site
from dispatch.trace import Trace


def run_baseline(problem: Problem) -> tuple[Problem, Trace]:
    """The problem with its limits in full, and the run of the file's own controls.

    Every customer keeps a positive pressure, unless those controls already deny it one.
    """
    site = problem.site
    replayer = Replayer(problem, ())
    floors = dict.fromkeys(customers(replayer.project), 0.0) | problem.min_pressure
    replayer.watch(floors)
    with replayer.project, as_input_error(site):
        shut_off = _shut_off(replayer.project, site)
        run = replayer.run(Schedule())
        is_excused = not has_few_trials(replayer.project)
    own = replayer.trace(run)
    unserved = []
    # Where the file runs no pump at all, it has no controls to learn from.
    if run.readings.power.any() or not site.pumps:
        least = zip(floors, run.readings.pressures.min(axis=0), strict=True)
        unserved = [name for name, low in least if low < 0 and name not in problem.min_pressure]
        for name in unserved:
            del floors[name]
    targets = dict(problem.targets)
    if site.planning.end == "own":
        usual = targets.keys() - problem.state.targets.keys()
        targets |= {name: min(targets[name], float(own.levels[name][-1])) for name in usual}
    unbalanced_s = float(run.unbalanced[:-1] @ np.diff(run.times)) if is_excused else 0.0
    limits = replace(problem, targets=targets, min_pressure=floors, shut_off=shut_off)
    return replace(limits, unserved=unserved, unbalanced_s=unbalanced_s), own


def _shut_off(project: Project, site: Site) -> list[str]:
    """The tanks out of service: each of their links is closed, and nothing can open it."""
    movable = settings_given(project).keys() | {project.links[name] for name in site.switched}
    reached = {
        node
        for link in project.links.values()
        if link in movable or project.getlinkvalue(link, EN.EN_INITSTATUS)
        for node in project.getlinknodes(link)
    }
    return [name for name in site.tanks if project.nodes[name] not in reached]
