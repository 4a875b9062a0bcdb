"""Most starts in a day, and least run and rest, carried over from what a pump has really done."""

from collections.abc import Iterator
from itertools import pairwise

from dispatch.evaluation.wear import past_flips, starts_allowed
from dispatch.model.formulation import Elastic, Formulation, Rank, Unit, total


def add(m: Formulation) -> None:
    for unit in m.units:
        wear = m.site.wear(unit.name)
        if wear.max_starts is not None:
            _most_starts(m, unit)
        for running, least in ((True, wear.min_run), (False, wear.min_rest)):
            if least:
                limit = "min_run" if running else "min_rest"
                elastic = Elastic(limit, unit.name, Rank.EQUIPMENT, least, "s")
                _least_spell(m, unit, running, elastic)
                _spell_under_way(m, unit, running, elastic)


def held_until(m: Formulation, unit: Unit) -> float:
    """When the run or rest that a pump is in may end. An outage or a forced run ends it."""
    wear = m.site.wear(unit.name)
    for flip in past_flips(m.problem, unit.name, unit.number)[-1:]:
        if not flip.on:
            seconds, running = m.problem.forced(unit.name)
            return 0.0 if seconds and running >= unit.number else flip.at_s + wear.min_rest
        return min(
            [flip.at_s + wear.min_run, *(m.edges[t] for t in m.periods if not unit.can_run[t])]
        )
    return 0.0


def _most_starts(m: Formulation, unit: Unit) -> None:
    days, left = starts_allowed(m.problem, unit.name, unit.number)
    elastic = Elastic("max_starts", unit.name, Rank.EQUIPMENT, 1.0, "starts")
    for (begins, ends), most in zip(pairwise(days), left.tolist(), strict=True):
        inside = m.overlap(begins, ends).nonzero()[0]
        starts = total(unit.starts[t] for t in inside)
        m.keep(elastic, begins, starts, high=most, key=(unit.number,))
        if len(left) > 1 and len(inside):
            # A start on the stroke of midnight would count for the next day.
            t = int(inside[-1])
            in_time = m.seconds[t] * unit.share[t] >= unit.starts[t]
            m.require("start_within_day", (unit.name, unit.number, round(begins)), in_time)


def _least_spell(m: Formulation, unit: Unit, running: bool, elastic: Elastic) -> None:
    """A spell that begins in one period and is over by the end of another has lasted."""
    least, on = elastic.size, unit.on
    for t in m.periods:
        begun = unit.starts[t] if running else unit.starts[t] + on[t] - on[t + 1]
        lasted = m.seconds[t] * (unit.share[t] if running else 1 - unit.share[t])
        for j in _within_reach(m, unit, t, least):
            lasted = lasted + m.seconds[j] * (unit.share[j] if running else 1 - unit.share[j])
            goes_on = on[j + 1] if running else 1 - on[j + 1]
            m.keep(elastic, m.edges[j], lasted - least * (begun - goes_on), 0, key=(unit.number, t))


def _within_reach(m: Formulation, unit: Unit, t: int, least: float) -> Iterator[int]:
    """The periods in which a spell begun in `t` could end too soon, round a day that repeats."""
    repeats = unit.on[0] is unit.on[-1]
    passed = 0.0
    for j in [*m.periods[t + 1 :], *(m.periods[:t] if repeats else ())]:
        if passed >= least:
            return
        yield j
        passed += m.seconds[j]


def _spell_under_way(m: Formulation, unit: Unit, running: bool, elastic: Elastic) -> None:
    now, until = m.problem.state.running(unit.name), held_until(m, unit)
    if now is None or (now >= unit.number) != running or until <= 0:
        return
    for t, held in enumerate(m.overlap(0, until).tolist()):
        if held:
            spent = m.seconds[t] * (unit.share[t] if running else 1 - unit.share[t])
            m.keep(elastic, m.edges[t], spent, held, key=(unit.number, "under way"))
        if held and m.edges[t + 1] < until:
            still = unit.on[t + 1] if running else 1 - unit.on[t + 1]
            m.keep(elastic, m.edges[t], held * still, held, key=(unit.number, "at edge"))
