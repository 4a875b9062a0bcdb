"""Operators' outages and power limits in the planner's terms, and how a plan prepares for them."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta

from msgspec.structs import replace

from dispatch.language import english
from dispatch.problem import CLEARANCE_M, Problem
from dispatch.site.operation import Outage
from dispatch.site.schema import Site
from dispatch.state import Closure, PowerCap, State
from services.dispatcher.assets import isolating_links, tanks_downstream
from services.dispatcher.decision import Job
from services.dispatcher.maintenance import AssetOutage, tanks_out

# Plans prepare for what begins up to this share of a horizon after their end.
LOOK_AHEAD_SHARE = 0.25
# A raised target stays this share of a tank's range below the most that the tank could hold.
TARGET_SLACK_SHARE = 0.05


def with_outages(site: Site, state: State, job: Job) -> tuple[Site, State]:
    """A tank or a source is out when all of its links are."""
    outages, closures = list(site.outages), []
    tanks, levels, targets = dict(site.tanks), dict(state.levels), dict(state.targets)
    for each in job.outages:
        start, end = _span(job, each)
        names = [each.asset] if each.kind == "plant" else []
        for link in isolating_links(job.site, each.kind, each.asset):
            if site.network and link not in site.switched:
                closures.append(Closure(link, start, end))
            else:
                names.append(link)
        count = site.pumps[each.asset].count - each.running if each.running else None
        outages += [
            Outage.model_construct(asset=n, start=start, end=end, count=count) for n in names
        ]
        if each.kind == "tank" and start < _after(job, 1) <= end:
            targets[each.asset] = tanks[each.asset].min_level
            tanks[each.asset] = tanks[each.asset].model_copy(update={"turnover": None})
    for name in tanks_out(job.outages):  # a tank that is drained for the work breaks no limit
        tank = tanks[name]
        levels[name] = min(max(levels[name], tank.min_level + 2 * CLEARANCE_M), tank.max_level)
        if levels[name] < site.reserve_level(name):
            tanks[name] = tank.model_copy(update={"reserve": 0.0})
    caps = [PowerCap(each.start, each.until, 1e3 * each.power_kw) for each in job.power_limits]
    state = replace(state, levels=levels, targets=targets, closures=closures, power_caps=caps)
    return site.model_copy(update={"outages": outages, "tanks": tanks}), state


def raised_targets(
    job: Job, problem: Problem, fall_m: Callable[[datetime, datetime], dict[str, float]]
) -> dict[str, float]:
    """Higher end levels, for an outage or a power limit that lasts beyond the horizon.

    The planner sees only the part inside the horizon. So each tank downstream must end with the
    water for the rest, as far as it has room. `fall_m` is what demand takes between two times.

    target = min(lowest working level + fall after the end, highest − fall before the end)
    """
    ends, raised = _after(job, 1), dict[str, float]()
    for start, end, tanks in _interruptions(job):
        if not (job.state.time < start <= _after(job, 1 + LOOK_AHEAD_SHARE) and ends < end):
            continue
        before, after = fall_m(min(start, ends), ends), fall_m(max(start, ends), end)
        for name in (name for name in tanks if name in problem.targets):
            tank, (low, high) = problem.site.tanks[name], problem.working_levels(name)
            slack = TARGET_SLACK_SHARE * (tank.max_level - tank.min_level)
            level = min(low + after[name], high - before[name] - slack)
            if level > raised.get(name, problem.targets[name]):
                raised[name] = level
    return raised


def outage_notes(job: Job) -> Iterator[str]:
    ahead = _after(job, 1 + LOOK_AHEAD_SHARE)
    for outage in (each for each in job.outages if each.has_begun or each.start <= ahead):
        if outage.is_overdue:
            yield english(
                "The plan does without {kind} {asset}, whose return is overdue.",
                kind=outage.kind,
                asset=outage.asset,
            )
        else:
            yield english(
                "The plan allows for an outage: {message}.", message=outage.in_words(job.site)
            )
    for limit in (each for each in job.power_limits if each.start <= ahead):
        yield english(
            "The plan allows for a power limit: {message}.", message=limit.in_words(job.site)
        )


def _interruptions(job: Job) -> Iterator[tuple[datetime, datetime, list[str]]]:
    """When the inflow of some tanks may stop. Those that are out then need no water."""
    spans = [(each, *_span(job, each)) for each in job.outages]
    out = {o.asset for o, start, end in spans if o.kind == "tank" and start < _after(job, 1) <= end}
    for outage, start, end in spans:
        fed = tanks_downstream(job.site, outage.kind, outage.asset)
        yield start, end, [name for name in fed if name not in out]
    for limit in job.power_limits:
        yield limit.start, limit.until, [name for name in job.site.tanks if name not in out]


def _span(job: Job, outage: AssetOutage) -> tuple[datetime, datetime]:
    """With no expected end, or after it, an outage lasts for longer than any plan looks."""
    start = job.state.time if outage.has_begun else outage.start
    is_open = outage.is_overdue or outage.until is None
    latest = max(start, job.state.time) + timedelta(seconds=2 * job.site.planning.horizon)
    return start, latest if is_open else min(outage.until or latest, latest)


def _after(job: Job, horizons: float) -> datetime:
    return job.state.time + timedelta(seconds=horizons * job.site.planning.horizon)
