"""Units: quantities as users write them (`288000 L/h`), converted to SI."""

import re
import unicodedata
from collections.abc import Collection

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
_FLOW |= {"GPM": _FLOW["gpm"], "LPS": _FLOW["L/s"], "MLD": _FLOW["ML/d"], "CMH": _FLOW["m3/h"]}

UNITS: dict[str, dict[str, float]] = {
    "length": {"m": 1.0, "cm": 0.01, "mm": 1e-3, "km": 1e3, "ft": FOOT, "in": 0.0254},
    "pressure": {"m": 1.0, "ft": FOOT, "bar": 10.197, "kPa": 0.10197, "psi": 0.70307},
    "area": {"m2": 1.0, "ha": 1e4, "ft2": FOOT**2},
    "volume": _VOLUME,
    "flow": _FLOW,
    "ramp": {f"{flow}/h": size / HOUR for flow, size in _FLOW.items()},
    "duration": _TIME | {"minutes": 60.0, "hour": HOUR, "hours": HOUR},
    "power": _POWER,
    "dose": {"mg/L": 1e-3, "g/m3": 1e-3, "kg/m3": 1.0},
    "number": {"": 1.0},
    "share": {"": 1.0, "%": 0.01},
    "energy price": {"/kWh": 1 / KWH, "/MWh": 1e-3 / KWH},
    "water price": {f"/{unit}": 1 / size for unit, size in _VOLUME.items()},
    "power price": {f"/{unit}": 1 / size for unit, size in _POWER.items()},
    "length price": {"/m": 1.0, "/ft": 1 / FOOT},
    "start price": {"/start": 1.0},
    "house price": {"/house": 1.0},
    "mass price": {"/kg": 1.0, "/t": 1e-3},
}

LARGEST = 1e15  # in SI; the solver treats far larger values as infinite

_SYMBOLS = {"€": "EUR", "£": "GBP", "R$": "BRL", "₹": "INR", "US$": "USD"}
_DOLLARS = {"$", "USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "CLP", "COP", "ARS"}
_CURRENCY = r"[A-Z]{3}|US\$|R\$|[€£$₹]"
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER}) ?(.*)")
_PRICE = re.compile(rf"(?:({_CURRENCY}) ?)?({_NUMBER}) ?({_CURRENCY})?(/.*)")
_PLAIN_CHARACTERS = str.maketrans({"³": "3", "²": "2", "−": "-", "^": None})
_EXAMPLES = {
    "flow": "L/s, L/h, m3/h, m3/d, ML/d, gpm, MGD",
    "ramp": "L/s/h, m3/h/h",
    "volume": "m3, L, ML, hm3, gal, MG",
    "duration": "s, min, h, d",
    "number": "a bare number",
    "share": "a bare number, %",
}

_OTHER_SPELLINGS = {
    "m": "meter meters metre metres mh2o mws mca",
    "ft": "feet foot",
    "in": "inch inches",
    "ft3": "cf",
    "l": "litre litres liter liters",
    "s": "sec second seg",
    "min": "minute",
    "h": "hr hour hora",
    "d": "day dia",
    "month": "mes mo",
    "%": "percent pct",
    "l/s": "lps",
    "l/min": "lpm",
    "m3/s": "m3s cms cumec cumecs",
    "m3/h": "m3h m3hr cmh",
    "m3/d": "m3d",
}
_USUAL_SPELLING = {
    other: usual for usual, others in _OTHER_SPELLINGS.items() for other in others.split()
}


def to_si(written: object, kind: str) -> float:
    """The SI value of a quantity of a kind in `UNITS`. Raises ValueError with the cause."""
    text, units = _tidied(written), UNITS[kind]
    if kind.endswith("price") and (price := _PRICE.fullmatch(text)) and not all(price.group(1, 3)):
        text = price[2] + price[4]
    if re.search(r"\d[,' ]\d", text):
        raise ValueError(f"{text!r}: write decimals with a point, and no thousands marks")
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f"{text!r} is not a finite number" if text else "has no value")
    number, unit = match.groups()
    if unit not in units:
        cause = f"{unit!r} is not a unit of {kind}" if unit else f"{number} has no unit"
        raise ValueError(f"{cause}; {_advice(unit, kind)}")
    if abs(value := float(number) * units[unit]) > LARGEST:
        raise ValueError(f"{text!r} is too large")
    return value


def scaled(written: str, factor: float) -> str:
    """A valid quantity times a factor, in the same unit."""
    match = _QUANTITY.fullmatch(_tidied(written))
    assert match
    return f"{float(f'{float(match[1]) * factor:.5g}'):.12g} {match[2]}".strip()


def currency_of(written: object) -> str:
    """The currency that a price states, or "" if it states none."""
    price = _PRICE.fullmatch(_tidied(written))
    return currency_code(price[1] or price[3] or "") if price else ""


def currency_code(written: str) -> str:
    """`EUR` for `€` and `eur`. A bare `$` stays, as many currencies use it."""
    is_code = re.fullmatch("[a-z]{3}", written)
    return written.upper() if is_code else _SYMBOLS.get(written, written)


def same_currency(one: str, other: str) -> bool:
    both = {currency_code(one), currency_code(other)}
    return len(both) == 1 or ("$" in both and both <= _DOLLARS)


def _tidied(written: object) -> str:
    if isinstance(written, dict | list):
        raise ValueError("should be one number")
    text = " ".join(("" if written is None else str(written)).translate(_PLAIN_CHARACTERS).split())
    return re.sub(" ?/ ?", "/", text)


def _advice(unit: str, kind: str) -> str:
    # Letter case is never corrected unasked: a mL is not a ML.
    if meant := [each for each in UNITS[kind] if each.lower() == unit.lower()]:
        return f"did you mean {meant[0]!r}?"
    return f"use one of {_EXAMPLES.get(kind) or ', '.join(UNITS[kind])}"


def spelt_as(written: str, units: Collection[str]) -> str | None:
    """The one of `units` that a table's spelling means (`M3/H`, `m3_per_hr`, `feet`), if any."""
    text = unicodedata.normalize("NFKD", written).replace("−", "-")
    text = re.sub("[\u0300-\u036f^]", "", text).strip()
    if text in units:
        return text
    if re.match(r"m[lLgW]\b", text):  # a mL is not a ML
        return None
    text = re.sub(r"[ .·]([a-z]+)-1$", r"/\1", text.lower())
    parts = re.split(r"[ _]per[ _]| ?/ ?|_", text)
    wanted = "/".join(_USUAL_SPELLING.get(part, part) for part in parts)
    return next((unit for unit in units if unit.lower() == wanted), None)
