"""The dispatcher's heartbeat. It has its own thread, so that it continues during a long solve."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.orders import moment_of
from services.runtime.fleet import DispatchBackend
from services.runtime.logs import THROTTLE, log
from services.runtime.messages import BusError, HeartbeatMessage

# Several beats fit in a site's heartbeat timeout, so one lost beat does no harm.
HEARTBEAT_ROUND_S, BEATS_PER_TIMEOUT = 1.0, 10
# The longest time that the dispatcher may need for a step, apart from a task in its worker.
WATCHDOG_S = 15.0


class HeartbeatThread(threading.Thread):
    """A watchdog: the beats stop if the dispatcher thread hangs.

    A site in `failing` gets no beat either, because its plans are not being stored.
    """

    def __init__(self, backend: DispatchBackend, stopping: threading.Event) -> None:
        super().__init__(name="heartbeat", daemon=True)
        self.failing: set[str] = set()
        self.lapses: dict[str, float] = {}  # the length of a gap that has ended, for the alarms
        self._backend, self._stopping = backend, stopping
        self._due: dict[str, float] = {}
        self._reset_watchdog()

    def _reset_watchdog(self, seconds: float = 0.0) -> None:
        self._deadline = time.monotonic() + seconds + WATCHDOG_S

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        """Extend the watchdog's deadline during a task that is killed after `seconds`."""
        self._reset_watchdog(seconds)
        try:
            yield
        finally:
            self._reset_watchdog()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.round()
            except BusError as error:
                log.debug("no heartbeat: %s", error)  # /readyz and the dispatcher report it
            except Exception:
                log.exception("no heartbeat")
            self._stopping.wait(HEARTBEAT_ROUND_S)

    def round(self) -> None:
        """Send the beats that are due. Reconcile first, so overrides end on time during a solve."""
        backend, now = self._backend, time.monotonic()
        if now > self._deadline:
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
        site, controller = backend.sites[name], backend.controller_states[name]
        if (last := backend.beats.get(name)) and wall - last.sent >= last.lasts_s:
            self.lapses[name] = wall - last.sent
        return HeartbeatMessage(
            site=name,
            # The count starts from the wall clock, so it still rises after a change of owner.
            beat=max(int(wall), last.beat + 1 if last else 0),
            time=moment_of(backend.now(name)),
            mode=mode_of(site, controller),
            seq=controller.seq,
            lasts_s=site.control.heartbeat_lasts,
            sent=wall,
        )
