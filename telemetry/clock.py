"""The clock of a site: the wall clock plus a lead, which its frames set.

A live site has no lead. A recording or a fast simulation has one, and is planned in its own time.
The clock runs on between frames, so in both cases silence makes readings stale.
"""

from msgspec.structs import replace

from dispatch.site.schema import Site
from telemetry.events import EventMessage
from telemetry.frames import Frame, FrameError
from telemetry.tags import STALE_S
from telemetry.twin import ClockJump, Twin, fold
from telemetry.validation import PointValue

# A frame this close to the wall clock is live.
LIVE_S = 60
# No simulation jumps further in one frame.
MAX_JUMP_S = 86400
# A site that is known to be live is allowed far less.
MAX_LIVE_JUMP_S = 900
# A jump of up to so many frames is undone completely. After more, their values are kept.
UNDO_FRAMES = 3


def receive(
    site: Site, lead: float | None, twin: Twin | None, frame: Frame, wall: float
) -> tuple[float, Twin, list[EventMessage]]:
    """Fold a frame that arrived at `wall`. Returns the new lead, twin and events.

    A frame from the future looks like one from a fast simulation. It is accepted, and undone if a
    live frame follows. Raises FrameError if its time cannot be right.
    """
    time = frame.time.timestamp()
    is_live, live_at = -MAX_LIVE_JUMP_S <= time - wall <= LIVE_S / 2, twin.live_at if twin else 0.0
    if twin and is_live and _was_ahead(twin, time, wall):
        lead, twin, live_at = 0.0, _jump_undone(twin, time), wall
    if wall - live_at <= STALE_S:
        if time - wall - (lead or 0.0) > MAX_LIVE_JUMP_S:
            ahead = f"{(time - wall) / 60:.0f} minutes ahead of the site's other frames"
            raise FrameError(f"the time {frame.time.isoformat()} is in the future, {ahead}", "time")
        live_at = max(live_at, time) if is_live else live_at
    lead = lead_after(lead, twin.time if twin else None, frame, wall)
    after, events = fold(site, twin, frame)
    return lead, replace(after, clock_jump=_clock_jump(twin, time, wall), live_at=live_at), events


def lead_after(lead: float | None, newest: float | None, frame: Frame, wall: float) -> float:
    """The lead after a frame that arrived at `wall`. `newest` is the latest time before it.

    Raises FrameError for a frame that is too far ahead.
    """
    time = frame.time.timestamp()
    ahead_s = time - wall
    if ahead_s > max(lead or 0.0, 0.0) + MAX_JUMP_S:
        reason = f"the time {frame.time.isoformat()} is more than a day in the future"
        raise FrameError(reason, "time")
    if lead is None or newest is None:
        lead = 0.0 if frame.backfill else ahead_s
    elif time <= newest:
        return lead
    if abs(ahead_s) <= LIVE_S:
        return max(ahead_s, 0.0)
    # A backlog must not turn the clock back, or its readings would seem fresh.
    return max(lead, ahead_s)


def _clock_jump(twin: Twin | None, time: float, wall: float) -> ClockJump | None:
    jump = twin.clock_jump if twin else None
    if twin and time <= twin.time:
        return jump
    if time - wall <= LIVE_S:
        return None
    if jump is None:
        return ClockJump(twin.time if twin else 0.0, time, 1, twin)
    kept = jump.before if jump.frames < UNDO_FRAMES else None
    return ClockJump(jump.since, jump.to, jump.frames + 1, kept)


def _was_ahead(twin: Twin, time: float, wall: float) -> bool:
    """Whether a live frame is new, and so proves that the frames ahead of it had a wrong time."""
    jump = twin.clock_jump
    return jump is not None and twin.time - wall > LIVE_S and jump.since < time != jump.to


def _jump_undone(twin: Twin, time: float) -> Twin | None:
    """The twin before a short jump. After a long one, its values are moved back in time."""
    if twin.clock_jump and twin.clock_jump.frames <= UNDO_FRAMES:
        return twin.clock_jump.before
    latest, by = time - 1e-3, twin.time - time + 1e-3

    def earlier(value: PointValue) -> PointValue:
        if value.time < time:
            return value
        if value.quality == "bad":
            return PointValue(value.value, latest, "bad", 0.0, value.fault)
        return PointValue(value.value, latest, "uncertain", 0.0, "future")

    estimates = {n: replace(e, read=e.read - by) for n, e in twin.estimator.estimates.items()}
    estimator = replace(twin.estimator, balances={}, filters={}, links={})
    return replace(
        twin,
        time=latest,
        values={name: earlier(value) for name, value in twin.values.items()},
        history={n: [(at - by, on) for at, on in each] for n, each in twin.history.items()},
        totals=replace(twin.totals, silences={}),
        estimator=replace(estimator, estimates=estimates, stepped=0.0, integrated=0.0),
        trips={n: replace(trip, since=trip.since - by) for n, trip in twin.trips.items()},
        clock_jump=None,
    )
