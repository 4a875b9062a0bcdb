"""Finding a site that waits for an answer to a pump trip, cheaply enough to ask during a solve."""

from services.dispatcher.departures import watch_orders
from services.dispatcher.planning.haste import has_trip
from services.fleet import Fleet
from services.messages import Snapshot


class Trips:
    """The twin tells of a fault tag. That a pump has merely stopped shows only beside its order."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._sound: dict[str, tuple[float, float]] = {}  # each site's last state that showed none

    def waiting(self) -> str | None:
        snapshots = list(self._fleet.snapshots.values())
        tripped = (each.site for each in snapshots if self._has_trip(each))
        return next(filter(self._fleet.due, tripped), None)

    def _has_trip(self, snapshot: Snapshot) -> bool:
        fleet, name = self._fleet, snapshot.site
        memory, state = fleet.memories[name], (snapshot.received, snapshot.twin.time)
        if has_trip(memory):
            return True
        # Nobody need take advice, so a pump that stops against it is no emergency.
        if memory.mode == "advisory" or self._sound.get(name) == state:
            return False
        if has_trip(watch_orders(fleet.sites[name], memory, snapshot.twin, fleet.now(name))):
            return True
        self._sound[name] = state
        return False
