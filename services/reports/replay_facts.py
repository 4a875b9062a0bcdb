"""What a replay found, as figures for programs and as tables for people."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np

from dispatch.inputs.units import HOUR
from dispatch.site.schema import Site
from dispatch.site.tags import USUAL_UNITS, Tag
from services.dispatcher.setpoints import in_force
from services.replay.advice import Advice
from services.replay.recording import Recording
from services.replay.run import Findings
from services.reports.sheets import Table

VERDICTS = {
    "good": "good",
    "uncertain": "uncertain",
    "range": "out_of_range",
    "jump": "jumps",
    "flat": "frozen",
}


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
