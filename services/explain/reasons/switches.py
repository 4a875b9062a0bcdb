"""A sentence or two for each switch of a plan: what happens, and why just at that time.

Here the words of a `Reason` complete a sentence such as "Pump X starts at 06:00, ...". The
sentences after that one, which say why the run is needed at all, come from `purpose`.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby, islice

from msgspec import Struct

from dispatch.language import N_, _, formats, ngettext
from dispatch.plan import BindingConstraint
from dispatch.schedule import FlowOrder, Switch, with_ends
from dispatch.units import HOUR
from services.explain.reasons import purpose
from services.explain.reasons.binding import level_words
from services.explain.reasons.evidence import (
    CHEAP,
    EXACT_S,
    Evidence,
    PriceStep,
    Reason,
    Transition,
)
from services.explain.words import duration, listed, sentence, volume

# A price rise does not explain a run that ends more than this before it.
BEFORE_RISE_S = 4 * HOUR
# A target level explains only a run that starts after this share of the plan.
LATE_SHARE = 0.75
# These say only in which part of the day a run lies. They add nothing after another reason.
_WEAK = {"cheap", "end_level"}
# By whether the valve moves, and whether it is then open.
_VALVE_ACTIONS = {
    (True, True): N_("valve {asset} opens at {clock}"),
    (True, False): N_("valve {asset} shuts at {clock}"),
    (False, True): N_("valve {asset} is open at {clock}"),
    (False, False): N_("valve {asset} is shut at {clock}"),
}


# By whether pumps are counted and a speed is named: for a start, and for a run that goes on.
_RUNS = {
    (False, False): (N_("{who} starts at {clock}"), N_("{who} is running at {clock}")),
    (True, False): (
        N_("{who} starts {pumps} at {clock}"),
        N_("{who} is running {pumps} at {clock}"),
    ),
    (False, True): (
        N_("{who} starts on {speed} at {clock}"),
        N_("{who} is running on {speed} at {clock}"),
    ),
    (True, True): (
        N_("{who} starts {pumps} on {speed} at {clock}"),
        N_("{who} is running {pumps} on {speed} at {clock}"),
    ),
}
_OVERRIDES = {
    "out": N_("{who} took it out of service until {clock}"),
    "on": N_("{who} forced it on until {clock}"),
    "off": N_("{who} forced it off until {clock}"),
}


class SwitchExplanation(Struct, frozen=True):
    """At a plan's start each asset has one, and `changes` is false if it goes on as it was."""

    asset: str
    at: datetime
    running: int
    message: str
    reason: str  # the message without the asset and the time; it may be empty
    changes: bool
    reasons: list[str]  # their kinds, for programs; empty if none is evident


def explain_switches(evidence: Evidence) -> list[SwitchExplanation]:
    """For all pumps and valves, in time order."""
    found = [
        _explanation(evidence, change, _action(evidence, change), *_reasons(evidence, change))
        for name, changes in evidence.transitions.items()
        if name in evidence.sides  # the site file may have changed since the plan was made
        for change in changes
    ]
    return sorted([*found, *_flow_valves(evidence)], key=lambda each: each.at)


def _explanation(
    evidence: Evidence, change: Transition, action: str, timing: list[Reason], more: list[Reason]
) -> SwitchExplanation:
    """`timing` ends the sentence that `action` begins, and `more` are the sentences after it."""
    rest = [each.words for each in more]
    why = ", ".join(_("as {event}", event=e.words) if e.is_event else e.words for e in timing)
    if len(timing) == 2 and all(each.is_event for each in timing):
        why = _("as {event} and {other}", event=timing[0].words, other=timing[1].words)
    return SwitchExplanation(
        asset=change.asset,
        at=evidence.clock.time(change.at_s),
        running=change.switch.running,
        message=" ".join([sentence(f"{action}, {why}" if why else action), *rest]),
        reason=" ".join([sentence(why), *rest] if why else rest),
        changes=bool(change.direction or change.at_s),
        reasons=[each.kind for each in (*timing, *more) if each.kind],
    )


def _action(evidence: Evidence, change: Transition) -> str:
    new, old, pump = change.switch, change.before, evidence.site.pumps.get(change.asset)
    asset, clock = formats.name(change.asset), evidence.clock(change.at_s)
    if pump is None:
        if change.at_s and old and old.running and new.running:
            return _("valve {asset} takes a new setting at {clock}", asset=asset, clock=clock)
        return _(
            _VALVE_ACTIONS[bool(change.direction), bool(new.running)], asset=asset, clock=clock
        )
    who = _(
        N_("station {asset}") if pump.count > 1 else N_("pump {names}"), asset=asset, names=asset
    )
    pumps = ngettext("{count} pump", "{count} pumps", new.running) if pump.count > 1 else ""
    speed = ""
    if new.setting is not None and new.setting != 1:
        speed = _("{percent:.0f} % speed", percent=100 * new.setting)
    if not new.running:
        message = (
            N_("{who} stops at {clock}") if change.direction else N_("{who} is off at {clock}")
        )
    elif not (old and change.changes_duty):
        message = _RUNS[bool(pumps), bool(speed)][not change.direction]
    else:
        pumps = pumps if new.running != old.running else ""
        message = (
            N_("{who} goes up to {duty} at {clock}")
            if change.direction > 0
            else N_("{who} goes down to {duty} at {clock}")
        )
    both = pumps and speed and _("{pumps} on {speed}", pumps=pumps, speed=speed)
    duty = both or pumps or speed or _("full speed")
    return _(message, who=who, clock=clock, pumps=pumps, speed=speed, duty=duty)


def _event(kind: str, message: str, **values: object) -> Reason:
    return Reason(kind, _(message, **values), is_event=True)


def _reasons(evidence: Evidence, change: Transition) -> tuple[list[Reason], list[Reason]]:
    """Up to two reasons for the time of a switch, and then the purpose of the run or the stop."""
    if forced := _override(evidence, change):
        return [forced], []
    if change.asset not in evidence.site.pumps:
        return list(_bypass(evidence, change)), []
    if change.direction > 0 or (change.switch.running and not change.direction):
        find, purpose_of = _step_up if change.direction else _time_of_run, purpose.of_run
    else:
        find, purpose_of = _step_down if change.direction else _kept_off, purpose.of_stop
    first_two = enumerate(islice(find(evidence, change), 2))
    timing = [each for n, each in first_two if not (n and each.kind in _WEAK)]
    return timing, list(purpose_of(evidence, change, timing))


def _override(evidence: Evidence, change: Transition) -> Reason | None:
    """An override is the reason only if the plan follows it, and has no choice left."""
    if (each := evidence.overrides.get(change.asset)) is None:
        return None
    ends_s, running = (each.until - evidence.plan.start).total_seconds(), change.switch.running
    if change.at_s and abs(change.at_s - ends_s) <= 1:
        return _event("override_ends", N_("an operator's override ends"))
    if change.at_s >= ends_s or not (running == each.most or 0 < running == each.least):
        return None
    who = _("an operator") if each.by in ("", "local") else _("an operator ({by})", by=each.by)
    clock = evidence.clock(ends_s, change.at_s)
    if each.state == "on" or not running:
        return _event("forced", _OVERRIDES[each.state], who=who, clock=clock)
    words = ngettext(
        "{who} left only {count} pump in service until {clock}",
        "{who} left only {count} pumps in service until {clock}",
        running,
        who=who,
        clock=clock,
    )
    return Reason("forced", words, is_event=True)


# --- Pumps. Each function yields its strongest reason first. ---


def _step_up(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    pump, at_s, sides = [change.asset], change.at_s, evidence.sides[change.asset]
    prices = evidence.prices(change.asset)
    if _ending(evidence, "outage", pump, at_s):
        yield _event("back_in_service", N_("it comes back into service"))
    if step := prices.step_at(at_s, -1):
        message = (
            N_("the cheapest rate begins ({prices})")
            if step.new == prices.lowest
            else N_("the price falls ({prices})")
        )
        yield _event("price_falls", message, prices=prices.step_words(step))
    if low := _reached(evidence, "reserve", sides.fed, at_s):
        yield Reason("tank_low", level_words(evidence, low[0]), is_event=True)
    if full := _reached(evidence, "top", sides.drawn, at_s):
        yield Reason("suction_full", level_words(evidence, full[0], is_suction=True), is_event=True)
    if off := _ending(evidence, "min_rest", pump, at_s):
        yield Reason(
            "min_rest", _("after its minimum off time of {span}", span=duration(off.value))
        )
    yield from _other_pumps(evidence, change, evidence.binding("reserve", sides.drawn, at_s))
    if node := _ending(evidence, "min_pressure", evidence.site.planning.min_pressure, at_s):
        yield _event(
            "pressure", N_("node {node} is at its minimum pressure"), node=formats.name(node.asset)
        )
    if not evidence.binding("outage", pump, at_s, -EXACT_S):
        yield from _time_of_run(evidence, change)


def _time_of_run(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    """Why a run lies in this part of the day, if nothing happens at its start."""
    prices, ends = evidence.prices(change.asset), evidence.run_ends(change)
    fed, horizon_s = evidence.sides[change.asset].fed, evidence.plan.horizon_s

    def before(step: PriceStep, full: list[str]) -> Reason:
        message = (
            N_("to fill {tanks} before the price rises to {price} at {clock}")
            if full
            else N_("before the price rises to {price} at {clock}")
        )
        tanks, clock = listed(full, "tank"), evidence.clock(step.at_s, change.at_s)
        return Reason(
            "before_rise", _(message, tanks=tanks, price=prices.words(step.new), clock=clock)
        )

    if prices.varies and (step := prices.step_at(ends, 1)):
        yield before(step, [each.asset for each in evidence.binding("top", fed, ends)])
    elif prices.varies:
        highest = max(prices.between(change.at_s, ends))
        # A rise explains only the last run before it.
        later = evidence.transitions[change.asset]
        restart = next((t.at_s for t in later if t.at_s > ends and t.direction > 0), horizon_s)
        soon = (s for s in prices.steps if ends <= s.at_s <= min(restart, ends + BEFORE_RISE_S))
        if highest == prices.lowest:
            yield Reason("cheap", _("at the cheapest rate ({price})", price=prices.words(highest)))
        elif prices.rank(highest) <= CHEAP:
            yield Reason(
                "cheap", _("while energy is cheap ({price} at most)", price=prices.words(highest))
            )
        elif step := next((s for s in soon if s.new > max(s.old, highest)), None):
            yield before(step, [])
    is_last_run = ends == horizon_s and change.at_s >= LATE_SHARE * ends
    if is_last_run and (due := evidence.binding("end_level", fed, ends)):
        tanks = listed([each.asset for each in due], "tank")
        yield Reason(
            "end_level", _("to bring {tanks} to the level that the plan must end at", tanks=tanks)
        )


def _step_down(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    pump, at_s, sides = [change.asset], change.at_s, evidence.sides[change.asset]
    prices = evidence.prices(change.asset)
    out = evidence.binding("outage", pump, at_s, EXACT_S)
    if out and abs(out[0].from_s - at_s) <= EXACT_S:
        yield _outage(evidence, out[0], at_s)
    if full := _reached(evidence, "top", sides.fed, at_s):
        yield Reason("tank_full", level_words(evidence, full[0]), is_event=True)
    if step := prices.step_at(at_s, 1):
        message = (
            N_("the most expensive rate begins ({prices})")
            if step.new == prices.highest
            else N_("the price rises ({prices})")
        )
        yield _event("price_rises", message, prices=prices.step_words(step))
    if low := _reached(evidence, "reserve", sides.drawn, at_s):
        yield Reason("suction_low", level_words(evidence, low[0], is_suction=True), is_event=True)
    if run := _ending(evidence, "min_run", pump, at_s):
        yield Reason("min_run", _("after its minimum run time of {span}", span=duration(run.value)))
    yield from _other_pumps(evidence, change, low)


def _kept_off(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    if out := evidence.binding("outage", [change.asset], change.at_s, 0):
        yield _outage(evidence, out[0], change.at_s)


def _other_pumps(
    evidence: Evidence, change: Transition, low_suction: list[BindingConstraint]
) -> Iterator[Reason]:
    site, at_s, sides = evidence.site, change.at_s, evidence.sides[change.asset]
    # A pump depends on the one upstream only if no stored water lies between them.
    is_coupled = low_suction or not sides.drawn
    if is_coupled and (along := evidence.switched(sides.upstream, at_s, change.direction)):
        yield Reason("upstream", _("together with {pumps} upstream", pumps=listed(along, "pump")))
    meter = site.tariff_of(change.asset)
    if meter and (peak := evidence.binding("peak", [meter], at_s, EXACT_S)):
        on_meter = [name for name in site.pumps if site.tariff_of(name) == meter]
        if others := evidence.switched(on_meter, at_s, -change.direction):
            words = _(
                "in turn with {pumps}, which keeps the demand charge's peak at {power} kW",
                pumps=listed(others, "pump"),
                power=formats.number(peak[0].value / 1e3),
            )
            yield Reason("peak", words)


def _outage(evidence: Evidence, outage: BindingConstraint, seen_from: float) -> Reason:
    pump, what = evidence.site.pumps.get(outage.asset), _("it is out of service")
    if pump and 0 < outage.value < pump.count:
        what = ngettext(
            "{count:g} of its pumps is out of service",
            "{count:g} of its pumps are out of service",
            outage.value,
        )
    if outage.until_s < evidence.plan.horizon_s:
        what += f" {evidence.until(outage.until_s, seen_from)}"
    return Reason("outage", what, is_event=True)


def _reached(
    evidence: Evidence, limit: str, tanks: list[str], at_s: int
) -> list[BindingConstraint]:
    """The tanks at a limit. One tank of several explains nothing if it has been there for long."""
    found = evidence.binding(limit, tanks, at_s)
    return found if len(found) == len(tanks) else [t for t in found if at_s - t.from_s <= HOUR]


def _ending(
    evidence: Evidence, limit: str, assets: Iterable[str], at_s: int
) -> BindingConstraint | None:
    """A constraint that stops binding at this time."""
    near = evidence.binding(limit, assets, at_s, EXACT_S)
    return next((each for each in near if abs(each.until_s - at_s) <= EXACT_S), None)


# --- Valves ---


def _bypass(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    """A valve of an .inp file may switch together with a pump that shares a node with it."""
    site = evidence.site
    ends = {site.valves[change.asset].start, site.valves[change.asset].end}
    near = [name for name, pump in site.pumps.items() if {pump.start, pump.end} & ends]
    for direction in (1, -1) if change.direction else ():
        if pumps := evidence.switched(near, change.at_s, direction):
            named = listed(pumps, "pump")
            words = (
                ngettext("{pumps} starts", "{pumps} start", len(pumps), pumps=named)
                if direction > 0
                else ngettext("{pumps} stops", "{pumps} stop", len(pumps), pumps=named)
            )
            yield Reason("pump", words, is_event=True)


def _flow_valves(evidence: Evidence) -> Iterator[SwitchExplanation]:
    """In a mass-balance model valves have flows, not switches. They are open while water flows."""
    for name, orders in evidence.plan.schedule.flows.items():
        if name in evidence.site.valves:
            spans = [
                list(each) for _is_open, each in groupby(orders, lambda order: order.flow_m3s > 0)
            ]
            ends = [*(span[0].at_s for span in spans[1:]), evidence.plan.horizon_s]
            for span, until_s in zip(spans, ends, strict=True):
                switch = Switch(span[0].at_s, int(span[0].flow_m3s > 0))
                yield _flow_valve(evidence, Transition(name, None, switch, until_s), span)


def _flow_valve(
    evidence: Evidence, change: Transition, orders: list[FlowOrder]
) -> SwitchExplanation:
    """One span in which a valve stays shut, or stays open at any flows."""
    site, is_last = evidence.site, change.until_s >= evidence.plan.horizon_s
    message = _VALVE_ACTIONS[bool(change.at_s), bool(change.switch.running)]
    action = _(message, asset=formats.name(change.asset), clock=evidence.clock(change.at_s))
    if not change.switch.running:
        opens = _("It opens at {clock}.", clock=evidence.clock(change.until_s, change.at_s))
        return _explanation(evidence, change, action, [], [] if is_last else [Reason("", opens)])
    passed = volume(sum(o.flow_m3s * (t - o.at_s) for o, t in with_ends(orders, change.until_s)))
    node, until = site.valves[change.asset].end, evidence.until(change.until_s, change.at_s)
    name, timing = formats.name(node), []
    if site.rota and node in site.zones and (change.at_s or not is_last):
        timing = [Reason("turn", _("for the turn of zone {zone}", zone=name))]
        message = N_("It stays open {until}, and passes {volume}.")
    elif node in site.zones:
        message = N_("It stays open {until}, and passes {volume} to zone {node}.")
    elif node in site.tanks:
        message = N_("It stays open {until}, and passes {volume} to tank {node}.")
    else:
        message = N_("It stays open {until}, and passes {volume} to {node}.")
    more = [Reason("", _(message, until=until, volume=passed, node=name))]
    return _explanation(evidence, change, action, timing, more)
