"""Running a schedule on a site of either kind."""

from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.trace import Trace


def simulate(problem: Problem, schedule: Schedule) -> Trace:
    """Run a schedule from the problem's state. What it leaves out follows its own controls."""
    # Each simulator brings libraries that the other kind of site should not wait for.
    if problem.site.network:
        from dispatch.simulation.epanet.replay import replay

        return replay(problem, schedule)
    from dispatch.simulation.mass_balance.replay import run_balance

    return run_balance(problem, schedule)
