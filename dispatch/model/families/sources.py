"""What a source can give: a highest flow, and a yield for each local day."""

from itertools import pairwise

from dispatch.clock import day_edges
from dispatch.model.formulation import Elastic, Formulation, Rank
from dispatch.trace import Meter


def add(m: Formulation) -> None:
    state = m.problem.state
    for name, source in m.site.sources.items():
        meter = Meter("source", name)
        if source.max_flow is not None:
            elastic = Elastic("max_flow", name, Rank.SAFETY, source.max_flow * m.edges[-1])
            for t in m.periods:
                m.keep(elastic, m.edges[t], m.passed(meter, t), high=source.max_flow * m.seconds[t])
        if source.daily_yield is not None:
            elastic = Elastic("daily_yield", name, Rank.SAFETY, source.daily_yield)
            for begins, ends in pairwise(day_edges(m.site, state.time, m.problem.seconds)):
                taken = 0.0 if begins else state.today.get(name, 0.0)
                left = max(source.daily_yield - taken, 0.0)
                m.keep(elastic, begins, m.passed_between(meter, begins, ends), high=left)
