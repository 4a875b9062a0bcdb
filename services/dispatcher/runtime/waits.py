"""Since when each site has waited for a plan, by the wall clock. Only the metrics read it."""

import threading

from services.dispatcher.job import Job
from services.dispatcher.memory import Memory

MOST_KEPT = 50
# Causes that the dispatcher itself reads from a frame, with no trigger before them.
_FROM_FRAMES = {"first", "sighted", "level_strays", "order_ignored"}
_FROM_FRAMES |= {"pump_trip", "pump_stops", "capacity_lost"}


class Waits:
    """Each arrival is kept with the site's count of requests, which tells when it is answered."""

    def __init__(self) -> None:
        self._arrivals: dict[str, list[tuple[int, float]]] = {}
        self._turn = threading.Lock()

    def asked(self, site: str, before: Memory, after: Memory, arrived: float) -> None:
        """A trigger or a command has changed the memory so. Not all of them ask for a plan."""
        if after.asked > before.asked:
            self._add(site, after.asked, arrived)

    def found(self, job: Job, newest_arrived: float) -> None:
        if any(cause.kind in _FROM_FRAMES for cause in job.causes):
            self._add(job.site.id, job.asked, newest_arrived)

    def answer(self, job: Job) -> float | None:
        """The first arrival of those that the job's plan answers, if any. They are forgotten."""
        with self._turn:
            arrivals = self._arrivals.get(job.site.id, [])
            self._arrivals[job.site.id] = [each for each in arrivals if each[0] > job.asked]
        return min((time for asked, time in arrivals if asked <= job.asked), default=None)

    def longest(self, wall: float) -> float:
        with self._turn:
            return max([0.0, *(wall - at for each in self._arrivals.values() for _, at in each)])

    def clear(self) -> None:
        with self._turn:
            self._arrivals = {}

    def _add(self, site: str, asked: int, arrived: float) -> None:
        with self._turn:
            self._arrivals[site] = [*self._arrivals.get(site, []), (asked, arrived)][:MOST_KEPT]
