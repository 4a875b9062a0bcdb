"""What would become of the tanks without one run of a pump, by their water balance."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dispatch.limits import LEVEL_M
from dispatch.schedule import in_force
from dispatch.series import Array
from services.insight.why.evidence import Evidence, Move
from services.insight.why.neighbours import neighbours

STEP_S = 120
# Of a tank's range: a level that would miss a mark by less might well not miss it.
CLEAR = 0.03


class Need(NamedTuple):
    """The first mark that the tanks would fall below, of those in this order, and when."""

    mark: Literal["reserve", "target", "margin"]
    tanks: list[str]  # several count as one, so the first of them gets there sooner
    at_s: float


def lifted_m3(evidence: Evidence, move: Move, times: Array) -> Array | None:
    """What a step up adds by each time, over going on as before. None if that is not known."""
    pumped = evidence.plan.grounds.pumped.get(move.asset)
    if not pumped or (move.at_s == 0 and move.sense and move.before and move.before.running):
        return None
    before = in_force(pumped, move.at_s - 1).flow_m3s if move.at_s else 0.0
    ends, sums = evidence.run_ends(move), np.zeros(len(times))
    for each in evidence.moves[move.asset]:
        if move.at_s <= each.at_s < ends:
            more = in_force(pumped, each.at_s).flow_m3s - before
            sums += more * (np.clip(times, each.at_s, each.until_s) - each.at_s)
    return sums


def need_for(evidence: Evidence, move: Move) -> Need | None:
    """With all else as planned. None where there is none, or where a balance cannot tell."""
    site, plan, fed = evidence.site, evidence.plan, neighbours(evidence.site)[move.asset].fed
    times = np.append(np.arange(move.at_s, plan.horizon_s, STEP_S), plan.horizon_s)
    lost = lifted_m3(evidence, move, times)
    # How far the pumps beside it would make up the loss, only the hydraulics know.
    if lost is None or not fed or evidence.known(fed) != fed or _has_help(evidence, move):
        return None

    def held(levels: Iterable[ArrayLike]) -> Array:
        return np.asarray(sum(site.tanks[n].volume_at(x) for n, x in zip(fed, levels, strict=True)))

    bands = [plan.grounds.bands[name] for name in fed]
    planned = held(np.interp(times, plan.outcome.times_s, plan.outcome.levels_m[n]) for n in fed)
    left = np.where(times <= _brims_at(evidence, fed, move.at_s), planned - lost, np.nan)
    clear = CLEAR * sum(site.tanks[name].capacity for name in fed)

    def falls_to(mark: Array) -> float | None:
        below = np.flatnonzero(left < np.minimum(mark, planned) - clear)
        if not len(below):
            return None
        above = np.flatnonzero(left[: below[0]] > mark)
        return float(times[above[-1] + 1 if len(above) else 0])

    if (at_s := falls_to(held(band.reserve for band in bands))) is not None:
        return Need("reserve", fed, at_s)
    if left[-1] < min(float(held(band.target or 0.0 for band in bands)), planned[-1]) - clear:
        return Need("target", fed, plan.horizon_s)
    at_s = falls_to(held(band.low for band in bands))
    return None if at_s is None else Need("margin", fed, at_s)


def _brims_at(evidence: Evidence, tanks: list[str], after_s: int) -> float:
    """A tank that the plan keeps full turns away water that it would otherwise have taken."""
    times, kept = np.array(evidence.plan.outcome.times_s), []
    for name in tanks:
        top = evidence.site.tanks[name].max_level - LEVEL_M
        full = np.array(evidence.plan.outcome.levels_m[name]) >= top
        kept += times[:-1][full[:-1] & full[1:] & (times[1:] > after_s)].tolist()
    return float(min(kept, default=np.inf))


def _has_help(evidence: Evidence, move: Move) -> bool:
    ends = evidence.run_ends(move)
    return any(
        other.switch.running and min(other.until_s, ends) > max(other.at_s, move.at_s)
        for name in neighbours(evidence.site)[move.asset].beside
        for other in evidence.moves.get(name, ())
    )
