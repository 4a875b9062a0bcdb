"""What a search hands to the planner."""

from dataclasses import dataclass, field

from dispatch.plan import Ration
from dispatch.problem import Problem
from dispatch.trace import Trace


@dataclass(frozen=True)
class SearchResult:
    """The replay of the best schedule found, and that of local control."""

    problem: Problem  # with whatever the search settled: targets, pressures, starting levels
    trace: Trace
    baseline: Trace
    gap: float | None = None
    notes: list[str] = field(default_factory=list)
    rations: dict[str, Ration] = field(default_factory=dict)
    start_costs: dict[str, float] = field(default_factory=dict)
    least_s: float = 0.0  # about the shortest time in which such a search can be of use
