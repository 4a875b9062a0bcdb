"""The volumes of sources and plants while their meters are silent.

The last flow says little about a long silence. The balance of the whole site says more:

    supply = gain in storage + normal demand
"""

from msgspec.structs import replace

from dispatch.site.schema import Site, per_site
from dispatch.units import DAY
from telemetry.estimation.demand import normal_volumes
from telemetry.estimation.estimator import EstimatorState
from telemetry.estimation.water_balance import LONGEST_GAP_S
from telemetry.history.totals import Silence, Totals, with_flow
from telemetry.site_model.compartments import tank_geometries
from telemetry.site_model.zones import zone_names
from telemetry.validation import LatestReadings

# A longer silence is taken for a clock that was wrong, and nothing is counted for it.
LONGEST_SILENCE_S = 31 * DAY


def with_silences_begun(
    site: Site, totals: Totals, estimator: EstimatorState, then: LatestReadings, until: float
) -> Totals:
    """Note each meter that is bad at `then`, or silent for too long by the next frame, `until`."""
    for name, point in _meters(site).items():
        if (meter := then.values.get(point)) is None:
            continue
        limit, silence = max(then.points[point].stale_s, LONGEST_GAP_S), totals.silences.get(name)
        if silence is None and (meter.quality == "bad" or until - meter.time > limit):
            good = meter.accepted if meter.quality == "bad" else meter
            flow = good.value if good else 0.0
            totals = with_flow(site, totals, name, flow, meter.time, then.time)
            silence = Silence(then.time, flow, _stored(site, estimator, then))
        if silence:
            silence = replace(silence, is_whole=silence.is_whole or until - then.time > limit)
            totals = replace(totals, silences=totals.silences | {name: silence})
    return totals


def with_silences_ended(
    site: Site,
    totals: Totals,
    estimator: EstimatorState,
    now: LatestReadings,
    *,
    at_once: bool = False,
) -> Totals:
    """Count each silence whose meter has been read again. With `at_once`, count all up to `now`."""
    if not (silences := {n: s for n, s in totals.silences.items() if n in _meters(site)}):
        return totals
    meters = {name: now.usable(_meters(site)[name]) for name in silences}
    ends = {n: meter for n, meter in meters.items() if meter and meter.time > silences[n].since}
    flows = {
        name: (max(each.flow, 0.0) + max(ends[name].value if name in ends else each.flow, 0.0)) / 2
        for name, each in silences.items()
    }
    for name in silences if at_once else ends:
        silence, until = silences[name], ends[name].time if name in ends else now.time
        if 0 < until - silence.since <= LONGEST_SILENCE_S:
            supply = _supply(site, estimator, silence, now, until)
            share = _share(site, name, flows, silence)
            flow = flows[name] if supply is None or share is None else share * supply
            most = (
                site.plants[name].capacity if name in site.plants else site.sources[name].max_flow
            )
            totals = with_flow(site, totals, name, min(flow, most or flow), silence.since, until)
    return replace(totals, silences={n: each for n, each in silences.items() if n not in ends})


def _supply(
    site: Site, estimator: EstimatorState, silence: Silence, now: LatestReadings, until: float
) -> float | None:
    """The site's mean supply. None for a short silence, and where the balance is not known."""
    stored, seconds = _stored(site, estimator, now), until - silence.since
    if stored is None or silence.stored is None or seconds <= LONGEST_GAP_S or site.reservoirs:
        return None
    learnt, span = estimator.demand_histories, (silence.since, until)
    demand = sum(
        normal_volumes(site, zone, learnt.get(zone), *span)[0] for zone in zone_names(site)
    )
    return (stored - silence.stored + demand) / seconds


def _share(site: Site, name: str, flows: dict[str, float], silence: Silence) -> float | None:
    """An asset's share of the supply, by the `flows` at both ends of the silence.

    None if frames went on, unless it is the only one of its kind and was in use.
    """
    kind = site.plants if name in site.plants else site.sources
    if not silence.is_whole:
        return 1.0 if len(kind) == 1 and flows[name] else None
    known = [flows[each] for each in kind if each in flows]
    # One with no meter is taken to give as much as the others. Some water may pass no plant.
    total = max(sum(known) * len(kind) / len(known), sum(flows.get(n, 0.0) for n in site.sources))
    return flows[name] / total if total else 1 / len(kind)


def _stored(site: Site, estimator: EstimatorState, now: LatestReadings) -> float | None:
    volume = 0.0
    for name, tank in tank_geometries(site).items():
        if reading := now.usable(tank.point):
            volume += tank.volume(reading.value)
        elif estimate := estimator.estimates.get(name):
            volume += tank.volume(estimate.level)
        else:
            return None
    return volume


@per_site
def _meters(site: Site) -> dict[str, str]:
    return {name: f"{name}.flow" for name in (*site.sources, *site.plants)}
