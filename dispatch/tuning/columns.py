"""How far each column of a step may go, and what going there costs."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dispatch.audit.wear import planned_flips, starts_allowed
from dispatch.series import Array, Steps
from dispatch.tuning.sensitivity import Sensitivity
from dispatch.tuning.trust_region import TrustRegion

# A step stops at a change of price that is this share of the prices' range, to land on it exactly.
PRICE_EDGE = 0.1


class StepColumns(NamedTuple):
    """For each column, the cost of a unit more and of a unit less, and its bounds."""

    more: Array
    less: Array
    low: Array
    high: Array


def step_columns(linear: Sensitivity, trust: TrustRegion, rng: Generator) -> StepColumns:
    ahead, behind = _room(linear, trust)
    after, before = _costs(linear, ahead, behind)
    more, less, low, high = found = StepColumns(after, -before, -behind, ahead)

    # On the wrong side of a price edge both directions seem to gain, but only one can be taken.
    concave = (more + less)[: len(linear.switches)] < -1e-9 * linear.scorer.cost_per_s
    for column in np.flatnonzero(concave):
        (low if rng.random() < 0.5 else high)[column] = 0.0

    # A pulse's column is its length, whichever way it grows.
    first = linear.pulse_columns.start
    back = [first + n for n, pulse in enumerate(linear.pulses) if not pulse.forwards]
    more[back], high[back], low[back] = before[back], behind[back], 0.0

    refusals, areas = linear.refusal_columns, linear.scorer.bands.areas
    more[refusals] = before[refusals] + linear.dead_head_cost
    if any(idle.any() for idle in linear.trial.trace.dead_head.values()):
        less[refusals] -= linear.dead_head_cost
    low[refusals] = [-each.volume for each in linear.refusals]
    high[refusals] = [each.volume + 0.5 * areas[each.tank] for each in linear.refusals]

    low[linear.unreliable] = high[linear.unreliable] = 0.0
    return found


def _room(linear: Sensitivity, trust: TrustRegion) -> tuple[Array, Array]:
    """The seconds that each column may reach ahead of its knot, and behind it."""
    problem, times = linear.scorer.problem, linear.times[linear.column_knots]
    ahead, behind = np.zeros((2, len(times)))
    ahead[: len(linear.switches)] = behind[: len(linear.switches)] = trust.radii(linear)
    for column, pulse in enumerate(linear.pulses, linear.pulse_columns.start):
        length = min(max(trust.radius, 1.5 * pulse.shortest), pulse.longest)
        (ahead if pulse.forwards else behind)[column] = length
    edges = np.array([0.0, *problem.price_changes(PRICE_EDGE), problem.seconds])
    following = edges[np.searchsorted(edges, times, "right").clip(max=len(edges) - 1)]
    preceding = edges[(np.searchsorted(edges, times) - 1).clip(min=0)]
    ahead, behind = np.minimum(ahead, following - times), np.minimum(behind, times - preceding)
    _keep_to_calendar(linear, ahead, behind)
    return ahead, behind


def _costs(linear: Sensitivity, ahead: Array, behind: Array) -> tuple[Array, Array]:
    """Each column's cost at the prices ahead of its knot, and at those behind."""
    problem = linear.scorer.problem
    now = problem.state.time.timestamp() + linear.times[linear.column_knots]
    after, before = linear.cost.copy(), linear.cost.copy()
    for tariff, price in problem.prices.items():
        power = linear.power @ linear.scorer.on_tariff[tariff]
        after += power * _mean(price, now, now + np.maximum(ahead, 1.0))
        before += power * _mean(price, now - np.maximum(behind, 1.0), now)
    return after, before


def _keep_to_calendar(linear: Sensitivity, ahead: Array, behind: Array) -> None:
    """No switch moves into an outage or a forced run, and no start to a day that has none left."""
    problem = linear.scorer.problem
    outages, spent = [], []
    for name, switches in linear.trial.schedule.switches.items():
        forced = [(0.0, float(problem.forced(name)[0]))] * (name in problem.state.forced)
        outages.append([span[:2] for span in problem.outages(name)] + forced)
        days, left = starts_allowed(problem, name)
        starts = [flip.at_s for flip in planned_flips(problem, name, switches) if flip.on]
        full = np.flatnonzero(np.histogram(starts, days)[0] >= left) if len(left) > 1 else ()
        spent.append([(days[day] - 1, days[day + 1]) for day in full])
    for column, k in enumerate(linear.switches):
        at_s, _, after, asset, _ = linear.knots[k]
        assert asset is not None
        for begins, ends in outages[asset] + (spent[asset] if after[asset].running else []):
            if begins >= at_s:
                ahead[column] = min(ahead[column], begins - at_s)
            elif ends <= at_s:
                behind[column] = min(behind[column], at_s - ends)


def _mean(price: Steps, begins: Array, ends: Array) -> Array:
    edges = np.union1d(begins, ends)
    paid = np.append(0.0, np.cumsum(price.means(edges) * np.diff(edges)))
    return np.asarray(
        (np.interp(ends, edges, paid) - np.interp(begins, edges, paid)) / (ends - begins)
    )
