"""One stretch of the plant's life, in the simulator for its kind of site."""

from contextlib import suppress

from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation import simulate
from dispatch.trace import Trace


def carry_on(problem: Problem, orders: Schedule) -> Trace:
    """As `simulate`, but a tank that the last stretch left full begins with its inlet shut.

    From a hair below the top, EPANET would let it spill for the whole of the first step.
    """
    site, levels = problem.site, problem.state.levels
    full = [name for name, tank in site.tanks.items() if levels[name] >= tank.max_level - 1e-6]
    if not (site.network and full):
        return simulate(problem, orders)
    from dispatch.hydraulics.replay import Replayer, blame_file
    from dispatch.hydraulics.toolkit import EN, ToolkitError

    replayer = Replayer(problem, orders.switches)
    with replayer.project as project, blame_file(site):
        for node in map(project.nodes.__getitem__, full):
            with suppress(ToolkitError):  # the top may round to more than itself
                top = project.getnodevalue(node, EN.EN_MAXLEVEL)
                project.setnodevalue(node, EN.EN_TANKLEVEL, top)
        return replayer.trace(replayer.run(orders))
