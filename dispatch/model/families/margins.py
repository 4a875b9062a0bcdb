"""Room to spare inside a tank's reserve and top, for what forecasts and edges do not show."""

import numpy as np

from dispatch.model.families.storage import end_targets, volume_limits
from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.problem import Problem


def add(m: Formulation) -> None:
    if m.site.network and not m.problem.keeps_margin:
        return
    targets = end_targets(m.problem)
    for name, tank in m.site.tanks.items():
        low, high = working_volumes(m.problem, name)
        target = float(tank.volume_at(targets.get(name, 0.0)))
        elastic = Elastic("margin", name, Rank.MARGIN, tank.capacity)
        for at_s, volume in zip(m.edges, m.volume[name], strict=True):
            if at_s or m.site.planning.free_start:
                m.keep(
                    elastic, at_s, volume, low, max(high, target) if at_s == m.edges[-1] else high
                )
        for due in m.problem.checkpoints[:-1]:
            edge = int(np.searchsorted(m.edges, due))
            volume = m.volume[name][edge]
            m.keep(elastic, m.edges[edge], volume, min(target, high), key=("refill",))


def working_volumes(problem: Problem, name: str) -> tuple[float, float]:
    """The volumes between which a tank is planned."""
    _, reserve, ceiling = volume_limits(problem, name)
    low, high = problem.site.tanks[name].volume_at(problem.working_levels(name)).tolist()
    return max(low, reserve), min(high, ceiling)
