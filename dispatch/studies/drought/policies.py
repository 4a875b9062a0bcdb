"""Three ways to run a drought, and the most that a system can give without one."""

from dataclasses import dataclass, field
from typing import Literal

from dispatch.site.schema import Site
from dispatch.studies.drought.course import Course, first_months
from dispatch.studies.drought.months import by_the_month, total_demand, with_demand
from dispatch.studies.drought.record import Record, futures, months_alike, observed
from dispatch.studies.drought.solve import TIME_LIMIT_S, Future, LongPlan, can_serve

Policy = Literal["rule", "foresight", "rolling"]

# The firm yield is found to this share of itself.
PRECISION = 2e-4
MOST_DOUBLINGS = 12


@dataclass(frozen=True)
class Study:
    record: Record
    first: int
    months: int
    policy: Policy = "foresight"
    time_limit: float = TIME_LIMIT_S  # for each solve


@dataclass(frozen=True)
class Run:
    site: Site
    course: Course
    # Of a rolling policy's first plan: each scenario's probability and course.
    outlook: dict[str, tuple[float, Course]] = field(default_factory=dict)


def run(site: Site, study: Study) -> Run:
    site, inflows = by_the_month(site), observed(study.record, study.first, study.months)
    levels = {name: tank.level for name, tank in site.tanks.items()}
    if study.policy == "foresight":
        plan = LongPlan(site, study.first, levels, [Future("known", 1.0, inflows)])
        return Run(site, plan.solve(study.time_limit)[0])
    courses, outlook = [], dict[str, tuple[float, Course]]()
    for k, month in enumerate(range(study.first, study.first + study.months)):
        if study.policy == "rule":
            now = Future("known", 1.0, {name: flows[k : k + 1] for name, flows in inflows.items()})
            planned = LongPlan(site, month, levels, [now], bands="start").solve()
        else:
            ahead = futures(site, study.record, month)
            plan = LongPlan(site, month, levels, ahead, months_alike(ahead))
            planned = plan.solve(study.time_limit)
            pairs = zip(ahead, planned, strict=True)
            outlook = outlook or {each.name: (each.probability, course) for each, course in pairs}
        courses.append(planned[0])
        levels = planned[0].levels(site, 0)
    return Run(site, first_months(courses), outlook)


def firm_yield(site: Site, study: Study) -> float | None:
    """The greatest total demand that is never rationed, with all inflows known. None if endless."""
    site, inflows = by_the_month(site), observed(study.record, study.first, study.months)
    levels = {name: tank.level for name, tank in site.tanks.items()}

    def is_served(flow: float) -> bool:
        return can_serve(with_demand(site, flow), study.first, levels, inflows)

    low, high = 0.0, total_demand(site)
    for _ in range(MOST_DOUBLINGS):
        if not is_served(high):
            break
        low, high = high, 2 * high
    else:
        return None
    while high - low > PRECISION * max(low, total_demand(site) / 100):
        middle = (low + high) / 2
        low, high = (middle, high) if is_served(middle) else (low, middle)
    return low
