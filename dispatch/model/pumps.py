"""The constraint families of pumps and switched links: modes, switching, and wear limits.

This is a unit commitment formulation in which a pump may switch at any second of a period. In the
equations, for one pump: b[t] says whether it runs at edge t, s[t] whether it starts in period t,
and u[t] for which share of that period it runs. Δ[t] is the length of the period.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dispatch.evaluation.wear import past_transitions, starts_allowed
from dispatch.model.formulation import Formulation, Index, SoftConstraint, Term, Unit, total
from dispatch.model.network import Group


def define_modes(m: Formulation) -> None:
    """The modes of a group share each period. Flows and power are linear in the shares x.

    Σₖ x[k, t] = 1,   flow[t] = Σₖ flow[k, t] · x[k, t],   power[t] = Σₖ power[k, t] · x[k, t]

    A mode has no variable in a period in which an outage or a forced run excludes it.
    """
    for group in m.network.groups:
        shares = m.shares[group.name] = []
        for k, (mode, allowed) in enumerate(zip(group.modes, _allowed(m, group), strict=True)):
            share = [
                m.variable("share", high=1.0, group=group.name, mode=k, period=t) if ok else None
                for t, ok in enumerate(allowed)
            ]
            shares.append(share)
            m.apply(mode.effect, share)
            for asset, setting in mode.settings.items():
                in_setting = m.settings.setdefault(asset, {}).setdefault(setting, m.no_terms())
                for t in allowed.nonzero()[0]:
                    in_setting[t].append(share[t])
        for t in m.periods:
            whole = total(share[t] for share in shares if share[t] is not None)
            m.require("whole_period", whole == 1, group=group.name, period=t)


def highest_used(
    m: Formulation, name: str, group: Group, t: int, values: list[float], index: Index
) -> Term:
    """The highest of `values`, one for each mode, among the modes used at any time in a period.

    Each step between two values has a binary, with Σ shares of the modes above the step ≤ binary.
    """
    modes = zip(values, m.shares[group.name], strict=True)
    shares = [(value, share[t]) for value, share in modes if share[t] is not None]
    steps = sorted({value for value, _ in shares})
    highest = steps[0]
    for k, (below, step) in enumerate(pairwise(steps)):
        at = index | {"group": group.name, "period": t, "step": k}
        share = total(each for value, each in shares if value >= step)
        reached = m.choice(f"{name}_reached", share, **at)
        m.require(f"{name}_counted", share <= reached, **at)
        highest = highest + (step - below) * reached
    return highest


def _allowed(m: Formulation, group: Group) -> NDArray[np.bool_]:
    """By mode and period. Where no mode is allowed, the one with the fewest pumps is."""
    allowed = np.array([mode.allowed for mode in group.modes])
    for asset in group.modes[0].settings:
        running = np.array([mode.settings[asset].running for mode in group.modes])
        most = _in_service(m, asset)
        allowed &= running[:, None] <= most
        allowed &= running[:, None] >= np.minimum(_forced_on(m, asset), most)
    fewest = np.argmin([sum(s.running for s in mode.settings.values()) for mode in group.modes])
    allowed[fewest] |= ~allowed.any(axis=0)
    return allowed


def _in_service(m: Formulation, asset: str) -> NDArray[np.int_]:
    """How many of a station's pumps may run in each period."""
    count = m.site.pumps[asset].count if asset in m.site.pumps else 1
    most = np.full(len(m.periods), max(count, len(m.network.identical_pumps.get(asset, ()))))
    for before, pump in enumerate(_start_order(m, asset)):
        for begins, ends, out in m.problem.outages(pump):
            left = before + max(count - (out or count), 0)
            most = np.where(m.overlap(begins, ends) > 0, np.minimum(most, left), most)
    return most


def _forced_on(m: Formulation, asset: str) -> NDArray[np.int_]:
    """How many of a station's pumps must run in each period."""
    least = np.zeros(len(m.periods), dtype=int)
    for pump in _start_order(m, asset):
        seconds, running = m.problem.forced(pump)
        least += running * (m.overlap(0, seconds) > 0)
    return least


def _start_order(m: Formulation, asset: str) -> list[str]:
    """Identical pumps start in this order: forced on, then in service, then running now."""
    forced, outages, running = m.problem.forced, m.problem.outages, m.problem.state.running
    pumps = m.network.identical_pumps.get(asset, [asset])
    return sorted(pumps, key=lambda p: (-forced(p)[0], bool(outages(p)), not running(p)))


def define_switching(m: Formulation) -> None:
    """Each pump switches at most once in a period, and runs only if the pump before it runs.

    b[t + 1] − b[t] ≤ s[t] ≤ min(b[t + 1], 1 − b[t]),   b[t + 1] − s[t] ≤ u[t] ≤ b[t] + s[t]

    These rows are the convex hull of off, on, start and stop, so the LP relaxation counts starts.
    """
    for asset, settings in m.settings.items():
        for place in range(1, max(setting.running for setting in settings) + 1):
            unit = _unit(m, asset, place)
            for t, (start, share) in enumerate(zip(unit.starts, unit.share, strict=True)):
                at: Index = {"station": asset, "unit": place, "period": t}
                before, after = unit.on[t], unit.on[t + 1]
                m.require("start_counted", after <= before + start, **at)
                m.require("start_from_off", before + start <= 1, **at)
                m.require("start_to_on", start <= after, **at)
                m.require("runs_only_if_on", share <= before + start, **at)
                m.require("idle_only_if_off", after <= share + start, **at)
                if place > 1:
                    m.require("start_order", after <= m.units[-1].on[t + 1], **at)
            m.units.append(unit)


def _unit(m: Formulation, asset: str, place: int) -> Unit:
    """The variables of the pump that runs when at least `place` pumps of a station run."""
    is_counted = asset in m.network.identical_pumps
    name, number = (_start_order(m, asset)[place - 1], 1) if is_counted else (asset, place)
    at: Index = {"station": asset, "unit": place}
    on = [m.binary("on", **at, edge=t + 1) for t in m.periods]
    if (now := m.problem.state.running(name)) is None:
        first = on[-1]  # with no history, the schedule is cyclic
    else:
        first = m.variable("on", float(now >= number), float(now >= number), **at, edge=0)
    starts = [m.variable("start", high=1.0, **at, period=t) for t in m.periods]
    settings = [each for setting, each in m.settings[asset].items() if setting.running >= place]
    shares = [[term for each in settings for term in each[t]] for t in m.periods]
    share = [_summed(m, terms, at | {"period": t}) for t, terms in enumerate(shares)]
    can_run = np.array([bool(terms) for terms in shares])
    return Unit(asset, place, name, number, [first, *on], starts, share, can_run)


def _summed(m: Formulation, shares: list[Term], index: Index) -> Term:
    """One variable for a sum of shares, which keeps the many rows that use it short."""
    if len(shares) == 1:
        return shares[0]
    share = m.variable("on_share", high=1.0 if shares else 0.0, **index)
    if shares:
        m.require("on_share_of_modes", (0.0, total([*shares, -share]), 0.0), **index)
    return share


def define_switch_step(m: Formulation) -> None:
    """With a switch step, a pump switches only as a period begins, and only on the clock's steps.

    u[t] = b[t + 1],   and b[t + 1] = b[t] where edge t is not a step

    A binary for each speed keeps a station at one speed through a period.
    """
    for unit in m.units if m.problem.switch_times is not None else ():
        soft = SoftConstraint("switch_step", unit.name, 1.0, "")
        for t, may in enumerate(may_switch(m, unit)):
            at: Index = {"at_s": m.edges[t], "low": 0.0, "high": 0.0, "unit": unit.number}
            m.require_soft(soft, value=unit.share[t] - unit.on[t + 1], part="share", **at)
            if not may:
                m.require_soft(soft, value=unit.on[t + 1] - unit.on[t], part="edge", **at)
        speeds = [shares for s, shares in m.settings[unit.asset].items() if s.running == unit.place]
        for k, shares in enumerate(speeds[1:]):
            for t in (t for t in m.periods if shares[t]):
                share, at = total(shares[t]), {"station": unit.asset, "unit": unit.place, "mode": k}
                chosen = m.choice("at_speed", share - 0.5, **at, period=t)
                m.require("one_speed", share == chosen, **at, period=t)


def may_switch(m: Formulation, unit: Unit) -> list[bool]:
    """Under a switch step, whether a pump may switch as each period begins.

    It may also follow an outage or an override that does not wait for the clock.
    """
    problem, steps = m.problem, m.problem.switch_times
    assert steps is not None
    waits = problem.waits_until(unit.name)
    is_told = problem.forced(unit.name)[0] or any(a < waits for a, *_ in problem.outages(unit.name))
    return [True if not at_s and (is_told or not waits) else at_s in steps for at_s in m.edges[:-1]]


def define_wear_limits(m: Formulation) -> None:
    """The most starts in a day, the minimum run time and the minimum off time. All are soft.

    They continue from what each pump really did before the plan. A default time has a lower rank
    than a stated one, so it gives way to every limit.
    """
    for unit in m.units:
        wear, stated = m.wear(unit.name), m.site.wear(unit.name)
        if wear.max_starts is not None:
            _define_max_starts(m, unit)
        for running, limit in ((True, "min_run"), (False, "min_rest")):
            if least := getattr(wear, limit):
                limit = limit if getattr(stated, limit) else f"default_{limit}"
                soft = SoftConstraint(limit, unit.name, least, "s")
                _define_minimum_time(m, unit, running, soft)
                _define_initial_state(m, unit, running, soft)


def held_until(m: Formulation, unit: Unit) -> float:
    """The earliest time at which a pump may leave its present state.

    An outage ends a minimum run time early, and a forced run ends a minimum off time.
    """
    wear = m.wear(unit.name)
    for flip in past_transitions(m.problem, unit.name, unit.number)[-1:]:
        if not flip.on:
            seconds, running = m.problem.forced(unit.name)
            return 0.0 if seconds and running >= unit.number else flip.at_s + wear.min_rest
        outages = (m.edges[t] for t in m.periods if not unit.can_run[t])
        return min([flip.at_s + wear.min_run, *outages])
    return 0.0


def _define_max_starts(m: Formulation, unit: Unit) -> None:
    """Σ s[t] over a day ≤ the starts that are left for that day."""
    days, left = starts_allowed(m.problem, unit.name, unit.number)
    soft = SoftConstraint("max_starts", unit.name, 1.0, "starts")
    for (begins, ends), most in zip(pairwise(days), left.tolist(), strict=True):
        inside = m.periods_between(begins, ends)
        starts = total(unit.starts[t] for t in inside)
        m.require_soft(soft, begins, starts, high=most, unit=unit.number)
        if len(left) > 1 and inside:
            # A start exactly at midnight would count for the next day, so it must run a second.
            in_time = m.seconds[inside[-1]] * unit.share[inside[-1]] >= unit.starts[inside[-1]]
            at: Index = {"asset": unit.name, "time": round(begins), "unit": unit.number}
            m.require("start_within_day", in_time, **at)


def _define_minimum_time(m: Formulation, unit: Unit, running: bool, soft: SoftConstraint) -> None:
    """A run that begins in period t and has ended by the end of period j lasts at least L.

    Δ[t] u[t] + … + Δ[j] u[j] ≥ L · (s[t] − b[j + 1])

    For the minimum off time, on and off are exchanged.
    """
    least, on = soft.size, unit.on
    for t in m.periods:
        begun = unit.starts[t] if running else unit.starts[t] + on[t] - on[t + 1]
        lasted = _time_in_state(m, unit, running, t)
        for j in _too_soon(m, unit, t, least):
            lasted = lasted + _time_in_state(m, unit, running, j)
            goes_on = on[j + 1] if running else 1 - on[j + 1]
            excess = lasted - least * (begun - goes_on)
            m.require_soft(soft, m.edges[j], excess, low=0, unit=unit.number, period=t)


def _too_soon(m: Formulation, unit: Unit, t: int, least: float) -> Iterator[int]:
    """The periods in which a state that began in period `t` could end before `least` seconds."""
    is_cyclic = unit.on[0] is unit.on[-1]
    passed = 0.0
    for j in [*m.periods[t + 1 :], *(m.periods[:t] if is_cyclic else ())]:
        if passed >= least:
            return
        yield j
        passed += m.seconds[j]


def _define_initial_state(m: Formulation, unit: Unit, running: bool, soft: SoftConstraint) -> None:
    """A pump stays in its present state until it has completed the minimum time."""
    now, until = m.problem.state.running(unit.name), held_until(m, unit)
    if now is None or (now >= unit.number) != running or until <= 0:
        return
    in_period, at_edge = f"initial_{soft.limit}", f"initial_{soft.limit}_at_edge"
    for t, held in enumerate(m.overlap(0, until).tolist()):
        if held:
            spent = _time_in_state(m, unit, running, t)
            m.require_soft(soft, m.edges[t], spent, low=held, name=in_period, unit=unit.number)
        if held and m.edges[t + 1] < until:
            still = unit.on[t + 1] if running else 1 - unit.on[t + 1]
            m.require_soft(soft, m.edges[t], held * still, low=held, name=at_edge, unit=unit.number)


def _time_in_state(m: Formulation, unit: Unit, running: bool, t: int) -> Term:
    return m.seconds[t] * (unit.share[t] if running else 1 - unit.share[t])
