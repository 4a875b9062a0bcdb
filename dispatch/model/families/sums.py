"""The limits that users write on weighted sums of flows, for each period or for each day."""

from itertools import pairwise

from dispatch.clock import whole_days
from dispatch.inputs.units import DAY
from dispatch.model.formulation import Elastic, Formulation, Rank, total


def add(m: Formulation) -> None:
    days = whole_days(m.problem.seconds).tolist()
    for name, limit in m.site.limits.items():
        _bound(m, "sum", name, m.edges, (limit.min_flow, limit.max_flow), 1.0)
        _bound(m, "daily_sum", name, days, (limit.min_daily, limit.max_daily), DAY)


def _bound(
    m: Formulation,
    limit: str,
    name: str,
    edges: list[float],
    sides: tuple[float | None, float | None],
    per_seconds: float,
) -> None:
    if sides == (None, None):
        return
    weights = {m.site.meter(flow): weight for flow, weight in m.site.limits[name].flows.items()}
    size = max(abs(side or 0.0) for side in sides) * m.edges[-1] / per_seconds
    elastic = Elastic(limit, name, Rank.SAFETY, size)
    for begins, ends in pairwise(edges):
        value = total(w * m.passed_between(meter, begins, ends) for meter, w in weights.items())
        low, high = (s if s is None else s * (ends - begins) / per_seconds for s in sides)
        m.keep(elastic, begins, value, low, high)
