"""Trigger levels: local control that starts and stops a link by tanks' levels and the clock."""

from collections.abc import Iterable
from typing import Self

from pydantic import Field

from dispatch.site import quantities
from dispatch.site.quantities import Section


class Levels(Section):
    """Between the two levels, a link stays as it is."""

    on_below: quantities.Length
    """The level at which it starts or opens."""
    off_above: quantities.Length
    """The level at which it stops or shuts."""


class TriggerPeriod(Levels):
    """Levels that hold every day, from a time until the next period begins."""

    start: quantities.ClockTime = Field(alias="from")
    """The local time of day at which it begins."""


class Triggers(Section):
    """The trigger levels of one pump or switched link."""

    tank: str
    """The tank whose level it watches."""
    periods: list[TriggerPeriod] = Field(min_length=1, max_length=48)
    """Its levels by the time of day."""
    low_levels: dict[str, Levels] = {}
    """On an .inp file, other tanks that start it at any hour. It stops only if all tanks agree."""

    @classmethod
    def of(
        cls,
        tank: str,
        periods: Iterable[tuple[int, float, float]],
        low_levels: Iterable[tuple[str, float, float]] = (),
    ) -> Self:
        """From each period's start, or each other tank, with its two levels in SI."""
        made = [
            TriggerPeriod.model_construct(start=start, on_below=on, off_above=off)
            for start, on, off in periods
        ]
        others = {
            n: Levels.model_construct(on_below=on, off_above=off) for n, on, off in low_levels
        }
        return cls.model_construct(tank=tank, periods=made, low_levels=others)

    def spans(self) -> list[tuple[TriggerPeriod, int]]:
        """Each period in the order of the day, and the time of day at which it ends."""
        periods = sorted(self.periods, key=lambda period: period.start)
        return [(period, periods[(n + 1) % len(periods)].start) for n, period in enumerate(periods)]

    def at(self, clock_s: float) -> TriggerPeriod:
        """The period in force so many seconds after midnight."""
        return max(self.periods, key=lambda period: (period.start <= clock_s, period.start))

    def watched(self, period: TriggerPeriod) -> dict[str, Levels]:
        """The levels of each tank in a period."""
        return {self.tank: period, **self.low_levels}
