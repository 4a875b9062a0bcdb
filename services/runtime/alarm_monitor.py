"""The thread that keeps each site's alarms, whether or not anyone has the console open.

It is apart from the dispatcher's thread, which a solve blocks, and from the heartbeat's, which
must not wait for many writes when a fault reaches many sites.
"""

import threading
import time

from msgspec.structs import replace

from services.dispatcher.controller_state import ControllerState
from services.dispatcher.orders import moment_of
from services.explain.alarms import ServiceStatus, alarm_list
from services.explain.annunciator import scan
from services.runtime.fleet import DispatchBackend
from services.runtime.logs import THROTTLE, log
from services.runtime.messages import BusError

ROUND_S = 0.25
# With no new frame or state, only the time can change an alarm.
IDLE_SCAN_S = 5.0


class AlarmMonitor(threading.Thread):
    """`lapses` has the length of each gap in a site's heartbeat that is not yet recorded."""

    def __init__(
        self, backend: DispatchBackend, stopping: threading.Event, lapses: dict[str, float]
    ) -> None:
        super().__init__(name="alarms", daemon=True)
        self._backend, self._stopping, self._lapses = backend, stopping, lapses
        self._seen: dict[str, tuple[object, object, float]] = {}

    def run(self) -> None:
        while not self._stopping.wait(ROUND_S):
            for site in self._backend.owned_sites():
                try:
                    if self._is_due(site) and not self._stopping.is_set():
                        self.check(site)
                except BusError as error:
                    log.debug("%s: the alarms were not stored: %s", site, error)
                except Exception:
                    log.exception("%s: no alarms", site, extra={THROTTLE: ("alarms", site)})

    def _is_due(self, site: str) -> bool:
        snapshot, state = self._backend.snapshots.get(site), self._backend.controller_states[site]
        old_snapshot, old_state, due = self._seen.get(site, (None, None, 0.0))
        is_same = snapshot is old_snapshot and state is old_state and site not in self._lapses
        if is_same and time.monotonic() < due:
            return False
        self._seen[site] = snapshot, state, time.monotonic() + IDLE_SCAN_S
        return True

    def check(self, name: str) -> None:
        """Scan a site's conditions, and store the alarms if they have changed. Raises BusError."""
        backend, generation = self._backend, self._backend.generation
        if name not in backend.owned_sites():
            return
        site, controller, now = (
            backend.sites[name],
            backend.controller_states[name],
            backend.now(name),
        )
        status = backend.status(name)
        if (lapse_s := self._lapses.get(name)) is not None:
            status = ServiceStatus(False, lapse_s, [], status.gateways)
        elif status.heartbeat_age_s is None:  # the first beat is on its way
            status = status._replace(is_alive=True)
        items = alarm_list(site, controller, backend.twin(name), status, now)

        def change(before: ControllerState) -> ControllerState:
            return replace(before, alarms=scan(before.alarms, items, moment_of(now)))

        if change(controller).alarms != controller.alarms:
            backend.update(name, change, generation)
        if lapse_s is not None:
            del self._lapses[name]
