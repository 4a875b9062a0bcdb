"""Server-sent events: a site's state, plan and setpoints, at first and whenever they change."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from msgspec.json import encode

from services.api.views import site_state
from services.journal import Journal

LOOK_EVERY_S = 0.2
# The state is sent again even if no frame came, since its readings age.
REPEAT_S = 10.0


async def events(journal: Journal, site: str, stopping: Callable[[], bool]) -> AsyncIterator[bytes]:
    """Each event holds the newest value, so a slow reader skips ahead and nothing queues up."""
    snapshot, plan, repeat_at = None, None, 0.0
    while not stopping():
        newest, memory = journal.snapshots.get(site), journal.memories[site]
        if newest is not snapshot or time.monotonic() >= repeat_at:
            snapshot, repeat_at = newest, time.monotonic() + REPEAT_S
            yield _event(b"state", site_state(journal, site))
        if memory.plan is not plan:
            plan = memory.plan
            yield _event(b"plan", plan) + _event(b"setpoints", memory.setpoints)
        await asyncio.sleep(LOOK_EVERY_S)


def _event(name: bytes, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name, encode(data))
