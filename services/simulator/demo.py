"""The demo: the real service and a simulated plant, in closed loop in one process."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta

from dispatch.errors import InputError
from dispatch.site.schema import Site
from dispatch.tables.prices import Prices
from dispatch.trace import Trace
from dispatch.units import DAY
from services.api.views import SiteBrief
from services.dispatcher.decision import Job
from services.runtime.fleet import Fleet
from services.simulator.link import ServiceLink, run_against_service
from services.simulator.plant import TICK_S, InjectedFault, SimulatedPlant
from services.simulator.scoring import Scorecard, join_traces, score_run
from services.simulator.storm import STORM_HOURS, followed

DAY_IN_S = 55  # wall-clock seconds for a simulated day
FIRST_SOLVE_S = 5.0
SOLVE_S = 1.5
SHORTEST_SOLVE_S = 0.3
# When the demo is this late, solves get shorter. When it is very late, they also get rarer.
LATE_S, VERY_LATE_S = 15, 30


class DemoPace:
    """Keeps a day to about a minute, and to under two on a slow machine."""

    def __init__(self, plant: SimulatedPlant, began: float) -> None:
        self._plant, self._began = plant, began
        self._waited = 0.0

    def time_limit(self, request: Job) -> float:
        if request.running is None:
            return FIRST_SOLVE_S
        return SOLVE_S if self._seconds_late() < LATE_S else SHORTEST_SOLVE_S

    def pause_for_approval(self, brief: SiteBrief) -> bool:
        """Do not count the wait for an operator as lateness. True when a wait begins."""
        now, since = time.monotonic(), self._waited
        self._began += now - since if since else 0.0
        self._waited = now if brief.awaiting_approval else 0.0
        return brief.awaiting_approval and not since

    def replan_less_often(self, fleet: Fleet) -> bool:
        """If the demo is very late, double the re-plan interval once. True if it did."""
        site = self._plant.site
        if self._seconds_late() < VERY_LATE_S or fleet.sites[site.id] is not site:
            return False
        fleet.sites[site.id] = site.with_planning(replan_every=2 * site.planning.replan_every)
        return True

    def _seconds_late(self) -> float:
        simulated = (self._plant.state.time - self._plant.origin).total_seconds()
        return time.monotonic() - self._began - DAY_IN_S * simulated / DAY


def in_automatic_mode(site: Site) -> Site:
    """The site in automatic mode, whatever its file says, because its plant is not real."""
    control = site.control.model_copy(update={"mode": "automatic"})
    return site.model_copy(update={"control": control})


def storms(plant: SimulatedPlant, seconds: int) -> list[InjectedFault]:
    """A storm raises every raw-water reading, after a quarter of the run. Raises InputError."""
    if not (names := followed(plant.site)):
        raise InputError("--storm needs a plant whose doses or capacity follow `raw_water`")
    start = plant.origin + timedelta(seconds=seconds / 4 // TICK_S * TICK_S)
    end = start + timedelta(hours=STORM_HOURS)
    return [InjectedFault("storm", name, start, end) for name in names]


def run_demo(
    plant: SimulatedPlant,
    link: ServiceLink,
    seconds: int,
    prices: Prices | None,
    on_tick: Callable[[SiteBrief], None],
) -> Scorecard:
    """Run the closed loop for `seconds`, and score it against local control."""
    extended = plant.problem(seconds + round(plant.site.planning.horizon), prices=prices)
    speed = DAY / DAY_IN_S
    ticks = run_against_service(plant, link, TICK_S, seconds, speed, wait_for_approval=True)
    history: list[Trace] = []
    for brief, traces in ticks:
        history += traces
        on_tick(brief)
    return score_run(replace(extended, seconds=seconds), join_traces(history))
