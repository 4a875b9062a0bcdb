"""Scores a closed-loop run against local control, with the same demands and prices.

A run that ends with fuller tanks has paid for water that it has not supplied yet, so

    cost = bill − storage price × (final volume − initial volume)
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace as with_changes
from typing import TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.envelope import Envelope
from dispatch.evaluation.bill import bill
from dispatch.evaluation.findings import why_unsound
from dispatch.evaluation.limits import CHECKS, violations
from dispatch.forecast import Forecast
from dispatch.language import clauses, english
from dispatch.plan import Costs, Violation
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch, tidy
from dispatch.series import Array
from dispatch.simulation import simulate, with_baseline
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import Meter, Trace
from dispatch.units import DAY
from services.explain import stored_water
from services.explain.stored_water import UNSOUND_BASELINE, Comparison, RunCost

Key = TypeVar("Key")


class RunScore(Struct):
    """The result of one run. `cost` is its bill minus the value of the water that it stored."""

    cost: float
    billed: Costs
    stored_m3: float
    violations: list[Violation]
    reserve_dips: list[Violation]  # not violations: a reserve exists to absorb forecast errors
    # Only for a site that rations. Its shortfall is intended, and is not a violation.
    shares_served: dict[str, float] = {}
    unsound: str = ""  # why its simulation cannot be trusted
    # Broken limits that are not held against the dispatcher, and so are not among `violations`.
    excused: list[Violation] = []


class Scorecard(Struct):
    dispatched: RunScore
    baseline: RunScore
    storage_price_per_m3: float
    triggers: RunScore | None = None  # tuned trigger levels, with no dispatcher

    @property
    def withheld(self) -> str:
        """Why no saving is stated, or nothing if one is."""
        return self._comparison().withheld

    @property
    def saving(self) -> float | None:
        return self._comparison().saving

    def _comparison(self) -> Comparison:
        both, unsound = (self.dispatched, self.baseline), self.baseline.unsound
        flaw = unsound and f"{UNSOUND_BASELINE}: {unsound}"
        ours, theirs = (RunCost(a.billed.total, a.billed.total - a.cost) for a in both)
        return Comparison(ours, theirs, flaw)


def score_run(
    problem: Problem,
    trace: Trace,
    baseline: Trace | None = None,
    stated: Site | None = None,
    triggered: Trace | None = None,
) -> Scorecard:
    """Score `trace`, and the baseline under local control.

    `problem` has the initial state, the true demands and the prices, and no end targets. The
    baseline is simulated from it unless `baseline` is given. `stated` is the site that the
    dispatcher was given, if that is not the problem's. `triggered` is a
    run under trigger levels.
    """
    # The run is held to the limits that its plans were made for.
    problem, local = with_baseline(with_changes(problem, state=replace(problem.state, live=True)))
    if stated:
        problem = with_changes(problem, envelope=_with_permissions_of(stated, problem))
    price = _storage_price(problem, local)
    ours, theirs = (_score(problem, each, price) for each in (trace, baseline or local))
    return Scorecard(ours, theirs, price, _score(problem, triggered, price) if triggered else None)


def with_excuses(scorecard: Scorecard, is_stuck: Callable[[Violation], bool]) -> Scorecard:
    """Excuse each limit that a stuck pump breaks, or that local control breaks by as much."""
    ours, blamed, excused = scorecard.dispatched, [], []
    theirs = {(each.limit, each.asset): each.amount for each in scorecard.baseline.violations}
    for each in ours.violations:
        if is_stuck(each):
            excused.append(
                replace(each, message=english("{what}, as a pump is stuck on", what=each.message))
            )
        elif each.amount <= theirs.get((each.limit, each.asset), 0.0):
            excused.append(
                replace(
                    each, message=clauses(each.message, english("local control does no better"))
                )
            )
        else:
            blamed.append(each)
    return replace(scorecard, dispatched=replace(ours, violations=blamed, excused=excused))


def _with_permissions_of(stated: Site, problem: Problem) -> Envelope:
    """A link or a source that local control uses in the site's model may be used in truth too."""
    start = replace(State.initial(stated, problem.state.time), live=True)
    given, true = (
        with_baseline(Problem(stated, start, Forecast(), DAY))[0].envelope,
        problem.envelope,
    )
    return with_changes(
        true,
        settings={name: each + given.settings[name] for name, each in true.settings.items()},
        emergency=[meter for meter in true.emergency if meter in given.emergency],
    )


def _storage_price(problem: Problem, local: Trace) -> float:
    """Local control's mean cost per m³ drawn from the sources.

    It is taken over at least one horizon, because a few hours may draw nothing.
    """
    if problem.seconds < (horizon := round(problem.site.planning.horizon)):
        problem = with_changes(problem, seconds=horizon)
        local = simulate(problem, Schedule())
    costs = bill(problem, local)
    drawn = sum(local.total(local.flows[Meter("source", name)]) for name in problem.site.sources)
    return stored_water.price_per_m3(costs.total - costs.demand_charge, drawn)


def _score(problem: Problem, trace: Trace, price: float) -> RunScore:
    billed, broken = bill(problem, trace), _violations(problem, trace)
    stored = stored_water.added_m3(problem.site, trace.levels)
    intended = ("reserve", "demand") if problem.site.rations else ("reserve",)
    return RunScore(
        cost=billed.total - price * (stored + trace.total(trace.lost)),
        billed=billed,
        stored_m3=stored,
        violations=[each for each in broken if each.limit not in intended],
        reserve_dips=[each for each in broken if each.limit == "reserve"],
        unsound=why_unsound(problem, trace),
        shares_served=_shares_served(trace) if problem.site.rations else {},
    )


def _violations(problem: Problem, trace: Trace) -> list[Violation]:
    """A daily limit counts only if a whole day breaks it."""
    unproven = set()
    for kind in (each for each in CHECKS if each.daily):
        for bound in kind.bounds(problem, trace):
            if not (bound.excess()[np.diff(bound.edges) >= DAY] > bound.tolerance).any():
                unproven.add((kind.name, bound.asset))
    return [each for each in violations(problem, trace) if (each.limit, each.asset) not in unproven]


def _shares_served(trace: Trace) -> dict[str, float]:
    shares = {}
    for zone, short in trace.shortfall.items():
        served = trace.total(trace.flows[Meter("zone", zone)])
        wanted = served + trace.total(short)
        shares[zone] = served / wanted if wanted > 0 else 1.0
    return shares


def join_traces(traces: Sequence[Trace]) -> Trace:
    """Join consecutive traces into one."""
    first = traces[0]
    offsets = [round((trace.start - first.start).total_seconds()) for trace in traces]
    switches: dict[str, list[Switch]] = {}
    for offset, trace in zip(offsets, traces, strict=True):
        for name, orders in trace.schedule.switches.items():
            switches.setdefault(name, []).extend(replace(s, at_s=s.at_s + offset) for s in orders)

    def series(
        of: Callable[[Trace], Mapping[Key, Array]], at_end: bool = False
    ) -> dict[Key, Array]:
        """Each trace's last instant is the next one's first, so it is kept only once."""
        sizes = [len(trace.times) - 1 for trace in traces]
        sizes[-1] += at_end
        parts = list(zip(map(of, traces), sizes, strict=True))
        return {
            key: np.concatenate([p[key][:n] if key in p else np.zeros(n) for p, n in parts])
            for key in dict.fromkeys(key for part, _ in parts for key in part)
        }

    def rows(of: Callable[[Trace], Array | None], at_end: bool = False) -> Array | None:
        return series(lambda t: {} if (each := of(t)) is None else {"": each}, at_end).get("")

    times = [offset + trace.times[1:] for offset, trace in zip(offsets, traces, strict=True)]
    return Trace(
        start=first.start,
        times=np.concatenate([[0.0], *times]),
        levels=series(lambda t: t.levels, at_end=True),
        flows=series(lambda t: t.flows),
        power=series(lambda t: t.power),
        schedule=Schedule({name: tidy(orders) for name, orders in switches.items()}),
        shortfall=series(lambda t: t.shortfall),
        dead_head=series(lambda t: t.dead_head),
        no_head=series(lambda t: t.no_head),
        pressures=rows(lambda t: t.pressures, at_end=True),
        demands=rows(lambda t: t.demands),
        deficits=rows(lambda t: t.deficits),
        unbalanced=rows(lambda t: t.unbalanced),
        imbalance=series(lambda t: t.imbalance),
    )
