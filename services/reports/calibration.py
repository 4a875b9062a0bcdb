"""The report of a calibration: what was fitted, what was kept, and the test of the result."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dispatch.calibration import Calibration
from dispatch.inp.pump_curves import PumpCurves
from dispatch.inp.toolkit import Project
from dispatch.language import N_, Reader, _, formats, reading, translated
from dispatch.language.formats import dated, measure, number
from dispatch.simulation.epanet.calibrated_inp import calibrated_inp
from dispatch.site.calibrated import calibrated
from dispatch.site.calibrated_file import calibrated_site_file
from dispatch.site.document import Document
from dispatch.site.scada import USUAL_UNITS
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.reports import calibration_charts as charts
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page
from services.simulator.replay import Recording
from telemetry.calibration.holdout import RUN_S, TOLERANCE, Holdout
from telemetry.calibration.identifiability import Finding, Outcome
from telemetry.calibration.parameters import DEMAND_KINDS, PUMP_KINDS, Kind, Parameter
from telemetry.calibration.samples import Samples
from telemetry.tags import TO_SI

_NETWORK, _SITE_FILE = "calibrated.inp", "calibrated.yaml"
_REPORT_NAMES = ("calibration.json", "parameters.csv", "report.html")
_MAX_NAMES = 8

_READINGS = {
    "level": N_("levels"),
    "flow": N_("flows"),
    "pressure": N_("pressures"),
    "power": N_("powers"),
}
_TABLES: dict[str, tuple[Kind, ...]] = {
    N_("pump"): PUMP_KINDS,
    N_("service area"): ("roughness", *DEMAND_KINDS),
    N_("tank"): ("area", "offset"),
}
_LABELS: dict[Kind, str] = {
    "flow": N_("pump flow"),
    "head": N_("pump head"),
    "efficiency": N_("pump efficiency"),
    "roughness": N_("pipe capacity"),
    "demand": N_("demand"),
    "delay": N_("demand delay"),
    "smoothing": N_("demand smoothing"),
    "shape": N_("demand shape"),
    "area": N_("tank area"),
    "offset": N_("sensor offset"),
}
# Under a heading that names the asset.
_SHORT_LABELS: dict[Kind, str] = _LABELS | {
    "flow": N_("flow"),
    "head": N_("head"),
    "efficiency": N_("efficiency"),
    "delay": N_("delay"),
    "smoothing": N_("smoothing"),
    "shape": N_("shape"),
    "area": N_("area"),
}
_REASONS: dict[Outcome, str] = {
    "unread": N_("it has no readings"),
    "idle": N_("the pump never ran on the days that were fitted"),
    "no_speed": N_("the pump's status does not tell its speed"),
    "no_power_meter": N_("there is no power meter"),
    "confounded": N_("its effect cannot be told from another's"),
    "weak": N_("the readings say too little about it"),
}


@dataclass(frozen=True)
class CalibrationReport:
    recording: Recording
    fitted: Samples
    calibration: Calibration
    findings: list[Finding]
    holdout: Holdout
    notes: list[str]

    @property
    def all_notes(self) -> list[str]:
        notes = [translated(each) for each in self.notes]
        if unmatched := [each.heading for each in self.recording.matches if not each.tag]:
            notes.append(
                _("Columns that are not used: {columns}. See --tag.", columns=some_of(unmatched))
            )
        if self.is_improved and (worse := self.holdout.worse_points):
            notes.append(
                _("These are predicted less well than before: {points}.", points=some_of(worse))
            )
        if held := [_title(each.parameter) for each in self.findings if each.outcome == "at_bound"]:
            notes.append(
                _(
                    "The fit stopped at its limit for {parameters}. Check the units, the tags, and "
                    "whether the model lacks a pipe or a closed valve.",
                    parameters=some_of(list(dict.fromkeys(held))),
                )
            )
        return notes

    @property
    def site(self) -> Site:
        return self.recording.site

    @property
    def is_improved(self) -> bool:
        return self.holdout.is_improved

    @property
    def span(self) -> str:
        times = self.fitted.times[0], self.holdout.times[0], self.holdout.times[-1]
        local = (datetime.fromtimestamp(time, self.site.zone_info) for time in times)
        began, cut, ended = (dated(moment, "%Y-%m-%d %H:%M") for moment in local)
        return _(
            "fitted from {began} to {cut}, and tested until {ended} ({timezone})",
            began=began,
            cut=cut,
            ended=ended,
            timezone=self.site.timezone,
        )

    @property
    def verdict(self) -> str:
        return (
            _("The model is improved.")
            if self.is_improved
            else _("The model could not be improved.")
        )

    @property
    def advice(self) -> str:
        before, after = self.holdout.errors["level"]
        errors = _(
            "On days that were not fitted, its levels over {hours} hours are off by "
            "{after}, against {before} before.",
            hours=RUN_S // HOUR,
            after=measure(after, "length", ".2f"),
            before=measure(before, "length", ".2f"),
        )
        if self.is_improved and after > (1 - TOLERANCE) * before:
            better = [
                _(_READINGS[q])
                for q, (b, a) in self.holdout.errors.items()
                if a < b and q != "level"
            ]
            errors += " " + _("The gain is in its {readings}.", readings=formats.listed(better))
        if not self.holdout.is_solvable:
            errors = _("With the fitted values it cannot always be simulated.")
        return (
            errors if self.is_improved else " ".join([errors, _("Keep using the model as it is.")])
        )

    @cached_property
    def curves(self) -> dict[str, PumpCurves]:
        """The file's own, of the pumps that have a head curve."""
        if not self.site.network:
            return {}
        with Project(self.site.network) as project:
            curves = {name: PumpCurves.of(project, name) for name in self.site.pumps}
        return {name: each for name, each in curves.items() if each.heads}

    def summary(self) -> dict[str, Any]:
        """`before` and `after` are the tanks' mean error of level, in metres."""
        before, after = self.holdout.errors["level"]
        times = self.fitted.times[0], self.holdout.times[0], self.holdout.times[-1]
        began, cut, ended = (datetime.fromtimestamp(time, UTC) for time in times)
        return {
            "v": 1,
            "site": self.site.id,
            "improved": self.is_improved,
            "verdict": f"{self.verdict} {self.advice}",
            "before": round(before, 4),
            "after": round(after, 4),
            "from": began,
            "held_out_from": cut,
            "until": ended,
            "errors": {q: _in_usual_unit(q, pair) for q, pair in self.holdout.errors.items()},
            "points": {
                name: _in_usual_unit(name.rpartition(".")[2], each.errors)
                for name, each in self.holdout.points.items()
            },
            "pumps": {name: self._pump(name) for name in self.site.pumps},
            "parameters": [_row(each) for each in self.findings],
            "notes": self.all_notes,
        }

    def _pump(self, name: str) -> dict[str, Any]:
        """The factors on its curves, and its head at the median of its metered flows."""
        by, flows = self.calibration.pump(name), self.fitted.column(f"{name}.flow")
        found: dict[str, Any] = {kind: round(getattr(by, kind), 4) for kind in PUMP_KINDS}
        fitted = [each.parameter for each in self.findings if each.is_fitted]
        found["fitted"] = [kind for kind in PUMP_KINDS if Parameter(kind, name) in fitted]
        found |= dict.fromkeys(("usual_flow_ls", "head_before_m", "head_after_m"))
        if len(flows := flows[(self.fitted.running(name) > 0) & (flows > 0)]):
            usual = float(np.median(flows))
            found["usual_flow_ls"] = round(1e3 * usual, 3)
            if curves := self.curves.get(name):
                found["head_before_m"] = round(float(curves.head(usual)), 3)
                found["head_after_m"] = round(float(curves.corrected(by).head(usual)), 3)
        return found

    @cached_property
    def _by_asset(self) -> dict[tuple[Kind, str], list[Finding]]:
        """A demand's shape has several terms, which are shown as one."""
        found = defaultdict(list)
        for each in self.findings:
            found[each.parameter.kind, each.parameter.asset].append(each)
        return found

    def fitted_tables(self) -> Iterator[TextTable]:
        """Each change from the file's value, with one standard deviation."""
        fitted = [each.parameter for each in self.findings if each.is_fitted]
        for heading, all_kinds in _TABLES.items():
            kinds = [kind for kind in all_kinds if any(k == kind for k, _ in self._by_asset)]
            assets = dict.fromkeys(asset for kind, asset, _ in fitted if kind in kinds)
            rows = [
                [formats.name(a), *(_change(self._by_asset.get((k, a), [])) for k in kinds)]
                for a in assets
            ]
            heading = N_("zone") if "demand" in kinds and not self.site.network else heading
            yield TextTable([_(heading), *(_(_SHORT_LABELS[kind]) for kind in kinds)], rows)

    def kept_table(self, most: int = _MAX_NAMES) -> TextTable:
        kept = defaultdict(list)
        for (kind, asset), terms in self._by_asset.items():
            if not any(each.is_fitted for each in terms):
                outcome = terms[0].outcome
                is_whole_pump = kind in PUMP_KINDS and outcome in ("idle", "unread", "no_speed")
                kept[_("pump curves") if is_whole_pump else _(_LABELS[kind]), outcome].append(
                    formats.name(asset)
                )
        rows = [
            [label, some_of(list(dict.fromkeys(assets)), most), _(_REASONS[outcome])]
            for (label, outcome), assets in kept.items()
        ]
        reasons = [_(each) for each in _REASONS.values()]
        rows.sort(key=lambda row: (reasons.index(row[2]), row[0]))
        return TextTable([_("kept as in the file"), _("of"), _("because")], rows, (0, 1, 2))

    def error_table(self) -> TextTable:
        rows = [
            [_(_READINGS[quantity]), *(charts.amount(quantity, error) for error in errors)]
            for quantity, errors in self.holdout.errors.items()
        ]
        return TextTable([_("error on the days not fitted"), _("before"), _("after")], rows)


def some_of(names: list[str], most: int = _MAX_NAMES) -> str:
    items, count = ", ".join(names[:most]), len(names) - most
    return _("{items} and {count} more", items=items, count=count) if count > 0 else items


def _title(parameter: Parameter) -> str:
    return _(
        "the {quantity} of {asset}",
        quantity=_(_LABELS[parameter.kind]),
        asset=formats.name(parameter.asset),
    )


def _change(terms: list[Finding]) -> str:
    if not (fitted := [each for each in terms if each.is_fitted]):
        return _("kept") if terms else ""
    kind, value, sigma = fitted[0].parameter.kind, fitted[0].value, fitted[0].sigma
    if kind == "shape":
        return _("{count} of {terms} terms", count=len(fitted), terms=len(terms))
    if kind == "delay":
        return f"{number(value / 60, '+z.0f')} ± {number(sigma / 60, '.0f')} min"
    if kind == "offset":
        return " ± ".join(
            [
                formats.bare(value, "small length", "+z.0f"),
                measure(sigma, "small length", ".0f"),
            ]
        )
    change = value - (kind != "smoothing")
    return f"{number(100 * change, '+z.1f')} ± {number(max(100 * sigma, 0.1), '.1f')} %"


def _row(finding: Finding) -> dict[str, Any]:
    reason = _REASONS.get(finding.outcome)
    if finding.like:
        reason = f"its effect cannot be told from that of {_title(finding.like)}"
    return finding.parameter._asdict() | {
        "fitted": finding.is_fitted,
        "value": float(f"{finding.value:.5g}"),
        "sigma": float(f"{finding.sigma:.2g}") if finding.is_fitted else None,
        "reason": reason,
    }


def _in_usual_unit(quantity: Any, errors: tuple[float, float]) -> dict[str, Any]:
    before, after = (round(error / TO_SI[quantity], 4) for error in errors)
    return {"before": before, "after": after, "unit": USUAL_UNITS[quantity]}


def file_names(site: Site) -> list[str]:
    return [*([_NETWORK] if site.network else []), _SITE_FILE, *_REPORT_NAMES]


def write_calibration(
    report: CalibrationReport,
    document: Document,
    site: Site,
    folder: Path,
    who: Reader | None = None,
) -> list[Path]:
    """Returns the files to open. A model is written only if it is better, and an older one goes.

    `site` is that of the document, without the tags that the history's columns have added.
    """
    summary, models = report.summary(), []
    with atomic_write(folder, stale=file_names(site)) as scratch:
        if report.is_improved:
            model = calibrated(site, report.calibration)
            models = file_names(site)[: -len(_REPORT_NAMES)]
            text = calibrated_site_file(document, model, folder, _NETWORK, report.site.tags)
            (scratch / _SITE_FILE).write_text(text, encoding="utf-8")
            if site.network:
                (scratch / _NETWORK).write_bytes(calibrated_inp(model))
        json, table, page = (scratch / name for name in _REPORT_NAMES)
        write_json(json, summary)
        rows = summary["parameters"]
        write_csv(table, list(rows[0]), (list(row.values()) for row in rows))
        with reading(who or site.reader()):
            write_page(
                page,
                "calibration.html",
                readings={quantity: _(name) for quantity, name in _READINGS.items()},
                report=report,
                models=models,
                series=charts.series_panels(report.site, report.holdout),
                pumps=charts.pump_panels(
                    report.site, report.curves, report.calibration, report.fitted
                ),
                demands=charts.demand_panels(report.site, report.calibration, report.fitted),
            )
    return [folder / name for name in (*models, page.name)]
