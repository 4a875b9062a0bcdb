"""What a replay found, as figures for programs and as tables for people."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.inputs.units import HOUR
from dispatch.site.schema import Site
from dispatch.site.tags import USUAL_UNITS, Tag
from services.dispatcher.setpoints import in_force
from services.reports.charts import BLUE, GREY, RED, SAND, Part, axis, figure
from services.reports.files import (
    Panel,
    Panels,
    Table,
    publishing,
    write_csv,
    write_json,
    write_page,
)
from services.simulator.replay import Advice, Findings, Recording

VERDICTS = {
    "good": "good",
    "uncertain": "uncertain",
    "range": "out_of_range",
    "jump": "jumps",
    "flat": "frozen",
}
FILE_NAMES = (
    "replay.json",
    "quality.csv",
    "events.csv",
    "levels.csv",
    "demands.csv",
    "advice.csv",
    "report.html",
)
MOST_EVENTS = 200
# A chart of a long recording opens on its last days, and can be zoomed out.
OPENS_ON_S = 14 * 86400


@dataclass(frozen=True)
class ReplayFacts:
    recording: Recording
    found: Findings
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
        moments = (datetime.fromtimestamp(t, self.site.zone_info) for t in self.found.times)
        return [f"{moment:%Y-%m-%d %H:%M:%S}" for moment in moments]

    @property
    def span(self) -> str:
        times = self.recording.times
        span = f"from {self.local(times[0])} to {self.local(times[-1])} ({self.site.timezone})"
        return f"{len(times):,} {'row' if len(times) == 1 else 'rows'} {span}"

    @cached_property
    def counts(self) -> Counter[str]:
        return sum(self.found.verdicts.values(), Counter())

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
        """What the reader should know before trusting the rest."""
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
            for pump, ratio in self.found.pump_ratios.items()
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
            "events": self.found.triggers,
            "zones": self.zones,
            "pump_flow_ratios": self.found.pump_ratios,
            "plans": [_brief(each) for each in self.advice],
            "notes": self.notes,
        }

    @cached_property
    def zones(self) -> dict[str, dict[str, float]]:
        """The demand of the zones whose meter or balance tells it."""
        samples, zones = self.found.demands, {}
        for zone in sorted(samples[0]):
            if known := [1e3 * s[zone].flow for s in samples if s[zone].source != "normal"]:
                figures = {"mean_ls": float(np.mean(known)), "peak_ls": max(known)}
                figures["known_share"] = len(known) / len(samples)
                zones[zone] = {key: round(value, 3) for key, value in figures.items()}
        return zones

    def quality_table(self) -> Table:
        counted = ["readings", "uncertain", "out_of_range", "jumps", "frozen", "gaps"]
        rows = [
            [
                each["column"],
                each["measures"],
                each["unit"] + " (assumed)" * each["unit_assumed"],
                *(f"{each[key]:,}" if each[key] else "-" for key in counted),
                f"{each['longest_gap_s'] / HOUR:,.1f} h" if each["gaps"] else "-",
            ]
            for each in self.columns
        ]
        headings = ["column", "measures", "unit", *counted, "longest"]
        return Table([heading.replace("_", " ") for heading in headings], rows, (0, 1, 2))

    def unmatched_table(self) -> Table:
        return Table(["not matched", "why"], [[*each] for each in self.unmatched.items()], (0, 1))

    def zone_table(self) -> Table:
        rows = [
            [
                zone,
                f"{z['mean_ls']:,.1f}",
                f"{z['peak_ls']:,.1f}",
                f"{100 * z['known_share']:.0f} %",
            ]
            for zone, z in self.zones.items()
        ]
        return Table(["zone", "mean L/s", "peak L/s", "of the time"], rows)

    def event_table(self, most: int) -> Table:
        events = self.found.triggers
        rows = [[self.local(each.time.timestamp()), each.message] for each in events[:most]]
        rows += [["", f"and {len(events) - most:,} more"]] * (len(events) > most)
        return Table(["time", "event"], rows, (0, 1))

    def advice_table(self) -> Table:
        rows = [
            [
                self.local(each.plan.start.timestamp()),
                each.plan.status,
                f"{each.plan.cost:,.2f}",
                f"{each.plan.baseline_cost:,.2f}",
                _changes(each),
                each.plan.cause,
            ]
            for each in self.advice
        ]
        is_energy = any(each.plan.objective == "energy" for each in self.advice)
        unit = "kWh" if is_energy else self.site.currency or "cost"
        return Table(["time", "plan", unit, "own controls", "do now", "cause"], rows, (0, 1, 4, 5))

    def _column(self, heading: str, tag: Tag, how: str) -> dict[str, Any]:
        times, verdicts = self.recording.times, self.found.verdicts[heading]
        read = times[~np.isnan(self.recording.columns[heading])]
        steps = np.diff(np.concatenate([times[:1], read, times[-1:]]))
        gaps = steps[steps > (self.site.tags[heading].stale_after or 0)]
        return {
            "column": heading,
            "measures": tag.measures,
            "matched_by": how,
            "unit": tag.unit or USUAL_UNITS[tag.quantity],
            "unit_assumed": how == "heading" and not tag.unit and bool(USUAL_UNITS[tag.quantity]),
            "readings": verdicts.total(),
            **{key: verdicts[verdict] for verdict, key in VERDICTS.items()},
            "gaps": len(gaps),
            "longest_gap_s": float(gaps.max(initial=0)),
        }


def _brief(advice: Advice) -> dict[str, Any]:
    keys = ("id", "start", "status", "cause", "objective", "cost", "baseline_cost", "violations")
    return {key: getattr(advice.plan, key) for key in keys} | {"setpoints": advice.setpoints}


def _changes(advice: Advice) -> str:
    """How the advice differs from what the recording shows."""
    told, orders = [], in_force(advice.setpoints, advice.plan.start)
    for asset, order in orders.items():
        running = advice.running.get(asset)
        if order.action == "flow":
            told.append(f"{asset} at {order.value:,.1f} L/s")
        elif order.value != running:
            verbs = ("stop", "run") if order.action == "run" else ("shut", "open")
            count = f"{order.value:g} of " if order.value > 1 or (order.value and running) else ""
            told.append(f"{verbs[order.value > 0]} {count}{asset}")
    return ", ".join(told) or ("no change" if orders else "leave to own controls")


def write_replay(facts: ReplayFacts, folder: Path) -> None:
    with publishing(folder, stale=FILE_NAMES) as scratch:
        write_json(scratch / "replay.json", facts.summary())
        for name, headings, rows in _sheets(facts):
            write_csv(scratch / name, headings.split(), rows)
        write_page(
            scratch / "report.html",
            "replay.html",
            facts=facts,
            events=facts.event_table(MOST_EVENTS),
            levels=_panels(list(_levels(facts))),
            demands=_panels(list(_demands(facts))),
        )


def _sheets(facts: ReplayFacts) -> Iterator[tuple[str, str, list[Sequence[object]]]]:
    found = facts.found
    times = [datetime.fromtimestamp(time, UTC).isoformat() for time in found.times]
    yield "quality.csv", " ".join(facts.columns[0]), [[*each.values()] for each in facts.columns]
    events: list[Sequence[object]] = [
        (each.time.isoformat(), each.kind, each.asset, each.message) for each in found.triggers
    ]
    yield "events.csv", "time kind asset message", events
    levels: list[Sequence[object]] = [
        (time, tank, round(x.value, 4), round(x.sigma, 4), _source(x.measured), x.why)
        for time, sample in zip(times, found.levels, strict=True)
        for tank, x in sample.items()
        if x.age_s is not None
    ]
    yield "levels.csv", "time tank level_m sigma_m source reason", levels
    demands: list[Sequence[object]] = [
        (time, zone, round(1e3 * x.flow, 3), x.source)
        for time, sample in zip(times, found.demands, strict=True)
        for zone, x in sample.items()
    ]
    yield "demands.csv", "time zone demand_ls source", demands
    advice: list[Sequence[object]] = [
        (s.plan, s.at.isoformat(), s.valid_until.isoformat(), s.asset, s.action, s.value, s.unit)
        for each in facts.advice
        for s in each.setpoints
    ]
    if advice:
        yield "advice.csv", "plan at valid_until asset action value unit", advice


def _source(measured: bool) -> str:
    return "measured" if measured else "estimated"


def _panels(each: list[Panel]) -> Panels:
    return Panels(each, 1 if len(each) < 3 else 2)


def _levels(facts: ReplayFacts) -> Iterator[Panel]:
    for name, tank in sorted(facts.site.tanks.items()):
        levels = [sample[name] for sample in facts.found.levels]
        if all(each.age_s is None for each in levels):
            continue
        traces = [_line(facts, [x.value if x.measured else None for x in levels], "m", BLUE)]
        guessed = [None if x.measured or x.age_s is None else x for x in levels]
        if share := sum(each is not None for each in guessed) / len(levels):
            spread = {"array": [x and round(2 * x.sigma, 3) for x in guessed], "color": SAND}
            dots = _line(facts, [x and x.value for x in guessed], "m", RED)
            marks = {"mode": "markers", "marker": {"size": 4, "color": RED}}
            traces.append(dots | marks | {"error_y": spread | {"width": 0}})
        remark = f"estimated {100 * share:.2g} % of the time" if share else "always measured"
        highest = max(tank.max_level, *(each.value for each in levels))
        chart = _chart(facts, traces, axis("m", range=[0, 1.04 * highest]), name)
        yield Panel(f"Tank {name}", remark, chart)


def _demands(facts: ReplayFacts) -> Iterator[Panel]:
    for zone, figures in sorted(facts.zones.items()):
        known = [sample[zone] for sample in facts.found.demands]
        flows = [None if each.source == "normal" else 1e3 * each.flow for each in known]
        chart = _chart(
            facts, [_line(facts, flows, "L/s", BLUE)], axis("L/s", rangemode="tozero"), zone
        )
        yield Panel(f"Zone {zone}", f"mean {figures['mean_ls']:,.1f} L/s", chart)


def _line(facts: ReplayFacts, values: Sequence[float | None], unit: str, colour: str) -> Part:
    return {
        "type": "scatter",
        "mode": "lines",
        "x": facts.clock_times,
        "y": [value and round(value, 3) for value in values],
        "line": {"color": colour, "width": 1.3},
        "hovertemplate": f"%{{x|%Y-%m-%d %H:%M}}: %{{y}} {unit}<extra></extra>",
    }


def _chart(facts: ReplayFacts, traces: list[Part], y_axis: Part, asset: str) -> Part:
    times = facts.found.times
    shown = [facts.local(max(times[0], times[-1] - OPENS_ON_S)), facts.local(times[-1] + 60)]
    events = [e for e in facts.found.triggers if asset in e.asset.split(", ")]
    rule = {"type": "line", "yref": "paper", "y0": 0, "y1": 1}
    rule |= {"line": {"color": GREY, "width": 1, "dash": "dot"}}
    at = [facts.local(each.time.timestamp()) for each in events[-MOST_EVENTS:]]
    x_axis = axis(type="date", range=shown, fixedrange=False)
    shapes = [rule | {"x0": time, "x1": time} for time in at]
    return figure(traces, 190, xaxis=x_axis, yaxis=y_axis, shapes=shapes)
