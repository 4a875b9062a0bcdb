"""An open EPANET project, set to a problem's state: its levels and demands."""

import math
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from dispatch.clock import pattern_time
from dispatch.inp import controls
from dispatch.inp.solver_options import EXTRA_TRIALS, set_solver_options
from dispatch.inp.toolkit import EN, Project, ToolkitError
from dispatch.problem import Problem
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.simulation.epanet.districts import districts_in
from dispatch.site.nodes import Tank
from dispatch.site.schema import Site
from dispatch.trace import STEP_S
from dispatch.units import FOOT

EPSILON = 1e-6  # of a level, in metres or feet
# EPANET does not stop for a tank that fills in under half a second.
FULL_WITHIN_M = 5e-4
# A zone that runs dry converges slowly, so it gets so many trials beyond those of the file.
DRAINING_TRIALS = 100


def open_network(problem: Problem, scheduled: Collection[str]) -> Project:
    """The site's file at the problem's state, with some links taken from local control."""
    site = problem.site
    project = open_calibrated(site)
    set_solver_options(project)
    if site.rations and site.supply_zones:
        drive_by_pressure(project, site)
    controls.release(project, {project.links[name] for name in scheduled})
    found = {name: problem.state.running(name) for name in site.switched if name not in scheduled}
    begins = pattern_time(site, problem.state.time)
    known = {project.links[name]: on for name, on in found.items() if on is not None}
    controls.resume(project, begins, begins + problem.seconds, known)
    project.settimeparam(EN.EN_DURATION, begins + problem.seconds)
    if problem.step_s > STEP_S:  # no step is longer than that of the report
        project.settimeparam(EN.EN_REPORTSTEP, problem.step_s)
    project.settimeparam(EN.EN_HYDSTEP, problem.step_s)
    set_levels(project, site, problem.state.levels)
    _scale_districts(project, problem)
    return project


def drive_by_pressure(project: Project, site: Site) -> None:
    """Behind valves that may shut, customers get what their pressure gives, and leaks take none in.

    A file with fixed demands gets Wagner's curve, up to the site's service pressure.
    """
    project.setoption(EN.EN_EMITBACKFLOW, 0)
    project.setoption(EN.EN_UNBALANCED, DRAINING_TRIALS)
    if required_pressure(project) == -math.inf:
        required = max(site.planning.service_pressure, 1.0) / _pressure_unit_m(project)
        project.setdemandmodel(EN.EN_PDA, 0.0, required, 0.5)


def required_pressure(project: Project) -> float:
    """The pressure at which pressure-driven demand is met in full, or −∞ for fixed demands."""
    model, _, required, _ = project.getdemandmodel()
    return float(required * _pressure_unit_m(project)) if model == EN.EN_PDA else -math.inf


def _pressure_unit_m(project: Project) -> float:
    units, gravity = int(project.getoption(EN.EN_PRESS_UNITS)), project.getoption(EN.EN_SP_GRAVITY)
    # EPANET's pressure units, in order: psi, kPa, metres, bar and feet.
    return float((0.7034 / gravity, 0.102 / gravity, 1.0, 10.2 / gravity, FOOT)[units])


def set_levels(project: Project, site: Site, levels: dict[str, float]) -> None:
    """Start from measured levels, held within what EPANET accepts."""
    for name, tank in site.tanks.items():
        node = project.nodes[name]
        # The file's own level is not set again, so that any EPANET repeats the run exactly.
        if (
            abs(project.getnodevalue(node, EN.EN_TANKLEVEL) * project.metres - levels[name])
            > EPSILON
        ):
            level = min(max(levels[name], tank.min_level + EPSILON), tank.max_level - EPSILON)
            project.setnodevalue(node, EN.EN_TANKLEVEL, level / project.metres)
            if level > tank.max_level - FULL_WITHIN_M:
                _fill(project, node)


def _fill(project: Project, node: int) -> None:
    """EPANET closes the inlet only at exactly the top head. At a lower one the tank spills."""
    top = project.getnodevalue(node, EN.EN_MAXLEVEL)
    bit = math.ulp(project.getnodevalue(node, EN.EN_ELEVATION) + top)
    for bits in range(8, -9, -1):
        with suppress(ToolkitError):  # above the top
            project.setnodevalue(node, EN.EN_TANKLEVEL, top + bits * bit / 4)
            return


def spilling(site: Site) -> list[str]:
    """The tanks that go on taking water when full, and lose it.

    Some are meant to overflow. In others, rounding leaves EPANET's head just below the top, so
    that it never shuts the inlet. Only filling them shows which.
    """
    with open_calibrated(site) as project, suppress(ToolkitError):
        pipes = {name: _add_filling_pipe(project, name, tank) for name, tank in site.tanks.items()}
        project.setoption(EN.EN_UNBALANCED, EXTRA_TRIALS)
        project.settimeparam(EN.EN_DURATION, 1)
        project.settimeparam(EN.EN_HYDSTEP, 1)
        project.openH()
        project.initH(EN.EN_NOSAVE)
        project.runH()
        project.nextH()
        project.runH()
        return [name for name, pipe in pipes.items() if project.getlinkvalue(pipe, EN.EN_FLOW) > 0]
    return []


def _add_filling_pipe(project: Project, name: str, tank: Tank) -> int:
    """Set a tank just below its top, and join it to a reservoir high above."""
    node, top = project.getnodeindex(project.known_as(name)), tank.max_level / project.metres
    project.setnodevalue(node, EN.EN_TANKLEVEL, top - EPSILON)
    head, label = project.getnodevalue(node, EN.EN_ELEVATION) + top + 50, f"~fill{node}"
    project.setnodevalue(project.addnode(label, EN.EN_RESERVOIR), EN.EN_ELEVATION, head)
    pipe: int = project.addlink(label, EN.EN_PIPE, label, project.known_as(name))
    project.setlinkvalue(pipe, EN.EN_DIAMETER, 1000 if project.metres == 1 else 40)  # mm or inches
    return pipe


def stretch_depth(tank: Tank) -> float:
    """How far `stretch` goes on below a tank's floor."""
    return max(2 * (tank.max_level - tank.min_level), 1.0)


def stretch(project: Project, site: Site, upwards: Collection[str] = ()) -> None:
    """Let every tank go on below its floor, and some above their top, at the same heads.

    A tank held at a limit hides how far a schedule misses it, and which way is better. Within
    the real limits nothing changes.
    """
    scale = project.metres
    for name, tank in site.tanks.items():
        node, extra = project.nodes[name], stretch_depth(tank) / scale
        ground, level, top, diameter = (
            project.getnodevalue(node, key)
            for key in (EN.EN_ELEVATION, EN.EN_TANKLEVEL, EN.EN_MAXLEVEL, EN.EN_TANKDIAM)
        )
        top += extra * (name in upwards)
        curve = _stretched_curve(project, tank, node) if tank.volume_curve else ""
        level, top = (top if level > top - EPSILON else level) + extra, top + extra
        project.settankdata(node, ground - extra, level, 0.0, top, diameter, 0.0, curve)


def _stretched_curve(project: Project, tank: Tank, node: int) -> str:
    name, extra = f"~stretched{node}", stretch_depth(tank)
    known = [level for level, _ in tank.volume_curve or ()]
    levels = [-extra, *known, known[-1] + 2 * extra]
    volumes = tank.volume_at(levels) - tank.volume_at(-extra)
    scale = project.metres
    points = zip(levels, volumes.tolist(), strict=True)
    project.add_curve(name, [((h + extra) / scale, volume / scale**3) for h, volume in points])
    return name


def _scale_districts(project: Project, problem: Problem) -> None:
    """Give each forecast district's demands patterns of their own, which add up to the forecast.

    A forecast is of all the water that a district uses. EPANET adds the leaks itself, so the
    demands get only the rest.
    """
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
        usual -= district.leakage
        drawn = problem.means(demand, edges) - district.leakage
        drawn = np.maximum(drawn, 0.0) if district.leakage else drawn
        ratios = np.divide(drawn, usual, np.ones_like(usual), where=usual > 1e-12)
        scaled: dict[int, int] = {}
        for node in (project.nodes[junction] for junction in district.junctions):
            for n in range(1, project.getnumdemands(node) + 1):
                old = project.getdemandpattern(node, n) or project.getoption(EN.EN_DEMANDPATTERN)
                if old not in scaled:
                    values = np.array(project.pattern(old) if old else [1.0])
                    # EPANET counts a pattern's periods from the file's time 0, and repeats them.
                    new = np.roll(values[periods % len(values)] * ratios, periods[0])
                    scaled[old] = project.add_pattern(f"~demand{node}-{n}", new.tolist())
                project.setdemandpattern(node, n, scaled[old])
