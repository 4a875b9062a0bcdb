"""What comes on a tag's own topic: a bare value, or a JSON object with a time and a quality."""

import json
from codecs import BOM_UTF8
from datetime import datetime
from typing import Any, NamedTuple

from services.gateways.readings import is_set, number
from telemetry.frames import Quality

MOST_BYTES = 2**16
_TIME_KEYS = ("time", "timestamp", "ts")
_QUALITIES: dict[str, Quality] = {"good": "good", "uncertain": "uncertain", "bad": "bad"}


class Told(NamedTuple):
    value: float
    quality: Quality
    time: float | None


def read_payload(payload: bytes, field: str | None) -> Told:
    """Raises ValueError with the cause."""
    if len(payload) > MOST_BYTES:
        raise ValueError(f"it is over {MOST_BYTES // 1024} KiB")
    try:
        # Unlike msgspec, it reads the NaN with which devices report a failed sensor.
        told = json.loads(payload.removeprefix(BOM_UTF8).decode())
    except (ValueError, RecursionError):
        raise ValueError(f"it is not JSON: {payload[:60]!r}") from None
    if not isinstance(told, dict) and field is None:
        told = {"value": told}
    if not isinstance(told, dict) or (key := field or "value") not in told:
        raise ValueError(f"it has no key {field or 'value'!r}")
    # A time or a quality that was overlooked would make any reading fresh and good.
    beside = {name.lower(): each for name, each in told.items() if name != key}
    raw, quality, time = told[key], _quality(beside.get("quality", "good")), _time(beside)
    if (value := number(raw)) is not None:
        return Told(value, quality, time)
    if raw is None or isinstance(raw, int | float) or quality == "bad":
        return Told(0.0, "bad", time)
    raise ValueError(f"{repr(raw)[:60]} is not a number")


def _quality(written: object) -> Quality:
    if quality := _QUALITIES.get(str(written).lower()):
        return quality
    raise ValueError(f"the quality {repr(written)[:60]} is not good, uncertain or bad")


def _time(told: dict[str, Any]) -> float | None:
    written = next((told[key] for key in _TIME_KEYS if told.get(key) is not None), None)
    if written is None:
        return None
    time = number(written) or 0.0
    if not time and isinstance(written, str):
        try:
            moment = datetime.fromisoformat(written)
        except ValueError:
            raise ValueError(f"{written[:60]!r} is not a time") from None
        if moment.tzinfo is None:
            raise ValueError(f"the time {written[:60]} has no offset, such as Z or +01:00")
        time = moment.timestamp()
    for seconds in (time, time / 1000):
        if is_set(seconds):
            return seconds
    raise ValueError(f"the time {repr(written)[:60]} comes from a clock that is not set")
