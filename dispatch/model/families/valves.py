"""A valve of a written-out site is shut, or passes at least its minimum flow."""

from dispatch.model.formulation import Formulation


def add(m: Formulation) -> None:
    for name, valve in m.site.valves.items():
        if valve.min_flow and not m.site.network:
            for t, passed in enumerate(m.carried[name, valve.start]):
                least = valve.min_flow * m.seconds[t]
                is_open = m.choice("open", (name, t), passed - least / 2)
                m.require("valve_shut", (name, t), passed <= passed.ub * is_open)
                m.require("valve_min_flow", (name, t), passed >= least * is_open)
