"""The last day by the quarter of an hour, and what has been drawn since midnight."""

import zlib
from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dispatch.series import Array
from dispatch.site.schema import Site, per_site
from telemetry.estimation.levels import Gauge
from telemetry.estimation.water_balance import LONGEST_GAP_S
from telemetry.site_model.compartments import vessels
from telemetry.site_model.ratings import Rating, ratings
from telemetry.tags import STALE_S, points
from telemetry.validation import Instant

QUARTER_S = 900
ROWS = 101  # a day of 25 hours, and both its ends
# What a row counts in.
LEVEL_M, POWER_W, FLOW_M3S = 0.01, 10.0, 1e-4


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

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            [round(a + b, 3) for a, b in zip(self.amounts, other.amounts, strict=True)],
            [round(a + b, 3) for a, b in zip(self.seconds, other.seconds, strict=True)],
        )


class Diary(Struct, frozen=True, kw_only=True):
    """It stands at the twin's newest frame, but knows only the readings before that."""

    shape: int  # changes with the site's tanks, tariffs and meters
    # The day counts from midnight, or from the first frame after that or after a long silence.
    since: float
    opening: list[float | None]  # each tank's level then
    unseen_s: float = 0.0  # in shorter silences, through which all is taken to have held
    day: Sums  # up to the last row
    quarter: Sums  # from there on
    last: int  # the last row's time, in quarters of an hour
    rows: bytes = b""


class Rows(NamedTuple):
    """The rows in SI, with NaN for the unknown. Powers and flows are means up to each time."""

    times: Array
    measured: dict[str, Array]
    estimated: dict[str, Array]
    powers: dict[str, Array]
    flows: dict[str, Array]


class _Form(NamedTuple):
    shape: int
    units: list[float]  # of the columns after the levels
    usual_gap_s: float


def extend_diary(
    site: Site,
    diary: Diary | None,
    then: Instant,
    until: float,
    gauges: dict[str, Gauge],
    midnight: float,
) -> Diary:
    """Carry it from one frame to the next. `midnight` began the day of the later one."""
    form, time = _form(site), then.time
    if diary is None or diary.shape != form.shape or diary.last * QUARTER_S >= time:
        diary = _blank(site, time, ceil(time / QUARTER_S) - 1)
    if None in diary.opening and time < diary.since + STALE_S:
        pairs = zip(diary.opening, _levels(site, then, gauges), strict=True)
        diary = replace(diary, opening=[new if old is None else old for old, new in pairs])
    if until - time > max(LONGEST_GAP_S, form.usual_gap_s):
        return _after_silence(site, diary, then, until)
    rates, is_unseen = consumption(site).at(then), until - time > form.usual_gap_s
    while (mark := (diary.last + 1) * QUARTER_S) < until:
        diary = replace(diary, quarter=diary.quarter.plus(rates, mark - time))
        diary, time = _with_row(site, diary, then._replace(time=mark), gauges), mark
        if diary.since < mark == midnight:
            fresh, levels = _blank(site, mark, diary.last), _levels(site, then, gauges)
            diary = replace(fresh, opening=levels, rows=diary.rows)
    unseen_s = diary.unseen_s + is_unseen * (until - max(then.time, diary.since))
    return replace(diary, quarter=diary.quarter.plus(rates, until - time), unseen_s=unseen_s)


def diary_of(site: Site, diary: Diary | None) -> Diary | None:
    """None for one that was kept for other assets than the site now has."""
    return diary if diary and diary.shape == _form(site).shape else None


def rows_of(site: Site, diary: Diary) -> Rows:
    units = [LEVEL_M] * 2 * len(site.tanks) + _form(site).units
    table = unpacked(diary.rows, len(units)) * units
    times, columns = QUARTER_S * (diary.last + np.arange(1 - len(table), 1)), iter(table.T)
    groups = site.tanks, site.tanks, consumption(site).tariffs, site.plants
    measured, estimated, powers, flows = ({n: next(columns) for n in names} for names in groups)
    return Rows(times.astype(float), measured, estimated, powers, flows)


@per_site
def _form(site: Site) -> _Form:
    tariffs, flows = consumption(site).tariffs, consumption(site).flows
    names = repr([list(site.tanks), tariffs, list(site.plants), flows])
    stale = [points(site)[vessel.point].stale_s for vessel in vessels(site).values()]
    units = [POWER_W] * len(tariffs) + [FLOW_M3S] * len(site.plants)
    return _Form(zlib.crc32(names.encode()), units, max([STALE_S, *stale]))


def _blank(site: Site, time: float, last: int) -> Diary:
    nothing = Sums.none(len(consumption(site).tariffs) + len(consumption(site).flows))
    return Diary(
        shape=_form(site).shape,
        since=time,
        opening=[None] * len(site.tanks),
        day=nothing,
        quarter=nothing,
        last=last,
    )


def _levels(site: Site, now: Instant, gauges: dict[str, Gauge]) -> list[float | None]:
    read = {name: now.usable(vessel.point) for name, vessel in vessels(site).items()}
    carried = {name: round(gauge.level, 3) for name, gauge in gauges.items()}
    return [round(value.value, 3) if value else carried.get(name) for name, value in read.items()]


def _with_row(site: Site, diary: Diary, now: Instant, gauges: dict[str, Gauge]) -> Diary:
    """With the quarter that ends now as its last row."""
    quarter, rows = diary.quarter, diary.rows
    read = [now.usable(vessel.point) for vessel in vessels(site).values()]
    row = [value.value / LEVEL_M if value else None for value in read]
    carried = [None if value else gauges.get(n) for n, value in zip(site.tanks, read, strict=True)]
    row += [gauge.level / LEVEL_M if gauge else None for gauge in carried]
    sums = zip(quarter.amounts, quarter.seconds, _form(site).units, strict=False)
    row += [amount / seconds / unit if seconds else None for amount, seconds, unit in sums]
    return replace(
        diary,
        day=diary.day + quarter,
        quarter=Sums.none(len(quarter.amounts)),
        last=diary.last + 1,
        rows=with_rows(rows, [row], ROWS) if row else rows,
    )


def _after_silence(site: Site, diary: Diary, then: Instant, until: float) -> Diary:
    """Nobody knows what was drawn meanwhile, so the day's count begins anew."""
    last, width = ceil(until / QUARTER_S) - 1, 2 * len(site.tanks) + len(_form(site).units)
    diary = _with_row(site, diary, then, {})
    blank = [[None] * width] * min(last - diary.last, ROWS)
    rows = with_rows(diary.rows, blank, ROWS) if width else b""
    return replace(_blank(site, until, last), rows=rows)


UNPRICED = "energy"  # a plan's name for the tariff of pumps that have none


class _Motor(NamedTuple):
    status: str
    power: str
    tariff: int
    rating: Rating | None


class Consumption:
    """Its values come in the order of `tariffs` and then of `flows`."""

    def __init__(self, site: Site) -> None:
        on = {name: site.tariff_of(name) or UNPRICED for name in site.pumps}
        self.tariffs = list(dict.fromkeys(on.values()))
        bought = [name for name, each in site.sources.items() if each.fee or each.contract]
        carried = [name for name, pipe in site.pipes.items() if pipe.cost]
        self.flows = list(dict.fromkeys([*site.plants, *bought, *carried]))
        places = {name: plant.at for name, plant in site.plants.items() if plant.at}
        self._meters = [(f"{name}.flow", f"{places.get(name, name)}.flow") for name in self.flows]
        self._motors = [
            _Motor(f"{n}.status", f"{n}.power", self.tariffs.index(t), ratings(site).get(n))
            for n, t in on.items()
        ]

    def at(self, now: Instant) -> list[float | None]:
        """In W and m³/s. A flow with no usable meter is None."""
        powers = [0.0] * len(self.tariffs)
        for motor in self._motors:
            powers[motor.tariff] += _power(motor, now)
        meters = (now.usable(own) or now.usable(other) for own, other in self._meters)
        return [*powers, *(abs(meter.value) if meter else None for meter in meters)]


consumption = per_site(Consumption)


def _power(motor: _Motor, now: Instant) -> float:
    """By its meter, unless that was last read before a start or a stop; else by the model."""
    meter, status = now.usable(motor.power), now.status(motor.status)
    if meter and (
        status is None or meter.time >= status.time or (meter.value > 0) == bool(status.value)
    ):
        return max(meter.value, 0.0)
    if status and status.value and motor.rating:
        return motor.rating.power_at(now.running(motor.rating))
    return 0.0


_MISSING = -(2**31)
_MOST = 2**31 - 1


def with_rows(packed: bytes, rows: Sequence[Sequence[float | None]], kept: int) -> bytes:
    """Add rows, rounded, and keep only the last so many."""
    new = np.nan_to_num(np.clip(np.array(rows, float).round(), -_MOST, _MOST), nan=_MISSING)
    table = np.vstack([_table(packed, new.shape[1]), new.astype("<i4")])[-kept:]
    # Changes are small, so of their four bytes three are nearly always alike.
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
