"""The report on the risk of rationing: the policies side by side, over many inflow records."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.language import N_, Reader, _, formats, reading, translated
from dispatch.language.formats import measure, number
from dispatch.series import Array, rounded
from dispatch.site.scarcity import month_name
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import rules, total_demand
from dispatch.studies.drought.policies import DEFAULT_SCENARIOS, Policy
from dispatch.studies.drought.risk import Origin, Risk, criteria, cuts_of
from services.reports import charts
from services.reports.charts import ChartSpec, Panel, PanelGrid, axis, figure
from services.reports.drought import (
    FORESIGHT_WARNING,
    POLICY_COLOURS,
    POLICY_LABELS,
    RULE_IS_LATE,
    beats_foresight,
    late_notes,
    measures,
    month_text,
    volume_text,
)
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page

FILE_NAMES = ("risk.json", "records.csv", "storage.csv", "report.html")
PERCENTILES = (5, 25, 50, 75, 95)
_RECORD_KEYS = ("deficit", "shortfall_hm3", "months_rationed", "deepest_cut")
_FAN_FILLS = ("rgba(20, 103, 143, 0.16)", "rgba(20, 103, 143, 0.3)")
_HEADINGS: dict[Origin, str] = {
    "historical": N_("{count} historical records"),
    "synthetic": N_("{count} synthetic records"),
}
_SHARES = {
    "chance_of_rationing": N_("Chance of any rationing"),
    "reliability": N_("Reliability: months with full supply"),
    "resilience": N_("Resilience: chance that rationing ends next month"),
    "vulnerability": N_("Vulnerability: a spell's deepest cut, on average"),
    "deepest_cut": N_("Deepest cut of all"),
}
_VOLUMES = {
    "mean_deficit": N_("Mean deficit, {unit}"),
    "mean_shortfall_hm3": N_("Mean shortfall, {unit}"),
}


@dataclass(frozen=True)
class RiskReport:
    risk: Risk
    seed: int
    remarks: list[str]
    seconds: float

    @property
    def site(self) -> Site:
        return self.risk.site

    @property
    def policies(self) -> list[Policy]:
        return list(self.risk.courses)

    @property
    def origins(self) -> list[Origin]:
        return list(dict.fromkeys(member.origin for member in self.risk.members))

    @cached_property
    def months(self) -> list[str]:
        study = self.risk.study
        return [month_name(study.first + k) for k in range(study.months)]

    @property
    def span(self) -> str:
        first, last = month_text(self.months[0]), month_text(self.months[-1])
        flow = measure(total_demand(self.site), "large flow", ".4g")
        return _(
            "{first} to {last} at {flow}, on {count} inflow records",
            first=first,
            last=last,
            flow=flow,
            count=len(self.risk.members),
        )

    @property
    def starts(self) -> list[str]:
        return [
            _(
                "Reservoir {name} starts {share:.0%} full.",
                name=formats.name(name),
                share=self._filled_now(name),
            )
            for name in self.site.reservoirs
        ]

    @property
    def warning(self) -> str:
        return _(FORESIGHT_WARNING) if "foresight" in self.policies else ""

    @property
    def verdicts(self) -> list[str]:
        """A sentence for each policy that can be operated."""
        found = []
        for policy in (each for each in self.policies if each != "foresight"):
            cuts = self._cuts(policy)
            rationed, depth = int(cuts.any(axis=1).sum()), criteria(cuts).vulnerability
            if depth is None:
                found.append(
                    _(
                        "Under the policy {policy}, no record is rationed.",
                        policy=_(POLICY_LABELS[policy]),
                    )
                )
            else:
                found.append(
                    _(
                        "Under the policy {policy}, {rationed} of {count} records are rationed, "
                        "and a spell's deepest cut is {depth:.0%} on average.",
                        policy=_(POLICY_LABELS[policy]),
                        rationed=rationed,
                        count=len(cuts),
                        depth=depth,
                    )
                )
        return found

    @property
    def notes(self) -> list[str]:
        courses, notes = self.risk.courses, [*map(translated, self.remarks), *self._outlook_note()]
        records = len(self.risk.members)
        if left := self.risk.left_out:
            notes.append(
                _(
                    "Time ran out, so {count} records were left out at random; raise --minutes.",
                    count=left,
                )
            )
        error = 100 / records**0.5  # two standard errors of a share, at their largest
        notes.append(
            _(
                "With {records} records, a chance may be {error:.0f} percentage points off.",
                records=records,
                error=error,
            )
        )
        for policy in self.policies:
            if count := sum(bool(each.broken) for each in courses[policy]):
                notes.append(
                    _(
                        "Under the policy {policy}, {count} of the records break a limit, "
                        "such as a minimum release.",
                        policy=_(POLICY_LABELS[policy]),
                        count=count,
                    )
                )
        pairs = zip(courses.get("rule", ()), courses.get("foresight", ()), strict=False)
        if any(beats_foresight(self.site, *pair) for pair in pairs):
            notes.append(_(RULE_IS_LATE))
        return [*notes, *late_notes(each for runs in courses.values() for each in runs)]

    def _outlook_note(self) -> Iterator[str]:
        """A dry outlook is why the rolling policy rations so often."""
        scenarios = (rules(self.site).outlook.scenarios or DEFAULT_SCENARIOS).values()
        expected = sum(each.probability * each.inflow for each in scenarios)
        if "rolling" in self.policies and expected < 0.99 and not any(s.like for s in scenarios):
            yield _(
                "The policy rolling expects {expected:.0%} of the mean inflow, so it cuts early.",
                expected=expected,
            )

    def summary(self) -> dict[str, Any]:
        origins = [member.origin for member in self.risk.members]
        return {
            "v": 1,
            "site": self.site.id,
            "from": self.months[0],
            "months": len(self.months),
            "demand_m3s": round(total_demand(self.site), 6),
            "seed": self.seed,
            "records": {origin: origins.count(origin) for origin in _HEADINGS},
            "records_left_out": self.risk.left_out,
            "policies": {policy: self._of_policy(policy) for policy in self.policies},
            "warning": self.warning,
            "notes": self.notes,
            "seconds": self.seconds,
        }

    def _of_policy(self, policy: Policy) -> dict[str, Any]:
        return {
            "operable": policy != "foresight",
            **self._measures(policy),
            **{origin: self._measures(policy, origin) for origin in self.origins},
            "zones": {zone: self._measures(policy, zone=zone) for zone in self.site.zones},
            "rationed_by_month": rounded(self.chances(policy)),
            "storage_share": {
                name: {f"p{p}": rounded(row) for p, row in self.fan(policy, name).items()}
                for name in self.site.reservoirs
            },
        }

    def tables(self) -> Iterator[TextTable]:
        """One for each kind of record, with a column for each policy. Then the zones."""
        labels = [_(POLICY_LABELS[policy]) for policy in self.policies]
        for origin in self.origins:
            found = [self._measures(policy, origin) for policy in self.policies]
            rows = [
                [_(text), *(_share(each[key]) for each in found)] for key, text in _SHARES.items()
            ]
            rows += [
                [
                    _(text, unit=formats.unit("large volume").symbol),
                    *(volume_text(self.site, each[key]) for each in found),
                ]
                for key, text in _VOLUMES.items()
            ]
            count = len(self.risk.of(self.policies[0], origin))
            yield TextTable([_(_HEADINGS[origin], count=count), *labels], rows)
        if len(self.site.zones) > 1:
            rows = [
                [formats.name(z), *(self._zone_cell(p, z) for p in self.policies)]
                for z in self.site.zones
            ]
            yield TextTable([_("Reliability / resilience / vulnerability"), *labels], rows)

    def chances(self, policy: Policy) -> Array:
        """The share of the records that are rationed in each month."""
        return np.asarray((self._cuts(policy) > 0).mean(axis=0))

    def fan(self, policy: Policy, name: str) -> dict[int, Array]:
        """Percentiles of how full a reservoir is: now, and at the end of each month."""
        stored = np.array([each.stored[name] for each in self.risk.of(policy)])
        rows = np.percentile(stored / self.site.tanks[name].capacity, PERCENTILES, axis=0)
        now = self._filled_now(name)
        return {p: np.append(now, row) for p, row in zip(PERCENTILES, rows, strict=True)}

    def _filled_now(self, name: str) -> float:
        return self.site.tanks[name].filled(self.site.tanks[name].level)

    def _cuts(self, policy: Policy, origin: Origin | None = None, zone: str | None = None) -> Array:
        zones = list(self.site.zones) if zone is None else [zone]
        return np.array([cuts_of(each, zones) for each in self.risk.of(policy, origin)])

    def _measures(
        self, policy: Policy, origin: Origin | None = None, zone: str | None = None
    ) -> dict[str, float | None]:
        cuts = self._cuts(policy, origin, zone)
        each = [measures(self.site, course, zone) for course in self.risk.of(policy, origin)]
        found = {
            "chance_of_rationing": cuts.any(axis=1).mean(),
            **criteria(cuts)._asdict(),
            "deepest_cut": cuts.max(),
            "mean_deficit": np.mean([one["deficit"] for one in each]),
            "mean_shortfall_hm3": np.mean([one["shortfall_hm3"] for one in each]),
        }
        return {key: None if x is None else round(float(x), 6) for key, x in found.items()}

    def _zone_cell(self, policy: Policy, zone: str) -> str:
        return " / ".join(map(_share, criteria(self._cuts(policy, zone=zone))))


def _share(share: float | None) -> str:
    return "–" if share is None else number(share, ".1%")


def write_risk(report: RiskReport, folder: Path, who: Reader | None = None) -> None:
    site, risk, policies = report.site, report.risk, report.policies
    records = (
        [policy, member.origin, member.name, *(found[key] for key in _RECORD_KEYS)]
        for policy in policies
        for member, course in zip(risk.members, risk.courses[policy], strict=True)
        for found in [measures(site, course)]
    )
    storage = (
        [policy, name, date, *rounded(shares)]
        for policy in policies
        for name in site.reservoirs
        for date, *shares in zip(_dates(report), *report.fan(policy, name).values(), strict=True)
    )
    with atomic_write(folder) as scratch:
        json, by_record, by_month, page = (scratch / name for name in FILE_NAMES)
        write_json(json, report.summary())
        write_csv(
            by_record, ["policy", "origin", "record", "deficit_hm3", *_RECORD_KEYS[1:]], records
        )
        write_csv(
            by_month, ["policy", "reservoir", "date", *(f"p{p}" for p in PERCENTILES)], storage
        )
        with reading(who or site.reader()):
            _write_page(page, report)


def _write_page(page: Path, report: RiskReport) -> None:
    site, policies = report.site, report.policies
    fans = {
        name: PanelGrid(
            [
                Panel(_(POLICY_LABELS[p]), _("% full"), _fan_chart(report, p, name))
                for p in policies
            ],
            len(policies),
        )
        for name in site.reservoirs
    }
    write_page(page, "drought_risk.html", report=report, fans=fans, chances=_chance_chart(report))


def _dates(report: RiskReport) -> list[str]:
    """The first day of each month, and of the month after the last."""
    study = report.risk.study
    return [f"{month_name(study.first + k)}-01" for k in range(study.months + 1)]


def _fan_chart(report: RiskReport, policy: Policy, name: str) -> ChartSpec:
    fan, dates, first = report.fan(policy, name), _dates(report), report.risk.study.first

    def line(label: str, shares: Array, **style: Any) -> ChartSpec:
        return charts.scatter(dates, (100 * shares).round(1).tolist(), name=label, line=style)

    traces = []
    for low, high, fill in zip(PERCENTILES, PERCENTILES[::-1], _FAN_FILLS, strict=False):
        traces.append(line(f"{low} %", fan[low], width=0, color=charts.BLUE))
        upper = line(f"{high} %", fan[high], width=0, color=charts.BLUE)
        traces.append(upper | {"fill": "tonexty", "fillcolor": fill})
    traces.append(line(_("median"), fan[50], width=2, color=charts.BLUE))
    ended = (first - 1 + np.arange(len(dates))) % 12
    for band in report.site.reservoirs[name].bands:
        limit = np.array(band.below)[ended]
        traces.append(line(charts.text(band.name), limit, width=1, dash="dot", color=charts.RED))
    x_axis = charts.month_axis("%Y-%m-%d", nticks=5)
    return figure(traces, 250, x_axis, axis(range=[0, 103]), hovermode="x unified")


def _chance_chart(report: RiskReport) -> ChartSpec:
    traces = [
        charts.scatter(
            report.months,
            (100 * report.chances(policy)).round(1).tolist(),
            "lines+markers",
            name=_(POLICY_LABELS[policy]),
            line={
                "color": POLICY_COLOURS[policy],
                "dash": "dot" if policy == "foresight" else "solid",
            },
        )
        for policy in report.policies
    ]
    y_axis = axis(_("% of records"), rangemode="tozero")
    return figure(traces, 280, charts.month_axis(), y_axis, showlegend=True)
