"""Energy prices from a user's file: a day that repeats, or dated spot prices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from dispatch.errors import InputError
from dispatch.inputs.headings import UNIT_WORD, find_heading, listed, plain
from dispatch.inputs.numbers import is_missing
from dispatch.inputs.options import NO_OPTIONS, TableOptions
from dispatch.inputs.price_units import price_unit
from dispatch.inputs.profile import clock_columns, read_profile, repeat_daily
from dispatch.inputs.stamps import is_dated
from dispatch.inputs.table import Table, read_table
from dispatch.inputs.units import KWH
from dispatch.inputs.zones import table_zone
from dispatch.series import Array, Steps

_PRICE_WORD = re.compile(r"price|preis|prix|precio|preco|prezzo|prijs|tarif|\brate\b|\bcost")
_UNIT_IN_TITLE = re.compile(
    r"(?:\S{1,12} ?)?(?:/|\bper) ?[kMG]Wh|\bin (?:cents|pence)", re.IGNORECASE
)
_MONEY_PER = re.compile(r"(?:[€$£]|\b(?:EUR|USD|GBP|ct)) ?/.+", re.IGNORECASE)
# Spot prices above this are more likely by the MWh than by the kWh, so their unit must be stated.
_MOST_PER_KWH = 3.0


@dataclass(frozen=True)
class DailyPrices:
    """The price of a joule by seconds since local midnight."""

    day: Steps
    timezone: tzinfo
    currency: str
    warnings: Sequence[str] = ()

    @property
    def span(self) -> None:
        """A day that repeats covers all time."""

    def over(self, start: datetime, seconds: float) -> Steps:
        return repeat_daily(self.day, self.timezone, start, seconds)


@dataclass(frozen=True)
class SpotPrices:
    """The price of a joule from each of `steps.times` to each of `ends`, in Unix seconds."""

    steps: Steps
    ends: Array
    timezone: tzinfo
    currency: str
    path: Path | str
    warnings: Sequence[str] = ()

    @property
    def span(self) -> tuple[datetime, datetime]:
        """From the first price to the end of the last. There may be gaps between."""
        first, end = self.steps.times[0], self.ends[-1]
        return datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(end, UTC)

    def over(self, start: datetime, seconds: float) -> Steps:
        """Raises InputError unless every moment of the stretch has a price."""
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
    path: Path | str,
    *,
    timezone: tzinfo,
    column: str | None = None,
    unit: str | None = None,
    options: TableOptions = NO_OPTIONS,
) -> Prices:
    """`timezone` holds where neither the file nor the options name one. Raises InputError."""
    table = read_table(path, options)
    read = _spot if is_dated(table) else _daily
    return read(table, timezone, column, unit)


def _daily(table: Table, timezone: tzinfo, wanted: str | None, unit: str | None) -> DailyPrices:
    clocks = clock_columns(table)
    columns = {c.heading: c for c in table.columns if c not in clocks}
    names = {heading: column.name for heading, column in columns.items() if column.has_numbers}
    units = {heading: column.unit for heading, column in columns.items()}
    column = columns[_choose(table, names, units, wanted)]
    currency, scale = _scale(table, column.heading, column.unit, unit)
    values = table.numbers(column, required=True) * (scale or 1 / KWH)
    day = read_profile(table, clocks, values)
    return DailyPrices(day, table_zone(table, clocks, timezone), currency, table.warnings)


def _spot(table: Table, timezone: tzinfo, wanted: str | None, unit: str | None) -> SpotPrices:
    from dispatch.inputs.timeseries import to_series  # a daily profile does not wait for pandas

    series = to_series(table, timezone).without_placeholders()
    names = {h: name for h, name in series.names.items() if series.frame[h].notna().any()}
    heading = _choose(table, names, series.units, wanted)
    values = series.frame[heading].to_numpy()
    known = ~np.isnan(values)
    currency, scale = _scale(table, heading, series.units[heading], unit)
    if scale is None and (usual := np.median(np.abs(values[known]))) > _MOST_PER_KWH:
        cause = f"does not say whether prices such as {usual:g} are by the kWh or the MWh"
        raise table.error(f"{cause}; say which with --price-unit, such as EUR/MWh")
    starts, ends = series.intervals()
    steps = Steps(starts[known], values[known] * (scale or 1 / KWH))
    return SpotPrices(steps, ends[known], series.timezone, currency, table.path, series.warnings)


def _choose(table: Table, names: dict[str, str], units: dict[str, str], wanted: str | None) -> str:
    """`names` holds the columns that have numbers, and `units` the empty ones too."""
    if wanted is not None and names:
        return find_heading(wanted, names, table.path)
    likely = [heading for heading, unit in units.items() if _is_price(f"{heading} {unit}")]
    likely = [heading for heading in likely or names if heading in names]
    if not likely:
        headings = listed([column.heading for column in table.columns])
        raise table.error(f"has no prices; its columns are {headings}")
    if len(likely) > 1:
        short = [names[heading] for heading in likely]
        choices = listed(short if len(set(short)) == len(short) else likely)
        raise table.error(f"has several columns of prices; choose with --price-column: {choices}")
    return likely[0]


def _is_price(heading: str) -> bool:
    unit = price_unit(heading)
    return bool(_PRICE_WORD.search(plain(heading)) or unit.currency or unit.worth != 1)


def _scale(table: Table, heading: str, own: str, chosen: str | None) -> tuple[str, float | None]:
    """The currency, and what turns a value into the price of a joule, if the file says."""
    if chosen is not None and (price_unit(chosen).joules is None or re.search(r"\d", chosen)):
        raise InputError(f"--price-unit takes a unit such as EUR/MWh or ct/kWh, not {chosen!r}")
    per = own or "".join(_MONEY_PER.findall(heading)[:1])
    is_odd = re.search(r"(/|per) ?\d", per) or ("/" in per and price_unit(per).joules is None)
    if chosen is None and is_odd:
        raise table.error(f"{per!r} is not a price of energy; name the unit with --price-unit")
    beside = [
        c for c in table.columns if UNIT_WORD.fullmatch(name := plain(c.name)) or name == "currency"
    ]
    for column in beside if chosen is None and not own else ():
        if len(stated := sorted({c for c in column.cells if not is_missing(c)})) > 1:
            raise table.error(f"has prices in both {listed(stated)}; give them all in one")
    texts = [chosen or "", f"({own})", heading, *(max(c.cells, key=len) for c in beside)]
    texts += _UNIT_IN_TITLE.findall(" ".join(table.titles))
    units = [price_unit(text) for text in texts]
    currency = next((unit.currency for unit in units if unit.currency), "")
    joules = next((unit.joules for unit in units if unit.joules), None)
    # The nearest text that names any money says whether it is in cents.
    money = (unit for unit in units if unit.currency or unit.worth != 1 or unit.joules)
    worth = next((unit.worth for unit in money), 1.0)
    return currency, worth / (joules or KWH) if joules or worth != 1 else None
