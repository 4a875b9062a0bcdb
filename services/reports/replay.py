"""The report of a replayed history: data quality, events, estimates and advice."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.site.scada import USUAL_UNITS, Tag
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.setpoints import in_force
from services.reports import charts
from services.reports.charts import RED, SAND, ChartSpec, Panel, PanelGrid, axis, figure
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page
from services.reports.plan import STATUS_LABELS
from services.simulator.replay import Advice, Recording, ReplayResult

_FAULT_KEYS = {"range": "out_of_range", "jump": "jumps", "flat": "frozen"}
_CSV_NAMES = ("quality.csv", "events.csv", "levels.csv", "demands.csv", "advice.csv")
FILE_NAMES = ("replay.json", *_CSV_NAMES, "report.html")
_MAX_EVENTS = 200
# A chart of a long recording opens on its last days, and can be zoomed out.
_INITIAL_VIEW_S = 14 * 86400


@dataclass(frozen=True)
class ReplayReport:
    recording: Recording
    result: ReplayResult
    advice: list[Advice]
    warnings: list[str]

    @property
    def site(self) -> Site:
        return self.recording.site

    def local(self, time: float) -> str:
        return f"{datetime.fromtimestamp(time, self.site.zone_info):%Y-%m-%d %H:%M}"

    @cached_property
    def clock_times(self) -> list[str]:
        """The samples' times on the site's clock."""
        moments = (datetime.fromtimestamp(t, self.site.zone_info) for t in self.result.times)
        return [f"{moment:%Y-%m-%d %H:%M:%S}" for moment in moments]

    @property
    def span(self) -> str:
        times = self.recording.times
        span = f"from {self.local(times[0])} to {self.local(times[-1])} ({self.site.timezone})"
        return f"{len(times):,} {'row' if len(times) == 1 else 'rows'} {span}"

    @cached_property
    def counts(self) -> Counter[str]:
        return sum(self.result.quality_counts.values(), Counter())

    @property
    def bad(self) -> int:
        return self.counts.total() - self.counts["good"] - self.counts["uncertain"]

    @cached_property
    def columns(self) -> list[dict[str, Any]]:
        return [self._column(m.heading, m.tag, m.how) for m in self.recording.matches if m.tag]

    @property
    def unmatched(self) -> dict[str, str]:
        return {each.heading: each.how for each in self.recording.matches if not each.tag}

    @cached_property
    def notes(self) -> list[str]:
        """Warnings that affect how far the rest can be trusted."""
        read = {column["measures"] for column in self.columns}
        unread = [name for name in self.site.tanks if f"{name}.level" not in read]
        notes = [f"No column holds the level of {', '.join(unread)}."] if unread else []
        notes += [
            f"Most of {each['column']} is out of range: is it in {each['unit'] or '0 and 1'}?"
            for each in self.columns
            if 2 * each["out_of_range"] > each["readings"]
        ]
        notes += [
            f"Pump {pump} gives {100 * ratio:.0f} % of the model's flow."
            for pump, ratio in self.result.pump_ratios.items()
        ]
        return [*self.warnings, *notes]

    def summary(self) -> dict[str, Any]:
        times = self.recording.times
        return {
            "v": 1,
            "site": self.site.id,
            "from": datetime.fromtimestamp(times[0], UTC),
            "until": datetime.fromtimestamp(times[-1], UTC),
            "frames": len(times),
            "readings": self.counts.total(),
            "bad_readings": self.bad,
            "columns": self.columns,
            "unmatched": self.unmatched,
            "events": self.result.events,
            "zones": self.zones,
            "pump_flow_ratios": self.result.pump_ratios,
            "plans": [_brief(each) for each in self.advice],
            "notes": self.notes,
        }

    @cached_property
    def zones(self) -> dict[str, dict[str, float]]:
        """Demand statistics of the zones whose demand is measured or inferred."""
        samples, zones = self.result.demands, {}
        for zone in sorted(samples[0]):
            if known := [1e3 * s[zone].flow for s in samples if s[zone].source != "normal"]:
                figures = {"mean_ls": float(np.mean(known)), "peak_ls": max(known)}
                figures["known_share"] = len(known) / len(samples)
                zones[zone] = {key: round(value, 3) for key, value in figures.items()}
        return zones

    def quality_table(self) -> TextTable:
        counted = ["readings", "uncertain", "out_of_range", "jumps", "frozen", "gaps"]
        rows = [
            [
                each["column"],
                each["measures"],
                each["unit"] + (" (assumed)" if each["unit_assumed"] else ""),
                *(f"{each[key]:,}" if each[key] else "-" for key in counted),
                f"{each['longest_gap_s'] / HOUR:,.1f} h" if each["gaps"] else "-",
            ]
            for each in self.columns
        ]
        counts = ["readings", "uncertain", "out of range", "jumps", "stuck", "gaps"]
        return TextTable(["column", "measures", "unit", *counts, "longest"], rows, (0, 1, 2))

    def unmatched_table(self) -> TextTable:
        rows = [[heading, why] for heading, why in self.unmatched.items()]
        return TextTable(["not matched", "why"], rows, (0, 1))

    def zone_table(self) -> TextTable:
        rows = [
            [
                zone,
                f"{z['mean_ls']:,.1f}",
                f"{z['peak_ls']:,.1f}",
                f"{100 * z['known_share']:.0f} %",
            ]
            for zone, z in self.zones.items()
        ]
        return TextTable(["zone", "mean L/s", "peak L/s", "of the time"], rows)

    def event_table(self, most: int) -> TextTable:
        events = self.result.events
        rows = [[self.local(each.time.timestamp()), each.message] for each in events[:most]]
        if len(events) > most:
            rows.append(["", f"and {len(events) - most:,} more"])
        return TextTable(["time", "event"], rows, (0, 1))

    def advice_table(self) -> TextTable:
        rows = [
            [
                self.local(each.plan.start.timestamp()),
                STATUS_LABELS[each.plan.status],
                f"{each.plan.cost:,.2f}",
                f"{each.plan.baseline_cost:,.2f}",
                _changes(each),
                each.plan.cause,
            ]
            for each in self.advice
        ]
        is_energy = any(each.plan.objective == "energy" for each in self.advice)
        unit = "kWh" if is_energy else self.site.currency or "cost"
        headings = ["time", "plan", unit, "local control", "do now", "cause"]
        return TextTable(headings, rows, (0, 1, 4, 5))

    def _column(self, heading: str, tag: Tag, how: str) -> dict[str, Any]:
        times, quality_counts = self.recording.times, self.result.quality_counts[heading]
        read = times[~np.isnan(self.recording.columns[heading])]
        steps = np.diff(np.concatenate([times[:1], read, times[-1:]]))
        gaps = steps[steps > (self.site.tags[heading].stale_after or 0)]
        return {
            "column": heading,
            "measures": tag.measures,
            "matched_by": how,
            "unit": tag.unit or USUAL_UNITS[tag.quantity],
            "unit_assumed": how == "heading" and not tag.unit and bool(USUAL_UNITS[tag.quantity]),
            "readings": quality_counts.total(),
            **{quality: quality_counts[quality] for quality in ("good", "uncertain")},
            **{key: quality_counts[fault] for fault, key in _FAULT_KEYS.items()},
            "gaps": len(gaps),
            "longest_gap_s": float(gaps.max(initial=0)),
        }


def _brief(advice: Advice) -> dict[str, Any]:
    keys = ("id", "start", "status", "cause", "objective", "cost", "baseline_cost", "violations")
    return {key: getattr(advice.plan, key) for key in keys} | {"setpoints": advice.setpoints}


def _changes(advice: Advice) -> str:
    """How the advice differs from what the recording shows."""
    changes, orders = [], in_force(advice.setpoints, advice.plan.start)
    for asset, order in orders.items():
        running = advice.running.get(asset)
        if order.action == "flow":
            changes.append(f"{asset} at {order.value:,.1f} L/s")
        elif order.value != running:
            verbs = ("stop", "run") if order.action == "run" else ("close", "open")
            count = f"{order.value:g} of " if order.value > 1 or (order.value and running) else ""
            changes.append(f"{verbs[order.value > 0]} {count}{asset}")
    return ", ".join(changes) or ("no change" if orders else "leave to local control")


def write_replay(report: ReplayReport, folder: Path) -> None:
    with atomic_write(folder, stale=FILE_NAMES) as scratch:
        write_json(scratch / "replay.json", report.summary())
        _write_csv_files(report, scratch)
        write_page(
            scratch / "report.html",
            "replay.html",
            report=report,
            events=report.event_table(_MAX_EVENTS),
            levels=_panels(list(_levels(report))),
            demands=_panels(list(_demands(report))),
        )


def _write_csv_files(report: ReplayReport, folder: Path) -> None:
    result, columns = report.result, report.columns
    times = [datetime.fromtimestamp(time, UTC).isoformat() for time in result.times]
    events = [(e.time.isoformat(), e.kind, e.asset, e.message) for e in result.events]
    levels = [
        (time, tank, round(x.value, 4), round(x.sigma, 4), _source(x.measured), x.why)
        for time, sample in zip(times, result.levels, strict=True)
        for tank, x in sample.items()
        if x.age_s is not None
    ]
    demands = [
        (time, zone, round(1e3 * x.flow, 3), x.source)
        for time, sample in zip(times, result.demands, strict=True)
        for zone, x in sample.items()
    ]
    advice = [
        (s.plan, s.at.isoformat(), s.valid_until.isoformat(), s.asset, s.action, s.value, s.unit)
        for each in report.advice
        for s in each.setpoints
    ]
    write_csv(folder / "quality.csv", list(columns[0]), (list(each.values()) for each in columns))
    write_csv(folder / "events.csv", ["time", "kind", "asset", "message"], events)
    headings = ["time", "tank", "level_m", "sigma_m", "source", "reason"]
    write_csv(folder / "levels.csv", headings, levels)
    write_csv(folder / "demands.csv", ["time", "zone", "demand_ls", "source"], demands)
    if advice:
        headings = ["plan", "at", "valid_until", "asset", "action", "value", "unit"]
        write_csv(folder / "advice.csv", headings, advice)


def _source(measured: bool) -> str:
    return "measured" if measured else "estimated"


def _panels(each: list[Panel]) -> PanelGrid:
    return PanelGrid(each, 1 if len(each) < 3 else 2)


def _levels(report: ReplayReport) -> Iterator[Panel]:
    for name, tank in sorted(report.site.tanks.items()):
        levels = [sample[name] for sample in report.result.levels]
        if all(each.age_s is None for each in levels):
            continue
        traces = [_line(report, [x.value if x.measured else None for x in levels], "m")]
        estimated = [None if x.measured or x.age_s is None else x for x in levels]
        if share := sum(each is not None for each in estimated) / len(levels):
            spread = {"array": [x and round(2 * x.sigma, 3) for x in estimated], "color": SAND}
            dots = _line(report, [x and x.value for x in estimated], "m", RED)
            marks = {"mode": "markers", "marker": {"size": 4, "color": RED}}
            traces.append(dots | marks | {"error_y": spread | {"width": 0}})
        remark = f"estimated {100 * share:.2g} % of the time" if share else "always measured"
        highest = max(tank.max_level, *(each.value for each in levels))
        chart = _chart(report, traces, axis("m", range=[0, 1.04 * highest]), name)
        yield Panel(f"Tank {name}", remark, chart)


def _demands(report: ReplayReport) -> Iterator[Panel]:
    for zone, figures in sorted(report.zones.items()):
        known = [sample[zone] for sample in report.result.demands]
        flows = [None if each.source == "normal" else 1e3 * each.flow for each in known]
        chart = _chart(report, [_line(report, flows, "L/s")], axis("L/s", rangemode="tozero"), zone)
        yield Panel(f"Zone {zone}", f"mean {figures['mean_ls']:,.1f} L/s", chart)


def _line(
    report: ReplayReport, values: Sequence[float | None], unit: str, colour: str = charts.BLUE
) -> ChartSpec:
    y, line = [value and round(value, 3) for value in values], {"color": colour, "width": 1.3}
    hover = f"%{{x|%Y-%m-%d %H:%M}}: %{{y}} {unit}<extra></extra>"
    return charts.scatter(report.clock_times, y, line=line, hovertemplate=hover)


def _chart(
    report: ReplayReport, traces: list[ChartSpec], y_axis: ChartSpec, asset: str
) -> ChartSpec:
    times = report.result.times
    shown = [report.local(max(times[0], times[-1] - _INITIAL_VIEW_S)), report.local(times[-1] + 60)]
    events = [e for e in report.result.events if asset in e.asset.split(", ")]
    at = [report.local(each.time.timestamp()) for each in events[-_MAX_EVENTS:]]
    x_axis = axis(type="date", range=shown, fixedrange=False)
    return figure(traces, 190, x_axis, y_axis, shapes=[charts.dotted_line("x", t) for t in at])
