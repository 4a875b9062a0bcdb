"""Each unit's limits and prices, in the form in which rounding follows them."""

import numpy as np

from dispatch.evaluation.wear import starts_allowed
from dispatch.model.families.wear import held_until
from dispatch.model.formulation import Formulation, Rank, Unit
from dispatch.model.on_off import UnitLimits
from dispatch.model.program import Program
from dispatch.series import Array


def limits_of(m: Formulation, program: Program, unit: Unit) -> UnitLimits:
    period, wear = m.edges[-1] / len(m.periods), m.site.wear(unit.name)
    days, left = starts_allowed(m.problem, unit.name, unit.number)
    firsts = np.searchsorted(m.edges, days[:-1], side="right") - 1
    now = m.problem.state.running(unit.name)
    running, resting = (_cheapest(m, program, unit, on) for on in (True, False))
    both = np.isfinite(running) & np.isfinite(resting)
    prices = np.zeros(len(both))
    if both.any():
        extra = (running[both] - resting[both]) / np.array(m.seconds)[both]
        prices[both] = (extra - extra.mean()) / (np.abs(extra).mean() or 1.0)
    return UnitLimits(
        edges=[edge / period for edge in m.edges],
        wear=wear._replace(min_run=wear.min_run / period, min_rest=wear.min_rest / period),
        now=None if now is None else now >= unit.number,
        held_until=held_until(m, unit) / period,
        starts_left=dict(zip(firsts.tolist(), left.tolist(), strict=True)),
        can_run=np.isfinite(running).tolist(),
        can_rest=np.isfinite(resting).tolist(),
        prices=prices.tolist(),
    )


def _cheapest(m: Formulation, program: Program, unit: Unit, on: bool) -> Array:
    """The cost of each period in the cheapest mode that has a unit on, or off."""
    costs = program.objectives[Rank.COST]
    ledgers = [
        ledger
        for setting, ledger in m.settings[unit.asset].items()
        if (setting.running >= unit.place) == on
    ]
    shares = ([share for ledger in ledgers for share in ledger[t]] for t in m.periods)
    return np.array([costs[program.columns(each)].min(initial=np.inf) for each in shares])
