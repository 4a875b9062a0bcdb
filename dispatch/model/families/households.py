"""In a rota, households keep water in their own tanks, and use at most their demand each day."""

from itertools import pairwise

from dispatch.clock import whole_days
from dispatch.model.formulation import Formulation, Term, total
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    days = [m.overlap(*day).nonzero()[0].tolist() for day in pairwise(whole_days(m.edges[-1]))]
    for name, zone in m.site.zones.items():
        wanted, used = m.demand[name], list[Term]()
        for day, shifts in enumerate(days):
            # With no tanks, people can use water only as they want it.
            used += [
                m.variable("used", (name, t), high=None if zone.storage else wanted[t])
                for t in shifts
            ]
            most = sum(wanted[t] for t in shifts)
            m.require("daily_use", (name, day), total(used[t] for t in shifts) <= most)
        for t, volume in enumerate(used):
            m.inflow[name][t].append(-volume)
            m.metered[Meter("zone", name)][t].append(volume)
        if zone.storage:
            m.volume[name] = [
                m.variable("volume", (name, edge), high=zone.storage if edge else 0.0)
                for edge in range(len(m.edges))
            ]
