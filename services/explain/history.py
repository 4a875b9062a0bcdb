"""The history of any period: levels, runs, power and prices, with its plans and alarms."""

from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import pairwise
from math import ceil

import numpy as np
from msgspec import Struct, field

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.units import DAY
from services.dispatcher.alarm_state import AlarmEvent
from services.dispatcher.ledger import Ledger
from services.dispatcher.orders import moment_of
from services.dispatcher.plan_log import PlanEntry
from services.explain.archive import Archive, Day
from services.explain.savings import Count
from services.explain.trend import Trend, with_nulls
from telemetry.history.trend import QUARTER_S

LONGEST_S = 3 * 366 * DAY  # a clock that was wrong may have left a day in another century
MAX_POINTS = 3000  # a month in quarters of an hour
_STEPS = (1, 4, 24, 96)  # in quarters of an hour

LedgerOf = Callable[[Count], Ledger]


class PumpRun(Struct, frozen=True):
    """This many pumps ran, or a valve was open."""

    start: datetime = field(name="from")
    end: datetime = field(name="until")
    running: int


class History(Trend, frozen=True):
    """A period of over a month is thinned to a longer `step_s`, and lists no runs or events."""

    step_s: int = QUARTER_S
    runs: dict[str, list[PumpRun]] = {}
    plans: list[PlanEntry] = []
    alarms: list[AlarmEvent] = []


def history(
    archive: Archive, ledger_of: LedgerOf, since: float, until: float, thinned: bool = True
) -> History:
    days = [day for day in archive.days if day.count.until >= since and day.count.since <= until]
    plans, alarms = events(archive, since, until)
    if not days:
        return History(plans=plans, alarms=alarms)
    first, last = max(since, days[0].count.since), min(until, max(d.count.until for d in days))
    if last - first > LONGEST_S:
        raise InputError("the history spans over three years in this period; ask for a part of it")
    times = QUARTER_S * np.arange(ceil(first / QUARTER_S), last // QUARTER_S + 1)
    if last % QUARTER_S and last == days[-1].count.until:  # the newest frame
        times = np.append(times, last)
    step = next((n for n in _STEPS if len(times) <= n * MAX_POINTS), _STEPS[-1]) if thinned else 1
    columns = _columns(days, ledger_of, times)

    def sampled(group: str) -> Iterator[tuple[str, Array]]:
        return ((name, values[::step]) for name, values in columns[group].items())

    def means(group: str, digits: int) -> dict[str, list[float | None]]:
        return {name: with_nulls(_means(v, step), digits) for name, v in columns[group].items()}

    return History(
        times=[moment_of(time) for time in times[::step].tolist()],
        levels_m={name: with_nulls(values, 3) for name, values in sampled("levels_m")},
        estimated={name: (values == 1).tolist() for name, values in sampled("estimated")},
        running={
            name: [None if each is None else int(each) for each in with_nulls(values, 0)]
            for name, values in sampled("running")
        },
        flows_lps=means("flows_lps", 1),
        power_kw=means("power_kw", 2),
        prices_per_kwh=means("prices_per_kwh", 6),
        step_s=step * QUARTER_S,
        runs=_runs(days, since, until) if step == 1 else {},
        plans=plans if step == 1 else [],
        alarms=alarms if step == 1 else [],
    )


def events(
    archive: Archive, since: float, until: float
) -> tuple[list[PlanEntry], list[AlarmEvent]]:
    plans = [each for each in archive.plans if since <= each.start.timestamp() < until]
    return plans, [each for each in archive.alarms if since <= each.time.timestamp() < until]


def _columns(days: list[Day], ledger_of: LedgerOf, times: Array) -> dict[str, dict[str, Array]]:
    """Each series of the trend at `times`, with NaN where no day has it."""
    columns: dict[str, dict[str, Array]] = {group: {} for group in Trend.__struct_fields__[1:]}
    for day in days:
        own, ledger = np.array([t.timestamp() for t in day.trend.times]), ledger_of(day.count)
        # A stored time has lost what is finer than a microsecond.
        places = np.searchsorted(times, own - 1e-3)
        shown = np.abs(np.append(times, np.inf)[places] - own) < 1e-3
        prices = {t: ledger.prices(t, own) for t in day.count.joules if ledger.is_priced}
        for group, found in columns.items():
            series = prices if group == "prices_per_kwh" else getattr(day.trend, group)
            for name, values in series.items():
                if name not in found:
                    found[name] = np.full(len(times), np.nan)
                found[name][places[shown]] = np.array(values, float)[shown]
    return columns


def _means(values: Array, step: int) -> Array:
    starts = np.arange(0, len(values), step)
    if not len(starts):
        return values
    sums, known = (
        np.add.reduceat(v, starts) for v in (np.nan_to_num(values), 1.0 * np.isfinite(values))
    )
    return np.asarray(sums / np.where(known > 0, known, np.nan))


def _runs(days: list[Day], since: float, until: float) -> dict[str, list[PumpRun]]:
    """From the times of the switches, so a run that is shorter than a step shows too."""
    found: dict[str, list[PumpRun]] = {}
    for count in (day.count for day in days):
        for name, changes in count.switches.items():
            runs = found.setdefault(name, [])
            for (begins, running), (ends, _) in pairwise([*changes, (count.until, 0)]):
                start, end = moment_of(max(begins, count.since, since)), moment_of(min(ends, until))
                if not running or start >= end:
                    continue
                if runs and (runs[-1].end, runs[-1].running) == (start, running):
                    start = runs.pop().start
                runs.append(PumpRun(start, end, running))
    return found
