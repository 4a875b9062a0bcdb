"""Setting the tanks of an open project."""

from collections.abc import Collection

from dispatch.hydraulics.toolkit import EN, Project
from dispatch.site.nodes import Tank
from dispatch.site.schema import Site

HAIR = 1e-6


def set_levels(project: Project, site: Site, levels: dict[str, float]) -> None:
    """Start from measured levels, held within what EPANET accepts."""
    for name, tank in site.tanks.items():
        node = project.nodes[name]
        # The file's own level is left to the bit, so that any EPANET repeats the run exactly.
        if abs(project.getnodevalue(node, EN.EN_TANKLEVEL) * project.metres - levels[name]) > HAIR:
            level = min(max(levels[name], tank.min_level + HAIR), tank.max_level - HAIR)
            project.setnodevalue(node, EN.EN_TANKLEVEL, level / project.metres)


def depth(tank: Tank) -> float:
    """How far `stretch` goes on below a tank's floor."""
    return max(2 * (tank.max_level - tank.min_level), 1.0)


def stretch(project: Project, site: Site, upwards: Collection[str] = ()) -> None:
    """Let every tank go on below its floor, and some above their brim, at the same heads.

    A tank held at a limit hides how far a schedule misses it, and which way is better. Within
    the real limits nothing changes.
    """
    scale = project.metres
    for name, tank in site.tanks.items():
        node, extra = project.nodes[name], depth(tank) / scale
        ground, level, top, diameter = (
            project.getnodevalue(node, key)
            for key in (EN.EN_ELEVATION, EN.EN_TANKLEVEL, EN.EN_MAXLEVEL, EN.EN_TANKDIAM)
        )
        top += extra * (name in upwards)
        curve = _stretched_curve(project, tank, node) if tank.volume_curve else ""
        level, top = min(level, top) + extra, top + extra
        project.settankdata(node, ground - extra, level, 0.0, top, diameter, 0.0, curve)


def _stretched_curve(project: Project, tank: Tank, node: int) -> str:
    name, extra = f"~stretched{node}", depth(tank)
    known = [level for level, _ in tank.volume_curve or ()]
    levels = [-extra, *known, known[-1] + 2 * extra]
    volumes = tank.volume_at(levels) - tank.volume_at(-extra)
    project.addcurve(name)
    project.setcurve(
        project.getcurveindex(name),
        [(level + extra) / project.metres for level in levels],
        (volumes / project.metres**3).tolist(),
        len(levels),
    )
    return name
