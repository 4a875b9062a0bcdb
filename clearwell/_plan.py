"""One plan, as pandas frames."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from os import PathLike
from typing import Literal

import pandas as pd

from clearwell._arguments import as_number, as_path
from clearwell._table import Tabular, as_file
from dispatch.plan import Plan as Made
from services.usecases.inputs import LimitOverrides, PriceSource, check_time_limit, table_options
from services.usecases.plan import PlanInputs, read_plan_inputs


class Plan:
    """What `plan` returns. Times are in the site's zone."""

    def __init__(self, asked: PlanInputs, made: Made) -> None:
        self._asked, self._made = asked, made
        self.status: str = made.status
        self.cost: float = made.cost
        self.baseline_cost: float = made.baseline_cost
        self.currency: str = made.currency
        self.notes: list[str] = list(made.notes)

    def __repr__(self) -> str:
        costs = f"{self.cost:,.2f} against {self.baseline_cost:,.2f} {self.currency}".strip()
        return f"<Plan for {self._made.site}: {self.status}, {costs}>"

    @property
    def schedule(self) -> pd.DataFrame:
        """A row for each order: `time`, `asset`, and `running` with `setting`, or `flow_m3s`."""
        schedule = self._made.schedule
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
        """Each tank's level, as replayed."""
        outcome = self._made.outcome
        return pd.DataFrame(outcome.levels_m, self._times(outcome.times_s))

    @property
    def flows_m3s(self) -> pd.DataFrame:
        """Each source's and plant's mean flow, from a row's time to the next."""
        return self._means(self._made.outcome.flows_m3s)

    @property
    def power_kw(self) -> pd.DataFrame:
        """Each pump's mean power, from a row's time to the next."""
        return self._means(self._made.outcome.power_kw)

    @property
    def violations(self) -> pd.DataFrame:
        """A row for each limit that does not hold. A verified plan has none."""
        columns = ["time", "limit", "asset", "amount", "unit", "message"]
        broken = self._made.violations
        frame = pd.DataFrame([[getattr(v, c) for c in columns] for v in broken], columns=columns)
        seconds = [(each.time - self._made.start).total_seconds() for each in broken]
        return frame.astype({"amount": float}).assign(time=self._times(seconds))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files and the report that `clearwell plan --out` writes."""
        from services.reports.files import prepare_folder
        from services.reports.plan import file_names, write_plan

        site, out = self._asked.site, as_path(folder, "folder")
        prepare_folder(out, file_names(site), self._asked.files)
        write_plan(site, self._asked.state, self._made, out)

    def _means(self, series: dict[str, list[float]]) -> pd.DataFrame:
        return pd.DataFrame(series, self._times(self._made.outcome.times_s[:-1]))

    def _times(self, seconds: Iterable[float]) -> pd.DatetimeIndex:
        times = pd.Timestamp(self._made.start) + pd.to_timedelta(list(seconds), unit="s")
        return times.tz_convert(self._asked.site.zone_info).rename("time")


def plan(
    site: str | PathLike[str],
    *,
    prices: "Tabular | None" = None,
    price_column: str | None = None,
    price_unit: str | None = None,
    start: datetime | str | None = None,
    hours: float | None = None,
    max_starts: int | None = None,
    min_pressure: Mapping[str, float] | None = None,
    no_full_tanks: bool = False,
    reserve: float | None = None,
    end: Literal["start", "own"] | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Plan a site file or an .inp file. Each argument is the flag of `clearwell plan`.

    Raises InputError. A plan that breaks a limit is returned, with the status "relaxed".
    """
    file, hours = as_path(site, "site"), as_number(hours, "hours")
    check_time_limit(time_limit := as_number(time_limit, "time_limit"))
    floors = [] if min_pressure is None else [f"{n}={m}" for n, m in min_pressure.items()]
    limits = LimitOverrides(max_starts, floors, no_full_tanks, as_number(reserve, "reserve"), end)
    with nullcontext() if prices is None else as_file(prices, "prices") as table:
        priced = PriceSource(column=price_column, unit=price_unit)
        if table:
            priced = replace(priced, table=table.path, options=table_options(**table.options))
        asked = read_plan_inputs(file, priced, limits, None if start is None else str(start), hours)
    if table:
        asked = replace(asked, notes=table.renamed_in(asked.notes))
    return Plan(asked, asked.solve(time_limit, workers=1))
