"""A treatment plant's capacity, its minimum flow, and how fast its flow may change."""

from dispatch.model.big_m import most_passed
from dispatch.model.formulation import Elastic, Formulation, Rank, Term
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    for name, plant in m.site.plants.items():
        treated = [m.passed(Meter("plant", name), t) for t in m.periods]
        if plant.capacity is not None:
            elastic = Elastic("capacity", name, Rank.SAFETY, plant.capacity * m.edges[-1])
            for t in m.periods:
                m.keep(elastic, m.edges[t], treated[t], high=plant.capacity * m.seconds[t])
        if plant.min_flow:
            _min_flow(m, name, treated)
        if plant.ramp:
            _ramp(m, name, plant.ramp, treated)


def _min_flow(m: Formulation, name: str, treated: list[Term]) -> None:
    plant, out = m.site.plants[name], m.out_of_service(name)
    for t in m.periods:
        if out[t]:
            continue
        least, working = plant.min_flow * m.seconds[t], 1.0
        if plant.may_stop:
            working = m.choice("working", (name, t), treated[t] - least / 2)
            most = most_passed(m, Meter("plant", name), m.edges[t], m.edges[t + 1])
            m.require("stopped", (name, t), treated[t] <= most * working)
        elastic = Elastic("min_flow", name, Rank.EQUIPMENT, least)
        m.keep(elastic, m.edges[t], treated[t] - least * working, low=0.0)


def _ramp(m: Formulation, name: str, ramp: float, treated: list[Term]) -> None:
    before, out = m.problem.state.flows.get(name), m.out_of_service(name)
    for t, seconds in enumerate(m.seconds):
        if before is not None and not out[t]:
            most = ramp * seconds * seconds
            elastic = Elastic("ramp", name, Rank.EQUIPMENT, most)
            m.keep(elastic, m.edges[t], treated[t] - seconds * before, -most, most)
        before = treated[t] / seconds
