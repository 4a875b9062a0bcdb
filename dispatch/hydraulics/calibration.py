"""Bringing an open project into line with what the twin has learnt."""

from contextlib import suppress

import numpy as np

from dispatch.clock import pattern_time
from dispatch.hydraulics.controls import release
from dispatch.hydraulics.districts import districts_in
from dispatch.hydraulics.toolkit import EN, Project, ToolkitError
from dispatch.problem import Problem


def scale_pumps(project: Project, problem: Problem) -> None:
    """A worn pump gives a share of its flow, at that share of its efficiency."""
    for name, stretch in _curve_stretches(problem).items():
        pump, share = project.links[name], problem.forecast.pump_flows[name]
        _stretch_curve(project, pump, stretch)
        known = project.getlinkvalue(pump, EN.EN_PUMP_ECURVE)
        usual = project.curve(known) if known else [(1.0, project.getoption(EN.EN_GLOBALEFFIC))]
        points = [(share * flow, share * percent) for flow, percent in usual]
        project.setlinkvalue(pump, EN.EN_PUMP_ECURVE, project.add_curve(f"~loss{pump}", points))


def _stretch_curve(project: Project, pump: int, stretch: float) -> None:
    if head := project.getlinkvalue(pump, EN.EN_PUMP_HCURVE):
        points = [(stretch * flow, metres) for flow, metres in project.curve(head)]
        project.setlinkvalue(pump, EN.EN_PUMP_HCURVE, project.add_curve(f"~head{pump}", points))
    else:
        power = project.getlinkvalue(pump, EN.EN_PUMP_POWER)
        project.setlinkvalue(pump, EN.EN_PUMP_POWER, stretch * power)


def _curve_stretches(problem: Problem) -> dict[str, float]:
    """A weaker pump meets less friction, so its curve must shrink by more than its flow does."""
    shares, network = problem.forecast.pump_flows, problem.site.network
    if not shares or not network:
        return {}
    stretches = dict(shares)
    with Project(network) as project, suppress(ToolkitError):
        release(project, {project.links[name] for name in shares})
        for name, share in shares.items():
            pump = project.links[name]
            new = _flow_when_on(project, pump)
            _stretch_curve(project, pump, share)
            worn = _flow_when_on(project, pump)
            if share != 1 and min(new, worn) > 0:
                response = np.clip(np.log(worn / new) / np.log(share), 0.3, 1.0)
                stretches[name] = float(share ** (1 / response))
    return stretches


def _flow_when_on(project: Project, pump: int) -> float:
    project.openH()
    project.initH(EN.EN_INITFLOW)
    project.setlinkvalue(pump, EN.EN_STATUS, 1.0)
    project.runH()
    flow: float = project.getlinkvalue(pump, EN.EN_FLOW)
    project.closeH()
    return flow


def scale_districts(project: Project, problem: Problem) -> None:
    """Give each forecast district's demands patterns of their own, which add up to the forecast."""
    if not problem.forecast.demands:
        return
    site, start = problem.site, problem.state.time
    step, shift = map(project.gettimeparam, (EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART))
    begins = pattern_time(site, start) + shift
    periods = np.arange(begins // step, (begins + problem.seconds) // step + 1)
    edges = np.maximum(np.append(periods, periods[-1] + 1) * step - begins, 0.0)
    known = districts_in(project, site)
    for name, demand in problem.forecast.demands.items():
        district = known[name]
        usual = problem.means(district.demand(site, start, problem.seconds + step), edges)
        ratios = np.divide(
            problem.means(demand, edges), usual, np.ones_like(usual), where=usual > 0
        )
        scaled: dict[int, int] = {}
        for node in (project.nodes[junction] for junction in district.junctions):
            for n in range(1, project.getnumdemands(node) + 1):
                old = project.getdemandpattern(node, n) or project.getoption(EN.EN_DEMANDPATTERN)
                if old not in scaled:
                    values = np.array(project.pattern(old) if old else [1.0])
                    # EPANET counts a pattern's periods from the file's time 0, round and round.
                    new = np.roll(values[periods % len(values)] * ratios, periods[0])
                    scaled[old] = project.add_pattern(f"~demand{node}-{n}", new.tolist())
                project.setdemandpattern(node, n, scaled[old])
