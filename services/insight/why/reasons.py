"""Why an asset is switched just then. Each reason is a thing that the plan shows at that time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dispatch.plan import Tight
from dispatch.units import HOUR
from services.insight.why.binding import level_words
from services.insight.why.evidence import Evidence, Move
from services.insight.why.neighbours import neighbours
from services.words import duration, figure, listed

# Of the plan's range of prices.
CHEAP, DEAR = 0.25, 0.75
# Wear limits and outages end at a set moment.
SHARP_S = 60
# A run that ends longer than this before a rise of the price was not placed by it.
AHEAD_S = 4 * HOUR
LATE = 0.75  # of the plan


class Reason(NamedTuple):
    """Here, `words` follow "starts at 06:00" or the like. One with no `kind` is a mere remark."""

    kind: str
    words: str


def for_step_up(evidence: Evidence, move: Move) -> Iterator[Reason]:
    """The most telling first."""
    pump, at_s, side = [move.asset], move.at_s, neighbours(evidence.site)[move.asset]
    if _ending(evidence, "outage", pump, at_s):
        yield Reason("back_in_service", "as it comes back into service")
    tariff = evidence.tariff(move.asset)
    if step := tariff.step_at(at_s, -1):
        what = "the cheapest rate begins" if step.new == tariff.least else "the price falls"
        yield Reason("price_falls", f"as {what} ({figure(step.old)} to {tariff.words(step.new)})")
    if low := _arrived(evidence, "reserve", side.fed, at_s):
        yield Reason("tank_low", f"as {level_words(evidence, low[0])}")
    if full := _arrived(evidence, "top", side.drawn, at_s):
        yield Reason("suction_full", f"as {level_words(evidence, full[0], ', which it draws on,')}")
    if rest := _ending(evidence, "min_rest", pump, at_s):
        yield Reason("min_rest", f"after its least rest of {duration(rest.value)}")
    yield from _with_others(evidence, move, evidence.tight("reserve", side.drawn, at_s))
    nodes = evidence.site.planning.min_pressure
    if relieved := _ending(evidence, "min_pressure", nodes, at_s):
        yield Reason("pressure", f"as node {relieved.asset} is at its least pressure")
    if not evidence.tight("outage", pump, at_s, -SHARP_S):
        yield from for_running(evidence, move)


def for_running(evidence: Evidence, move: Move) -> Iterator[Reason]:
    """What places a run in the day, if nothing does at its start."""
    tariff, ends = evidence.tariff(move.asset), evidence.run_ends(move)
    fed = neighbours(evidence.site)[move.asset].fed
    if tariff.varies and (step := tariff.step_at(ends, 1)):
        rise = f"{tariff.words(step.new)} at {evidence.clock(step.at_s, move.at_s)}"
        full = [each.asset for each in evidence.tight("top", fed, ends)]
        aim = f"to fill {listed(full, 'tank')} " * bool(full)
        yield Reason("before_rise", f"{aim}before the price rises to {rise}")
    elif tariff.varies:
        dearest = max(tariff.between(move.at_s, ends))
        # Only the last run before a rise is placed by it.
        later = (m.at_s for m in evidence.moves[move.asset] if m.at_s > ends and m.sense > 0)
        again = min(next(later, evidence.plan.horizon_s), ends + AHEAD_S)
        rises = (s for s in tariff.steps if ends <= s.at_s <= again and s.new > max(s.old, dearest))
        if dearest == tariff.least:
            yield Reason("cheap", f"at the cheapest rate ({tariff.words(dearest)})")
        elif tariff.rank(dearest) <= CHEAP:
            yield Reason("cheap", f"while energy is cheap ({tariff.words(dearest)} at most)")
        elif step := next(rises, None):
            rise = f"{tariff.words(step.new)} at {evidence.clock(step.at_s, move.at_s)}"
            yield Reason("before_rise", f"before the price rises to {rise}")
    is_last_run = ends == evidence.plan.horizon_s and move.at_s >= LATE * ends
    if is_last_run and (due := evidence.tight("end_level", fed, ends)):
        tanks = listed([each.asset for each in due], "tank")
        yield Reason("end_level", f"to bring {tanks} to the level that the plan must end at")


def for_step_down(evidence: Evidence, move: Move) -> Iterator[Reason]:
    at_s, side, tariff = (
        move.at_s,
        neighbours(evidence.site)[move.asset],
        evidence.tariff(move.asset),
    )
    out = evidence.tight("outage", [move.asset], at_s, SHARP_S)
    if out and abs(out[0].from_s - at_s) <= SHARP_S:
        yield Reason("outage", f"as {out_words(evidence, out[0], at_s)}")
    if full := _arrived(evidence, "top", side.fed, at_s):
        yield Reason("tank_full", f"as {level_words(evidence, full[0])}")
    if step := tariff.step_at(at_s, 1):
        what = "the dearest rate begins" if step.new == tariff.most else "the price rises"
        yield Reason("price_rises", f"as {what} ({figure(step.old)} to {tariff.words(step.new)})")
    if low := _arrived(evidence, "reserve", side.drawn, at_s):
        yield Reason("suction_low", f"as {level_words(evidence, low[0], ', which it draws on,')}")
    if run := _ending(evidence, "min_run", [move.asset], at_s):
        yield Reason("min_run", f"after its least run of {duration(run.value)}")
    yield from _with_others(evidence, move, low)


def out_words(evidence: Evidence, outage: Tight, seen_from: float) -> str:
    pump = evidence.site.pumps.get(outage.asset)
    is_part = pump is not None and 0 < outage.value < pump.count
    who = (
        f"{outage.value:g} of its pumps {'is' if outage.value == 1 else 'are'}"
        if is_part
        else "it is"
    )
    lasts = outage.until_s < evidence.plan.horizon_s
    return f"{who} out of service" + f" until {evidence.clock(outage.until_s, seen_from)}" * lasts


def _arrived(evidence: Evidence, limit: str, tanks: list[str], at_s: int) -> list[Tight]:
    """One tank of several explains nothing if it has been at its limit for long."""
    found = evidence.tight(limit, tanks, at_s)
    return found if len(found) == len(tanks) else [t for t in found if at_s - t.from_s <= HOUR]


def _ending(evidence: Evidence, limit: str, assets: Iterable[str], at_s: int) -> Tight | None:
    near = evidence.tight(limit, assets, at_s, SHARP_S)
    return next((each for each in near if abs(each.until_s - at_s) <= SHARP_S), None)


def _with_others(evidence: Evidence, move: Move, low: list[Tight]) -> Iterator[Reason]:
    """A pump that has a tank with water in it to draw on does not depend on the one upstream."""
    site, side = evidence.site, neighbours(evidence.site)[move.asset]
    if (low or not side.drawn) and (along := evidence.moved(side.upstream, move.at_s, move.sense)):
        yield Reason("upstream", f"together with {listed(along, 'pump')} upstream")
    meter = site.tariff_of(move.asset) if move.asset in site.pumps else None
    if meter and (peak := evidence.tight("peak", [meter], move.at_s, SHARP_S)):
        mates = [name for name in site.pumps if site.tariff_of(name) == meter]
        if relay := evidence.moved(mates, move.at_s, -move.sense):
            kept = f"which keeps the demand charge's peak at {figure(peak[0].value / 1e3)} kW"
            yield Reason("peak", f"in turn with {listed(relay, 'pump')}, {kept}")
