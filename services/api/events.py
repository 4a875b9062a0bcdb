"""Server-sent events: a site's state, plan and setpoints, at first and whenever they change."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from msgspec.json import encode

from services.api.views import site_state
from services.fleet import Fleet

LOOK_EVERY_S = 0.2
# The state is sent again even if no frame came, since its readings age.
REPEAT_S = 10.0


async def events(fleet: Fleet, site: str, stopping: Callable[[], bool]) -> AsyncIterator[bytes]:
    """Each event holds the newest value, so a slow reader skips ahead and nothing queues up."""
    snapshot, plan, repeat_at = None, None, 0.0
    while not stopping():
        newest, memory = fleet.snapshots.get(site), fleet.memories[site]
        if newest is not snapshot or time.monotonic() >= repeat_at:
            snapshot, repeat_at = newest, time.monotonic() + REPEAT_S
            yield _event(b"state", site_state(fleet, site))
        if memory.plan and memory.plan.id != plan:
            plan = memory.plan.id
            yield _event(b"plan", memory.plan) + _event(b"setpoints", memory.setpoints)
        await asyncio.sleep(LOOK_EVERY_S)


def _event(name: bytes, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name, encode(data))
