"""The report of a rota for intermittent supply, with a timetable for customers."""

from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.language import Reader, _, formats, ngettext, reader, reading, translated
from dispatch.language.formats import dated, measure, number
from dispatch.site.scarcity import Rota
from dispatch.site.schema import Site
from dispatch.studies.rota.result import RotaPlan, clip_spans
from dispatch.units import DAY, HOUR
from services.reports import charts, rota_service
from services.reports.charts import ChartSpec, Panel, PanelGrid, Timeline
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

FILE_NAMES = ("rota.json", "timetable.csv", "valves.csv", "timetable.html", "report.html")


@dataclass(frozen=True)
class RotaReport:
    rota: RotaPlan
    shape: Rota
    is_dated: bool
    seconds: float
    remarks: list[str] = field(default_factory=list)

    @property
    def site(self) -> Site:
        return self.rota.problem.site

    @property
    def span(self) -> str:
        days, shifts = self.shape.days, self.shape.shifts
        # The two forms differ in other languages.
        return ngettext(
            "A {count}-day rota in {hours:.3g}-hour shifts",
            "A {count}-day rota in {hours:.3g}-hour shifts",
            days,
            hours=24 / shifts,
        )

    @property
    def days(self) -> list[str]:
        first = self.rota.problem.state.time.astimezone(self.site.zone_info).date()
        dates = (first + timedelta(days=k) for k in range(self.shape.days))
        return [
            dated(d, "%a %d %b") if self.is_dated else _("Day {number}", number=k + 1)
            for k, d in enumerate(dates)
        ]

    @property
    def verdict(self) -> str:
        volume = measure(self.rota.delivered, "small volume", ",.0f")
        share, unit = self.rota.delivered / (self.rota.demand or 1.0), _litres().symbol
        sentences = [
            _("{volume} are delivered, {share:.1%} of the demand.", volume=volume, share=share)
        ]
        if known := [each for zone in self.rota.zones if (each := self.litres(zone)) is not None]:
            least, most = (
                formats.bare(1e-3 * each, "small volume", ",.2f")
                for each in (min(known), max(known))
            )
            sentences.append(
                _("Each person gets {least} {unit} a day.", least=least, unit=unit)
                if least == most
                else _(
                    "Each person gets from {least} to {most} {unit} a day.",
                    least=least,
                    most=most,
                    unit=unit,
                )
            )
        return " ".join([*sentences, *rota_service.verdict(self.rota)])

    @property
    def notes(self) -> list[str]:
        notes, gap = [*map(translated, self.remarks), *rota_service.notes(self.rota)], self.rota.gap
        if gap and gap >= 1e-5:
            notes.append(
                _("The total and the smallest share are within {gap:.2%} of optimal.", gap=gap)
            )
        return notes

    def litres(self, zone: str) -> float | None:
        """Litres per person per day, if the zone's population is known."""
        people, used = self.rota.zones[zone].people, float(self.rota.used[zone].sum())
        return 1e3 * used / people / self.shape.days if people else None

    def rate(self, valve: str) -> float:
        """The valve's mean flow in L/h, if it were open for the whole of each open shift."""
        passed = np.abs(self.rota.passed[valve][self.rota.is_open[valve]])
        return float(passed.sum() / max(len(passed), 1)) * 1e3 * HOUR * self.shape.shifts / DAY

    def hours(self, zone: str, day: int) -> str:
        spans = clip_spans(self.rota.supply_times[zone], day * DAY, (day + 1) * DAY)
        today = [(begins - day * DAY, ends - day * DAY) for begins, ends in spans]
        if today == [(0, DAY)]:
            return _("all day")
        return ", ".join(f"{_hh_mm(begins)}–{_hh_mm(ends)}" for begins, ends in today) or _("none")

    def summary(self) -> dict[str, Any]:
        days, stored = range(self.shape.days), self.rota.stored
        return {
            "v": 1,
            "site": self.site.id,
            "days": self.shape.days,
            "shifts": self.shape.shifts,
            "equal_shares": self.shape.equal_shares,
            "delivered_m3": round(self.rota.delivered, 4),
            "demand_m3": round(self.rota.demand, 4),
            "zones": {
                name: {
                    "litres_per_person_day": (each := self.litres(name)) and round(each, 4),
                    "delivered_m3": round(float(self.rota.used[name].sum()), 4),
                    "share": round(self.rota.share(name), 6),
                    "priority": zone.priority,
                    "hours": [self.hours(name, day) for day in days],
                    **rota_service.zone_summary(self.rota, name),
                }
                for name, zone in self.rota.zones.items()
            },
            "valves": {
                name: {
                    "rate_l_per_h": round(self.rate(name), 3),
                    "open": self.rota.is_open[name].tolist(),
                    "open_minutes_a_shift": round(self._minutes(name), 2),
                }
                for name in self.rota.is_open
            },
            "stored_m3": {name: round(float(v[-1]), 3) + 0.0 for name, v in stored.items()},
            **rota_service.summary(self.rota),
            "gap": self.rota.gap,
            "broken": self.rota.broken,
            "notes": self.notes,
            "seconds": self.seconds,
        }

    def zones(self) -> TextTable:
        times = self.rota.supply_times
        rows = [
            [
                formats.name(name),
                number(zone.people, ",.0f") if zone.people else "",
                formats.bare(self.rota.used[name].sum(), "small volume", ",.0f"),
                number(self.rota.share(name), ".1%"),
                self._per_person(name, 2),
                number(sum((b - a for a, b in times[name])) / HOUR / self.shape.days, ".1f"),
            ]
            for name, zone in self.rota.zones.items()
        ]
        unit, whole = _litres().symbol, _("Gallons") if reader().units == "us" else _("Litres")
        headings = [
            _("Zone"),
            _("People"),
            whole,
            _("Of demand"),
            _("{unit} per person a day", unit=unit),
            _("Hours a day"),
        ]
        return TextTable(headings, rows)

    def timetable(self, days: range | None = None) -> TextTable:
        days = days or range(self.shape.days)
        rows = [
            [
                formats.name(name),
                self._per_person(name, 0),
                *(self.hours(name, day) for day in days),
            ]
            for name in self.rota.zones
        ]
        is_us = reader().units == "us"
        each = _("Gallons per person a day") if is_us else _("Litres per person a day")
        headings = [_("Neighbourhood"), each, *self.days[days.start : days.stop]]
        return TextTable(headings, rows, (0, *range(2, len(headings))))

    def valves(self) -> TextTable:
        rows = []
        for name, is_open in self.rota.is_open.items():
            valve, marks = self.site.valves[name], np.where(is_open, "■", "□")
            shifts = " ".join(map("".join, marks.reshape(self.shape.days, -1)))
            real = self.rate(name) if valve.throttles else 1e3 * HOUR * (valve.max_flow or 0.0)
            rate = formats.bare(real / 1e3 / HOUR, "small flow", ",.0f")
            rows.append([formats.name(name), rate, _hh_mm(round(60 * self._minutes(name))), shifts])
        return TextTable(
            [_("Valve"), formats.unit("small flow").symbol, _("For h:min"), _("Open shifts")],
            rows,
            (0, 3),
        )

    def service(self) -> TextTable:
        return rota_service.zone_table(self.rota)

    def comparison(self) -> TextTable:
        return rota_service.comparison(self.rota)

    def _minutes(self, name: str) -> float:
        valve, volume = self.site.valves[name], float(self.rota.passed[name].max())
        if valve.throttles or not valve.max_flow:
            return DAY / 60 / self.shape.shifts if self.rota.is_open[name].any() else 0.0
        return volume / valve.max_flow / 60

    def _per_person(self, zone: str, decimals: int) -> str:
        litres, share = self.litres(zone), self.rota.share(zone)
        if litres is None:
            return _("{share:.0%} of demand", share=share)
        return formats.bare(1e-3 * litres, "small volume", f",.{decimals}f")


def _litres() -> formats.Unit:
    return formats.unit("small volume")


def _hh_mm(seconds: int) -> str:
    return "{:02}:{:02}".format(*divmod(round(seconds / 60), 60))


def write_rota(report: RotaReport, folder: Path, who: Reader | None = None) -> None:
    summary, days = report.summary(), report.days
    zones = ([n, z["litres_per_person_day"], *z["hours"]] for n, z in summary["zones"].items())
    valves = []
    for name in report.rota.is_open:
        for begins, ends, flow in report.rota.openings(name):
            for day in range(begins // DAY, (ends - 1) // DAY + 1):
                span = _hh_mm(max(begins - day * DAY, 0)), _hh_mm(min(ends - day * DAY, DAY))
                valves.append([name, days[day], *span, flow and round(1e3 * HOUR * flow, 1)])
    with atomic_write(folder) as scratch:
        json, timetable, orders, poster, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(timetable, ["zone", "litres_per_person_day", *report.days], zones)
        write_csv(orders, ["valve", "day", "open", "shut", "flow (L/h)"], valves)
        with reading(who or report.site.reader()):
            _write_pages(poster, page, report)


def _write_pages(poster: Path, page: Path, report: RotaReport) -> None:
    days, unit = report.shape.days, formats.unit("volume").symbol
    weeks = [report.timetable(range(first, min(first + 7, days))) for first in range(0, days, 7)]
    tanks = [Panel(formats.name(n), unit, _storage_chart(report, n)) for n in report.site.tanks]
    chart = _supply_chart(report)
    write_page(poster, "timetable.html", report=report, weeks=weeks)
    write_page(page, "rota.html", report=report, turns=chart, tanks=PanelGrid(tanks, 2))


def _timeline(report: RotaReport, most_ticks: int = 7) -> tuple[Timeline, ChartSpec]:
    problem, days = report.rota.problem, report.days
    edges = problem.edges.astype(int).tolist()
    timeline = Timeline(problem.state.time, report.site.zone_info, edges)
    if len(days) == 1:
        return timeline, timeline.axis(8)
    every = 1 + (len(days) - 1) // most_ticks
    ticks = {"tickvals": list(range(0, 24 * len(days), 24 * every)), "ticktext": days[::every]}
    return timeline, timeline.axis() | ticks


def _supply_chart(report: RotaReport) -> ChartSpec:
    times = report.rota.supply_times
    spans = [(k, *span) for k, each in enumerate(times.values()) for span in each]
    bars = charts.gantt(spans, charts.BLUE, hoverinfo="skip")
    zones = [formats.name(zone) for zone in times]
    axes = _timeline(report)[1], charts.named_rows(zones, showgrid=False, zeroline=False)
    return charts.figure([bars], 50 + 24 * len(zones), *axes, barmode="overlay", bargap=0.35)


def _storage_chart(report: RotaReport, name: str) -> ChartSpec:
    (timeline, x_axis), tank = _timeline(report, 4), report.site.tanks[name]
    first = report.rota.problem.state.levels[name]
    volumes = charts.in_units([float(tank.volume_at(first)), *report.rota.stored[name]], "volume")
    trace = timeline.line(
        formats.name(name), volumes, formats.unit("volume").symbol, color=charts.BLUE
    )
    return charts.figure([trace], 150, x_axis, charts.axis(range=[0, 1.05 * max(*volumes, 1.0)]))
