"""Server-sent events: what there is to know of a site, at first and whenever it changes."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from msgspec.json import encode

from services.api.control import site_control, site_heartbeat
from services.api.views import site_state
from services.fleet import Fleet

LOOK_EVERY_S = 0.2
# The state is sent again even if no frame came, since its readings age.
REPEAT_S = 10.0
# The heartbeat is sent again even if it has stopped, which shows that the stream has not.
HEARTBEAT_S = 1.5


async def events(fleet: Fleet, site: str, stopping: Callable[[], bool]) -> AsyncIterator[bytes]:
    """Each event holds the newest value, so a slow reader skips ahead and nothing queues up."""
    snapshot, plan, seq, control, repeat_at, beat_at = None, None, 0, None, 0.0, 0.0
    while not stopping():
        newest, memory = fleet.snapshots.get(site), fleet.memories[site]
        steering = memory.mode, memory.terms, memory.waiting and memory.waiting.id
        if newest is not snapshot or steering != control or time.monotonic() >= repeat_at:
            snapshot, repeat_at = newest, time.monotonic() + REPEAT_S
            yield _event(b"state", site_state(fleet, site))
        if steering != control:
            control = steering
            yield _event(b"control", site_control(fleet, site))
        if memory.plan and memory.plan.id != plan:
            plan = memory.plan.id
            yield _event(b"plan", memory.plan)
        if memory.seq != seq:
            seq = memory.seq
            yield _event(b"setpoints", memory.setpoints)
        if time.monotonic() >= beat_at:
            beat_at = time.monotonic() + HEARTBEAT_S
            yield _event(b"heartbeat", site_heartbeat(fleet, site))
        await asyncio.sleep(LOOK_EVERY_S)


def _event(name: bytes, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name, encode(data))
