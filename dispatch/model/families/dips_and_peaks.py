"""A tank fed by one station goes on falling until it starts, and was higher when it stopped.

The edges alone would miss that dip and that peak. For other tanks the search finds them by replay.
"""

import numpy as np

from dispatch.model.families.margins import working_volumes
from dispatch.model.formulation import Formulation, Unit
from dispatch.simulation.mass_balance.layout import Layout

SAMPLES = 12  # of the demand in each period, to find its lowest rate


def add(m: Formulation) -> None:
    if m.site.network:
        return
    layout = Layout(m.site)
    feeds = [route.destination for route in layout.transfers]
    for unit in m.units:
        tank = layout.routes[unit.asset].destination
        if unit.place == 1 and tank in m.site.tanks and feeds.count(tank) == 1:
            zones = [zone for zone, route in layout.supplies.items() if route.origin == tank]
            _hold(m, tank, unit, _least_drawn(m, zones))


def _hold(m: Formulation, tank: str, unit: Unit, drawn: list[float]) -> None:
    """These give way with the tank's margin."""
    volume, slack = m.volume[tank], m.pyomo.margin_slack
    low, high = working_volumes(m.problem, tank)
    for t in m.periods:
        waits = unit.starts[t] - unit.share[t]
        rests = waits + unit.on[t] - unit.on[t + 1]
        begins, ends = round(m.edges[max(t, 1)]), round(m.edges[t + 1])
        # A tank that is found outside its band is only kept from going further.
        least, most = (low, high) if t else (min(low, volume[0].ub), max(high, volume[0].lb))
        dip = volume[t] - drawn[t] * waits + slack[tank, begins, "under"]
        m.require("dip_before_start", (tank, t), dip >= least)
        if t < m.periods[-1]:  # the last edge may stand higher, for a target's sake
            peak = volume[t + 1] + drawn[t] * rests - slack[tank, ends, "over"]
            m.require("peak_at_stop", (tank, t), peak <= most)


def _least_drawn(m: Formulation, zones: list[str]) -> list[float]:
    """What the zones would take in each period at their lowest rate in it."""
    problem, start = m.problem, m.problem.state.time
    cuts = np.interp(
        np.arange(SAMPLES * len(m.periods) + 1) / SAMPLES, range(len(m.edges)), m.edges
    )
    demands = (problem.forecast.demand(m.site, zone, start, problem.seconds) for zone in zones)
    rates = sum((problem.means(demand, cuts) for demand in demands), np.zeros(len(cuts) - 1))
    return list((rates.reshape(-1, SAMPLES).min(axis=1) * m.seconds).tolist())
