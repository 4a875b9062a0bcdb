"""The forecast's error and the coverage of its bands, on ten real districts.

    CLEARWELL_DATA=... python -m benchmarks.forecast

The data are those of the Battle of Water Demand Forecasting (Alvisi et al. 2025, CC BY 4.0). Each
forecast covers 24 hours. Origins lie 53 hours apart, so they fall on every weekday and hour. The
forecaster's constants were chosen on the origins before the competition's first day.
"""

import sys
import time
import warnings
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.common import data
from dispatch.series import Array
from dispatch.site.holidays import holiday_dates
from dispatch.tables.timeseries import read_series
from dispatch.units import HOUR
from telemetry.forecast.demand import forecast
from telemetry.forecast.history import MEMORY_HOURS
from telemetry.forecast.profile import Calendar

ROME = ZoneInfo("Europe/Rome")
DAYS = ("2022-07-25", "2022-10-31", "2023-01-16", "2023-03-06")
MOST_ERROR = 1.06  # L/s
APART_HOURS = 53
COVERAGES, MARGIN_HOURS = (0.5, 0.8, 0.9, 0.99), (6, 24)


def four_week_mean(times: Array, flows: Array, origin: int) -> Array:
    """The mean of the same hour of the local clock in the last four weeks."""
    local = [datetime.fromtimestamp(each, ROME) for each in times[origin : origin + 24]]
    week = timedelta(weeks=1)
    earlier = [[(each - n * week).timestamp() for each in local] for n in range(1, 5)]
    return np.nanmean(flows[np.searchsorted(times, earlier)], axis=0)


def judge(times: Array, flows: Array, origin: int, calendar: Calendar) -> list[float]:
    """One district's errors, shares of hours inside each band, and whether each margin held."""
    start, real = times[origin], flows[origin : origin + 24]
    outlook = forecast(flows[:origin], start, times[origin : origin + 25], calendar)
    misses, naive = real - outlook.flows, real - four_week_mean(times, flows, origin)
    known = ~np.isnan(real)
    inside = [((low <= real) & (real <= high))[known] for low, high in map(outlook.band, COVERAGES)]
    room = [outlook.volume_margin(start, n * HOUR) - HOUR * misses[:n].sum() for n in MARGIN_HOURS]
    errors = [np.nanmean(np.abs(each)) for each in (misses, naive)]
    return [*errors, *map(np.mean, inside), *np.heaviside(room, 1)]


def report(name: str, times: Array, districts: Array, origins: list[int], days_off: str) -> float:
    calendar = Calendar(ROME, holiday_dates(days_off.split()))
    began = time.process_time()
    rows = np.array(
        [
            judge(times, flows, origin, calendar)
            for origin in origins
            for flows in districts
            if np.isfinite(flows[origin : origin + 24]).any() and np.isfinite(flows[:origin]).any()
        ]
    )
    rows = rows[np.isfinite(rows[:, 1])]  # both are judged on the same days
    ours, naive, *shares = np.nanmean(rows, axis=0)
    each = 1000 * (time.process_time() - began) / len(rows)
    cells = "".join(f"{100 * share:7.1f}" for share in shares)
    print(f"{name:26}{len(rows):6}{ours:8.3f}{naive:8.3f}{cells}{each:7.1f}", flush=True)
    return float(ours)


def main() -> int:
    warnings.filterwarnings("ignore", "Mean of empty slice")
    path = data() / "demand" / "bwdf-inflow.xlsx"
    table = read_series(path, timezone=ROME)
    times, districts = table.intervals()[0], table.frame.to_numpy().T
    starts = [datetime.fromisoformat(day).replace(tzinfo=ROME).timestamp() for day in DAYS]
    days = np.searchsorted(times, starts).tolist()
    print("Mean absolute error in L/s; hours inside each band, and 95 % margins that held, in %.")
    shares = [f"{100 * each:g} %" for each in COVERAGES] + [f"{n} h" for n in MARGIN_HOURS]
    print(f"{'':26} cases    ours 4 weeks{''.join(f'{each:>7}' for each in shares)}     ms")
    for name, day in zip(DAYS, days, strict=True):
        report(name, times, districts, [day], "IT")
    error = report("the four days", times, districts, days, "IT")
    report("  with no holidays", times, districts, days, "")
    report(
        "earlier origins", times, districts, [*range(MEMORY_HOURS, days[0] - 24, APART_HOURS)], "IT"
    )
    later = [*range(days[0], len(times) - 25, APART_HOURS)]
    report("later origins", times, districts, later, "IT")
    report("  with no holidays", times, districts, later, "")
    return 0 if error <= MOST_ERROR else 1


if __name__ == "__main__":
    sys.exit(main())
