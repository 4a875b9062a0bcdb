"""A site as a calibration says that it really is."""

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.site.links import Pump, PumpMode
from dispatch.site.nodes import Tank
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site, per_site
from dispatch.units import DAY, HOUR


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
        pumps |= {n: _worn(pumps[n], each) for n, each in calibration.pumps.items() if n in pumps}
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


def _worn(pump: Pump, correction: PumpCorrection) -> Pump:
    """The lift is fixed, so the power follows the flow and the efficiency."""
    more_flow, more_power = correction.flow, correction.flow / correction.efficiency
    modes = [
        PumpMode.model_construct(running=n, speed=speed, flow=more_flow * q, power=more_power * w)
        for (n, speed), (q, w) in pump.duties().items()
    ]
    return pump.model_copy(update={"modes": modes})


def _reshaped(pattern: Pattern, correction: DemandCorrection) -> Pattern:
    assert pattern.step
    values = correction.corrected(np.array(pattern.values), pattern.step, pattern.shift)
    return pattern.model_copy(update={"values": (values / correction.scale).tolist()})
