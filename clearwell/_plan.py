"""One plan, as pandas frames."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from datetime import datetime
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd

from clearwell._arguments import Tabular, as_number, as_path, as_table
from dispatch.plan import Plan as PlanMessage
from dispatch.tables.options import NO_OPTIONS
from dispatch.tables.reading import readings
from services.explain.stored_water import compare_plan
from services.usecases.inputs import LimitOverrides, PriceSource, check_time_limit
from services.usecases.plan import PlanSetup, read_plan_inputs
from services.usecases.raw_water import Given


class Plan:
    """What `plan` returns. Times are in the site's zone."""

    def __init__(self, inputs: PlanSetup, message: PlanMessage, tables: Iterable[str] = ()) -> None:
        self._inputs, self._plan = inputs, message
        self.status: str = message.status
        self.cost: float = message.cost
        self.baseline_cost: float = message.baseline_cost
        # A share, corrected for the water left in the tanks. None where that cannot be stated.
        self.saving: float | None = compare_plan(inputs.site, message).saving
        self.starts: dict[str, int] = dict(message.outcome.starts)
        self.baseline_starts: dict[str, int] = dict(message.baseline.starts)
        self.currency: str = message.currency
        self.notes: list[str] = list(message.notes)
        self.tables: list[str] = list(tables)  # how each table was read

    def __repr__(self) -> str:
        costs = f"{self.cost:,.2f} against {self.baseline_cost:,.2f} {self.currency}".strip()
        return f"<Plan for {self._plan.site}: {self.status}, {costs}>"

    @property
    def schedule(self) -> pd.DataFrame:
        """A row for each order: `time`, `asset`, and `running` with `setting`, or `flow_m3s`."""
        schedule = self._plan.schedule
        rows: list[tuple[int, str, int | None, float | None, float | None]] = []
        for name, switches in schedule.switches.items():
            rows += [(each.at_s, name, each.running, each.setting, None) for each in switches]
        for name, orders in schedule.flows.items():
            rows += [(each.at_s, name, None, None, each.flow_m3s) for each in orders]
        rows.sort(key=lambda row: row[0])
        frame = pd.DataFrame(rows, columns=["time", "asset", "running", "setting", "flow_m3s"])
        frame = frame.astype({"running": "Int64", "setting": float, "flow_m3s": float})
        return frame.assign(time=self._times(frame["time"]))

    @property
    def levels_m(self) -> pd.DataFrame:
        """Each tank's level, as simulated."""
        outcome = self._plan.outcome
        return pd.DataFrame(outcome.levels_m, self._times(outcome.times_s))

    @property
    def flows_m3s(self) -> pd.DataFrame:
        """Each source's and plant's mean flow, from a row's time to the next."""
        return self._means(self._plan.outcome.flows_m3s)

    @property
    def power_kw(self) -> pd.DataFrame:
        """Each pump's mean power, from a row's time to the next."""
        return self._means(self._plan.outcome.power_kw)

    @property
    def violations(self) -> pd.DataFrame:
        """A row for each limit that does not hold. A verified plan has none."""
        columns = ["time", "limit", "asset", "amount", "unit", "message"]
        broken = self._plan.violations
        frame = pd.DataFrame([[getattr(v, c) for c in columns] for v in broken], columns=columns)
        seconds = [(each.time - self._plan.start).total_seconds() for each in broken]
        return frame.astype({"amount": float}).assign(time=self._times(seconds))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files and the report that `clearwell plan --out` writes."""
        from services.reports.plan import prepare_plan_folder, write_plan

        site, out = self._inputs.site, as_path(folder, "folder")
        prepare_plan_folder(site, out, self._inputs.files)
        write_plan(site, self._inputs.state, self._plan, out)

    def _means(self, series: dict[str, list[float]]) -> pd.DataFrame:
        return pd.DataFrame(series, self._times(self._plan.outcome.times_s[:-1]))

    def _times(self, seconds: Iterable[float]) -> pd.DatetimeIndex:
        times = pd.Timestamp(self._plan.start) + pd.to_timedelta(list(seconds), unit="s")
        return times.tz_convert(self._inputs.site.zone_info).rename("time")


def plan(
    site: str | PathLike[str],
    *,
    prices: "Tabular | None" = None,
    price_column: str | None = None,
    price_unit: str | None = None,
    start: datetime | str | None = None,
    hours: float | None = None,
    max_starts: int | None = None,
    min_pressure: Mapping[str, float] | float | None = None,
    max_pressure: Mapping[str, float] | None = None,
    max_pressure_rise: float | None = None,
    allow: Iterable[str] = (),
    no_full_tanks: bool = False,
    reserve: float | None = None,
    end: Literal["start", "own"] | None = None,
    switch_step: float | None = None,
    start_cost: float | None = None,
    raw_water: "Mapping[str, float | Tabular] | None" = None,
    time_limit: float | None = None,
) -> Plan:
    """Plan a site file or an .inp file. Each argument is the flag of `clearwell plan`.

    Raises InputError. A plan that breaks a limit is returned, with the status "relaxed".
    """
    file, hours = as_path(site, "site"), as_number(hours, "hours")
    check_time_limit(time_limit := as_number(time_limit, "time_limit"))
    lows, highs = _as_pairs(min_pressure), _as_pairs(max_pressure)
    rise = as_number(max_pressure_rise, "max_pressure_rise")
    allowed = [allow] if isinstance(allow, str) else [str(name) for name in allow]
    reserve, begins = as_number(reserve, "reserve"), None if start is None else str(start)
    calm = as_number(switch_step, "switch_step"), as_number(start_cost, "start_cost")
    limits = LimitOverrides(
        max_starts, lows, no_full_tanks, reserve, end, highs, rise, allowed, *calm
    )
    no_table = nullcontext((None, NO_OPTIONS))
    quality = {name: _as_reading(each, name) for name, each in (raw_water or {}).items()}
    with no_table if prices is None else as_table(prices, "prices") as (table, options):
        source = PriceSource(table, price_column, price_unit, options)
        with readings() as tables:
            inputs = read_plan_inputs(file, source, limits, begins, hours, raw_water=quality)
    return Plan(inputs, inputs.solve(time_limit, workers=1), map(str, tables))


def _as_reading(given: "float | Tabular", name: str) -> Given:
    if isinstance(given, int | float | np.number):
        return float(given)
    with as_table(given, name) as table:
        return table


def _as_pairs(pressures: Mapping[str, float] | float | None) -> list[str]:
    if isinstance(pressures, Mapping):
        return [f"{node}={metres}" for node, metres in pressures.items()]
    return [] if pressures is None else [str(pressures)]
