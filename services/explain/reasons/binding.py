"""The limits that a plan goes right up to, or breaks."""

from collections.abc import Iterator
from datetime import datetime

from msgspec import Struct, field
from msgspec.structs import replace

from dispatch.evaluation.outcome import RANGE_SHARE
from dispatch.limits import LEVEL_M
from dispatch.plan import Tight
from dispatch.units import HOUR
from services.explain.layout import link_kind
from services.explain.reasons.evidence import Evidence
from services.explain.words import counted, duration, figure, listed, sentence

# Stretches at one limit that lie closer together than this are told as one.
GAP_S, _WAVERING = HOUR, ("reserve", "top", "peak", "min_pressure")
# In the order in which they matter to an operator. A value is in L/s, m³, kW or m.
_WORDS = {
    "outage": "{named} is {out} {when}",
    "min_pressure": "node {asset} is at its minimum pressure of {value} m {when}",
    "reserve": "{level} ({metres}) {when}",
    "pump_capacity": "{named} runs at full capacity {when}",
    "capacity": "plant {asset} is at its capacity of {lps} L/s {when}",
    "max_flow": "source {asset} gives all that it can, {lps} L/s, {when}",
    "daily_yield": "source {asset} uses up its daily yield by {end}",
    "contract": "{named} keeps to the {value} m³ below its contract's more expensive tier {when}",
    "daily_sum": "{named} is met exactly, at {value} m³ a day",
    "sum": "{named} is met exactly, at {lps} L/s, {when}",
    "peak": "meter {asset} is at the month's peak of {kw} kW {when}",
    "max_starts": "pump {asset} has used its {starts} for the day by {starts_at}",
    "top": "{level} ({metres}) {when}",
    "min_run": "pump {asset} runs for just its minimum run time of {lasts}, until {end}",
    "min_rest": "pump {asset} is off for just its minimum off time of {lasts}, until {end}",
    "min_flow": "plant {asset} is at its minimum flow of {lps} L/s {when}",
    "ramp": "plant {asset} changes its flow as fast as it may {when}",
    "turnover": "tank {asset} passes just its minimum daily turnover, {value} m³",
    "end_level": "tank {asset} ends the plan at its target of {metres}",
}
# So many tanks at one limit at once are told in one sentence.
CROWD = 3
_TOGETHER = {
    "reserve": "{tanks} are down to their lowest working levels {when}",
    "top": "{tanks} are at the top of their working ranges {when}",
    "end_level": "{tanks} end the plan at their targets",
}
_EACH_ALONE = {"outage", "contract"}


class LimitExplanation(Struct, frozen=True):
    """From the first time that it binds until the last. `asset` is the first of `assets`."""

    limit: str
    asset: str
    start: datetime = field(name="from")
    until: datetime
    message: str
    assets: list[str]
    broken: bool = False


def explain_limits(evidence: Evidence) -> list[LimitExplanation]:
    """Broken limits first, and then the others by kind and time."""
    broken = {(each.limit, each.asset): each for each in evidence.plan.violations}
    found = [
        LimitExplanation(*key, each.time, each.time, sentence(each.message), [each.asset], True)
        for key, each in broken.items()
    ]
    met = [each for each in _merged(evidence.plan.grounds.tight) if _binds(evidence, each)]
    met = [each for each in (*met, *_flat_out(evidence)) if (each.limit, each.asset) not in broken]
    for limit in _WORDS:
        left = [each for each in met if each.limit == limit]
        while limit in _TOGETHER and len(crowd := _at_once(left)) >= CROWD:
            tanks = listed([each.asset for each in crowd], "tank")
            common = max(each.from_s for each in crowd), min(each.until_s for each in crowd)
            said = _TOGETHER[limit].format(tanks=tanks, when=_when(evidence, [common]))
            found.append(_binding(evidence, crowd, said))
            left = [each for each in left if each not in crowd]
        for asset in dict.fromkeys(each.asset for each in left):
            spans = [each for each in left if each.asset == asset]
            for alike in [[each] for each in spans] if limit in _EACH_ALONE else [spans]:
                found.append(_binding(evidence, alike, _in_words(evidence, alike)))
    return found


def level_words(evidence: Evidence, tight: Tight, aside: str = "") -> str:
    """A plan keeps a margin from a reserve and a top, so those are named only when it is used."""
    tank, band = evidence.site.tanks[tight.asset], evidence.plan.grounds.bands[tight.asset]
    name, near = f"tank {tight.asset}{aside}", RANGE_SHARE * (tank.max_level - tank.min_level)
    if tight.limit == "top":
        is_full = tight.value >= tank.max_level - near
        return f"{name} is {'full' if is_full else 'at the top of its working range'}"
    if tight.value < band.reserve - LEVEL_M:
        return f"{name} is at or below its reserve"
    is_at_reserve = tight.value <= band.reserve + near
    return f"{name} is down to {'its reserve' if is_at_reserve else 'the margin above its reserve'}"


def _binds(evidence: Evidence, tight: Tight) -> bool:
    """How a plan finds a tank is not its doing, and a later release may know more limits."""
    if tight.limit in ("reserve", "top"):
        return tight.until_s > 0 and tight.asset in evidence.site.tanks
    if tight.limit == "max_starts":  # late in the day, no more would have been wanted
        return tight.value > 0 and tight.until_s - tight.from_s > 2 * HOUR
    return tight.limit in _WORDS


def _merged(tight: list[Tight]) -> list[Tight]:
    spans: dict[tuple[str, str], list[Tight]] = {}
    for each in tight:
        same = spans.setdefault((each.limit, each.asset), [])
        if same and each.limit in _WAVERING and each.from_s - same[-1].until_s < GAP_S:
            worst = (max if each.limit == "top" else min)(each.value, same[-1].value)
            same[-1] = replace(same[-1], until_s=each.until_s, value=worst)
        else:
            same.append(each)
    return [each for same in spans.values() for each in same]


def _at_once(spans: list[Tight]) -> list[Tight]:
    """The most that hold at one moment."""
    crowds = ([t for t in spans if t.from_s <= each.from_s <= t.until_s] for each in spans)
    return max(crowds, key=len, default=[])


def _when(evidence: Evidence, spans: list[tuple[int, int]]) -> str:
    if spans == [(0, evidence.plan.horizon_s)]:
        return "all through the plan"
    return listed([evidence.clock.span(*each) for each in spans]).replace(" more", " more times")


def _flat_out(evidence: Evidence) -> Iterator[Tight]:
    """A station at its utmost all the time, or in all the cheapest hours with more to do."""
    for name in evidence.site.pumps:
        if name in evidence.overrides:  # its hours are then not the plan's choice
            continue
        tariff, moves = evidence.prices(name), evidence.transitions.get(name, [])
        runs = [move for move in moves if move.switch.running]
        if len(moves) == 1 and evidence.is_at_full_capacity(moves[0]):
            yield Tight("pump_capacity", name, 0, evidence.plan.horizon_s, 0.0)
        elif evidence.fills_cheapest_hours(name):
            prices = [tariff.between(move.at_s, move.until_s) for move in runs]
            if any(max(each) > tariff.lowest for each in prices):
                cheap = (
                    m for m, each in zip(runs, prices, strict=True) if min(each) == tariff.lowest
                )
                yield from (Tight("pump_capacity", name, m.at_s, m.until_s, 0.0) for m in cheap)


def _binding(evidence: Evidence, spans: list[Tight], words: str) -> LimitExplanation:
    assets = list(dict.fromkeys(each.asset for each in spans))
    times = min(each.from_s for each in spans), max(each.until_s for each in spans)
    start, until = map(evidence.clock.time, times)
    return LimitExplanation(spans[0].limit, assets[0], start, until, sentence(words), assets)


def _in_words(evidence: Evidence, spans: list[Tight]) -> str:
    clock, limit = evidence.clock, spans[0].limit
    tight = (max if limit == "top" else min)(spans, key=lambda each: each.value)
    asset, value, pump = tight.asset, tight.value, evidence.site.pumps.get(tight.asset)
    when = _when(evidence, [(each.from_s, each.until_s) for each in spans])
    if limit == "pump_capacity" and len(evidence.transitions[asset]) > 1:
        when = "through all the cheapest hours, and runs in more expensive ones too"
    override = evidence.overrides.get(asset)  # to a plan, pumps that must not run are out
    is_part = limit == "outage" and pump is not None and 0 < value < pump.count
    return _WORDS[limit].format(
        asset=asset,
        named="part of " * is_part + _named(evidence, limit, asset),
        out="forced off" if override and override.state != "out" else "out of service",
        when=when,
        level=level_words(evidence, tight) if limit in ("reserve", "top") else "",
        metres=f"{value:.2f} m",
        starts_at=listed([clock(each.from_s) for each in spans]),
        end=listed([clock(each.until_s) for each in spans]),
        value=figure(value),
        lps=figure(1e3 * value),
        kw=figure(value / 1e3),
        lasts=duration(value),
        starts=counted(value, "start"),
    )


def _named(evidence: Evidence, limit: str, asset: str) -> str:
    site = evidence.site
    if limit in ("sum", "daily_sum"):  # a drought's rules add some, such as "ration of X"
        return f"limit {asset}" if asset in site.limits else f"the {asset}"
    kind = site.meter(asset).kind
    return f"{link_kind(site, asset) if kind == 'link' else kind} {asset}"
