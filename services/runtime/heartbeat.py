"""The dispatcher's heartbeat. A thread of its own keeps it up through a long solve."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.orders import moment_of
from services.runtime.fleet import DispatchBackend
from services.runtime.logs import THROTTLE
from services.runtime.messages import BusError, HeartbeatMessage

log = logging.getLogger("clearwell")

HEARTBEAT_ROUND_S, BEATS_PER_TIMEOUT = 1.0, 10
# The longest that the dispatcher may take over any step but a task of its worker.
WATCHDOG_S = 15.0


class HeartbeatThread(threading.Thread):
    """It beats only while the dispatcher keeps its promises to be back, and stores its plans."""

    def __init__(self, backend: DispatchBackend, stopping: threading.Event) -> None:
        super().__init__(name="heartbeat", daemon=True)
        self.failing: set[str] = set()
        self._backend, self._stopping = backend, stopping
        self._due: dict[str, float] = {}
        self.promise()

    def promise(self, seconds: float = 0.0) -> None:
        self._back_by = time.monotonic() + seconds + WATCHDOG_S

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        """For a task that is killed after so long."""
        self.promise(seconds)
        try:
            yield
        finally:
            self.promise()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.round()
            except BusError as error:
                log.debug("no heartbeat: %s", error)  # readiness and the dispatcher tell of it
            except Exception:
                log.exception("no heartbeat")
            self._stopping.wait(HEARTBEAT_ROUND_S)

    def round(self) -> None:
        """Overrides end on time even during a solve, so sites are reconciled here too."""
        backend, now = self._backend, time.monotonic()
        if now > self._back_by:
            return
        sites = [site for site in backend.owned_sites() if self._is_reconciled(site)]
        due = [s for s in sites if s not in self.failing and now >= self._due.get(s, now)]
        backend.beat([self._beat(site) for site in due])
        for site in due:
            self._due[site] = now + backend.sites[site].control.heartbeat_lasts / BEATS_PER_TIMEOUT

    def _is_reconciled(self, site: str) -> bool:
        """One site's fault must not stop the others' heartbeats."""
        try:
            self._backend.reconcile(site)
        except BusError as error:
            log.debug("%s: no heartbeat: %s", site, error)
        except Exception:
            log.exception("%s: no heartbeat", site, extra={THROTTLE: ("heartbeat", site)})
        else:
            return True
        return False

    def _beat(self, name: str) -> HeartbeatMessage:
        backend, wall = self._backend, self._backend.wall()
        site, memory, last = (
            backend.sites[name],
            backend.controller_states[name],
            backend.beats.get(name),
        )
        return HeartbeatMessage(
            site=name,
            # Counted from the wall clock, it goes on rising where the last owner left off.
            beat=max(int(wall), last.beat + 1 if last else 0),
            time=moment_of(backend.now(name)),
            mode=mode_of(site, memory),
            seq=memory.seq,
            lasts_s=site.control.heartbeat_lasts,
            sent=wall,
        )
