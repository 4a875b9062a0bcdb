"""A site's own clock: the wall clock plus a lead that its frames set.

A live site has no lead. A recording or a fast simulation has one, and is planned in its own time.
Between frames the clock runs on, so silence makes readings stale in either case.
"""

from msgspec.structs import replace

from dispatch.site.schema import Site
from telemetry.events import EventMessage
from telemetry.frames import Frame, FrameError
from telemetry.tags import STALE_S
from telemetry.twin import Leap, Twin, fold
from telemetry.validation import Value

LIVE_S = 60
# No simulation leaps further in one frame.
LONGEST_LEAP_S = 86400
# A site that is known to be live is allowed far less.
LIVE_LEAP_S = 900
# After so many frames a leap is no slip, and what they told is worth keeping.
SLIP_FRAMES = 3


def receive(
    site: Site, lead: float | None, twin: Twin | None, frame: Frame, wall: float
) -> tuple[float, Twin, list[EventMessage]]:
    """Fold a frame that came at `wall`, and give the clock's new lead too. Raises FrameError.

    A frame from the future cannot be told from a fast simulation's when it comes. It is taken in,
    and taken back if a live frame follows.
    """
    time = frame.time.timestamp()
    is_live, live_at = -LIVE_LEAP_S <= time - wall <= LIVE_S / 2, twin.live_at if twin else 0.0
    if twin and is_live and _was_ahead(twin, time, wall):
        lead, twin, live_at = 0.0, _taken_back(twin, time), wall
    if wall - live_at <= STALE_S:
        if time - wall - (lead or 0.0) > LIVE_LEAP_S:
            ahead = f"{(time - wall) / 60:.0f} minutes ahead of the site's other frames"
            raise FrameError(f"the time {frame.time.isoformat()} is in the future, {ahead}", "time")
        live_at = max(live_at, time) if is_live else live_at
    lead = lead_after(lead, twin.time if twin else None, frame, wall)
    after, triggers = fold(site, twin, frame)
    return lead, replace(after, leap=_leap(twin, time, wall), live_at=live_at), triggers


def lead_after(lead: float | None, newest: float | None, frame: Frame, wall: float) -> float:
    """The lead once a frame has come at `wall`. `newest` is the time of the newest one before it.

    Raises FrameError for a frame that leaps too far ahead.
    """
    time = frame.time.timestamp()
    shown = time - wall
    if shown > max(lead or 0.0, 0.0) + LONGEST_LEAP_S:
        raise FrameError(
            f"the time {frame.time.isoformat()} is more than a day in the future", "time"
        )
    if lead is None or newest is None:
        lead = shown
    elif time <= newest:
        return lead
    if abs(shown) <= LIVE_S:
        return max(shown, 0.0)
    # A backlog must not turn the clock back, or its readings would pass for fresh.
    return max(lead, shown)


def _leap(twin: Twin | None, time: float, wall: float) -> Leap | None:
    leap = twin.leap if twin else None
    if twin and time <= twin.time:
        return leap
    if time - wall <= LIVE_S:
        return None
    if leap is None:
        return Leap(twin.time if twin else 0.0, time, 1, twin)
    kept = leap.before if leap.frames < SLIP_FRAMES else None
    return Leap(leap.since, leap.to, leap.frames + 1, kept)


def _was_ahead(twin: Twin, time: float, wall: float) -> bool:
    """Whether a live frame is a new one, and so shows up those ahead of it."""
    leap = twin.leap
    return leap is not None and twin.time - wall > LIVE_S and leap.since < time != leap.to


def _taken_back(twin: Twin, time: float) -> Twin | None:
    """The twin before a slip. A clock that was fast for long told the truth, only too early."""
    if twin.leap and twin.leap.frames <= SLIP_FRAMES:
        return twin.leap.before
    latest, by = time - 1e-3, twin.time - time + 1e-3

    def earlier(value: Value) -> Value:
        if value.time < time:
            return value
        if value.quality == "bad":
            return Value(value.value, latest, "bad", 0.0, value.fault)
        return Value(value.value, latest, "uncertain", 0.0, "future")

    gauges = {n: replace(g, read=g.read - by) for n, g in twin.books.gauges.items()}
    return replace(
        twin,
        time=latest,
        values={name: earlier(value) for name, value in twin.values.items()},
        history={n: [(at - by, on) for at, on in each] for n, each in twin.history.items()},
        books=replace(twin.books, accounts={}, gauges=gauges, stepped=0.0),
        trips={n: replace(trip, since=trip.since - by) for n, trip in twin.trips.items()},
        leap=None,
    )
