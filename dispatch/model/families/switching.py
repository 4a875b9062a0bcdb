"""Whether each pump runs at each edge. It switches at most once in a period, at any second."""

import numpy as np

from dispatch.model.families.modes import pumps_of
from dispatch.model.formulation import Formulation, Term, Unit, total


def add(m: Formulation) -> None:
    for asset, settings in m.settings.items():
        below = None
        for place in range(1, max(setting.running for setting in settings) + 1):
            unit = _unit(m, asset, place)
            m.units.append(unit)
            _one_switch(m, unit)
            if below:
                for t in range(1, len(m.edges)):
                    m.require("in_turn", (asset, place, t), unit.on[t] <= below.on[t])
            below = unit


def _unit(m: Formulation, asset: str, place: int) -> Unit:
    name, number = (
        (pumps_of(m, asset)[place - 1], 1) if asset in m.network.like_pumps else (asset, place)
    )
    on = [m.binary("on", (asset, place, t + 1)) for t in m.periods]
    now = m.problem.state.running(name)
    first = on[-1]  # with no history the day repeats
    if now is not None:
        first = m.variable("on", (asset, place, 0), float(now >= number), float(now >= number))
    ledgers = [each for setting, each in m.settings[asset].items() if setting.running >= place]
    shares = [[term for ledger in ledgers for term in ledger[t]] for t in m.periods]
    return Unit(
        asset,
        place,
        name,
        number,
        on=[first, *on],
        starts=[m.variable("start", (asset, place, t), high=1.0) for t in m.periods],
        share=[_as_one(m, (asset, place, t), terms) for t, terms in enumerate(shares)],
        can_run=np.array([bool(terms) for terms in shares]),
    )


def _as_one(m: Formulation, key: tuple[str, int, int], shares: list[Term]) -> Term:
    """One variable for a sum that many rows need."""
    if len(shares) == 1:
        return shares[0]
    share = m.variable("on_share", key, high=1.0 if shares else 0.0)
    if shares:
        m.require("on_share_of_modes", key, (0.0, total([*shares, -share]), 0.0))
    return share


def _one_switch(m: Formulation, unit: Unit) -> None:
    """These rows are the convex hull of off, on, start and stop, so the LP too counts starts."""
    for t, (start, share) in enumerate(zip(unit.starts, unit.share, strict=True)):
        key, before, after = (unit.asset, unit.place, t), unit.on[t], unit.on[t + 1]
        m.require("start_counted", key, after <= before + start)
        m.require("start_from_off", key, before + start <= 1)
        m.require("start_to_on", key, start <= after)
        m.require("runs_only_if_on", key, share <= before + start)
        m.require("rests_only_if_off", key, after <= share + start)
