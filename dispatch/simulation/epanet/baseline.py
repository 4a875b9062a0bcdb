"""The run of an .inp file's local control, and the operating envelope that follows from it.

The envelope comes from a reference run. For a single plan, that is the baseline itself. In live
service it is a week of local control from the file's own levels: a baseline that starts from the
result of earlier plans would let each plan move the limits of the next.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import lru_cache
from math import ceil

import numpy as np
from numpy.typing import NDArray

from dispatch.clock import pattern_time, week_start, whole_days
from dispatch.envelope import Envelope, PressureLimits
from dispatch.evaluation.limits import AT_LIMIT_M, DRY_M, PRESSURE_M
from dispatch.forecast import Forecast
from dispatch.graph import components
from dispatch.inp.controls import open_setting, settings_given
from dispatch.inp.pump_curves import PumpCurves
from dispatch.inp.toolkit import EN, Project, ToolkitError
from dispatch.problem import Problem
from dispatch.schedule import OFF, Schedule, Setting, Switch, setting_of
from dispatch.series import Array, Steps
from dispatch.simulation.epanet.districts import partition
from dispatch.simulation.epanet.network import required_pressure
from dispatch.simulation.epanet.replay import Replayer, as_input_error, replay
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.trace import Meter, Trace
from dispatch.units import DAY, HOUR

WEEK = 7 * DAY
QUICK_WEEK_S = 3.0  # a reference week that takes no longer is run under any time limit
_ANY_TIME = datetime(2026, 1, 1, tzinfo=UTC)
# A customer may get this much less than its lowest pressure under local control.
BELOW_USUAL_M = 1.0
FULLY_SERVED = 1e-4  # the share of its demand that a customer may miss
# A source that gives less than this in a day is not in use.
UNUSED_M3 = 0.25
# Live plans keep the pressure that this much more demand would take, and room below the maximum.
DEMAND_ERROR, LEAST_MARGIN_M, HIGH_MARGIN_M = 0.25, 0.2, 1.0
# With that demand, a pump should still be this far below its shut-off head. If that fails in
# more hours of the day than this, avoiding them would leave too few.
SHUT_OFF_MARGIN_M, MOST_STALL_HOURS = 2.0, 10


class EpanetSimulator:
    name = "EPANET"

    def run(self, problem: Problem, schedule: Schedule) -> Trace:
        return replay(problem, schedule)

    def baseline(self, problem: Problem) -> tuple[Problem, Trace]:
        return run_baseline(problem)


def run_baseline(problem: Problem, deadline: float = np.inf) -> tuple[Problem, Trace]:
    """The problem with its envelope and its end targets, and the run of local control.

    A single plan does without the reference week if that would take most of the time that is left.
    """
    site, is_live, began = problem.site, problem.state.live, time.monotonic()
    replayer = Replayer(problem, ())
    with replayer.project as project, as_input_error(site):
        nodes, starts = _watched(project, site)
        replayer.watch(nodes, demands=True)
        baseline = replayer.trace(replayer.settled(Schedule()))
        if site.rota:
            envelope = _rota_envelope(project, site, nodes, starts, baseline)
            # Local control fills the tanks, so only a stated end level is a target.
            ends = {n: m for n, m in problem.targets.items() if site.tanks[n].end_level is not None}
            return replace(problem, targets=ends, envelope=envelope), baseline
        now = _Operation.of(site, baseline)
        key = _Model(site, project.text.content, tuple(nodes), is_live, *_stated(site))
        week_s = (time.monotonic() - began) * WEEK / problem.seconds
        has_time = is_live or week_s < max((deadline - time.monotonic()) / 2, QUICK_WEEK_S)
        has_pumped = bool(now.pumps) or not site.pumps
        usual = (has_time and (is_live or not has_pumped) and _usual_week(key)) or now
        envelope = _allowed_links(project, site, usual)
        # A day is too short to show what is never used.
        if envelope.emergency and usual is now and has_time:
            envelope = _allowed_links(project, site, now, _usual_week(key) or now)
        # A file that runs no pump shows nothing about which customers may go dry.
        excuses = ceil(problem.seconds / usual.window_s) * bool(usual.pumps and has_pumped)
        assert baseline.unbalanced is not None
        envelope = replace(
            envelope,
            pressures=_pressure_limits(project, problem, nodes, starts, usual, excuses),
            standby=[name for name in site.pumps if usual.pumps and name not in usual.pumps],
            no_head_s={name: excuses * each for name, each in usual.no_head_s.items()},
            unbalanced_s=baseline.total(baseline.unbalanced),
            stall_hours=_stall_hours(project, problem, usual.lifts)
            if usual.lifts is not None
            else {},
            isolated=_isolated(project, site, envelope),
        )
    targets = dict(problem.targets)
    if site.planning.end == "own":
        free = targets.keys() - problem.state.targets.keys()
        targets |= {name: min(targets[name], float(baseline.levels[name][-1])) for name in free}
    return replace(problem, targets=targets, envelope=envelope), baseline


def _rota_envelope(
    project: Project, site: Site, nodes: list[str], starts: NDArray[np.intp], baseline: Trace
) -> Envelope:
    """Only the limits on pressure that the site file states hold.

    A rota leaves customers dry on purpose, and a starved network's pressures are not the normal.
    """
    assert baseline.pressures is not None and baseline.unbalanced is not None
    planning, is_customer = site.planning, np.isin(nodes, project.customers)
    rise = (
        planning.max_pressure_rise if "max_pressure_rise" in planning.model_fields_set else np.inf
    )
    top = baseline.pressures.max(axis=0) + rise
    usual = zip(nodes, np.where(is_customer, top, np.inf), strict=True)
    high = np.array([planning.max_pressure.get(node, most) for node, most in usual])
    low = np.array([planning.min_pressure.get(node, -np.inf) for node in nodes])
    none = np.zeros(len(nodes))
    return Envelope(
        PressureLimits(nodes, starts, low, high, low, none, none, low, high),
        no_head_s={name: baseline.total(racing) for name, racing in baseline.no_head.items()},
        unbalanced_s=baseline.total(baseline.unbalanced),
    )


def _watched(project: Project, site: Site) -> tuple[list[str], NDArray[np.intp]]:
    """The customers and the named junctions, district by district, and where each one begins."""
    wanted = {*project.customers, *site.planning.min_pressure, *site.planning.max_pressure}
    parts = [[node for node in part if node in wanted] for part in partition(project, site)]
    sizes = [len(part) for part in parts if part]
    return [node for part in parts for node in part], np.cumsum([0, *sizes], dtype=np.intp)[:-1]


@dataclass(frozen=True)
class _Operation:
    """What a reference run shows. Arrays have a value for each watched node."""

    lowest: Array  # apart from the times when the node is dry
    highest: Array
    dry_s: Array  # in the worst window
    undelivered: Array
    window_s: float
    times: Array
    is_dry: NDArray[np.bool_]  # by time, for each node that is ever dry; or it draws no water
    settings: dict[str, set[Setting]]
    sources: set[str]
    pumps: set[str]
    no_head_s: dict[str, float]
    repeats: bool = False  # it counts from the file's own start, and not from the plan's
    demand_drop: Array | None = None  # the pressure that DEMAND_ERROR takes
    lifts: Array | None = None  # by hour and pump, without and with that much more demand

    @classmethod
    def of(cls, site: Site, trace: Trace, by_day: bool = False) -> "_Operation":
        pressures, demands, seconds = trace.pressures, trace.demands, np.diff(trace.times)
        assert pressures is not None and demands is not None
        windows = whole_days(trace.times[-1]) if by_day else trace.times[[0, -1]]
        is_dry, is_drawing = pressures < DRY_M, np.vstack([demands, demands[-1:]]) > 0
        ever_dry = is_dry.any(axis=0)
        counts = ~ever_dry | (is_drawing & ~is_dry)
        lowest = pressures.min(axis=0, where=counts, initial=np.inf).astype(float)
        dry_s = np.zeros(len(lowest))
        for i in np.flatnonzero(ever_dry):
            dry_s[i] = max(trace.totals((is_dry & is_drawing)[:-1, i], windows).max(), 1.0)
        undelivered = np.zeros(len(lowest))
        if trace.deficits is not None:
            asked = np.maximum(seconds @ np.maximum(demands, 0.0), 1e-9)
            undelivered = np.maximum(seconds @ trace.deficits / asked, 0.0)
        least_m3 = UNUSED_M3 * trace.times[-1] / DAY
        return cls(
            lowest=np.where(np.isfinite(lowest), lowest, 0.0),
            highest=pressures.max(axis=0).astype(float),
            dry_s=dry_s,
            undelivered=undelivered,
            window_s=float(windows[1]),
            times=trace.times,
            is_dry=~counts[:, ever_dry],
            settings={n: set(map(setting_of, trace.schedule.switches[n])) for n in site.valves},
            sources={
                n for n in site.sources if trace.total(trace.flows[Meter("source", n)]) > least_m3
            },
            pumps={name for name, power in trace.power.items() if power.any()},
            no_head_s={n: float(trace.totals(s, windows).max()) for n, s in trace.no_head.items()},
        )


@dataclass(frozen=True)
class _Model:
    """All that a week of local control depends on, as the key of a cache."""

    site: Site = field(compare=False)
    text: str
    nodes: tuple[str, ...]
    is_live: bool  # only live plans need the effects of more demand
    levels: tuple[float, ...]
    switched: tuple[str, ...]
    calibration: str
    local_control: str


def _stated(site: Site) -> tuple[tuple[float, ...], tuple[str, ...], str, str]:
    levels = tuple(tank.level for tank in site.tanks.values())
    return levels, tuple(site.switched), repr(site.calibration), repr(site.local_control)


@lru_cache(maxsize=256)
def _usual_week(model: _Model) -> _Operation | None:
    """A week of local control, or its days before a tank runs empty. None if EPANET fails.

    If the file starts no pump although its tanks run empty, it has no local control. A day with
    every pump on then stands for it, and every link and source counts as used.
    """
    site = model.site
    state = State.initial(site, week_start(site, _ANY_TIME))

    def run(seconds: int, schedule: Schedule) -> tuple[Trace, tuple[Array | None, Array | None]]:
        replayer = Replayer(Problem(site, state, Forecast(), seconds), schedule.switches)
        with replayer.project:
            replayer.watch(model.nodes, demands=True)
            trace = replayer.trace(replayer.settled(schedule))
            if not model.is_live:
                return trace, (None, None)
            return trace, replayer.under_more_demand(schedule, DEMAND_ERROR)

    with suppress(ToolkitError):
        trace, stress = run(WEEK, Schedule())
        week, emptied_s = _Operation.of(site, trace, by_day=True), _emptied_at(site, trace)
        if site.pumps and not week.pumps and (emptied_s < WEEK or week.dry_s.any()):
            trace, stress = run(DAY, Schedule({name: [Switch(0, 1)] for name in site.pumps}))
            week = replace(_Operation.of(site, trace), pumps=set(), sources=set(site.sources))
        elif emptied_s < WEEK:
            trace, stress = run(max(int(emptied_s // DAY), 1) * DAY, Schedule())
            days = _Operation.of(site, trace, by_day=True)
            week = replace(days, sources=days.sources if days.pumps else week.sources)
        return replace(week, repeats=True, demand_drop=stress[0], lifts=stress[1])
    return None


def _emptied_at(site: Site, trace: Trace) -> float:
    first = [float(WEEK)]
    for name, tank in site.tanks.items():
        is_empty = trace.levels[name] <= tank.min_level + AT_LIMIT_M
        first += trace.times[1:][is_empty[1:] & ~is_empty[:-1]][:1].tolist()
    return min(first)


def _pressure_limits(
    project: Project,
    problem: Problem,
    nodes: list[str],
    starts: NDArray[np.intp],
    usual: _Operation,
    excuses: int,
) -> PressureLimits:
    """low = min(service pressure, lowest − 1 m), but not below 0; high = highest + rise.

    `excuses` is how many times the reference's dry time is allowed in this horizon.
    """
    planning, is_live = problem.site.planning, problem.state.live
    is_customer = np.isin(nodes, project.customers)
    positive = np.minimum(usual.lowest + PRESSURE_M, 0.0) if excuses else 0.0
    low = np.minimum(planning.service_pressure, np.maximum(usual.lowest - BELOW_USUAL_M, positive))
    # Pumps that never stop show the best pressures, which no plan that stops them could keep.
    is_unknown = np.isin(nodes, _on_uncontrolled_tanks(project, problem.site))
    low = np.where(is_unknown & (low < planning.service_pressure), np.minimum(low, 0.0), low)
    low = np.where(is_customer, low, -np.inf)
    high = np.where(is_customer, usual.highest + planning.max_pressure_rise, np.inf)
    low = np.array([planning.min_pressure.get(n, m) for n, m in zip(nodes, low, strict=True)])
    high = np.array([planning.max_pressure.get(n, m) for n, m in zip(nodes, high, strict=True)])
    may_be_dry = ~np.isin(nodes, list(planning.min_pressure)) & bool(excuses)

    is_served = is_customer & (usual.undelivered < FULLY_SERVED)
    wanted = np.where(is_served, np.maximum(low, required_pressure(project)), low)
    if usual.demand_drop is not None:
        wanted += np.maximum(usual.demand_drop, LEAST_MARGIN_M)
    # An aim that local control does not reach may be out of any plan's reach.
    aim = np.maximum(low, np.minimum(wanted, usual.lowest))
    times, is_dry = _from_now(problem, usual)
    return PressureLimits(
        nodes=nodes,
        district_starts=starts,
        low=low,
        high=high,
        usual_low=usual.lowest,
        low_s=excuses * usual.dry_s * may_be_dry,
        undelivered=usual.undelivered,
        aim_low=aim,
        aim_high=high - (HIGH_MARGIN_M if is_live else 2 * PRESSURE_M),
        dry_times=times,
        is_dry=is_dry[:, may_be_dry[usual.dry_s > 0]],
    )


def _on_uncontrolled_tanks(project: Project, site: Site) -> list[str]:
    """The nodes of the districts with tanks, if nothing in the file switches any link."""
    if site.local_control or not site.pumps or any(settings_given(project).values()):
        return []
    return [node for part in partition(project, site) if site.tanks.keys() & part for node in part]


def _stall_hours(project: Project, problem: Problem, lifts: Array) -> dict[str, Steps]:
    """When more demand than forecast could leave a pump unable to lift, in seconds from the start.

    Only pumps that fill tanks can avoid those hours. Any other must follow its customers.
    """
    site, hours = problem.site, DAY // HOUR
    stored = {n for part in partition(project, site) if site.tanks.keys() & part for n in part}
    into_day, count = pattern_time(site, problem.state.time) % DAY, problem.seconds // HOUR + 2
    ahead, found = into_day // HOUR + np.arange(count), {}
    for (name, pump), by_hour in zip(site.pumps.items(), lifts.T, strict=True):
        curves = PumpCurves.of(project, name)
        if curves.heads and pump.end in stored:
            most = curves.head(0.0) * max(pump.speeds or [1.0]) ** 2 - SHUT_OFF_MARGIN_M
            # A lift that demand does not raise is high for another reason, such as an idle feeder.
            usual, raised = by_hour.T
            is_risky = raised > np.maximum(most, usual + SHUT_OFF_MARGIN_M)
            risky = np.unique(np.flatnonzero(is_risky) % hours)
            if 0 < len(risky) <= MOST_STALL_HOURS:
                found[name] = Steps(
                    (HOUR * ahead - into_day).astype(float),
                    np.isin(ahead % hours, risky).astype(float),
                )
    return found


def _from_now(problem: Problem, usual: _Operation) -> tuple[Array, NDArray[np.bool_]]:
    """When the reference leaves its nodes dry, timed from the plan's start."""
    if not usual.repeats:
        return usual.times, usual.is_dry
    period = usual.times[-1]
    offset = pattern_time(problem.site, problem.state.time) % period
    rounds = ceil((offset + problem.seconds + 1) / period)
    times = np.concatenate([usual.times[:-1] + n * period for n in range(rounds)]) - offset
    return times, np.tile(usual.is_dry[:-1], (rounds, 1))


def _allowed_links(project: Project, site: Site, *references: _Operation) -> Envelope:
    """A link keeps to the settings that local control uses, and may shut if the file shuts it."""
    given = {project.getlinkid(link): told for link, told in settings_given(project).items()}
    used = {
        name: set().union(*(each.settings[name] for each in references)) for name in site.valves
    }
    idle = site.sources.keys() - set().union(*(each.sources for each in references))
    shut = {name for name in site.valves if used[name] == {OFF}}
    unused = shut | (site.pumps.keys() - set().union(*(each.pumps for each in references)))
    # A link that only the site file lists is there for plans to switch.
    allowed = {*site.planning.allow, *(site.valves.keys() - given.keys())}
    # A bypass must open when its pump stops, even if local control never stops that pump.
    opposites = (each.links for each in site.interlocks if each.rule == "opposite")
    running = site.pumps.keys() - unused
    allowed |= {name for links in opposites if running & set(links) for name in set(links) & shut}
    allowed = _with_their_sources(project, site, allowed, idle, unused)
    settings, spare = {}, {}
    for name in site.valves:
        told = given.get(name, {OFF})
        opened = told - {OFF}
        if name in allowed:
            opened = opened or (used[name] - {OFF}) or {open_setting(project, project.links[name])}
            used[name] |= opened
        elif name in shut and opened:
            spare[name] = _in_order(opened)
        settings[name] = _in_order(used[name] | (told & {OFF}))
    emergency = [Meter("link", name) for name in spare]
    emergency += [Meter("source", name) for name in site.sources if name in idle - allowed]
    return Envelope(settings=settings, emergency=emergency, emergency_settings=spare)


def _with_their_sources(
    project: Project, site: Site, allowed: set[str], idle: set[str], unused: set[str]
) -> set[str]:
    """To allow a tie or a pump is to allow the source behind it, and the reverse."""
    if not (allowed and idle):
        return allowed
    joined = [ends for name, ends in project.ends.items() if name not in unused]
    for part in map(set, components(project.nodes, joined)):
        if part & idle and not part & (site.tanks.keys() | (site.sources.keys() - idle)):
            supply = (part & idle) | {name for name in unused if part & set(project.ends[name])}
            allowed = allowed | supply if allowed & supply else allowed
    return allowed


def _in_order(settings: set[Setting]) -> list[Setting]:
    """From shut to fully open."""
    return sorted(settings, key=lambda s: (s.running, np.inf if s.speed is None else s.speed))


def _isolated(project: Project, site: Site, envelope: Envelope) -> list[str]:
    """The tanks out of service: each of their links is closed, and no plan opens it."""
    shut = {project.links[name] for name, told in envelope.settings.items() if told == [OFF]}
    movable = settings_given(project).keys() | {project.links[name] for name in site.switched}
    reached = {
        node
        for link in project.links.values()
        if link not in shut and (link in movable or project.getlinkvalue(link, EN.EN_INITSTATUS))
        for node in project.getlinknodes(link)
    }
    return [name for name in site.tanks if project.nodes[name] not in reached]
