"""The modes of each group of pumps share every period among them."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.model.formulation import Formulation, Term, total
from dispatch.model.network import Group, Mode


def add(m: Formulation) -> None:
    for group in m.network.groups:
        shares = m.shares[group.name] = []
        for k, (mode, allowed) in enumerate(zip(group.modes, _allowed(m, group), strict=True)):
            share = [
                m.variable("share", (group.name, k, t), high=1.0) if allowed[t] else None
                for t in m.periods
            ]
            shares.append(share)
            m.apply(mode.effect, share)
            _note_settings(m, mode, share)
        for t in m.periods:
            whole = total(share[t] for share in shares if share[t] is not None)
            m.require("whole_period", (group.name, t), whole == 1)


def pumps_of(m: Formulation, asset: str) -> list[str]:
    """Like pumps in the order in which they run: those forced on, in service, running now first."""
    problem = m.problem
    return sorted(
        m.network.like_pumps.get(asset, [asset]),
        key=lambda pump: (
            -problem.forced(pump)[0],
            bool(problem.outages(pump)),
            not problem.state.running(pump),
        ),
    )


def highest_used(
    m: Formulation, what: str, where: str, group: Group, t: int, values: list[float]
) -> Term:
    """The highest of the modes' values that is in force at any moment of a period."""
    modes = zip(values, m.shares[group.name], strict=True)
    shares = [(value, share[t]) for value, share in modes if share[t] is not None]
    steps = sorted({value for value, _ in shares})
    highest = steps[0]
    for k, (below, step) in enumerate(pairwise(steps)):
        key, share = (where, group.name, t, k), total(s for value, s in shares if value >= step)
        reached = m.choice(f"{what}_reached", key, share)
        m.require(f"{what}_counted", key, share <= reached)
        highest = highest + (step - below) * reached
    return highest


def _allowed(m: Formulation, group: Group) -> NDArray[np.bool_]:
    """By mode and period. Where nothing is allowed, the mode that runs least is."""
    allowed = np.array([mode.allowed for mode in group.modes])
    for asset in group.modes[0].settings:
        running = np.array([mode.settings[asset].running for mode in group.modes])
        most = _in_service(m, asset)
        allowed &= running[:, None] <= most
        allowed &= running[:, None] >= np.minimum(_forced_on(m, asset), most)
    idlest = np.argmin([sum(s.running for s in mode.settings.values()) for mode in group.modes])
    allowed[idlest] |= ~allowed.any(axis=0)
    return allowed


def _in_service(m: Formulation, asset: str) -> NDArray[np.int_]:
    """How many of an asset's units may run in each period."""
    count = m.site.pumps[asset].count if asset in m.site.pumps else 1
    most = np.full(len(m.periods), max(count, len(m.network.like_pumps.get(asset, ()))))
    for before, pump in enumerate(pumps_of(m, asset)):
        for begins, ends, out in m.problem.outages(pump):
            left = before + max(count - (out or count), 0)
            most = np.where(m.overlap(begins, ends) > 0, np.minimum(most, left), most)
    return most


def _forced_on(m: Formulation, asset: str) -> NDArray[np.int_]:
    """How many of an asset's units must run in each period."""
    least = np.zeros(len(m.periods), dtype=int)
    for pump in pumps_of(m, asset):
        seconds, running = m.problem.forced(pump)
        least += running * (m.overlap(0, seconds) > 0)
    return least


def _note_settings(m: Formulation, mode: Mode, share: list[Term]) -> None:
    for asset, setting in mode.settings.items():
        ledger = m.settings.setdefault(asset, {}).setdefault(setting, [[] for _ in m.periods])
        for terms, term in zip(ledger, share, strict=True):
            if term is not None:
                terms.append(term)
