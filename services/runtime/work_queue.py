"""The sites that wait for the dispatcher: the order of service, and the waiting times."""

import threading
from collections import OrderedDict
from collections.abc import Iterable

from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import Job
from telemetry.events import Effect

MAX_ARRIVALS_KEPT = 50


class WorkQueue:
    """A queue of site ids, in which urgent and routine sites alternate.

    A pump trip does not wait behind all timed plans, and a site with many events cannot starve the
    others.
    """

    def __init__(self) -> None:
        self._routine: OrderedDict[str, None] = OrderedDict()
        self._urgent: OrderedDict[str, None] = OrderedDict()
        self._added, self._was_urgent = threading.Condition(), False

    def add(self, sites: Iterable[str], urgent: bool = False) -> None:
        with self._added:
            (self._urgent if urgent else self._routine).update(dict.fromkeys(sites))
            self._added.notify()

    def put_first(self, site: str) -> None:
        with self._added:
            self._urgent[site], self._was_urgent = None, False
            self._urgent.move_to_end(site, last=False)
            self._added.notify()

    def next(self, timeout_s: float) -> str | None:
        with self._added:
            if not self._added.wait_for(lambda: self._urgent or self._routine, timeout_s):
                return None
            self._was_urgent = bool(self._urgent) and not (self._was_urgent and self._routine)
            return (self._urgent if self._was_urgent else self._routine).popitem(last=False)[0]


class LatencyTracker:
    """Measures the time from a frame or a command to its setpoints, for the metrics.

    Each arrival time is kept with the site's count of plan requests. A job answers all requests up
    to its own count.
    """

    def __init__(self) -> None:
        self._arrivals: dict[str, list[tuple[int, float]]] = {}
        self._lock = threading.Lock()

    def asked(
        self, site: str, before: ControllerState, after: ControllerState, arrived: float
    ) -> None:
        """Note the arrival of an event or a command, if it has requested a plan."""
        if after.requested > before.requested:
            self._add(site, after.requested, arrived)

    def found(self, job: Job, newest_arrived: float) -> None:
        """Note the newest frame's arrival, if the dispatcher itself found an event in it."""
        if Effect.FROM_FRAME in job.effect:
            self._add(job.site.id, job.requested, newest_arrived)

    def answer(self, job: Job) -> float | None:
        """Remove the arrivals that the job answers, and return the earliest, if any."""
        with self._lock:
            arrivals = self._arrivals.get(job.site.id, [])
            self._arrivals[job.site.id] = [each for each in arrivals if each[0] > job.requested]
        return min((time for asked, time in arrivals if asked <= job.requested), default=None)

    def longest(self, wall: float) -> float:
        with self._lock:
            return max([0.0, *(wall - at for each in self._arrivals.values() for _, at in each)])

    def clear(self) -> None:
        with self._lock:
            self._arrivals = {}

    def _add(self, site: str, asked: int, arrived: float) -> None:
        with self._lock:
            if len(arrivals := self._arrivals.setdefault(site, [])) < MAX_ARRIVALS_KEPT:
                arrivals.append((asked, arrived))
