"""How a closed loop did, beside the site's own controls on the same demands."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace as with_changes
from typing import TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.evaluation.bill import bill
from dispatch.inputs.units import DAY
from dispatch.limits import bound_tolerance, flow_bounds, violations
from dispatch.plan import Costs, Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.series import Array
from dispatch.simulation import simulate
from dispatch.trace import Meter, Trace
from services.dispatcher.planning.review import BY_THE_DAY, with_baseline
from services.stored_water import Comparison, Spent, added_m3, price_per_m3

SWAMPED = "The water left in the tanks weighs too much in so short a run to state a saving."
Key = TypeVar("Key")


class Account(Struct):
    """One run. `cost` is its bill, less the worth of the water that it added to the tanks."""

    cost: float
    billed: Costs
    stored_m3: float
    violations: list[Violation]
    reserve_dips: list[Violation]  # reserves are there to take up errors of the forecast
    # On a site that rations, where a shortfall is meant and is no violation.
    shares_served: dict[str, float] = {}


class Verdict(Struct):
    dispatched: Account
    baseline: Account
    storage_price_per_m3: float

    @property
    def is_swamped(self) -> bool:
        return self._comparison().is_swamped

    @property
    def saving(self) -> float | None:
        return self._comparison().saving

    def _comparison(self) -> Comparison:
        both = self.dispatched, self.baseline
        return Comparison(*(Spent(a.billed.total, a.billed.total - a.cost) for a in both))


def judge(problem: Problem, trace: Trace, baseline: Trace | None = None) -> Verdict:
    """`problem` has the plant's first state, the true demands and the prices, and no targets.

    `baseline` is the run of the site's own controls, if that is not simply the problem's.
    """
    problem, own = with_baseline(problem)
    price = _storage_price(problem, own)
    return Verdict(
        _account(problem, trace, price), _account(problem, baseline or own, price), price
    )


def _storage_price(problem: Problem, own: Trace) -> float:
    """It is taken over a horizon at least, since in a few hours nothing may be drawn."""
    if problem.seconds < (horizon := round(problem.site.planning.horizon)):
        problem = with_changes(problem, seconds=horizon)
        own = simulate(problem, Schedule())
    costs, seconds = bill(problem, own), np.diff(own.times)
    drawn = sum(float(own.flows[Meter("source", name)] @ seconds) for name in problem.site.sources)
    return price_per_m3(costs.total - costs.demand_charge, drawn)


def _account(problem: Problem, trace: Trace, price: float) -> Account:
    billed, broken = bill(problem, trace), _broken(problem, trace)
    stored = added_m3(problem.site, trace.levels)
    meant = ("reserve", "demand") if problem.site.rations else ("reserve",)
    return Account(
        cost=billed.total - price * stored,
        billed=billed,
        stored_m3=stored,
        violations=[each for each in broken if each.limit not in meant],
        reserve_dips=[each for each in broken if each.limit == "reserve"],
        shares_served=_shares_served(trace) if problem.site.rations else {},
    )


def _broken(problem: Problem, trace: Trace) -> list[Violation]:
    """A daily limit counts only if a whole day breaks it."""
    missed = set()
    for bound in flow_bounds(problem, trace.volumes):
        if bound.limit in BY_THE_DAY:
            whole = np.diff(bound.edges) >= DAY
            if (bound.excess()[whole] > bound_tolerance(bound)).any():
                missed.add(bound[:2])
    return [
        each
        for each in violations(problem, trace)
        if each.limit not in BY_THE_DAY or (each.limit, each.asset) in missed
    ]


def _shares_served(trace: Trace) -> dict[str, float]:
    seconds, shares = np.diff(trace.times), {}
    for zone, short in trace.shortfall.items():
        served = float(trace.flows[Meter("zone", zone)] @ seconds)
        wanted = served + float(short @ seconds)
        shares[zone] = served / wanted if wanted > 0 else 1.0
    return shares


def joined(traces: Sequence[Trace]) -> Trace:
    """Stretches that follow each other, as one."""
    first = traces[0]
    offsets = [round((trace.start - first.start).total_seconds()) for trace in traces]
    switches: dict[str, list[Switch]] = {}
    for offset, trace in zip(offsets, traces, strict=True):
        for name, told in trace.schedule.switches.items():
            switches.setdefault(name, []).extend(replace(s, at_s=s.at_s + offset) for s in told)

    def series(
        of: Callable[[Trace], Mapping[Key, Array]], missing: float = 0.0, at_end: bool = False
    ) -> dict[Key, Array]:
        """Each stretch's last instant is the next one's first, so only the very last is kept."""
        sizes = [len(trace.times) - 1 for trace in traces]
        sizes[-1] += at_end
        parts = list(zip(map(of, traces), sizes, strict=True))
        return {
            key: np.concatenate([p[key][:n] if key in p else np.full(n, missing) for p, n in parts])
            for key in dict.fromkeys(key for part, _ in parts for key in part)
        }

    times = [offset + trace.times[1:] for offset, trace in zip(offsets, traces, strict=True)]
    unbalanced = series(lambda t: {} if t.unbalanced is None else {"": t.unbalanced})
    return Trace(
        start=first.start,
        times=np.concatenate([[0.0], *times]),
        levels=series(lambda t: t.levels, at_end=True),
        flows=series(lambda t: t.flows),
        power=series(lambda t: t.power),
        schedule=Schedule({name: tidy(told) for name, told in switches.items()}),
        shortfall=series(lambda t: t.shortfall),
        pressures=series(lambda t: t.pressures, missing=np.inf, at_end=True),
        dead_head=series(lambda t: t.dead_head),
        unbalanced=unbalanced.get(""),
    )
