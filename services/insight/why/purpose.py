"""Why a run or a rest is there at all. Each reason here is a whole sentence."""

from collections.abc import Iterator

import numpy as np

from dispatch.limits import LEVEL_M
from dispatch.units import HOUR
from services.insight.why.binding import fills_cheapest
from services.insight.why.evidence import SAME_S, Evidence, Move
from services.insight.why.neighbours import neighbours
from services.insight.why.reasons import DEAR, Reason
from services.insight.why.without_run import Need, lifted_m3, need_for
from services.words import counted, figure, listed, sentence


def of_run(evidence: Evidence, move: Move, found: list[Reason]) -> Iterator[Reason]:
    """`found` are the reasons for its time. Where no need is evident, it says what the run does."""
    tariff, kinds = evidence.tariff(move.asset), {each.kind for each in found}
    if tariff.varies and tariff.rank(price := tariff.at(move.at_s + SAME_S)) >= DEAR:
        said = f"Energy is dear then ({tariff.words(price)})"
        if fills_cheapest(evidence, move.asset):
            said += ", but the pump runs flat out in the cheapest hours already"
        yield Reason("", sentence(said))
    ends, is_step = evidence.run_ends(move), move.sense and move.before and move.before.running
    if need := need_for(evidence, move):
        if need.mark != "target" or "end_level" not in kinds:
            what = _fate(evidence, need, move.at_s, "tank_low" in kinds)
            yield Reason(need.mark, f"Without this {'step' if is_step else 'run'}, {what}.")
    elif not is_step and (lifted := lifted_m3(evidence, move, np.array([ends]))) is not None:
        fed, until = neighbours(evidence.site)[move.asset].fed, evidence.until(ends, move.at_s)
        where = f" towards {listed(fed, 'tank')}" * bool(fed)
        yield Reason("", f"The run lasts until {until} and lifts {figure(lifted[0])} m³{where}.")


def of_rest(evidence: Evidence, move: Move, found: list[Reason]) -> Iterator[Reason]:
    """Why the pump is not needed, or cannot be used."""
    if move.switch.running or any(each.kind == "outage" for each in found):
        return
    until = evidence.until(move.until_s, move.at_s, "the next start at ")
    if not found:
        fed = evidence.known(neighbours(evidence.site)[move.asset].fed)
        if fed and all(_holds(evidence, name, move) for name in fed):
            stays = "stays above its reserve" if len(fed) == 1 else "stay above their reserves"
            yield Reason("not_needed", sentence(f"{listed(fed, 'tank')} {stays} until {until}"))
        else:
            yield Reason("", f"It rests until {until}.")
    for spent in evidence.tight("max_starts", [move.asset], move.at_s, 0):
        if spent.value and spent.until_s - move.at_s > HOUR:
            starts = counted(spent.value, "start")
            yield Reason("max_starts", f"The pump has used its {starts} for the day.")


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


def _holds(evidence: Evidence, tank: str, move: Move) -> bool:
    outcome = evidence.plan.outcome
    times = np.clip(outcome.times_s, move.at_s, move.until_s)
    lowest = np.interp(times, outcome.times_s, outcome.levels_m[tank]).min()
    dips = (t for t in evidence.plan.grounds.tight if (t.limit, t.asset) == ("reserve", tank))
    exact = [t.value for t in dips if t.from_s <= move.until_s and move.at_s <= t.until_s]
    return bool(min([lowest, *exact]) >= evidence.plan.grounds.bands[tank].reserve - LEVEL_M)
