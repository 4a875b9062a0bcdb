"""The site's clock as a gateway knows it: what the service last said, and the time since."""

import math
import time
from collections.abc import Callable

from telemetry.clock import LIVE_S

# A smaller step back is only a slow reply, and must not revive an order that has expired.
_JITTER_S = 10.0
_OFF_THE_WALL_S = 300.0


class Clock:
    def __init__(
        self, wall: Callable[[], float] = time.time, tick: Callable[[], float] = time.monotonic
    ) -> None:
        self.tick, self._wall = tick, wall
        self.doubt_s = 0.0  # how much later than `now` it may be
        self._offset: float | None = None
        self._off_the_wall_until = -math.inf

    def set(self, site_time: float, asked: float) -> None:
        """Take the time in a reply that has just come to a request made at the tick `asked`."""
        tick = self.tick()
        offset, self.doubt_s = site_time - tick, tick - asked
        if self._offset is None or not offset < self._offset < offset + _JITTER_S:
            self._offset = offset

    def now(self) -> float:
        return self._wall() if self._offset is None else self.tick() + self._offset

    def saw(self, source_time: float) -> None:
        if abs(source_time - self._wall()) > LIVE_S:
            self._off_the_wall_until = self.tick() + _OFF_THE_WALL_S

    def stamp(self) -> float:
        """The time for a reading that has none.

        A simulation needs the site's clock. A live plant gets the wall's: frames set the site's
        clock, so stamps that followed it would keep up any error in it for ever.
        """
        return self.now() if self.tick() < self._off_the_wall_until else self._wall()
