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
        fleet = self._fleet
        for site, snapshot in list(fleet.snapshots.items()):
            if (has_trip(fleet.memories[site]) or self._shows_one(site, snapshot)) and fleet.due(
                site
            ):
                return site
        return None

    def _shows_one(self, site: str, snapshot: Snapshot) -> bool:
        fleet, state = self._fleet, (snapshot.received, snapshot.twin.time)
        if self._sound.get(site) == state:
            return False
        memory = fleet.memories[site]
        # Nobody need take advice, so a pump that stops against it is no emergency.
        if memory.mode != "advisory" and has_trip(
            watch_orders(fleet.sites[site], memory, snapshot.twin, fleet.now(site))
        ):
            return True
        self._sound[site] = state
        return False
