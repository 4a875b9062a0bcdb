"""A sentence or two for each switch of a plan."""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from msgspec import Struct

from services.insight.why import purpose, reasons
from services.insight.why.evidence import Evidence, Move
from services.insight.why.neighbours import neighbours
from services.insight.why.reasons import Reason
from services.words import counted, listed, sentence

# These say where in the day a run lies, which adds nothing once its start has a reason.
_PLACING = {"cheap", "end_level"}


class Explained(Struct, frozen=True):
    """At a plan's start each asset has one, and `changes` is false if it goes on as it was."""

    asset: str
    at: datetime
    running: int
    message: str
    reason: str  # the message without the asset and the time; it may be empty
    changes: bool
    reasons: list[str]  # their kinds, for programs; empty if none is evident


def switch_reasons(evidence: Evidence) -> list[Explained]:
    known = neighbours(evidence.site)  # the site file may have changed since the plan was made
    moves = [move for name, each in evidence.moves.items() if name in known for move in each]
    return [explained(evidence, m, _act(evidence, m), *_grounds(evidence, m)) for m in moves]


def explained(
    evidence: Evidence, move: Move, act: str, timing: list[Reason], more: list[Reason]
) -> Explained:
    """`timing` ends the sentence that `act` begins, and `more` are the sentences after it."""
    why, rest = _joined([each.words for each in timing]), [each.words for each in more]
    return Explained(
        asset=move.asset,
        at=evidence.clock.time(move.at_s),
        running=move.switch.running,
        message=" ".join([sentence(f"{act}, {why}" if why else act), *rest]),
        reason=" ".join([sentence(why), *rest] if why else rest),
        changes=bool(move.sense or move.at_s),
        reasons=[each.kind for each in (*timing, *more) if each.kind],
    )


def _grounds(evidence: Evidence, move: Move) -> tuple[list[Reason], list[Reason]]:
    """For the time of a switch, and for there being such a run or rest."""
    if forced := _forced(evidence, move):
        return [forced], []
    if move.asset not in evidence.site.pumps:
        return list(_of_valve(evidence, move)), []
    if move.sense > 0 or (move.switch.running and not move.sense):
        ask = reasons.for_step_up if move.sense else reasons.for_running
        found = _chosen(ask(evidence, move))
        return found, list(purpose.of_run(evidence, move, found))
    ask = reasons.for_step_down if move.sense else _kept_off
    found = _chosen(ask(evidence, move))
    return found, list(purpose.of_rest(evidence, move, found))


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
