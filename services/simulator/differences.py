"""How a true system differs from its site, beside what the twin has learnt of that.

Effects are compared, and not the factors of a calibration: a pump with less head and one with less
flow may give the same water, and a plant from a file has no factors at all.
"""

from datetime import UTC, datetime
from typing import Literal, get_args

import numpy as np
from msgspec import Struct

from dispatch.calibration import Calibration
from dispatch.clock import pattern_steps, week_start
from dispatch.inp.pump_curves import PumpCurves
from dispatch.inp.toolkit import EN, Project
from dispatch.simulation.epanet.corrections import ROUGHNESS_POWER, Corrector, open_calibrated
from dispatch.site.calibrated import calibrated, zone_pattern
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site
from dispatch.units import DAY

Quantity = Literal[
    "pump_flow",
    "pump_efficiency",
    "pipe_capacity",
    "demand",
    "demand_delay_s",
    "tank_volume",
    "level_offset_m",
]
_Values = dict[tuple[Quantity, str], float]
_WEEK = 7 * DAY
_ANY_TIME = datetime(2026, 1, 1, tzinfo=UTC)
# A demand whose daily cycle is less than this share of its mean cannot be early or late.
_LEAST_CYCLE = 0.05


class Difference(Struct, frozen=True):
    """A delay or an offset from what the site states, or else a share of it: −0.1 is 10 % less."""

    quantity: Quantity
    asset: str  # for pipes and demands, a service area or a zone
    true: float
    learnt: float


def differences(site: Site, true_site: Site, learnt: Calibration) -> list[Difference]:
    """One for each quantity in which the true system or the twin's differs from the site."""
    sites = site, true_site, calibrated(site, learnt)
    stated, true, believed = (_values(each, site) for each in sites)
    found = []
    for quantity in get_args(Quantity):
        for key in (key for key in stated if key[0] == quantity and key in true):
            ours = believed.get(key, stated[key])
            both = [round(_change(quantity, stated[key], x), 4) + 0.0 for x in (true[key], ours)]
            found += [Difference(*key, *both)] if any(both) else []
    return found


def _change(quantity: Quantity, stated: float, value: float) -> float:
    if quantity == "demand_delay_s":
        return round((value - stated + DAY / 2) % DAY - DAY / 2)
    if quantity == "level_offset_m":
        return value - stated
    return value / stated - 1 if stated else 0.0


def _values(site: Site, stated: Site) -> _Values:
    values: _Values = {}
    for name, tank in site.tanks.items():
        values["tank_volume", name] = tank.capacity
        values["level_offset_m", name] = site.calibration.offsets.get(name, 0.0)
    if stated.network:
        with open_calibrated(site) as project, Project(stated.network) as original:
            return values | _of_pumps(site, project, original) | _of_areas(site, project, original)
    for name, pump in site.pumps.items():
        flow, power = max(pump.duties().values())
        values["pump_flow", name] = flow
        values["pump_efficiency", name] = flow / power if power else 0.0
    for name, zone in site.zones.items():
        values |= _of_demand(site, name, [(zone.demand, zone_pattern(site, name))])
    return values


def _of_pumps(site: Site, project: Project, original: Project) -> _Values:
    """Each pump at the head of the middle of its stated curve. With no curve, by its power."""
    values: _Values = {}
    for name in site.pumps:
        curves, stated = PumpCurves.of(project, name), PumpCurves.of(original, name)
        if curves.heads and stated.heads:
            head = stated.head(np.median([flow for flow, _ in stated.heads]))
            flows = np.linspace(3 * curves.heads[-1][0], 0, 1000)
            values["pump_flow", name] = flow = float(np.interp(head, curves.head(flows), flows))
            values["pump_efficiency", name] = float(curves.efficiency(flow))
        elif not curves.heads and not stated.heads:
            values["pump_flow", name] = project.getlinkvalue(project.links[name], EN.EN_PUMP_POWER)
            values["pump_efficiency", name] = max(share for _, share in curves.efficiencies)
    return values


def _of_areas(site: Site, project: Project, original: Project) -> _Values:
    areas, values = Corrector(project, site), _Values()
    formula, stated = (int(each.getoption(EN.EN_HEADLOSSFORM)) for each in (project, original))
    for name, pipes in areas.pipes.items() if formula == stated else ():
        mean = np.log(list(pipes.values())).mean()
        values["pipe_capacity", name] = float(np.exp(mean / ROUGHNESS_POWER[formula]))
    step, shift = (float(project.gettimeparam(k)) for k in (EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART))
    scale = project.m3s * project.getoption(EN.EN_DEMANDMULT)
    for name, by_pattern in areas.demands.items():
        parts = []
        for index, users in by_pattern.items():
            steps = project.pattern(index) if index else [1.0]
            flow = scale * sum(project.getbasedemand(*user) for user in users)
            parts.append((flow, Pattern.model_construct(values=steps, step=step, shift=shift)))
        values |= _of_demand(site, name, parts)
    return values


def _of_demand(site: Site, name: str, parts: list[tuple[float, Pattern]]) -> _Values:
    """A week's mean, and the time of day at which its daily cycle peaks."""
    start, edges = week_start(site, _ANY_TIME), np.linspace(0, _WEEK, 7 * 96 + 1)
    times = start.timestamp() + edges
    flows = np.sum(
        [q * pattern_steps(site, p, start, _WEEK).means(times) for q, p in parts], axis=0
    )
    cycle = 2 * np.mean(flows * np.exp(2j * np.pi * edges[:-1] / DAY))
    values: _Values = {("demand", name): float(flows.mean())}
    if abs(cycle) > _LEAST_CYCLE * flows.mean():
        values["demand_delay_s", name] = float(np.angle(cycle)) * DAY / (2 * np.pi)
    return values
