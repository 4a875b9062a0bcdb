"""The trend buffer: the last day in quarters of an hour, and the totals since midnight.

It is part of the twin, which is stored with every frame, so its rows are packed tightly.
"""

import zlib
from collections.abc import Mapping, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.series import Array
from dispatch.site.schema import Site, per_site
from telemetry.estimation.levels import LevelEstimate
from telemetry.estimation.pumps import PumpPoints, StatusChanges, pump_points
from telemetry.estimation.water_balance import LONGEST_GAP_S
from telemetry.site_model.compartments import tank_geometries
from telemetry.tags import STALE_S, points
from telemetry.validation import LatestReadings

QUARTER_S = 900
ROWS = 101  # a day of 25 hours, and both its ends
# The resolution of the stored values.
LEVEL_M, POWER_W, FLOW_M3S = 0.01, 10.0, 1e-4

UNPRICED = "energy"  # a plan's name for the tariff of pumps that have none

_MISSING = -(2**31)
_MAX_VALUE = 2**31 - 1


class Sums(Struct, frozen=True, array_like=True, gc=False):
    """Joules and m³ in the order of `Consumption`, and the seconds for which each was known."""

    amounts: list[float]
    seconds: list[float]

    @classmethod
    def none(cls, count: int) -> "Sums":
        return cls([0.0] * count, [0.0] * count)

    def plus(self, rates: Sequence[float | None], span: float) -> "Sums":
        return Sums(
            [a + r * span if r else a for a, r in zip(self.amounts, rates, strict=True)],
            [s if r is None else s + span for s, r in zip(self.seconds, rates, strict=True)],
        )

    def times(self, factor: float) -> "Sums":
        return Sums([factor * a for a in self.amounts], [factor * s for s in self.seconds])

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            [round(a + b, 3) for a, b in zip(self.amounts, other.amounts, strict=True)],
            [round(a + b, 3) for a, b in zip(self.seconds, other.seconds, strict=True)],
        )


class TrendBuffer(Struct, frozen=True, kw_only=True):
    """It reaches up to the twin's newest frame, but uses only the readings before that frame."""

    shape: int  # changes with the site's tanks, tariffs and meters
    # The day counts from midnight, or from the first frame after that or after a long silence.
    since: float
    opening: list[float | None]  # each tank's level then
    unseen_s: float = 0.0  # in shorter silences, during which all values count as constant
    day: Sums  # up to the last row
    quarter: Sums  # from there on
    last: int  # the last row's time, in quarters of an hour
    rows: bytes = b""
    # The time of the frame before the newest, and each tariff's power then.
    held: tuple[float, list[float | None]] | None = None


class TrendRows(NamedTuple):
    """The rows in SI, with NaN for the unknown. Powers and flows are means up to each time."""

    times: Array
    measured: dict[str, Array]
    estimated: dict[str, Array]
    powers: dict[str, Array]
    flows: dict[str, Array]


class _RowFormat(NamedTuple):
    shape: int
    units: list[float]  # of the columns after the levels
    usual_gap_s: float


def extend_trend(
    site: Site,
    trend: TrendBuffer | None,
    then: LatestReadings,
    until: float,
    estimates: dict[str, LevelEstimate],
    midnight: float,
    history: Mapping[str, StatusChanges],
) -> TrendBuffer:
    """Extend it from the frame `then` to the time `until`, whose local day began at `midnight`."""
    row_format, time = _row_format(site), then.time
    if trend is None or trend.shape != row_format.shape or trend.last * QUARTER_S >= time:
        trend = _empty_trend(site, time, ceil(time / QUARTER_S) - 1)
    if None in trend.opening and time < trend.since + STALE_S:
        pairs = zip(trend.opening, _levels(site, then, estimates), strict=True)
        trend = replace(trend, opening=[new if old is None else old for old, new in pairs])
    if until - time > max(LONGEST_GAP_S, row_format.usual_gap_s):
        return _after_silence(site, trend, then, until)
    rates, is_unseen = consumption(site).at(then), until - time > row_format.usual_gap_s
    powers = rates[: len(consumption(site).tariffs)]
    quarter = _with_trapezoid(trend, powers, time, history, row_format.usual_gap_s)
    while (mark := (trend.last + 1) * QUARTER_S) < until:
        trend = replace(trend, quarter=quarter.plus(rates, mark - time))
        trend, time = _with_quarter_closed(site, trend, then._replace(time=mark), estimates), mark
        if trend.since < mark == midnight:
            fresh, levels = _empty_trend(site, mark, trend.last), _levels(site, then, estimates)
            trend = replace(fresh, opening=levels, rows=trend.rows)
        quarter = trend.quarter
    unseen_s = trend.unseen_s + (until - max(then.time, trend.since) if is_unseen else 0.0)
    quarter = quarter.plus(rates, until - time)
    return replace(trend, quarter=quarter, unseen_s=unseen_s, held=(then.time, powers))


def _with_trapezoid(
    trend: TrendBuffer,
    powers: list[float | None],
    time: float,
    history: Mapping[str, StatusChanges],
    usual_gap_s: float,
) -> Sums:
    """The quarter's sums, with the last interval's energy by the trapezoidal rule.

    It was counted at its first power, since the second was not yet known. That stands if anything
    switched, because the power then changed in one step, at the time of the switch.
    """
    if trend.held is None:
        return trend.quarter
    began, first = trend.held
    if time - began > usual_gap_s or any(each[-1][0] > began for each in history.values()):
        return trend.quarter
    amounts, span = list(trend.quarter.amounts), time - max(began, trend.last * QUARTER_S)
    for place, (before, after) in enumerate(zip(first, powers, strict=True)):
        amounts[place] += ((after or 0.0) - (before or 0.0)) * span / 2
    return Sums(amounts, trend.quarter.seconds)


def _with_quarter_closed(
    site: Site, trend: TrendBuffer, now: LatestReadings, estimates: dict[str, LevelEstimate]
) -> TrendBuffer:
    """The trend with a new row for the quarter that ends now."""
    quarter, rows = trend.quarter, trend.rows
    read = {name: now.usable(tank.point) for name, tank in tank_geometries(site).items()}
    row = [value.value / LEVEL_M if value else None for value in read.values()]
    predicted = [None if value else estimates.get(name) for name, value in read.items()]
    row += [estimate.level / LEVEL_M if estimate else None for estimate in predicted]
    sums = zip(quarter.amounts, quarter.seconds, _row_format(site).units, strict=False)
    row += [amount / seconds / unit if seconds else None for amount, seconds, unit in sums]
    return replace(
        trend,
        day=trend.day + quarter,
        quarter=Sums.none(len(quarter.amounts)),
        last=trend.last + 1,
        rows=with_rows(rows, [row], ROWS) if row else rows,
    )


def _after_silence(
    site: Site, trend: TrendBuffer, then: LatestReadings, until: float
) -> TrendBuffer:
    """The use during a long silence is unknown, so the day's totals begin again."""
    last, width = ceil(until / QUARTER_S) - 1, 2 * len(site.tanks) + len(_row_format(site).units)
    trend = _with_quarter_closed(site, trend, then, {})
    blank = [[None] * width] * min(last - trend.last, ROWS)
    rows = with_rows(trend.rows, blank, ROWS) if width else b""
    return replace(_empty_trend(site, until, last), rows=rows)


def _empty_trend(site: Site, time: float, last: int) -> TrendBuffer:
    none = Sums.none(len(consumption(site).tariffs) + len(consumption(site).flows))
    opening: list[float | None] = [None] * len(site.tanks)
    shape = _row_format(site).shape
    return TrendBuffer(shape=shape, since=time, opening=opening, day=none, quarter=none, last=last)


def _levels(
    site: Site, now: LatestReadings, estimates: dict[str, LevelEstimate]
) -> list[float | None]:
    read = {name: now.usable(tank.point) for name, tank in tank_geometries(site).items()}
    predicted = {name: round(estimate.level, 3) for name, estimate in estimates.items()}
    return [round(value.value, 3) if value else predicted.get(name) for name, value in read.items()]


@per_site
def _row_format(site: Site) -> _RowFormat:
    tariffs, flows = consumption(site).tariffs, consumption(site).flows
    names = repr([list(site.tanks), tariffs, list(site.plants), flows])
    stale = [points(site)[tank.point].stale_s for tank in tank_geometries(site).values()]
    units = [POWER_W] * len(tariffs) + [FLOW_M3S] * len(site.plants)
    return _RowFormat(zlib.crc32(names.encode()), units, max([STALE_S, *stale]))


def valid_trend(site: Site, trend: TrendBuffer | None) -> TrendBuffer | None:
    """The trend, or None if it was recorded for other assets than the site now has."""
    return trend if trend and trend.shape == _row_format(site).shape else None


def trend_rows(site: Site, trend: TrendBuffer) -> TrendRows:
    units = [LEVEL_M] * 2 * len(site.tanks) + _row_format(site).units
    table = unpacked(trend.rows, len(units)) * units
    times, columns = QUARTER_S * (trend.last + np.arange(1 - len(table), 1)), iter(table.T)
    groups = site.tanks, site.tanks, consumption(site).tariffs, site.plants
    measured, estimated, powers, flows = ({n: next(columns) for n in names} for names in groups)
    return TrendRows(times.astype(float), measured, estimated, powers, flows)


class Consumption:
    """The power on each tariff, and then the flows that are shown or paid for, at a moment."""

    def __init__(self, site: Site) -> None:
        on = {name: site.tariff_of(name) or UNPRICED for name in site.pumps}
        self.tariffs = list(dict.fromkeys(on.values()))
        bought = [name for name, each in site.sources.items() if each.fee or each.contract]
        paid = [name for name, pipe in site.pipes.items() if pipe.cost]
        self.flows = list(dict.fromkeys([*site.plants, *bought, *paid]))
        places = {name: plant.at for name, plant in site.plants.items() if plant.at}
        self._meters = [(f"{name}.flow", f"{places.get(name, name)}.flow") for name in self.flows]
        self._pumps = [(self.tariffs.index(on[pump.name]), pump) for pump in pump_points(site)]

    def at(self, now: LatestReadings) -> list[float | None]:
        """In W and m³/s. A flow with no usable meter is None."""
        powers = [0.0] * len(self.tariffs)
        for tariff, pump in self._pumps:
            powers[tariff] += _power(pump, now)
        meters = (now.usable(own) or now.usable(other) for own, other in self._meters)
        return [*powers, *(abs(meter.value) if meter else None for meter in meters)]


consumption = per_site(Consumption)


def _power(pump: PumpPoints, now: LatestReadings) -> float:
    """From the meter, unless it was last read before a start or a stop; else from the rating."""
    meter, status = now.usable(pump.power), now.status(pump.status)
    runs = bool(status and status.value)
    if meter and (status is None or meter.time >= status.time or (meter.value > 0) == runs):
        return max(meter.value, 0.0)
    return pump.rating.power_at(now.running(pump.rating)) if runs and pump.rating else 0.0


def with_rows(packed: bytes, rows: Sequence[Sequence[float | None]], kept: int) -> bytes:
    """Add rows to a packed table of whole numbers, and keep only the last `kept`."""
    whole = np.clip(np.array(rows, float).round(), -_MAX_VALUE, _MAX_VALUE)
    new = np.nan_to_num(whole, nan=_MISSING).astype("<i4")
    table = np.vstack([_table(packed, new.shape[1]), new])[-kept:]
    # Changes are small, so three of their four bytes are nearly always equal and compress well.
    changes = np.diff(table, axis=0, prepend=np.int32(0)).astype("<i4")
    return zlib.compress(changes.view(np.uint8).T.tobytes(), 1)


def unpacked(packed: bytes, width: int) -> Array:
    """With NaN for what is missing."""
    table = _table(packed, width)
    return np.where(table == _MISSING, np.nan, table)


def _table(packed: bytes, width: int) -> np.ndarray:
    if not packed or not width:
        return np.zeros((0, width), "<i4")
    planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4 * width, -1)
    return planes.T.copy().view("<i4").cumsum(axis=0, dtype="<i4")
