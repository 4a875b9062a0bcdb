"""What a schedule really does: in EPANET for an .inp site, and in a mass balance for the others."""

from typing import Protocol

from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.site.schema import Site
from dispatch.trace import Trace


class Simulator(Protocol):
    """It shares no equation with the MILP, so its runs can judge the MILP's answers."""

    name: str

    def run(self, problem: Problem, schedule: Schedule) -> Trace:
        """Run a schedule from the problem's state. What it leaves out follows local control."""

    def baseline(self, problem: Problem) -> tuple[Problem, Trace]:
        """The problem with the limits that follow from local control, and that control's run."""


def simulator_of(site: Site) -> Simulator:
    # Each brings libraries that the other kind of site should not wait for.
    if site.network:
        from dispatch.simulation.epanet.baseline import EpanetSimulator

        return EpanetSimulator()
    from dispatch.simulation.mass_balance.replay import MassBalanceSimulator

    return MassBalanceSimulator()


def simulate(problem: Problem, schedule: Schedule) -> Trace:
    return simulator_of(problem.site).run(problem, schedule)


def with_baseline(problem: Problem) -> tuple[Problem, Trace]:
    return simulator_of(problem.site).baseline(problem)
