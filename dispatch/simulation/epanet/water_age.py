"""How old the water in each tank would be if every day were run like the plan's."""

import numpy as np
from msgspec.structs import replace

from dispatch.forecast import Forecast
from dispatch.inp.toolkit import EN
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.replay import Replayer, as_input_error
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY

MOST_DAYS = 60
SETTLED = 0.003


def with_water_age(site: Site, state: State, forecast: Forecast, plan: Plan) -> Plan:
    problem = Problem(site, state, forecast, plan.horizon_s)
    return replace(
        plan,
        outcome=replace(plan.outcome, water_age_h=water_age(problem, plan.schedule)),
        baseline=replace(plan.baseline, water_age_h=water_age(problem, Schedule())),
    )


def water_age(problem: Problem, schedule: Schedule) -> dict[str, float]:
    """Each tank's mean age in hours, once repeating the horizon has settled it.

    One day alone would show nothing, since all the water starts it at age 0.
    """
    replayer = Replayer(problem, schedule.switches)
    with replayer.project as project, as_input_error(problem.site):
        project.setqualtype(EN.EN_AGE, "", "", "")
        project.settimeparam(EN.EN_QUALSTEP, 300)
        tanks = [project.nodes[name] - 1 for name in problem.site.tanks]
        ages, means = np.zeros(len(project.nodes)), np.zeros(len(tanks))
        for _ in range(max(MOST_DAYS * DAY // problem.seconds, 1)):
            for node, age in enumerate(ages.tolist(), 1):
                project.setnodevalue(node, EN.EN_INITQUAL, age)
            times, in_tanks = [], []
            for time, _ in replayer.steps(schedule, quality=True):
                ages = np.array(project.getnodevalues(EN.EN_QUALITY))
                times.append(time)
                in_tanks.append(ages[tanks])
            ages[[project.nodes[name] - 1 for name in problem.site.sources]] = 0.0
            before = means
            means = np.asarray(np.trapezoid(in_tanks, times, axis=0)) / problem.seconds
            if np.all(np.abs(means - before) <= SETTLED * means * problem.seconds / DAY):
                break
    return dict(zip(problem.site.tanks, means.round(1).tolist(), strict=True))
