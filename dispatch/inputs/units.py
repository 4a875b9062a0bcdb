"""Quantities as users write them (`288000 L/h`), turned into SI."""

import math
import re

HOUR = 3600
DAY = 24 * HOUR
KWH = 3.6e6
FOOT = 0.3048
GALLON = 3.785411784e-3

_TIME = {"s": 1.0, "min": 60.0, "h": HOUR, "d": DAY, "day": DAY, "days": DAY}
_VOLUME = {"m3": 1.0, "L": 1e-3, "l": 1e-3, "ML": 1e3, "hm3": 1e6, "ft3": FOOT**3, "gal": GALLON}
_VOLUME["MG"] = 1e6 * GALLON
_POWER = {"W": 1.0, "kW": 1e3, "MW": 1e6, "hp": 745.7}
_FLOW = {f"{v}/{t}": _VOLUME[v] / _TIME[t] for v in _VOLUME for t in _TIME}
_FLOW |= {"gpm": _FLOW["gal/min"], "MGD": _FLOW["MG/d"], "cfs": _FLOW["ft3/s"]}

UNITS: dict[str, dict[str, float]] = {
    "length": {"m": 1.0, "cm": 0.01, "mm": 1e-3, "km": 1e3, "ft": FOOT, "in": 0.0254},
    "pressure": {"m": 1.0, "ft": FOOT, "bar": 10.197, "kPa": 0.10197, "psi": 0.70307},
    "area": {"m2": 1.0, "ha": 1e4, "ft2": FOOT**2},
    "volume": _VOLUME,
    "flow": _FLOW,
    "ramp": {f"{flow}/h": size / HOUR for flow, size in _FLOW.items()},
    "duration": _TIME,
    "power": _POWER,
    "dose": {"mg/L": 1e-3, "g/m3": 1e-3, "kg/m3": 1.0},
    "share": {"": 1.0, "%": 0.01},
    "energy price": {"/kWh": 1 / KWH, "/MWh": 1e-3 / KWH},
    "water price": {f"/{unit}": 1 / size for unit, size in _VOLUME.items()},
    "power price": {f"/{unit}": 1 / size for unit, size in _POWER.items()},
    "mass price": {"/kg": 1.0, "/t": 1e-3},
}

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def to_si(written: object, kind: str) -> float:
    """The SI value of a quantity of a kind in `UNITS`. Raises ValueError with the cause."""
    units = UNITS[kind]
    match = _QUANTITY.fullmatch(str(written))
    if not match or not math.isfinite(float(match[1])):
        raise ValueError(f"{written!r} is not a finite number")
    unit = match[2].replace("³", "3").replace("²", "2")
    if unit not in units:
        cause = f"{unit!r} is not a unit of {kind}" if unit else f"{match[1]} has no unit"
        raise ValueError(f"{cause}; use one of {', '.join(list(units)[:6])}")
    return float(match[1]) * units[unit]
