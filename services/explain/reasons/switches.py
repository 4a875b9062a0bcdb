"""A sentence or two for each switch of a plan: what happens, and why just at that time.

Here the words of a `Reason` complete a sentence such as "Pump X starts at 06:00, ...". The
sentences after that one, which say why the run is needed at all, come from `purpose`.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby, islice

from msgspec import Struct

from dispatch.plan import BindingConstraint
from dispatch.schedule import FlowOrder, Switch, with_ends
from dispatch.units import HOUR
from services.explain.reasons import purpose
from services.explain.reasons.binding import level_words
from services.explain.reasons.evidence import CHEAP, EXACT_S, Evidence, Reason, Transition
from services.explain.words import counted, duration, figure, listed, sentence

# A price rise does not explain a run that ends more than this before it.
BEFORE_RISE_S = 4 * HOUR
# A target level explains only a run that starts after this share of the plan.
LATE_SHARE = 0.75
# These say only in which part of the day a run lies. They add nothing after another reason.
_WEAK = {"cheap", "end_level"}
_SUCTION = ", which it draws from,"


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
    clauses, rest = [each.words for each in timing], [each.words for each in more]
    why = ", ".join(clauses)
    if len(clauses) == 2 and all(each.startswith("as ") for each in clauses):
        why = f"{clauses[0]} and {clauses[1].removeprefix('as ')}"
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
    new, old, when = change.switch, change.before, f"at {evidence.clock(change.at_s)}"
    if (pump := evidence.site.pumps.get(change.asset)) is None:
        if change.at_s and old and old.running and new.running:
            return f"valve {change.asset} takes a new setting {when}"
        verbs = ("shuts", "opens") if change.direction else ("is shut", "is open")
        return f"valve {change.asset} {verbs[bool(new.running)]} {when}"
    name = f"{'station' if pump.count > 1 else 'pump'} {change.asset}"
    pumps = f" {counted(new.running, 'pump')}" if pump.count > 1 else ""
    speed = f"{100 * new.setting:.0f} % speed" if new.setting not in (None, 1) else ""
    if not new.running:
        return f"{name} {'stops' if change.direction else 'is off'} {when}"
    if not (old and change.changes_duty):
        verb = "starts" if change.direction else "is running"
        return f"{name} {verb}{pumps}{f' on {speed}' if speed else ''} {when}"
    duty = (pumps.strip() if new.running != old.running else "", speed)
    duty_words = " on ".join(filter(None, duty)) or "full speed"
    return f"{name} goes {'up' if change.direction > 0 else 'down'} to {duty_words} {when}"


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
        return Reason("override_ends", "as an operator's override ends")
    if change.at_s >= ends_s or not (running == each.most or 0 < running == each.least):
        return None
    what = "took it out of service" if each.state == "out" else f"forced it {each.state}"
    if each.state != "on" and running:
        what = f"left only {counted(running, 'pump')} in service"
    who = f"an operator ({each.by})" if each.by not in ("", "local") else "an operator"
    return Reason("forced", f"as {who} {what} until {evidence.clock(ends_s, change.at_s)}")


# --- Pumps. Each function yields its strongest reason first. ---


def _step_up(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    pump, at_s, sides = [change.asset], change.at_s, evidence.sides[change.asset]
    prices = evidence.prices(change.asset)
    if _ending(evidence, "outage", pump, at_s):
        yield Reason("back_in_service", "as it comes back into service")
    if step := prices.step_at(at_s, -1):
        what = "the cheapest rate begins" if step.new == prices.lowest else "the price falls"
        yield Reason("price_falls", f"as {what} ({prices.step_words(step)})")
    if low := _reached(evidence, "reserve", sides.fed, at_s):
        yield Reason("tank_low", f"as {level_words(evidence, low[0])}")
    if full := _reached(evidence, "top", sides.drawn, at_s):
        yield Reason("suction_full", f"as {level_words(evidence, full[0], _SUCTION)}")
    if off := _ending(evidence, "min_rest", pump, at_s):
        yield Reason("min_rest", f"after its minimum off time of {duration(off.value)}")
    yield from _other_pumps(evidence, change, evidence.binding("reserve", sides.drawn, at_s))
    if node := _ending(evidence, "min_pressure", evidence.site.planning.min_pressure, at_s):
        yield Reason("pressure", f"as node {node.asset} is at its minimum pressure")
    if not evidence.binding("outage", pump, at_s, -EXACT_S):
        yield from _time_of_run(evidence, change)


def _time_of_run(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    """Why a run lies in this part of the day, if nothing happens at its start."""
    prices, ends = evidence.prices(change.asset), evidence.run_ends(change)
    fed, horizon_s = evidence.sides[change.asset].fed, evidence.plan.horizon_s

    def before(rise_s: int, price: float) -> str:
        when = evidence.clock(rise_s, change.at_s)
        return f"before the price rises to {prices.words(price)} at {when}"

    if prices.varies and (step := prices.step_at(ends, 1)):
        full = [each.asset for each in evidence.binding("top", fed, ends)]
        aim = f"to fill {listed(full, 'tank')} " if full else ""
        yield Reason("before_rise", aim + before(step.at_s, step.new))
    elif prices.varies:
        highest = max(prices.between(change.at_s, ends))
        # A rise explains only the last run before it.
        later = evidence.transitions[change.asset]
        restart = next((t.at_s for t in later if t.at_s > ends and t.direction > 0), horizon_s)
        soon = (s for s in prices.steps if ends <= s.at_s <= min(restart, ends + BEFORE_RISE_S))
        if highest == prices.lowest:
            yield Reason("cheap", f"at the cheapest rate ({prices.words(highest)})")
        elif prices.rank(highest) <= CHEAP:
            yield Reason("cheap", f"while energy is cheap ({prices.words(highest)} at most)")
        elif step := next((s for s in soon if s.new > max(s.old, highest)), None):
            yield Reason("before_rise", before(step.at_s, step.new))
    is_last_run = ends == horizon_s and change.at_s >= LATE_SHARE * ends
    if is_last_run and (due := evidence.binding("end_level", fed, ends)):
        tanks = listed([each.asset for each in due], "tank")
        yield Reason("end_level", f"to bring {tanks} to the level that the plan must end at")


def _step_down(evidence: Evidence, change: Transition) -> Iterator[Reason]:
    pump, at_s, sides = [change.asset], change.at_s, evidence.sides[change.asset]
    prices = evidence.prices(change.asset)
    out = evidence.binding("outage", pump, at_s, EXACT_S)
    if out and abs(out[0].from_s - at_s) <= EXACT_S:
        yield _outage(evidence, out[0], at_s)
    if full := _reached(evidence, "top", sides.fed, at_s):
        yield Reason("tank_full", f"as {level_words(evidence, full[0])}")
    if step := prices.step_at(at_s, 1):
        what = "the most expensive rate begins" if step.new == prices.highest else "the price rises"
        yield Reason("price_rises", f"as {what} ({prices.step_words(step)})")
    if low := _reached(evidence, "reserve", sides.drawn, at_s):
        yield Reason("suction_low", f"as {level_words(evidence, low[0], _SUCTION)}")
    if run := _ending(evidence, "min_run", pump, at_s):
        yield Reason("min_run", f"after its minimum run time of {duration(run.value)}")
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
        yield Reason("upstream", f"together with {listed(along, 'pump')} upstream")
    meter = site.tariff_of(change.asset)
    if meter and (peak := evidence.binding("peak", [meter], at_s, EXACT_S)):
        on_meter = [name for name in site.pumps if site.tariff_of(name) == meter]
        if others := evidence.switched(on_meter, at_s, -change.direction):
            kept = f"which keeps the demand charge's peak at {figure(peak[0].value / 1e3)} kW"
            yield Reason("peak", f"in turn with {listed(others, 'pump')}, {kept}")


def _outage(evidence: Evidence, outage: BindingConstraint, seen_from: float) -> Reason:
    pump, who = evidence.site.pumps.get(outage.asset), "it is"
    if pump and 0 < outage.value < pump.count:
        who = f"{outage.value:g} of its pumps {'is' if outage.value == 1 else 'are'}"
    ends = outage.until_s < evidence.plan.horizon_s
    until = f" until {evidence.clock(outage.until_s, seen_from)}" if ends else ""
    return Reason("outage", f"as {who} out of service{until}")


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
    for direction, verb in ((1, "start"), (-1, "stop")) if change.direction else ():
        if pumps := evidence.switched(near, change.at_s, direction):
            yield Reason(
                "pump", f"as {listed(pumps, 'pump')} {verb}{'s' if len(pumps) == 1 else ''}"
            )


def _flow_valves(evidence: Evidence) -> Iterator[SwitchExplanation]:
    """In a mass-balance model valves have flows, not switches. They are open while water flows."""
    for name, orders in evidence.plan.schedule.flows.items():
        if name in evidence.site.valves:
            spans = [list(each) for _, each in groupby(orders, lambda order: order.flow_m3s > 0)]
            ends = [*(span[0].at_s for span in spans[1:]), evidence.plan.horizon_s]
            for span, until_s in zip(spans, ends, strict=True):
                switch = Switch(span[0].at_s, int(span[0].flow_m3s > 0))
                yield _flow_valve(evidence, Transition(name, None, switch, until_s), span)


def _flow_valve(
    evidence: Evidence, change: Transition, orders: list[FlowOrder]
) -> SwitchExplanation:
    """One span in which a valve stays shut, or stays open at any flows."""
    site, is_last = evidence.site, change.until_s >= evidence.plan.horizon_s
    verbs = ("shuts", "opens") if change.at_s else ("is shut", "is open")
    action = f"valve {change.asset} {verbs[change.switch.running]} at {evidence.clock(change.at_s)}"
    until = evidence.until(change.until_s, change.at_s)
    if not change.switch.running:
        more = [] if is_last else [Reason("", f"It opens at {until}.")]
        return _explanation(evidence, change, action, [], more)
    volume = figure(sum(o.flow_m3s * (t - o.at_s) for o, t in with_ends(orders, change.until_s)))
    node = site.valves[change.asset].end
    where = f"zone {node}" if node in site.zones else f"tank {node}" if node in site.tanks else node
    is_turn = site.rota and node in site.zones and (change.at_s or not is_last)
    timing = [Reason("turn", f"for the turn of {where}")] if is_turn else []
    passes = f"passes {volume} m³" if is_turn else f"passes {volume} m³ to {where}"
    more = [Reason("", f"It stays open until {until}, and {passes}.")]
    return _explanation(evidence, change, action, timing, more)
