"""A site's own clock: the wall clock plus a lead that its frames set.

A live site has no lead. A recording or a fast simulation has one, and is planned in its own time.
Between frames the clock runs on, so silence makes readings stale in either case.
"""

from telemetry.frames import Frame, FrameError

LIVE_S = 60
# One frame from the far future would make the twin ignore every true frame after it.
LONGEST_LEAP_S = 86400


def lead_after(lead: float | None, newest: float | None, frame: Frame, wall: float) -> float:
    """The lead once a frame has come at `wall`. `newest` is the time of the newest one before it.

    Raises FrameError for a frame that leaps too far ahead.
    """
    time = frame.time.timestamp()
    shown = time - wall
    if shown > max(lead or 0.0, 0.0) + LONGEST_LEAP_S:
        raise FrameError(f"the time {frame.time.isoformat()} is more than a day in the future")
    if lead is None or newest is None:
        lead = shown
    elif time <= newest:
        return lead
    if abs(shown) <= LIVE_S:
        return max(shown, 0.0)
    # A backlog must not turn the clock back, or its readings would pass for fresh.
    return max(lead, shown)
