"""Bringing an open project into line with what the twin has learnt."""

import numpy as np

from dispatch.clock import pattern_time
from dispatch.hydraulics.districts import districts
from dispatch.hydraulics.toolkit import EN, Project
from dispatch.problem import Problem


def scale_pumps(project: Project, problem: Problem) -> None:
    """A worn pump gives a share of its flow at each head, for the power that it drew when new."""
    for name, share in problem.forecast.pump_flows.items():
        pump = project.links[name]
        if head := project.getlinkvalue(pump, EN.EN_PUMP_HCURVE):
            points = [(share * flow, metres) for flow, metres in project.curve(head)]
            project.setlinkvalue(pump, EN.EN_PUMP_HCURVE, project.add_curve(f"~head{pump}", points))
        else:
            power = project.getlinkvalue(pump, EN.EN_PUMP_POWER)
            project.setlinkvalue(pump, EN.EN_PUMP_POWER, share * power)
        known = project.getlinkvalue(pump, EN.EN_PUMP_ECURVE)
        usual = project.curve(known) if known else [(1.0, project.getoption(EN.EN_GLOBALEFFIC))]
        points = [(share * flow, share * percent) for flow, percent in usual]
        project.setlinkvalue(pump, EN.EN_PUMP_ECURVE, project.add_curve(f"~loss{pump}", points))


def scale_districts(project: Project, problem: Problem) -> None:
    """Give each forecast district's demands patterns of their own, which add up to the forecast."""
    if not problem.forecast.demands:
        return
    site, start = problem.site, problem.state.time
    step, shift = map(project.gettimeparam, (EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART))
    begins = pattern_time(site, start) + shift
    periods = np.arange(begins // step, (begins + problem.seconds) // step + 1)
    edges = np.maximum(np.append(periods, periods[-1] + 1) * step - begins, 0.0)
    known = districts(site)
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
