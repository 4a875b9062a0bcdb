"""A site as a calibration says that it really is."""

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.site.links import Pump, PumpMode
from dispatch.site.nodes import Tank
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site, per_site
from dispatch.units import DAY, HOUR

METER_BIAS = 0.03


def calibrated(site: Site, calibration: Calibration) -> Site:
    """A copy with corrected tanks, pumps and demands. `site` must be as its file states it.

    The pumps, pipes and demands of an .inp network are corrected whenever it is opened.
    """
    if calibration == Calibration():
        return site
    last = _last_copy(site)  # one object, so that what is derived from it is derived once
    if (copy := last.get("site")) is None or copy.calibration != calibration:
        copy = last["site"] = _corrected(site, calibration)
    return copy


@per_site
def _last_copy(site: Site) -> dict[str, Site]:
    return {}


def _corrected(site: Site, calibration: Calibration) -> Site:
    areas = calibration.areas
    tanks = {n: _resized(t, areas[n]) if n in areas else t for n, t in site.tanks.items()}
    pumps, zones, patterns = dict(site.pumps), dict(site.zones), dict(site.patterns)
    if not site.network:
        for name in pumps.keys() & calibration.pumps.keys():
            pumps[name] = _worn(pumps[name], calibration.pumps[name], _most_flow(site, pumps[name]))
        for name in zones.keys() & calibration.demands.keys():
            title, zone, correction = f"{name} calibrated", zones[name], calibration.demands[name]
            changes: dict[str, object] = {"demand": zone.demand * correction.scale}
            if correction != DemandCorrection(correction.scale):
                patterns[title] = _reshaped(zone_pattern(site, name), correction)
                changes["pattern"] = title
            zones[name] = zone.model_copy(update=changes)
    sections = {"tanks": tanks, "pumps": pumps, "zones": zones, "patterns": patterns}
    return site.model_copy(update=sections).with_calibration(calibration)


def zone_pattern(site: Site, zone: str) -> Pattern:
    """A zone's pattern, with its step stated. A steady demand has hourly steps of 1."""
    if (name := site.zones[zone].pattern) is None:
        return Pattern.model_construct(values=[1.0], step=float(HOUR))
    pattern = site.patterns[name]
    return pattern.model_copy(update={"step": pattern.step or DAY / len(pattern.values)})


def _resized(tank: Tank, factor: float) -> Tank:
    # Not `model_copy`, which would also copy the cached shape.
    stated = {key: getattr(tank, key) for key in tank.model_fields_set}
    if tank.volume_curve:
        stated["volume_curve"] = [(level, factor * m3) for level, m3 in tank.volume_curve]
    for key, scale in (("area", factor), ("volume", factor), ("diameter", factor**0.5)):
        if stated.get(key):
            stated[key] *= scale
    return Tank.model_construct(**stated)


def _most_flow(site: Site, pump: Pump) -> float:
    """The limit of a source or a plant at either end of a pump."""
    ends = (name for name in (pump.start, pump.end) if name in site.plants)
    limits: list[float | None] = [site.plants[name].capacity for name in ends]
    limits += [site.sources[pump.start].max_flow] if pump.start in site.sources else []
    return min((each for each in limits if each is not None), default=np.inf)


def _worn(pump: Pump, correction: PumpCorrection, most_flow: float) -> Pump:
    """The lift is fixed, so the power follows the flow and the efficiency."""
    modes = []
    for (running, speed), (stated, watts) in pump.duties().items():
        flow, power = correction.flow * stated, correction.flow / correction.efficiency * watts
        # A pump is often sized for its well. A meter's error must not put every run over the limit.
        if stated <= most_flow < flow <= (1 + METER_BIAS) * most_flow:
            flow = most_flow
        modes.append(PumpMode.model_construct(running=running, speed=speed, flow=flow, power=power))
    return pump.model_copy(update={"modes": modes})


def _reshaped(pattern: Pattern, correction: DemandCorrection) -> Pattern:
    assert pattern.step
    values = correction.corrected(np.array(pattern.values), pattern.step, pattern.shift)
    return pattern.model_copy(update={"values": (values / correction.scale).tolist()})
