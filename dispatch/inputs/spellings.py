"""Units as tables spell them (`M3/H`, `m3_per_hr`, `feet`), in the spelling of site files."""

import re
import unicodedata
from collections.abc import Collection

_PARTS = {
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
_USUAL = {other: usual for usual, others in _PARTS.items() for other in others.split()}


def spelt_as(written: str, units: Collection[str]) -> str | None:
    """Which of the units it is, if any."""
    text = unicodedata.normalize("NFKD", written).replace("−", "-")
    text = re.sub("[\u0300-\u036f^]", "", text).strip()
    if text in units:
        return text
    if re.match(r"m[lLgW]\b", text):  # a mL is not a ML
        return None
    text = re.sub(r"[ .·]([a-z]+)-1$", r"/\1", text.lower())
    parts = re.split(r"[ _]per[ _]| ?/ ?|_", text)
    wanted = "/".join(_USUAL.get(part, part) for part in parts)
    return next((unit for unit in units if unit.lower() == wanted), None)
