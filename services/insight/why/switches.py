"""A sentence or two for each switch of a plan."""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice

import numpy as np
from msgspec import Struct

from dispatch.audit.violations import LEVEL_M
from dispatch.inputs.units import HOUR
from services.insight.why import reasons
from services.insight.why.binding import fills_cheapest
from services.insight.why.evidence import SAME_S, Evidence, Move
from services.insight.why.neighbours import neighbours
from services.insight.why.reasons import Reason
from services.insight.why.without_run import Need, lifted_m3, need_for
from services.words import counted, figure, listed, sentence

# These say where in the day a run lies, which adds nothing once its start has a reason.
_PLACING = {"cheap", "end_level"}


class Explained(Struct, frozen=True):
    """At a plan's start each asset has one, and `changes` is false if it goes on as it was."""

    asset: str
    at: datetime
    running: int
    message: str
    changes: bool
    reasons: list[str]  # their kinds, for programs; empty if none is evident


def switch_reasons(evidence: Evidence) -> list[Explained]:
    moves = (
        m
        for name, each in evidence.moves.items()
        if name in neighbours(evidence.site)
        for m in each
    )
    return [_explained(evidence, m) for m in sorted(moves, key=lambda move: move.at_s)]


def _explained(evidence: Evidence, move: Move) -> Explained:
    more: list[Reason] = []
    if forced := _forced(evidence, move):
        found = [forced]
    elif move.asset not in evidence.site.pumps:
        found = list(_of_valve(evidence, move))
    elif move.sense > 0 or (move.switch.running and not move.sense):
        found = _chosen(
            (reasons.for_step_up if move.sense else reasons.for_running)(evidence, move)
        )
        more = list(_need(evidence, move, found))
    else:
        found = _chosen(
            reasons.for_step_down(evidence, move) if move.sense else _kept_off(evidence, move)
        )
        more = list(_rest(evidence, move, found))
    why = _joined([each.words for each in found])
    said = [sentence(f"{_act(evidence, move)}{', ' * bool(why)}{why}"), *(r.words for r in more)]
    kinds = [each.kind for each in (*found, *more) if each.kind]
    at, changes = evidence.clock.time(move.at_s), bool(move.sense or move.at_s)
    return Explained(move.asset, at, move.switch.running, " ".join(said), changes, kinds)


def _chosen(found: Iterator[Reason]) -> list[Reason]:
    return [r for n, r in enumerate(islice(found, 2)) if not (n and r.kind in _PLACING)]


def _joined(clauses: list[str]) -> str:
    if len(clauses) == 2 and all(each.startswith("as ") for each in clauses):
        return f"{clauses[0]} and {clauses[1].removeprefix('as ')}"
    return ", ".join(clauses)


def _act(evidence: Evidence, move: Move) -> str:
    new, old, when = move.switch, move.before, f"at {evidence.clock(move.at_s)}"
    if (pump := evidence.site.pumps.get(move.asset)) is None:
        if move.at_s and old and old.running and new.running:
            return f"valve {move.asset} takes a new setting {when}"
        verbs = ("shuts", "opens") if move.sense else ("is shut", "is open")
        return f"valve {move.asset} {verbs[bool(new.running)]} {when}"
    name = f"{'station' if pump.count > 1 else 'pump'} {move.asset}"
    pumps = f" {counted(new.running, 'pump')}" * (pump.count > 1)
    speed = f"{100 * new.setting:.0f} % speed" if new.setting not in (None, 1) else ""
    if not new.running:
        return f"{name} {'stops' if move.sense else 'is off'} {when}"
    if not move.sense or not (old and old.running):
        verb = "starts" if move.sense else "is running"
        return f"{name} {verb}{pumps}{f' on {speed}' * bool(speed)} {when}"
    duty = (pumps.strip() if new.running != old.running else "", speed)
    duty_words = " on ".join(filter(None, duty)) or "full speed"
    return f"{name} goes {'up' if move.sense > 0 else 'down'} to {duty_words} {when}"


def _forced(evidence: Evidence, move: Move) -> Reason | None:
    """Only if the plan bears the override out, and has no choice left."""
    if each := evidence.overrides.get(move.asset):
        ends_s, running = (each.until - evidence.plan.start).total_seconds(), move.switch.running
        if move.at_s and abs(move.at_s - ends_s) <= 1:
            return Reason("override_ends", "as an operator's override ends")
        is_held = running == each.most or 0 < running == each.least
        if move.at_s < ends_s and is_held:
            what = "took it out of service" if each.state == "out" else f"forced it {each.state}"
            if each.state != "on" and running:
                what = f"left only {counted(running, 'pump')} in service"
            who = f"an operator ({each.by})" if each.by not in ("", "local") else "an operator"
            return Reason("forced", f"as {who} {what} until {evidence.clock(ends_s, move.at_s)}")
    return None


def _of_valve(evidence: Evidence, move: Move) -> Iterator[Reason]:
    """A bypass is a switched link that joins the same ends as a pump, or nearly."""
    valve = evidence.site.valves[move.asset]
    near = [
        n for n, p in evidence.site.pumps.items() if {p.start, p.end} & {valve.start, valve.end}
    ]
    for sense, verb in ((1, "start"), (-1, "stop")) if move.sense else ():
        if pumps := evidence.moved(near, move.at_s, sense):
            yield Reason("pump", f"as {listed(pumps, 'pump')} {verb}{'s' * (len(pumps) == 1)}")


def _kept_off(evidence: Evidence, move: Move) -> Iterator[Reason]:
    if out := evidence.tight("outage", [move.asset], move.at_s, 0):
        yield Reason("outage", f"as {reasons.out_words(evidence, out[0], move.at_s)}")


def _need(evidence: Evidence, move: Move, found: list[Reason]) -> Iterator[Reason]:
    """Why the run is made at all. Where that is not evident, what it does."""
    ends, tariff, kinds = (
        evidence.run_ends(move),
        evidence.tariff(move.asset),
        {r.kind for r in found},
    )
    is_step = move.sense and move.before and move.before.running
    if reasons.is_dear(evidence, move):
        spent = ", but it runs flat out in the cheapest hours already" * fills_cheapest(
            evidence, move.asset
        )
        yield Reason(
            "", f"Energy is dear then ({tariff.words(tariff.at(move.at_s + SAME_S))}){spent}."
        )
    if need := need_for(evidence, move):
        if need.mark != "target" or "end_level" not in kinds:
            what = _fate(evidence, need, move.at_s, "tank_low" in kinds)
            yield Reason(need.mark, f"Without this {'step' if is_step else 'run'}, {what}.")
    elif not is_step and (lifted := lifted_m3(evidence, move, np.array([ends]))) is not None:
        fed = neighbours(evidence.site)[move.asset].fed
        where = f" towards {listed(fed, 'tank')}" * bool(fed)
        until = (
            "the plan ends" if ends == evidence.plan.horizon_s else evidence.clock(ends, move.at_s)
        )
        yield Reason("", f"It runs until {until} and lifts {figure(lifted[0])} m³{where}.")


def _fate(evidence: Evidence, need: Need, now_s: int, is_low: bool) -> str:
    tanks, when = listed(need.tanks, "tank"), evidence.clock.about(need.at_s, now_s)
    if len(need.tanks) > 1:
        together = {
            "reserve": f"would be down to their reserves, taken together, by about {when}",
            "target": "would together end the plan below their targets",
            "margin": f"would together be into the margin above their reserves by about {when}",
        }
        return f"{tanks} {together[need.mark]}"
    if need.mark == "target":
        return f"{tanks} would end the plan below its target"
    if need.at_s <= now_s + (1 + is_low) * SAME_S:
        way = "below its reserve" if need.mark == "reserve" else "further into its margin"
        return f"{tanks} would go {way}"
    mark = "its reserve" if need.mark == "reserve" else "the margin above its reserve"
    return f"{tanks} would reach {mark} at about {when}"


def _rest(evidence: Evidence, move: Move, found: list[Reason]) -> Iterator[Reason]:
    """Why the pump is not needed, or cannot be used."""
    if move.switch.running or any(each.kind == "outage" for each in found):
        return
    is_last = move.until_s == evidence.plan.horizon_s
    until = (
        "the plan ends"
        if is_last
        else f"the next start at {evidence.clock(move.until_s, move.at_s)}"
    )
    if not found:
        fed = evidence.known(neighbours(evidence.site)[move.asset].fed)
        if fed and all(_holds(evidence, name, move) for name in fed):
            stays = "stays above its reserve" if len(fed) == 1 else "stay above their reserves"
            yield Reason("not_needed", sentence(f"{listed(fed, 'tank')} {stays} until {until}"))
        else:
            yield Reason("", f"It rests until {until}.")
    for spent in evidence.tight("max_starts", [move.asset], move.at_s, 0):
        if spent.value and spent.until_s - move.at_s > HOUR:
            starts = (
                "one start for the day is"
                if spent.value == 1
                else f"{spent.value:g} starts for the day are"
            )
            yield Reason("max_starts", f"Its {starts} used up.")


def _holds(evidence: Evidence, tank: str, move: Move) -> bool:
    outcome = evidence.plan.outcome
    times = np.clip(outcome.times_s, move.at_s, move.until_s)
    lowest = np.interp(times, outcome.times_s, outcome.levels_m[tank]).min()
    dips = (t for t in evidence.plan.grounds.tight if (t.limit, t.asset) == ("reserve", tank))
    exact = [t.value for t in dips if t.from_s <= move.until_s and move.at_s <= t.until_s]
    return bool(min([lowest, *exact]) >= evidence.plan.grounds.bands[tank].reserve - LEVEL_M)
