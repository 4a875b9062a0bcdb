"""Setting the tanks of an open project."""

import math
from collections.abc import Collection
from contextlib import suppress

from dispatch.hydraulics.convergence import EXTRA_TRIALS
from dispatch.hydraulics.toolkit import EN, Project, ToolkitError
from dispatch.site.nodes import Tank
from dispatch.site.schema import Site

EPSILON = 1e-6  # of a level, in metres or feet
# EPANET does not stop for a tank that fills in under half a second.
FULL_WITHIN_M = 5e-4


def set_levels(project: Project, site: Site, levels: dict[str, float]) -> None:
    """Start from measured levels, held within what EPANET accepts."""
    for name, tank in site.tanks.items():
        node = project.nodes[name]
        # The file's own level is left to the bit, so that any EPANET repeats the run exactly.
        if (
            abs(project.getnodevalue(node, EN.EN_TANKLEVEL) * project.metres - levels[name])
            > EPSILON
        ):
            level = min(max(levels[name], tank.min_level + EPSILON), tank.max_level - EPSILON)
            project.setnodevalue(node, EN.EN_TANKLEVEL, level / project.metres)
            if level > tank.max_level - FULL_WITHIN_M:
                _fill(project, node)


def _fill(project: Project, node: int) -> None:
    """Only a head that equals the brim's to the bit shuts the inlet; a lower one spills."""
    top = project.getnodevalue(node, EN.EN_MAXLEVEL)
    bit = math.ulp(project.getnodevalue(node, EN.EN_ELEVATION) + top)
    for bits in range(8, -9, -1):
        with suppress(ToolkitError):  # above the brim
            project.setnodevalue(node, EN.EN_TANKLEVEL, top + bits * bit / 4)
            return


def spilling(site: Site) -> list[str]:
    """The tanks that go on taking water when full, and lose it.

    Some are meant to overflow. In others, rounding leaves EPANET's head a hair below the brim, so
    that it never shuts the inlet. Only filling them shows which.
    """
    assert site.network
    with Project(site.network) as project, suppress(ToolkitError):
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
    """Bring a tank to a hair below its brim, and join it to a reservoir high above."""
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
    """Let every tank go on below its floor, and some above their brim, at the same heads.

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
