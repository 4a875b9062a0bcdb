"""Energy prices from a user's file: a day that repeats, or dated spot prices."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dispatch.errors import InputError
from dispatch.series import Array, Steps
from dispatch.tables.cells import clock_seconds, is_missing
from dispatch.tables.headings import (
    PERIOD_LENGTHS,
    UNIT_WORD,
    find_heading,
    is_hour,
    is_period,
    listed,
    says_end,
    says_start,
    spaced,
    words,
)
from dispatch.tables.markets import BY_THE_MWH, with_conventions
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.pivots import unpivoted
from dispatch.tables.reading import Reading
from dispatch.tables.table import Column, RawTable, TableSource, read_table
from dispatch.tables.time_zones import table_zone
from dispatch.tables.timestamps import is_dated, times_of_day
from dispatch.units import DAY, HOUR, KWH

if TYPE_CHECKING:
    from dispatch.tables.timeseries import TimeSeries

_PRICE_WORD = re.compile(
    r"price|preis|prix|precio|preco|prezzo|prijs|tarif|\brate\b|\bcost|\b(pris|pvpc|smp|mcp|pun)\b"
)
_COMPONENT = re.compile(r"congestion|\bloss|component")  # a part of a price is not what is paid
_TITLE_UNIT = re.compile(r"(?:\S{1,12} ?)?(?:/|\bper) ?[kMG]Wh|\bin (?:cents|pence)", re.IGNORECASE)
_CURRENCY_WORDS = ("currency", "moneda", "moeda")
_MONEY_PER = re.compile(r"(?:[€$£]|\b(?:EUR|USD|GBP|ct)) ?/.+", re.IGNORECASE)
# Spot prices above this are more likely by the MWh than by the kWh, so their unit must be stated.
_MAX_PER_KWH = 3.0

_ENERGIES = {"kWh": KWH, "MWh": 1e3 * KWH, "GWh": 1e6 * KWH, "GJ": 1e9}
_JOULES = {name.lower(): size for name, size in _ENERGIES.items()}
_CODES = "eur usd gbp chf brl cad aud nzd sek nok dkk pln czk huf ron zar inr jpy cny mxn clp cop"
_CURRENCIES = {code: code.upper() for code in _CODES.split()}
_CURRENCIES |= {"euro": "EUR", "euros": "EUR", "€": "EUR", "£": "GBP", "r$": "BRL", "$": "$"}
# Hundredths, and the currency that each implies.
_CENTS = dict.fromkeys(["c", "¢", "ct", "cts", "cent", "cents", "centavos", "centimes"], "")
_CENTS |= dict.fromkeys(["öre", "øre", "ore", "snt"], "")
_CENTS |= dict.fromkeys(["c€", "€c", "ceur", "eurocent", "eurocents"], "EUR")
_CENTS |= {"p": "GBP", "pence": "GBP", "rp": "CHF", "rappen": "CHF"}
_UNIT_WORDS = re.compile(r"[kmg]wh|c€|€c\b|r\$|[€$£¢]|(?:(?![kmg]wh)[^\W\d_])+")

# With this many rows at even steps, a longer step is a lost row and not a longer rate.
_GRID_ROWS = 8


@dataclass(frozen=True)
class DailyPrices:
    """The price of a joule by seconds since local midnight."""

    day: Steps
    timezone: tzinfo
    currency: str
    reading: Reading
    warnings: Sequence[str] = ()

    @property
    def span(self) -> None:
        """A day that repeats covers all time."""

    def over(self, start: datetime, seconds: float) -> Steps:
        return _repeat_daily(self.day, self.timezone, start, seconds)


@dataclass(frozen=True)
class SpotPrices:
    """The price of a joule from each of `steps.times` to each of `ends`, in Unix seconds."""

    steps: Steps
    ends: Array
    timezone: tzinfo
    currency: str
    path: Path | str
    reading: Reading
    warnings: Sequence[str] = ()

    @property
    def span(self) -> tuple[datetime, datetime]:
        """From the first price to the end of the last. There may be gaps between."""
        first, end = self.steps.times[0], self.ends[-1]
        return datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(end, UTC)

    def over(self, start: datetime, seconds: float) -> Steps:
        """The prices in a span of time. Raises InputError unless every moment of it has a price."""
        times, begins = self.steps.times, start.timestamp()
        gap_starts, gap_ends = np.append(-np.inf, self.ends), np.append(times, np.inf)
        lows, highs = np.maximum(gap_starts, begins), np.minimum(gap_ends, begins + seconds)
        if (lows < highs).any():
            at = int((lows < highs).argmax())
            raise InputError(
                f"has no prices from {self._stretch(lows[at], highs[at])}; its prices run from "
                f"{self._stretch(times[0], self.ends[-1])}. Give prices for the whole horizon",
                self.path,
            )
        kept = (self.ends > begins) & (times <= begins + seconds)
        return Steps(times[kept], self.steps.values[kept])

    def _stretch(self, *ends: float) -> str:
        local = (datetime.fromtimestamp(end, self.timezone) for end in ends)
        return " to ".join(moment.isoformat(timespec="minutes") for moment in local)


Prices = DailyPrices | SpotPrices


def read_prices(
    source: TableSource,
    *,
    timezone: tzinfo,
    column: str | None = None,
    unit: str | None = None,
    options: TableOptions = NO_OPTIONS,
) -> Prices:
    """`timezone` holds where neither the file nor the options name one. Raises InputError."""
    table = unpivoted(read_table(source, options), has_prices=True)
    read = _spot if is_dated(table) else _daily
    return read(table, timezone, column, unit)


def _daily(table: RawTable, timezone: tzinfo, wanted: str | None, unit: str | None) -> DailyPrices:
    clocks = _clock_columns(table)
    columns = {c.heading: c for c in table.columns if c not in clocks}
    names = {heading: column.name for heading, column in columns.items() if column.has_numbers}
    units = {heading: column.unit for heading, column in columns.items()}
    column = columns[_choose(table, names, units, wanted)]
    stated = _stated_unit(table, column.heading, column.unit, unit)
    values = table.numbers(column, required=True) * stated.scale
    day, closing = _read_profile(table, clocks, values)
    zone, times = table_zone(table, clocks, timezone), [clock.heading for clock in clocks]
    reading = Reading(table.path, {column.heading: str(stated)}, times, str(zone), closing)
    return DailyPrices(day, zone, stated.currency, reading, table.warnings)


def _spot(table: RawTable, timezone: tzinfo, wanted: str | None, unit: str | None) -> SpotPrices:
    from dispatch.tables.timeseries import to_series  # a daily profile does not wait for pandas

    table, timezone = with_conventions(table, timezone)
    series = to_series(table, timezone, sampled=False).without_placeholders()
    filled = series.frame.notna().any()
    names = {heading: series.names[heading] for heading in filled.index[filled]}
    heading = _choose(table, names, series.units, wanted)
    values = series.frame[heading].to_numpy()
    known = ~np.isnan(values)
    stated = _stated_unit(table, heading, series.units[heading], unit)
    if stated.joules is None and stated.worth == 1:
        if BY_THE_MWH.search(words(" ".join([heading, *table.headings, *table.titles]))):
            stated = replace(stated, joules=_JOULES["mwh"])
        elif (usual := np.median(np.abs(values[known]))) > _MAX_PER_KWH:
            cause = f"does not say whether prices such as {usual:g} are by the kWh or the MWh"
            raise table.error(f"{cause}; say which with --price-unit, such as EUR/MWh")
    starts, ends = _intervals(table, series)
    steps = Steps(starts[known], values[known] * stated.scale)
    reading = series.reading({heading: str(stated)})
    zone, warnings = series.timezone, series.warnings
    return SpotPrices(steps, ends[known], zone, stated.currency, table.path, reading, warnings)


def _intervals(table: RawTable, series: "TimeSeries") -> tuple[Array, Array]:
    """When each price begins and ends, in Unix seconds."""
    starts, ends = series.intervals()
    if series.lengths.notna().any():
        return starts, ends
    gaps = np.diff(ends if series.closing else starts)
    is_start = any(map(says_start, series.time_columns))
    if not (series.closing or is_start or table.options.stamps):
        first, last = series.walls.iloc[0], series.walls.iloc[-1]
        if last == last.normalize() and (first - first.normalize()).seconds == gaps[0] <= HOUR:
            cause = f"runs from {first:%H:%M} to midnight, so its times may end their intervals"
            raise table.error(f"{cause}; {table.options.ask_stamps}")
    if not _lists_changes(gaps, is_start):
        return starts, ends
    if series.closing:
        return np.append(starts[0], ends[:-1]), ends
    return starts, np.append(starts[1:], ends[-1])


def _lists_changes(gaps: Array, is_start: bool) -> bool:
    """Whether the rows are the times at which a tariff changes, and not even steps with holes."""
    if len(gaps) < (2 if is_start else 3):
        return False
    slack = np.where(gaps[1:] >= DAY - HOUR, gaps[1:] / 8, 0)  # days and months vary in length
    repeats = np.mean(np.abs(np.diff(gaps)) <= slack)
    if HOUR < np.median(gaps) < DAY - HOUR:  # no market has such steps
        return bool(repeats < (0.6 if is_start else 0.3))
    return bool(repeats < 0.3 and (len(gaps) >= _GRID_ROWS or np.median(gaps) >= DAY + 2 * HOUR))


def _choose(
    table: RawTable, names: dict[str, str], units: dict[str, str], wanted: str | None
) -> str:
    """`names` holds the columns that have numbers, and `units` the empty ones too."""
    likely = [heading for heading, unit in units.items() if _is_price(f"{heading} {unit}")]
    if any(_COMPONENT.search(words(heading)) for heading in likely) and len(likely) == 1:
        likely = []
    likely = [heading for heading in likely or names if heading in names]
    if wanted is not None and names:
        try:
            return find_heading(wanted, names, table.path)
        except InputError:
            with suppress(InputError):  # a region's name also fits its load
                return find_heading(wanted, {each: names[each] for each in likely}, table.path)
            raise
    if not likely:
        raise table.error(f"has no prices; its columns are {listed(table.headings)}")
    if len(likely) > 1:
        short = [names[heading] for heading in likely]
        choices = listed(short if len(set(short)) == len(short) else likely)
        rest = sorted(names.keys() - set(likely))
        cause = "has several columns of prices" + (f", and also {listed(rest, 10)}" if rest else "")
        raise table.error(f"{cause}; choose with --price-column: {choices}")
    return likely[0]


def _is_price(heading: str) -> bool:
    unit, said = _price_unit(heading), words(heading)
    is_named = _PRICE_WORD.search(said) or BY_THE_MWH.search(said)
    return bool(is_named or unit.currency or unit.worth != 1)


def _stated_unit(table: RawTable, heading: str, own: str, chosen: str | None) -> "_PriceUnit":
    """The unit of a column of prices, as far as the user or the file states it."""
    if chosen is not None and (_price_unit(chosen).joules is None or re.search(r"\d", chosen)):
        raise InputError(f"--price-unit takes a unit such as EUR/MWh or ct/kWh, not {chosen!r}")
    per = own or "".join(_MONEY_PER.findall(heading)[:1])
    is_odd = re.search(r"(/|per) ?\d", per) or ("/" in per and _price_unit(per).joules is None)
    if chosen is None and is_odd:
        raise table.error(f"{per!r} is not a price of energy; name the unit with --price-unit")
    beside = [
        c
        for c in table.columns
        if UNIT_WORD.fullmatch(name := words(c.name)) or name in _CURRENCY_WORDS
    ]
    for column in beside if chosen is None and not own else ():
        if len(stated := sorted({c for c in column.cells if not is_missing(c)})) > 1:
            raise table.error(f"has prices in both {listed(stated)}; give them all in one")
    texts = [chosen or "", f"({own})", heading, *(max(c.cells, key=len) for c in beside)]
    texts += _TITLE_UNIT.findall(" ".join(table.titles))
    units = [_price_unit(text) for text in texts]
    currency = next((unit.currency for unit in units if unit.currency), "")
    joules = next((unit.joules for unit in units if unit.joules), None)
    # The nearest text that names any money says whether it is in cents.
    money = (unit for unit in units if unit.currency or unit.worth != 1 or unit.joules)
    worth = next((unit.worth for unit in money), 1.0)
    return _PriceUnit(currency, worth, joules)


@dataclass(frozen=True)
class _PriceUnit:
    currency: str
    worth: float  # what 1 is worth in the currency: a hundredth for cents
    joules: float | None  # None if the text names no energy

    @property
    def scale(self) -> float:
        """What turns a value into the price of a joule. With no energy named, it is by the kWh."""
        return self.worth / (self.joules or KWH)

    def __str__(self) -> str:
        energy = next(name for name, size in _ENERGIES.items() if size == (self.joules or KWH))
        money = f"{self.currency} cents".strip() if self.worth != 1 else self.currency
        return f"{money}/{energy}" if money else f"per {energy}"


def _price_unit(text: str) -> _PriceUnit:
    """The currency and energy unit that a text states, as in `EUR/MWh` or `price_gbp_per_kwh`."""
    joined = re.sub(r"([kmg])[ _.·-]?w[ _.·-]?h", r"\1wh", spaced(text).lower())
    parts = [word for word in _UNIT_WORDS.findall(joined) if word not in ("per", "pro", "por")]
    energy = next((at for at, word in enumerate(parts) if word in _JOULES), None)
    # One letter stands for cents only right before the energy, or alone in brackets.
    money = parts[energy - 1 : energy] if energy else re.findall(r"[(\[]([cp])[)\]]", text)
    cents = [word for word in parts if word in _CENTS and (word in money or word not in ("c", "p"))]
    currencies = [_CURRENCIES[word] for word in money + parts if word in _CURRENCIES]
    currencies += [_CENTS[word] for word in cents]
    joules = None if energy is None else _JOULES[parts[energy]]
    return _PriceUnit(next(iter(currencies), ""), 0.01 if cents else 1.0, joules)


def _clock_columns(table: RawTable) -> list[Column]:
    """The column of times of day, and that of their ends if there is one."""
    clocks = [column for column in table.columns if column.time_form or is_hour(column.name)]
    start = min(clocks, key=lambda each: says_end(each.name)) if clocks else table.columns[0]
    ends = [c for c in table.columns if says_end(c.name) and (c.time_form or not clocks)]
    ends = [column for column in ends if column.time_form or not _is_price(column.heading)]
    if len(table.columns) == 1:
        raise table.error(f"has only {listed([start.heading])}; a day's prices need hour and price")
    return [start, *[column for column in ends + clocks if column is not start][:1]]


def _read_profile(table: RawTable, clocks: list[Column], values: Array) -> tuple[Steps, bool]:
    """The values by seconds since local midnight, and whether the file's times end their steps.

    Every moment of the day must have a value.
    """
    times = np.column_stack([_seconds(table, column) for column in clocks])
    starts, rows, closing = times[:, 0], np.arange(len(values)), False
    if times.shape[1] == 1:
        # Hours 1 to 24 are named for their ends.
        closing = says_end(clocks[0].name) or starts.max() == starts.min() * len(starts) == DAY
        if table.options.stamps:
            closing = table.options.stamps == "end"
        if closing:
            starts = np.roll(np.sort(starts), 1)[starts.argsort().argsort()]
        elif np.ptp(starts) == DAY and values[starts.argmax()] == values[starts.argmin()]:
            rows = np.delete(rows, starts.argmax())
    starts = starts % DAY
    rows = rows[np.argsort(starts[rows], kind="stable")]
    starts = starts[rows]
    gaps = np.diff(starts, append=starts[0] + DAY)
    if not gaps.all():
        at = int(gaps.argmin())
        raise table.error(f"has a second row for {_clock(starts[at])}", rows[at + 1])
    if times.shape[1] > 1:
        lengths = (times[rows, 1] - starts - 1) % DAY + 1
    else:
        lengths = _usual_lengths(gaps, is_hours=not clocks[0].time_form)
    _check_cover(table, rows.tolist(), starts, lengths, gaps)
    # The last rate of the day runs on past midnight.
    day = Steps(np.append(starts[-1] - DAY, starts), values[np.append(rows[-1], rows)])
    return day, bool(closing)


def _repeat_daily(day: Steps, zone: tzinfo, start: datetime, seconds: float) -> Steps:
    """A day's profile over a span of time. An hour that the clocks repeat has its value twice."""
    begins, first = start.timestamp(), start.astimezone(zone).date()
    changes = [
        (datetime.combine(first, time(), zone) + timedelta(days, clock)).replace(fold=fold)
        for days in range(int(seconds // DAY) + 2)
        for clock in day.times[1:]
        for fold in (0, 1)
    ]
    # The clocks themselves change on a quarter of an hour.
    quarters = np.arange(begins - begins % 900, begins + seconds + 900, 900)
    times = np.union1d(quarters, [change.timestamp() for change in changes])
    walls = (datetime.fromtimestamp(moment, zone) for moment in times)
    values = day.at([wall.hour * HOUR + wall.minute * 60 + wall.second for wall in walls])
    changed = np.append(True, np.diff(values) != 0)
    return Steps(times[changed], values[changed])


def _seconds(table: RawTable, column: Column) -> Array:
    if not column.time_form and column.has_numbers:
        hours = table.numbers(column, required=True)
        if is_period(column.name):
            hours *= PERIOD_LENGTHS.get(len(hours), HOUR) / HOUR
        if (outside := (hours < 0) | (hours > 24)).any():
            row = int(outside.argmax())
            raise table.error(f"{column.cells[row]!r} is not an hour from 0 to 24, or a date", row)
        return np.round(hours * HOUR)
    times = table.each(column.cells, lambda c: [clock_seconds(t.clock) for t in times_of_day(c)])
    for row, ends in enumerate(times):
        if len(ends) != len(times[0]):
            raise table.error("mixes times of day with intervals", row)
    return np.round(times)


def _usual_lengths(gaps: Array, is_hours: bool) -> Array:
    step = gaps.min()
    if is_hours:
        return np.full(len(gaps), min(step, HOUR))
    is_grid = len(gaps) >= _GRID_ROWS and np.mean(gaps == step) >= 0.75
    return np.full(len(gaps), step) if is_grid else gaps


def _check_cover(
    table: RawTable, rows: list[int], starts: Array, lengths: Array, gaps: Array
) -> None:
    for row, start, length, gap in zip(rows, starts, lengths, gaps, strict=True):
        if length > gap:
            raise table.error(f"has two prices from {_clock(start + gap)}", row)
        if length < gap - 60:  # an interval may end at 06:59
            hole = f"{_clock(start + length)} to {_clock(start + gap)}"
            hint = "give every step of the day, or intervals such as 07:00-17:00"
            raise table.error(f"has no price from {hole}; {hint}", row)


def _clock(seconds: float) -> str:
    return f"{int(seconds % DAY // HOUR):02}:{int(seconds % HOUR // 60):02}"
