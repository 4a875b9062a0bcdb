"""A charge on raising the month's highest power. A mode counts in full however briefly it runs."""

from itertools import pairwise

import numpy as np

from dispatch.clock import month_edges
from dispatch.evaluation.bill import peak_so_far
from dispatch.model.families.modes import highest_used
from dispatch.model.formulation import Formulation, Rank, Term
from dispatch.model.network import Effect
from dispatch.series import Array

KW = 1e3  # in watts, the peak would dwarf every other variable


def add(m: Formulation) -> None:
    months = month_edges(m.site, m.problem.state.time, m.problem.seconds).tolist()
    for name, tariff in m.site.tariffs.items():
        if not tariff.demand_charge:
            continue
        highest = _highest_power(m, name)
        for begins, ends in pairwise(months):
            already = 0.0 if begins else peak_so_far(m.problem, name) / KW
            raised = m.variable("peak_raised", (name, round(begins)))
            m.minimise(Rank.COST, tariff.demand_charge * KW * raised)
            for t in m.overlap(begins, ends).nonzero()[0].tolist():
                m.require("peak", (name, round(begins), t), highest[t] <= already + raised)


def _highest_power(m: Formulation, tariff: str) -> list[Term]:
    """In each period, as if every group drew its most at the same moment."""
    highest: list[Term] = _power(m, tariff, m.network.background).tolist()
    for group in m.network.groups:
        powers = [_power(m, tariff, mode.effect).tolist() for mode in group.modes]
        for t in m.periods:
            highest[t] += highest_used(m, "power", tariff, group, t, [each[t] for each in powers])
    return highest


def _power(m: Formulation, tariff: str, effect: Effect) -> Array:
    drawn = (power for pump, power in effect.power.items() if m.site.tariff_of(pump) == tariff)
    return sum(drawn, np.zeros(len(m.periods))) / KW
