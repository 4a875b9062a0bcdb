"""A main or plant that a pump shares must carry the pump's whole flow, not just its mean.

Nor may a one-way main be asked to run backwards while the pump is on, or while it is off.
"""

from dispatch.model.families.modes import highest_used
from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.simulation.mass_balance.layout import Arc, Layout
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    if m.site.network:
        return
    layout = Layout(m.site)
    for name, arc in layout.mains.items():
        users = {
            user: route.arcs[name]
            for user, route in (layout.routes | layout.supplies).items()
            if name in route.arcs
        }
        if len(users) < 2 or users.keys().isdisjoint(m.site.pumps):
            continue
        out = m.out_of_service(name)
        for way, capacity in ((1, arc.capacity), (-1, arc.capacity if arc.two_way else 0.0)):
            could = _could_pass(m, layout, users, way)
            most = {t: 0.0 if out[t] else capacity for t in m.periods}
            binding = {t: flow for t, flow in most.items() if flow < could}
            _at_every_moment(m, arc, {user: way * s for user, s in users.items()}, way, binding)


def _could_pass(m: Formulation, layout: Layout, users: dict[str, int], way: int) -> float:
    most = 0.0
    for user, sense in users.items():
        if user in layout.mains and (sense == way or layout.mains[user].two_way):
            most += layout.mains[user].capacity
        elif sense == way and user in m.site.pumps:
            most += max(flow for flow, _ in m.site.pumps[user].duties().values())
        elif sense == way:
            most += max(v / s for v, s in zip(m.demand[user], m.seconds, strict=True))
    return most


def _at_every_moment(
    m: Formulation, arc: Arc, senses: dict[str, int], way: int, most: dict[int, float]
) -> None:
    groups = [group for group in m.network.groups if group.name in senses]
    for t, flow in most.items():
        seconds = m.seconds[t]
        # As if the worst moment lasted the whole period.
        volume, size = way * m.passed(m.site.meter(arc.name), t), 0.0
        for group in groups:
            meter, sense = Meter("link", group.name), senses[group.name]
            flows = [mode.effect.flow.get(meter) for mode in group.modes]
            volumes = [0.0 if f is None else sense * seconds * float(f[t]) for f in flows]
            volume += highest_used(m, "flow", f"{arc.name} {way:+}", group, t, volumes)
            volume -= sense * m.passed(meter, t)
            size += max(map(abs, volumes))
        elastic = Elastic("shared_main", arc.name, Rank.SAFETY, size)
        m.keep(elastic, m.edges[t], volume, high=flow * seconds, key=(way,))
