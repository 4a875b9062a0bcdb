"""Reads one dropped file through the table reader, as readings or as prices."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.site.scada import Exports, PriceExports, ReadingExports
from dispatch.site.schema import Site
from dispatch.tables.options import TableOptions
from dispatch.tables.prices import SpotPrices, read_prices
from dispatch.tables.timeseries import read_series, to_seconds
from dispatch.units import KWH, same_currency
from services.dispatcher.commands import Price
from services.gateways.readings import MAX_AHEAD_S
from telemetry.frames import MAX_READING
from telemetry.history.matching import ColumnHeading, match_columns
from telemetry.tags import as_sent, points

_LAST_LINE_END = re.compile(rb".*[\r\n]", re.DOTALL)
_FLAG = re.compile(r"--(?:prices?-)?([a-z]+(?:-[a-z]+)*)(?: (begin|end|[.,])(?!\w))?")
_KEYS = {"day-first": "day_first: true", "month-first": "day_first: false"}


class TagSeries(NamedTuple):
    tag: str
    times: Array
    raw: Array


def whole_lines(content: bytes) -> bytes:
    """Without a last line that has no end yet. A workbook is whole, or cannot be read at all."""
    found = _LAST_LINE_END.match(content)
    if content.startswith(b"PK\x03\x04") or not found:
        return content
    is_utf16_le = content.startswith(b"\xff\xfe") or content[1:2] == b"\0"
    return content[: found.end() + is_utf16_le]


def readings_in(
    file: Path, content: bytes, exports: ReadingExports, site: Site, tags: list[str], now: float
) -> tuple[list[TagSeries], list[str]]:
    """The series of `tags` and of other points, and how the file was read. Raises InputError."""
    with _copy_of(file, content) as copy:
        series = read_series(copy, timezone=site.zone_info, options=_options(exports))
    series = series.without_placeholders()
    times = to_seconds(pd.DatetimeIndex(series.frame.index))
    headings = [ColumnHeading(key, name, series.units[key]) for key, name in series.names.items()]
    sender = site.model_copy(update={"tags": {name: site.tags[name] for name in tags}})
    matches = match_columns(sender, headings)
    matched = {each.heading: each.tag for each in matches if each.tag}
    if not matched:
        said = "; ".join(f"{each.heading!r} {each.how}" for each in matches[:3])
        raise InputError(f"no column is of this site: {said}; name them under `tags`", file)
    # A heading may state another unit than the service expects, so values pass through SI.
    written, found = points(site.model_copy(update={"tags": matched})), []
    for heading, tag in matched.items():
        name = as_sent(sender, tag.measures, 0.0)[0]
        ours, theirs = points(site)[name], written[heading]
        raw = series.frame[heading].to_numpy(float)
        if (ours.scale, ours.offset) != (theirs.scale, theirs.offset):
            raw = (raw * theirs.scale + theirs.offset - ours.offset) / ours.scale
        known = np.abs(raw) <= MAX_READING
        found.append(TagSeries(name, times[known], raw[known]))
    last = max((each.times[-1] for each in found if len(each.times)), default=now)
    if last > now + MAX_AHEAD_S:
        cause = f"has readings of {datetime.fromtimestamp(last, site.zone_info):%Y-%m-%d %H:%M}"
        raise InputError(f"{cause}, in the future; check `timezone` and `day_first`", file)
    guesses = [
        f"{m.heading!r} is {m.tag.measures}" for m in matches if m.tag and m.how == "heading"
    ]
    notes = [str(series.reading({heading: series.units[heading] for heading in matched}))]
    notes += [f"By its heading, {'; '.join(guesses)}."] if guesses else []
    return found, notes + [each.replace(str(copy), str(file)) for each in series.warnings]


def prices_in(
    file: Path, content: bytes, exports: PriceExports, site: Site
) -> tuple[list[Price], list[str]]:
    """The prices, and how the file was read. Raises InputError."""
    with _copy_of(file, content) as copy:
        prices = read_prices(
            copy,
            timezone=site.zone_info,
            column=exports.column,
            unit=exports.unit,
            options=_options(exports),
        )
    if not isinstance(prices, SpotPrices):
        raise InputError("has no dates; a day that repeats belongs under `tariffs`", file)
    if site.currency and prices.currency and not same_currency(site.currency, prices.currency):
        cause = f"the prices are in {prices.currency}, but the site counts in {site.currency}"
        raise InputError(cause, file)
    slots = zip(prices.steps.times, prices.ends, (prices.steps.values * KWH).tolist(), strict=True)
    found = [
        Price(datetime.fromtimestamp(start, UTC), datetime.fromtimestamp(end, UTC), round(each, 9))
        for start, end, each in slots
    ]
    first, last = (f"{each.astimezone(site.zone_info):%Y-%m-%d %H:%M}" for each in prices.span)
    low, high = min(each.per_kwh for each in found), max(each.per_kwh for each in found)
    span = f"Its prices run from {first} to {last}, between {low:g} and {high:g} a kWh."
    warnings = [each.replace(str(copy), str(file)) for each in prices.warnings]
    return found, [f"{prices.reading} {span}", *warnings]


def _options(exports: Exports) -> TableOptions:
    return TableOptions(
        day_first=exports.day_first,
        decimal=exports.decimal,
        timezone=ZoneInfo(exports.timezone) if exports.timezone else None,
        sheet=exports.sheet,
        encoding=exports.encoding,
        stamps=exports.stamps,
        good_quality=",".join(map(str, exports.good_quality)) or None,
    )


@contextmanager
def _copy_of(file: Path, content: bytes) -> Iterator[Path]:
    """A copy that cannot change while it is read. Errors name the file, and keys for flags."""
    with TemporaryDirectory() as folder:
        (copy := Path(folder, file.name)).write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(_FLAG.sub(_as_key, error.cause), file, error.line) from None


def _as_key(flag: re.Match[str]) -> str:
    key = _KEYS.get(flag[1], flag[1].replace("-", "_"))
    return f'`{key}: "{flag[2]}"`' if flag[2] else f"`{key}`"
