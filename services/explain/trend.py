"""The trend: the last 24 hours of a site, as measured."""

import math
from bisect import bisect_right
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from dispatch.series import Array
from dispatch.site.schema import Site
from dispatch.units import DAY
from services.dispatcher.ledger import Ledger
from telemetry import estimates
from telemetry.estimation.pumps import StatusChanges
from telemetry.history.trend import TrendBuffer, TrendRows, consumption, trend_rows, valid_trend
from telemetry.twin import Twin

Series = dict[str, list[float | None]]


class Trend(Struct, frozen=True):
    """Each list follows `times`: the quarters of an hour, and then the newest frame.

    Levels and `running` are values at each time. The others are means until the next time.
    """

    times: list[datetime] = []
    levels_m: Series = {}
    estimated: dict[str, list[bool]] = {}
    running: dict[str, list[int | None]] = {}
    flows_lps: Series = {}
    power_kw: Series = {}  # by tariff
    prices_per_kwh: Series = {}


def trend(site: Site, twin: Twin | None, ledger: Ledger | None, now: float) -> Trend:
    if twin is None or twin.time < now - DAY:
        return Trend()
    return trend_since(site, twin, ledger, now - DAY)


def trend_since(site: Site, twin: Twin, ledger: Ledger | None, since: float) -> Trend:
    rows = _rows(site, twin, valid_trend(site, twin.trend))
    shown = rows.times >= since
    times, read = rows.times[shown], {name: each[shown] for name, each in rows.measured.items()}
    estimated = {name: each[shown] for name, each in rows.estimated.items()}
    # While no telemetry came, it is not known which pumps ran.
    known = [*read.values(), *estimated.values(), *(each[shown] for each in rows.powers.values())]
    has_data = np.array(np.isfinite(known).any(axis=0) if known else [True] * len(times))
    tariffs = consumption(site).tariffs if ledger and ledger.is_priced else []
    return Trend(
        times=[datetime.fromtimestamp(time, UTC) for time in times.tolist()],
        levels_m={name: with_nulls(np.fmax(read[name], estimated[name]), 3) for name in read},
        estimated={name: np.isfinite(each).tolist() for name, each in estimated.items()},
        running={
            name: _running(twin.history.get(name, []), times, has_data.tolist())
            for name in (*site.pumps, *site.valves)
        },
        flows_lps={name: with_nulls(1e3 * each[shown], 1) for name, each in rows.flows.items()},
        power_kw={name: with_nulls(each[shown] / 1e3, 2) for name, each in rows.powers.items()},
        prices_per_kwh={t: with_nulls(ledger.prices(t, times), 6) for t in tariffs if ledger},
    )


def _rows(site: Site, twin: Twin, buffer: TrendBuffer | None) -> TrendRows:
    """The stored rows and the newest frame, with each mean at the time that it begins."""
    old = trend_rows(site, buffer) if buffer else TrendRows(np.empty(0), {}, {}, {}, {})
    levels = estimates.levels(site, twin, twin.time)
    read = {n: each.value if each.measured else np.nan for n, each in levels.items()}
    predicted = {n: np.nan if e.measured or e.age_s is None else e.value for n, e in levels.items()}
    rates = np.array(consumption(site).at(estimates.readings_at(site, twin, twin.time)), float)
    sums = zip(buffer.quarter.amounts, buffer.quarter.seconds, strict=True) if buffer else ()
    recent = [amount / seconds if seconds else np.nan for amount, seconds in sums]

    def means(series: dict[str, Array], names: list[str], first: int) -> dict[str, Array]:
        return {
            name: np.hstack([np.append(series[name], recent[n])[1:] if buffer else [], rates[n]])
            for n, name in enumerate(names, first)
        }

    tariffs = consumption(site).tariffs
    return TrendRows(
        times=np.append(old.times, twin.time),
        measured={n: np.append(old.measured.get(n, []), level) for n, level in read.items()},
        estimated={n: np.append(old.estimated.get(n, []), level) for n, level in predicted.items()},
        powers=means(old.powers, tariffs, 0),
        flows=means(old.flows, list(site.plants), len(tariffs)),
    )


def _running(changes: StatusChanges, times: Array, has_data: list[bool]) -> list[int | None]:
    # A switch is reported up to a second after the time of its setpoint.
    places = (bisect_right(changes, time + 1, key=lambda change: change[0]) for time in times)
    return [changes[n - 1][1] if n and ok else None for n, ok in zip(places, has_data, strict=True)]


def with_nulls(values: Array, digits: int) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.round(digits).tolist()]
