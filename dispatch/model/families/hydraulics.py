"""What EPANET adds to the modes: flows that none causes, their change with levels, shut inlets."""

from dispatch.model.formulation import Formulation


def add(m: Formulation) -> None:
    m.apply(m.network.background, [1.0] * len(m.periods))
    for name, slope in m.network.slopes.items():
        above = [m.variable("above_reference", (name, t), low=None) for t in m.periods]
        for t, reference in enumerate(slope.reference.tolist()):
            both = m.volume[name][t] + m.volume[name][t + 1]
            m.require("mean_volume", (name, t), both - 2 * above[t] == 2 * reference)
        m.apply(slope.effect, above)
    for name, inlet in m.network.inlet_valves.items():
        refused = [
            m.variable("refused_at_inlet", (name, t), high=most) if most > 0 else None
            for t, most in enumerate(inlet.most.tolist())
        ]
        m.apply(inlet.effect, refused)
