"""What a plan means for an operator: which tanks run empty, who goes short, and the cost."""

from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct

from dispatch.plan import Plan, Status
from dispatch.site.schema import Site
from services.dispatcher.decision import Job
from services.dispatcher.maintenance import tanks_out

# A tank this near to its floor is empty.
EMPTY_M = 0.005
_AT_NODES = ("min_pressure", "no_pressure", "supply")

# What then runs the site: orders, advice, local control, or until a new plan is approved, either
# the running plan or local control.
Control = Literal["orders", "advice", "local", "running_until_approved", "local_until_approved"]


class Onset(Struct, frozen=True):
    """From when something happens to a tank, a zone or a node, and the water that a zone lacks."""

    asset: str
    time: datetime
    short_m3: float | None = None


class Consequences(Struct, frozen=True, kw_only=True):
    """Each list has the soonest first. `broken` has the messages of the other broken limits."""

    control: Control
    drops_running_plan: bool
    status: Status
    cause: str
    start: datetime
    horizon_s: int
    cost: float
    currency: str
    empty_tanks: list[Onset]
    below_reserve: list[Onset]
    short_zones: list[Onset]
    low_pressure: list[Onset]
    broken: list[str]


class Preview(Struct, frozen=True):
    """What would follow a command, or else why it would be refused."""

    consequences: Consequences | None = None
    refusal: str = ""


def consequences(job: Job, plan: Plan, control: Control, drops: bool) -> Consequences:
    def found(*limits: str) -> list[Onset]:
        broken = (each for each in plan.violations if each.limit in limits)
        return [Onset(v.asset, v.time, v.amount if v.unit == "m3" else None) for v in broken]

    empty = _emptied(job.site, plan, tanks_out(job.outages)) | {e.asset: e for e in found("empty")}
    listed = {"empty", "reserve", "demand", *_AT_NODES}
    # That a tank which runs empty also misses its target is no news.
    others = (each for each in plan.violations if each.limit not in listed)
    return Consequences(
        control=control,
        drops_running_plan=drops,
        status=plan.status,
        cause=plan.cause,
        start=plan.start,
        horizon_s=plan.horizon_s,
        cost=plan.cost,
        currency=plan.currency,
        empty_tanks=sorted(empty.values(), key=lambda each: each.time),
        below_reserve=[each for each in found("reserve") if each.asset not in empty],
        short_zones=found("demand"),
        low_pressure=found(*_AT_NODES),
        broken=[v.message for v in others if not (v.limit == "end_level" and v.asset in empty)],
    )


def _emptied(site: Site, plan: Plan, out: set[str]) -> dict[str, Onset]:
    """A level falls to the floor between two samples, at the rate that it had before them."""
    found, times = {}, plan.outcome.times_s
    for name, levels in plan.outcome.levels_m.items():
        above = [level - site.tanks[name].min_level for level in levels]
        k = next((k for k in range(1, len(above)) if above[k] <= EMPTY_M), None)
        if k is None or name in out:
            continue
        at_s = float(times[k] if above[k - 1] > EMPTY_M else 0)
        if k > 1 and (fall := above[k - 2] - above[k - 1]) > 0:
            at_s = min(at_s, times[k - 1] + above[k - 1] / fall * (times[k - 1] - times[k - 2]))
        found[name] = Onset(name, plan.start + timedelta(seconds=round(at_s)))
    return found
