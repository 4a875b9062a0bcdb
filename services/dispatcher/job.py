"""A plan that a site is waiting for, with all that is known when it is asked for."""

from dataclasses import dataclass, field
from math import inf

from dispatch.plan import Event, Plan, Violation
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.commands import Price
from services.dispatcher.controller_state import Fault, Proposal, Rejection
from services.dispatcher.overrides import Override, Reserve
from telemetry.estimates import availability, out_of_service
from telemetry.events import Effect, effect_of
from telemetry.twin import Twin

CAUSES_TOLD = 4


@dataclass(frozen=True)
class Job:
    """A plan to be reviewed or made. With blind tanks, it can only be a fallback."""

    site: Site
    state: State
    events: list[Event]
    running: Plan | None = None
    unobservable: list[str] = field(default_factory=list)
    requested: int = 0
    twin: Twin | None = None
    prices: list[Price] = field(default_factory=list)
    faults: dict[str, Fault] = field(default_factory=dict)
    non_compliant: list[str] = field(default_factory=list)
    solved_at: float = 0.0
    refill_by: float = 0.0
    in_haste: bool = False
    mode: Mode = "advisory"
    problem_version: int = 0
    overrides: list[Override] = field(default_factory=list)
    reserves: list[Reserve] = field(default_factory=list)
    accepted_violations: list[Violation] = field(default_factory=list)
    proposal: Proposal | None = None
    rejection: Rejection | None = None
    demand_factor: float = 1.0

    @property
    def effect(self) -> Effect:
        return effect_of(*self.events)

    @property
    def cause(self) -> str:
        told = [each.message for each in self.events[:CAUSES_TOLD]]
        more = len(self.events) - len(told)
        return "; ".join(told) + (f"; and {more} more" if more else "")

    @property
    def all_faults(self) -> dict[str, Fault]:
        """Those that orders showed, and those that telemetry tells."""
        if self.twin is None:
            return self.faults
        now = self.state.time.timestamp()
        left = dict.fromkeys(out_of_service(self.site, self.twin, now), 0.0)
        left |= availability(self.site, self.twin, now)
        told = {name: Fault(now, now, True, each) for name, each in left.items()}
        return told | {n: each for n, each in self.faults.items() if each.left < left.get(n, inf)}

    @property
    def workable_overrides(self) -> list[Override]:
        """A pump that has failed is still told to run, but no plan may count on it."""
        faults = self.all_faults if self.overrides else {}
        return [
            o for o in self.overrides if o.asset not in faults or o.least <= faults[o.asset].left
        ]
