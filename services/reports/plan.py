"""The report of one plan. Everything is compared with the baseline, which is local control."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dispatch.language import N_, Reader, _, formats, ngettext, reading
from dispatch.language.formats import dated, measure, money, number
from dispatch.plan import Costs, Plan
from dispatch.schedule import Switch, with_ends
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY, HOUR
from services.explain.stored_water import Comparison, compare_plan, left_more_m3, percent
from services.reports import charts, files
from services.reports.charts import BLUE, RED, ChartSpec, Panel, PanelGrid, Timeline, axis, figure
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

STATUS_LABELS = {
    "verified": N_("Verified"),
    "relaxed": N_("Limits broken"),
    "fallback": N_("Fallback"),
}
COST_NAMES = {
    "energy": N_("Energy"),
    "demand_charge": N_("Demand charge"),
    "water": N_("Raw water"),
    "treatment": N_("Treatment"),
    "conveyance": N_("Conveyance"),
}
_MAX_NAME_LENGTH = 24


class PumpRun(NamedTuple):
    switch: Switch
    until_s: int


@dataclass(frozen=True)
class PlanReport:
    """A plan as a summary, sentences and tables, for the terminal and for report.html."""

    site: Site
    plan: Plan

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.plan.start, self.site.zone_info, self.plan.outcome.times_s)

    @cached_property
    def runs(self) -> dict[str, list[PumpRun]]:
        """When each pump runs and each switched link is open."""
        horizon = self.plan.horizon_s
        return {
            name: [PumpRun(each, end) for each, end in with_ends(switches, horizon) if each.running]
            for name, switches in self.plan.schedule.switches.items()
        }

    @property
    def span(self) -> str:
        start, hours = self.timeline.local(0), self.plan.horizon_s / HOUR
        return _(
            "{hours:g} h from {start:%a %-d %b %Y, %H:%M} ({timezone})",
            hours=hours,
            start=start,
            timezone=self.site.timezone,
        )

    @property
    def status(self) -> str:
        return _(STATUS_LABELS[self.plan.status])

    @property
    def verdict(self) -> str:
        broken = len(self.plan.violations)
        limits = ngettext("{count} limit is broken", "{count} limits are broken", broken)
        limits = limits if broken else _("every limit holds")
        if self.site.network:
            return _("Simulated in EPANET, {limits}.", limits=limits)
        return _("Simulated in the mass-balance model, {limits}.", limits=limits)

    @cached_property
    def comparison(self) -> Comparison:
        return compare_plan(self.site, self.plan)

    @property
    def saving(self) -> str:
        """Such as "8.0 % less", corrected for stored water. Empty if no saving is stated."""
        return "" if (share := self.comparison.saving) is None else percent(share)

    @property
    def storage_note(self) -> str:
        """Water left in the tanks has been paid for, so a fair comparison mentions it."""
        more = left_more_m3(self.site, self.plan.outcome, self.plan.baseline)
        if abs(more) < 1:
            return ""
        volume = measure(abs(more), "volume", ",.0f")
        if more > 0:
            note = _(
                "The plan leaves {volume} more in the tanks than local control does.", volume=volume
            )
        else:
            note = _(
                "The plan leaves {volume} less in the tanks than local control does.", volume=volume
            )
        worth = self.money(abs(self.comparison.worth_more))
        counted = _("The percentage counts that water as {worth}.", worth=worth)
        return f"{note} {counted}" if self.saving else note

    @property
    def starts_note(self) -> str:
        """The starts of all pumps, what each had to save, and what fewer would cost."""
        plan, prices = self.plan, self.plan.start_costs.values()
        ours, theirs = (sum(each.starts.values()) for each in (plan.outcome, plan.baseline))
        if not ours + theirs:
            return ""
        sentences = [
            _(
                "The plan makes {starts}, and local control {local}.",
                starts=_starts(ours),
                local=theirs,
            )
        ]
        if any(prices):
            price = from_to(self.money(min(prices)), self.money(max(prices)))
            sentences.append(
                _("A start is valued at {price}, which is not part of the cost.", price=price)
            )
        if other := plan.fewer_starts:
            fewer, cost = _starts(other.starts), self.money(other.cost)
            sentences.append(_("A plan with {starts} would cost {cost}.", starts=fewer, cost=cost))
        elif ours > 1 and plan.status == "verified":
            sentences.append(_("No plan with fewer starts was found in the time."))
        return " ".join(sentences)

    def summary(self) -> dict[str, Any]:
        """The result of `--json`. The full plan is in plan.json."""
        keys = ["status", "cost", "baseline_cost", "currency", "objective", "gap", "violations"]
        keys += ["notes", "site", "id", "start", "horizon_s", "start_costs", "fewer_starts"]
        planned, baseline = self.plan.outcome, self.plan.baseline
        tanks = {
            name: {
                "start_m": levels[0],
                "lowest_m": min(levels),
                "highest_m": max(levels),
                "end_m": levels[-1],
                "turnover": planned.turnover.get(name),
                "baseline_turnover": baseline.turnover.get(name),
                "water_age_h": planned.water_age_h.get(name),
                "baseline_water_age_h": baseline.water_age_h.get(name),
            }
            for name, levels in planned.levels_m.items()
        }
        return {key: getattr(self.plan, key) for key in keys} | {
            "costs": planned.costs,
            "energy_kwh": planned.energy_kwh,
            "baseline_energy_kwh": baseline.energy_kwh,
            "starts": planned.starts,
            "baseline_starts": baseline.starts,
            "saving": self.comparison.saving,
            "saving_withheld": self.comparison.withheld or None,
            "emergency_supplies": self.plan.emergency_supplies,
            "tanks": tanks,
        }

    def money(self, amount: float) -> str:
        return money(amount, self.plan.currency)

    def costs(self) -> dict[str, list[float]]:
        return cost_pairs(self.plan.outcome.costs, self.plan.baseline.costs)

    def cost_table(self) -> TextTable:
        costs = self.costs() if len(self.costs()) > 1 else {}
        costs[_("Total")] = [self.plan.cost, self.plan.baseline_cost]
        rows = [[name, *map(self.money, pair)] for name, pair in costs.items()]
        if self.plan.objective == "cost":
            used = (
                f"{number(o.energy_kwh, ',.0f')} kWh"
                for o in (self.plan.outcome, self.plan.baseline)
            )
            rows.append([_("Energy used"), *used])
        return TextTable([_("Cost"), _("Plan"), _("Local control")], rows)

    def run_table(self) -> TextTable:
        hours, rows = np.diff(self.plan.outcome.times_s) / HOUR, []
        for name, runs in self.runs.items():
            power = self.plan.outcome.power_kw.get(name)
            on_s = sum(run.until_s - run.switch.at_s for run in runs)
            words = ", ".join(self.describe_run(name, run) for run in runs)
            energy = "" if power is None else number(float(hours @ power), ",.0f")
            idle = _("off") if name in self.site.pumps else _("closed")
            both = (each.starts.get(name) for each in (self.plan.outcome, self.plan.baseline))
            starts = _with_baseline(next(both), next(both), "d")
            rows.append(
                [formats.name(name), number(on_s / HOUR, ".1f"), energy, starts, words or idle]
            )
        kind = _("Pump") if self.runs.keys() <= self.site.pumps.keys() else _("Pump or valve")
        return TextTable([kind, _("Hours"), "kWh", _("Starts (local)"), _("Runs")], rows, (0, 4))

    def describe_run(self, name: str, run: PumpRun) -> str:
        start, end = self.timeline.local(run.switch.at_s), self.timeline.local(run.until_s)
        is_long = self.plan.horizon_s > DAY
        words = dated(start, "%a\N{NO-BREAK SPACE}%H:%M–" if is_long else "%H:%M–")
        if is_long and start.date() != end.date():
            words += dated(end, "%a\N{NO-BREAK SPACE}")
        is_whole = run.until_s - run.switch.at_s >= self.plan.horizon_s
        details = [_("all the time") if is_whole else words + f"{end:%H:%M}"]
        pump, setting = self.site.pumps.get(name), run.switch.setting
        if pump and pump.count > 1:
            details.append(f"×{run.switch.running}")
        if setting is not None and not (pump and setting == 1):
            details += [_("at"), number(setting, ".0%") if pump else number(setting, "g")]
        return "\N{NO-BREAK SPACE}".join(details)

    def tank_table(self) -> TextTable:
        planned, baseline = self.plan.outcome, self.plan.baseline
        unit = formats.unit("length").symbol
        headings = [
            _("Tank"),
            _("Start {unit}", unit=unit),
            _("Low {unit}", unit=unit),
            _("High {unit}", unit=unit),
            _("End {unit}", unit=unit),
        ]
        headings.append(_("Daily turnover (local control)"))
        compared = [(planned.turnover, baseline.turnover, ".0%")]
        if planned.water_age_h:
            headings.append(_("Water age h (local control)"))
            compared.append((planned.water_age_h, baseline.water_age_h, ".1f"))
        rows = []
        for name, levels in planned.levels_m.items():
            marks = levels[0], min(levels), max(levels), levels[-1]
            pairs = (_with_baseline(a.get(name), b.get(name), form) for a, b, form in compared)
            rows.append(
                [formats.name(name), *(formats.bare(m, "length", ".2f") for m in marks), *pairs]
            )
        return TextTable(headings, rows)


def _starts(count: int) -> str:
    return ngettext("{count} start", "{count} starts", count)


def from_to(first: str, last: str) -> str:
    return first if first == last else _("{first} to {last}", first=first, last=last)


def _with_baseline(planned: float | None, baseline: float | None, form: str) -> str:
    return (
        ""
        if planned is None or baseline is None
        else f"{number(planned, form)} ({number(baseline, form)})"
    )


def cost_pairs(*both: Costs) -> dict[str, list[float]]:
    """Each kind of cost that is not zero: under Clearwell, and under local control."""
    pairs = {_(name): [getattr(costs, key) for costs in both] for key, name in COST_NAMES.items()}
    return {name: pair for name, pair in pairs.items() if any(pair)}


def file_names(site: Site) -> list[str]:
    names = ["plan.json", "schedule.csv", "levels.csv", "flows.csv", "report.html"]
    return [*names, "plan.inp"] if site.network else names


def prepare_plan_folder(site: Site, folder: Path, inputs: list[Path | None]) -> None:
    """Check the folder, and load the page's libraries before the search uses up the time limit."""
    files.prepare_folder(folder, file_names(site), inputs)
    for module in ("jinja2", "services.explain.reasons.explanation"):
        import_module(module)


def write_plan(
    site: Site, state: State, plan: Plan, folder: Path, who: Reader | None = None
) -> None:
    """Write the files that `file_names` lists. `state` is the one that the plan starts from.

    The page is for `who`, by default the site's reader. The other files are the same for everyone.
    """
    report = PlanReport(site, plan)
    # A plan.inp with no plan.json beside it belongs to the user, and is not deleted.
    stale = ["plan.inp"] if (folder / "plan.json").exists() and not site.network else []
    with atomic_write(folder, stale) as scratch:
        write_json(scratch / "plan.json", plan)
        _write_schedule(scratch / "schedule.csv", site, plan)
        _write_series(scratch / "levels.csv", report, plan.outcome.levels_m, "m")
        _write_series(scratch / "flows.csv", report, plan.outcome.flows_m3s, "m3/s")
        with reading(who or site.reader()):
            _write_page(scratch / "report.html", report)
        if site.network:
            from dispatch.simulation.epanet.export import write_inp

            write_inp(site, state, plan, scratch / "plan.inp")


def _write_page(path: Path, report: PlanReport) -> None:
    from services.explain.reasons.explanation import explain_plan

    site, plan = report.site, report.plan
    tanks = sorted(site.tanks, key=lambda name: not _breaks_limit(plan, name))
    write_page(
        path,
        "plan.html",
        report=report,
        why=explain_plan(site, plan),
        cost_chart=_cost_chart(report),
        run_chart=_run_chart(report) if report.runs else None,
        run_legend=_run_legend(report),
        power_chart=_power_chart(report) if plan.outcome.power_kw else None,
        levels=_grid(report, _level_panel, tanks),
        pressures=_grid(report, _pressure_panel, plan.rationale.pressure_limits_m),
        flows=_grid(report, _flow_panel, plan.outcome.flows_m3s),
    )


def _write_schedule(path: Path, site: Site, plan: Plan) -> None:
    rows: list[tuple[Any, ...]] = []
    for name, switches in plan.schedule.switches.items():
        for each in switches:
            status, setting = ("on", each.setting) if each.running else ("off", None)
            rows.append((each.at_s, name, status, setting, each.running, ""))
    for name, orders in plan.schedule.flows.items():
        for order in orders:
            flow = round(order.flow_m3s, 9) + 0.0  # adding zero turns -0.0 into 0.0
            rows.append((order.at_s, name, "on" if flow else "off", "", "", flow))
    headings = ["time_s", "link", "status", "setting"]
    headings += [] if site.network else ["running", "flow_m3s"]
    rows.sort(key=lambda row: row[0])
    write_csv(path, headings, (row[: len(headings)] for row in rows))


def _write_series(
    path: Path, report: PlanReport, series: dict[str, list[float]], unit: str
) -> None:
    times = report.plan.outcome.times_s
    stamps = [report.timeline.local(seconds).isoformat() for seconds in times]
    # A flow is the mean from its row's time to the next, so the last time has no row.
    rows = zip(times, stamps, *series.values(), strict=False)
    write_csv(path, ["time_s", "time", *(f"{name} ({unit})" for name in series)], rows)


def _run_legend(report: PlanReport) -> str:
    """The sentences that explain the chart of runs. Only those that apply are given."""
    pumps, prices = report.site.pumps, report.plan.outcome.prices_per_kwh
    speeds = [run.switch.setting or 1 for name in pumps for run in report.runs.get(name, [])]
    has_station = any(pump.count > 1 for pump in pumps.values())
    applies = {
        _("Each bar is a run."): True,
        _("A thin bar means that only some of a station's pumps run."): has_station,
        _("A pale bar is below full speed."): min(speeds, default=1) < 1,
        _("A green bar is an open valve or pipe."): report.runs.keys() - pumps.keys(),
        _("A darker background means more expensive energy."): len(set().union(*prices.values()))
        > 1,
    }
    return " ".join(words for words, does in applies.items() if does)


def _grid(
    report: PlanReport, panel: Callable[[PlanReport, str, int], Panel], names: Collection[str]
) -> PanelGrid:
    is_wide = len(names) in (2, 4) or report.plan.horizon_s > 2 * DAY
    columns = 1 if len(names) == 1 else 2 if is_wide else 3
    return PanelGrid([panel(report, name, columns) for name in names], columns)


def _level_panel(report: PlanReport, name: str, columns: int) -> Panel:
    tank, time, plan = report.site.tanks[name], report.timeline, report.plan
    planned, baseline = plan.outcome.levels_m[name], plan.baseline.levels_m[name]
    low, high = min(tank.min_level, *planned, *baseline), max(tank.max_level, *planned, *baseline)
    is_broken = _breaks_limit(plan, name)
    lines = time.quantities(
        _("Plan"), (planned, baseline), "length", color=RED if is_broken else BLUE
    )
    axes = time.panel_axis(columns), charts.metres_axis(low, high, pad_share=0.04)
    bands = charts.tank_bands(report.site, name)
    chart = figure(lines, 150 if columns > 2 else 200, *axes, shapes=bands)
    remark = _("breaks a limit") if is_broken else measure(tank.capacity, "volume", ",.0f")
    return Panel(_title(N_("Tank {name}"), name), remark, chart)


def _pressure_panel(report: PlanReport, node: str, columns: int) -> Panel:
    """It shows the nearer of the node's two limits, and the other only if it lies in the range."""
    plan, time = report.plan, report.timeline
    planned, baseline = plan.outcome.pressures_m[node], plan.baseline.pressures_m[node]
    low, high = plan.rationale.pressure_limits_m[node]
    words = {N_("at least {pressure}"): low, N_("at most {pressure}"): high}
    remark = ", ".join(
        _(side, pressure=measure(m, "pressure", ".1f"))
        for side, m in words.items()
        if m is not None
    )
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    nearer = low if min(planned) - low < high - max(planned) else high
    bottom, top = min(nearer, *planned, *baseline), max(nearer, *planned, *baseline)
    pad = 0.1 * (top - bottom) + 0.1
    bottom, top = bottom - pad, top + pad
    is_broken = any(each.asset == node for each in plan.violations)
    lines = time.quantities(
        _("Plan"), (planned, baseline), "pressure", color=RED if is_broken else BLUE
    )
    axes = time.panel_axis(columns), charts.metres_axis(bottom, top, kind="pressure")
    bands = charts.limit_bands(bottom, max(low, bottom), min(high, top), top, kind="pressure")
    chart = figure(lines, 150 if columns > 2 else 200, *axes, shapes=bands)
    return Panel(_("Node {name}", name=formats.name(node)), remark, chart)


def _flow_panel(report: PlanReport, name: str, columns: int) -> Panel:
    time, both = report.timeline, (report.plan.outcome, report.plan.baseline)
    volumes = (np.diff(each.times_s) @ each.flows_m3s[name] for each in both)
    planned, baseline = (measure(float(m3), "volume", ",.0f") for m3 in volumes)
    lines = time.quantities(_("Plan"), (each.flows_m3s[name] for each in both), "flow")
    y_axis = axis(formats.unit("flow").symbol, rangemode="tozero", nticks=4)
    chart = figure(lines, 150, time.panel_axis(columns), y_axis)
    title = _title(N_("Plant {name}") if name in report.site.plants else N_("Source {name}"), name)
    return Panel(
        title, _("{planned} (local control {baseline})", planned=planned, baseline=baseline), chart
    )


def _title(with_kind: str, asset: str) -> str:
    """Add the kind to a numeric name, which would otherwise look like part of the axis."""
    name = formats.name(asset)
    return _(with_kind, name=name) if name.isdigit() else name


def _breaks_limit(plan: Plan, tank: str) -> bool:
    """A node and a link may share an id, so the message tells which is meant."""
    return any(each.asset == tank and f"tank {tank}" in each.message for each in plan.violations)


def _cost_chart(report: PlanReport) -> ChartSpec:
    style = {"orientation": "h", "hovertemplate": "%{x:,.2f}"}
    bars = [
        charts.bars(pair, [_("Plan"), _("Local control")], charts.colour(position), name=name)
        | style
        for position, (name, pair) in enumerate(report.costs().items())
    ]
    axes, has_legend = (axis(report.plan.currency), axis(autorange="reversed")), len(bars) > 1
    height = 210 if has_legend else 140
    return figure(bars, height, *axes, barmode="relative", bargap=0.4, showlegend=has_legend)


def _run_chart(report: PlanReport) -> ChartSpec:
    """A Gantt chart with a row for each pump, shaded by its tariff, below the prices."""
    names, time = list(report.runs), report.timeline
    prices = report.plan.outcome.prices_per_kwh if report.plan.objective == "cost" else {}
    price = _("price")
    unit = f"{report.plan.currency or price}/kWh"
    lines = [
        time.line(tariff, values, unit, color=charts.colour(n + 1), width=1.6)
        | {"xaxis": "x2", "yaxis": "y2"}
        for n, (tariff, values) in enumerate(prices.items())
    ]
    rows, top = len(names) * (30 if len(names) <= 12 else 17), 150 if prices else 0
    return figure(
        [*_shading(report, prices), _run_bars(report), *lines],
        rows + top + 40,
        time.axis() | {"showticklabels": len(names) > 4 or not prices},
        _asset_rows([formats.name(name) for name in names]) | {"domain": [0, rows / (rows + top)]},
        showlegend=1 < len(lines) <= 8,
        xaxis2=time.axis() | {"matches": "x", "anchor": "y2", "visible": bool(prices)},
        yaxis2=axis(unit, domain=[min((rows + 34) / (rows + top), 0.99), 1], rangemode="tozero")
        | {"visible": bool(prices), "nticks": 4},
    )


def _power_chart(report: PlanReport) -> ChartSpec:
    time, both = report.timeline, (report.plan.outcome, report.plan.baseline)
    planned, baseline = (charts.total_power_kw(each, 3) for each in both)
    lines = time.comparison(_("Plan"), planned, baseline, "kW")
    return figure(lines, 200, time.axis(), axis("kW", rangemode="tozero"), showlegend=True)


def _run_bars(report: PlanReport) -> ChartSpec:
    runs = [(row, name, run) for row, name in enumerate(report.runs) for run in report.runs[name]]
    counts = {name: pump.count for name, pump in report.site.pumps.items()}
    return charts.gantt(
        [(row, run.switch.at_s, run.until_s) for row, _, run in runs],
        [_run_colour(run, name in counts) for _, name, run in runs],
        # A bar is as thick as the share of its station that runs.
        width=[0.6 * run.switch.running / counts.get(name, 1) for _, name, run in runs],
        hovertext=[
            charts.text(f"{formats.name(n)}: {report.describe_run(n, run)}") for _, n, run in runs
        ],
        hoverinfo="text",
        showlegend=False,
    )


def _run_colour(run: PumpRun, is_pump: bool) -> str:
    if not is_pump:
        return charts.colour(2)
    return charts.PALE_BLUE if (run.switch.setting or 1) < 1 else BLUE


def _shading(report: PlanReport, prices: dict[str, list[float]]) -> list[ChartSpec]:
    if len({price for values in prices.values() for price in values}) < 2:
        return []
    site, blank = report.site, [None] * (len(report.timeline.hours) - 1)
    rows = [
        prices.get(site.tariff_of(name) or "energy", blank) if name in site.pumps else blank
        for name in report.runs
    ]
    edges = [row - 0.5 for row in range(len(rows) + 1)]
    return [charts.price_shading(report.timeline.hours, edges, rows) | {"ygap": 2}]


def _asset_rows(names: list[str]) -> ChartSpec:
    short = [n if len(n) <= _MAX_NAME_LENGTH else f"{n[: _MAX_NAME_LENGTH - 1]}…" for n in names]
    return charts.named_rows(short, showgrid=False, zeroline=False)
