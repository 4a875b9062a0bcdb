"""Each tank's volume at the edges of the periods: its walls, its reserve and its end target."""

from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.problem import CLEARANCE_M, Problem


def add(m: Formulation) -> None:
    targets = end_targets(m.problem)
    for name, tank in m.site.tanks.items():
        floor, reserve, ceiling = volume_limits(m.problem, name)
        now = float(tank.volume_at(m.problem.state.levels[name]))
        first = (min(reserve, ceiling), ceiling) if m.site.planning.free_start else (now, now)
        volume = m.volume[name] = [m.variable("volume", (name, 0), *first)]
        walls = Elastic("tank_walls", name, Rank.SAFETY, tank.capacity)
        kept = Elastic("reserve", name, Rank.STORAGE, tank.capacity)
        for t, at_s in enumerate(m.edges[1:], start=1):
            volume.append(m.variable("volume", (name, t), low=None))
            m.keep(walls, at_s, volume[t], floor, ceiling)
            if reserve > floor:
                m.keep(kept, at_s, volume[t], reserve)
        if name in targets:
            target = float(tank.volume_at(targets[name]))
            end = Elastic("end_level", name, Rank.STORAGE, tank.capacity)
            m.keep(end, m.edges[-1], volume[-1], min(target, ceiling))


def volume_limits(problem: Problem, name: str) -> tuple[float, float, float]:
    """A tank's lowest volume, that of its reserve, and its highest."""
    site, tank = problem.site, problem.site.tanks[name]
    # EPANET lets an empty tank go on giving water. Any other that is found low may stay so.
    lowest = min(tank.min_level, problem.state.levels[name])
    floor = tank.min_level + CLEARANCE_M if site.network else lowest
    ceiling = tank.max_level - (0.0 if site.planning.full_tanks else CLEARANCE_M)
    levels = [min(floor, ceiling), max(floor, site.reserve_level(name)), ceiling]
    low, reserve, high = tank.volume_at(levels).tolist()
    return low, reserve, high


def end_targets(problem: Problem) -> dict[str, float]:
    """With a free start there is no level to come back to, so only stated targets hold."""
    tanks, free = problem.site.tanks, problem.site.planning.free_start
    return {
        name: level
        for name, level in problem.targets.items()
        if not free or tanks[name].end_level is not None
    }
