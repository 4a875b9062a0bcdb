"""The one water balance: what flows into a node in a period is stored there, or is nothing."""

from dispatch.model.formulation import Formulation, total


def add(m: Formulation) -> None:
    for name, volume in m.volume.items():
        for t in m.periods:
            change = [*m.inflow[name][t], volume[t], -volume[t + 1]]
            m.require("water_balance", (name, t), (0.0, total(change), 0.0))
    if m.site.network:
        return
    for name in (*m.site.plants, *m.site.junctions, *m.site.zones):
        for t, terms in enumerate(m.inflow[name]):
            if terms and name not in m.volume:
                m.require("water_balance", (name, t), (0.0, total(terms), 0.0))
