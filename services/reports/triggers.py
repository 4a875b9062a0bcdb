"""The report of trigger levels: their verdict and saving, a table for the PLC, and their files."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from dispatch.evaluation.bill import bill
from dispatch.evaluation.findings import why_unsound
from dispatch.evaluation.limits import violation_words
from dispatch.language import N_, Reader, _, formats, ngettext, reading, translated
from dispatch.language.formats import money, number
from dispatch.plan import Violation
from dispatch.search.triggers.scenarios import Result
from dispatch.search.triggers.search import Trial, TriggerStudy
from dispatch.simulation.mass_balance.local_control import RESET, TRIP, staged
from dispatch.site.layout import Layout
from dispatch.site.schema import Site
from dispatch.site.triggers import Levels
from dispatch.units import DAY, HOUR, KWH
from services.explain.stored_water import Comparison, RunCost, percent
from services.explain.words import listed
from services.reports.files import TextTable, atomic_write, write_csv, write_json, write_page
from services.simulator.backtest import count_starts

_MOST_BROKEN_SHOWN = 6
_INTERLOCKS = {
    "together": N_("Switch {links} together."),
    "opposite": N_("Switch {links} the opposite way: one is on while the other is off."),
    "exclusive": N_("Never run more than one of {links}."),
}


class LevelRow(NamedTuple):
    """What is typed in for one pump or valve and one tank: (on, off) for each period."""

    link: str
    unit: int  # which of its station's pumps
    tank: str
    levels_m: list[tuple[float, float]]


@dataclass(frozen=True)
class TriggerReport:
    study: TriggerStudy
    model_error: float
    file_notes: list[str]

    @property
    def site(self) -> Site:
        return self.study.day.scenario.problem.site

    @property
    def is_priced(self) -> bool:
        return self.study.day.scenario.problem.forecast.is_priced(self.site)

    @property
    def currency(self) -> str:
        return self.site.currency if self.is_priced else "kWh"

    @property
    def unit(self) -> str:
        return "m" if self.study.unit_m == 1 else "ft"

    @property
    def test_days(self) -> int:
        return self.study.tests[0].scenario.problem.seconds // DAY

    @cached_property
    def failed_tests(self) -> list[Trial]:
        """A dip into a reserve fails no test, because reserves exist for error."""
        return [
            test
            for test in self.study.tests
            if not test.result or any(each.limit != "reserve" for each in _failures(test))
        ]

    @property
    def holds(self) -> bool:
        day = self.study.day.result
        return day is not None and not day.violations and not self.failed_tests

    @cached_property
    def savings(self) -> list[float]:
        """Of each test in which both simulations are sound."""
        found = []
        for scenario, result in self.study.tests:
            runs = [result, scenario.baseline] if result else []
            if runs and not any(why_unsound(scenario.problem, run.trace) for run in runs):
                ours, theirs = (RunCost(run.billed, run.stored_worth) for run in runs)
                found.append(Comparison(ours, theirs).saving)
        return [saving for saving in found if saving is not None]

    @property
    def saving(self) -> float | None:
        return median(self.savings) if self.savings else None

    @property
    def is_better(self) -> bool:
        return self.holds and (self.saving or 0.0) >= self.site.planning.min_saving

    def summary(self) -> dict[str, Any]:
        scenario, day = self.study.day
        return {
            "v": 1,
            "site": self.site.id,
            "start": scenario.problem.state.time,
            "status": "verified" if self.holds else "relaxed",
            "better": self.is_better,
            "currency": self.currency,
            "cost": day and bill(scenario.problem, day.trace).total,
            "baseline_cost": bill(scenario.problem, scenario.baseline.trace).total,
            "violations": day.violations if day else [],
            "saving": self.saving,
            "model_error": self.model_error,
            "tests": {
                "count": len(self.study.tests),
                "days": self.test_days,
                "failed": len(self.failed_tests),
                "savings": self.savings,
                "violations": [each for test in self.study.tests for each in _failures(test)],
            },
            "levels": [
                dict(zip(("link", "pump", "tank", "from", "until"), row[:5], strict=True))
                | {"on_below_m": round(row[5], 6), "off_above_m": round(row[6], 6)}
                for row in self.flat_rows()
            ],
            "notes": [*self.instructions(), *self.notes()],
        }

    @property
    def verdict(self) -> str:
        count, day = len(self.study.tests), self.study.day.result
        days = ngettext("{count} day", "{count} days", self.test_days)
        tests = _("{tests} of {days}", tests=_tests(count), days=days)
        if self.holds:
            return _("Verified. The levels hold on the stated day, and in {tests}.", tests=tests)
        failed = len(self.failed_tests)
        if day and not day.violations:
            return _(
                "Limits broken. The levels hold on the stated day, and they fail {failed} of "
                "{tests}.",
                failed=failed,
                tests=tests,
            )
        return _(
            "Limits broken. The levels break a limit on the stated day, and they fail "
            "{failed} of {tests}.",
            failed=failed,
            tests=tests,
        )

    @property
    def advice(self) -> str:
        if self.saving is None:
            expected = _("No saving is stated, because no test gave two sound runs to compare.")
        else:
            worst, best = percent(min(self.savings)), percent(max(self.savings))
            expected = _(
                "Expect to pay {percent} than under the present controls.",
                percent=percent(self.saving),
            )
            if percent(self.saving) == percent(0):
                expected = _("Expect to pay the same as under the present controls.")
            if worst != best:
                expected += " " + _("The tests ran from {worst} to {best}.", worst=worst, best=best)
        if not self.holds:
            return _(
                "Do not use these levels as they are. A longer search may help. {expected}",
                expected=expected,
            )
        if self.is_better or self.saving is None:
            return expected
        if self.study.day.scenario.baseline.violations:
            return _(
                "Nothing cheaper was found, but the present controls break a limit. {expected}",
                expected=expected,
            )
        return _(
            "Nothing better than the present controls was found, so keep them. {expected}",
            expected=expected,
        )

    def broken(self) -> list[str]:
        """On the stated day, and then each limit that fails a test, at its worst."""
        day = self.study.day.result
        found = (
            [
                _("{limit}, on the stated day", limit=violation_words(each))
                for each in day.violations
            ]
            if day
            else []
        )
        failures = [each for test in self.failed_tests for each in _failures(test)]
        counts = Counter((each.limit, each.asset) for each in failures if each.limit != "reserve")
        for key, count in counts.most_common():
            worst = max((v for v in failures if (v.limit, v.asset) == key), key=lambda v: v.amount)
            found.append(
                _(
                    "{limit}, in the worst of {tests}",
                    limit=violation_words(worst),
                    tests=_tests(count),
                )
            )
        if not all(each.result for each in (self.study.day, *self.study.tests)):
            found.append(_("EPANET finds no solution in some runs"))
        more = len(found) - _MOST_BROKEN_SHOWN
        return [*found[:_MOST_BROKEN_SHOWN], *[_("and {count} more", count=more)] * (more > 0)]

    def instructions(self) -> Iterator[str]:
        """What the PLC must do beside the table, since the simulations did it."""
        site, triggers = self.site, self.study.triggers
        if any(each.low_levels for each in triggers.values()):
            yield (
                _(
                    "A pump with several rows starts if any of its tanks is below the on level. It "
                    "stops when all are above the off level."
                )
            )
        followed = {name for each in site.interlocks for name in each.links}
        for each in site.interlocks:
            if each.rule in _INTERLOCKS and triggers.keys() & set(each.links):
                yield _(_INTERLOCKS[each.rule], links=listed(each.links))
        if timed := [n for n in triggers if site.wear(n).min_run or site.wear(n).min_rest]:
            yield _(
                "Keep the timers for the minimum run and off times of {pumps}.", pumps=listed(timed)
            )
        if site.network:
            if varied := [n for n in triggers if n in site.pumps and site.pumps[n].speeds]:
                speeds = [
                    _(
                        "{pump} at {speed:.0%}",
                        pump=formats.name(n),
                        speed=max(site.pumps[n].speeds),
                    )
                    for n in varied
                ]
                yield _("Run {speeds} of full speed.", speeds=listed(speeds))
        else:
            if varied := [n for n in triggers if any(m.speed for m in site.pumps[n].modes)]:
                yield _("Run {pumps} at the highest speed.", pumps=listed(varied))
            routes = Layout(site).routes
            if any(routes[name].origin in site.tanks for name in triggers):
                yield (
                    _(
                        "A pump stops when the tank that it draws from is {trip:.0%} full, "
                        "and waits until that is {reset:.0%} full.",
                        trip=TRIP,
                        reset=RESET,
                    )
                )
        if others := [n for n in site.switched if n not in triggers and n not in followed]:
            yield _("Leave the present controls of {links} as they are.", links=listed(others))

    def notes(self) -> Iterator[str]:
        study, tests = self.study, self.study.tests
        if not self.is_priced:
            yield _("The site has no tariff, so the levels are for least energy.")
        elif not study.periods.is_exact:
            yield _("The prices do not fit a few daily periods, so the periods follow their means.")
        if dips := sum(any(v.limit == "reserve" for v in _failures(test)) for test in tests):
            yield _(
                "In {tests}, a tank uses more of its reserve than it does today.",
                tests=_tests(dips),
            )
        excused = (
            any(v.limit != "reserve" for v in test.result.violations)
            for test in tests
            if test.result and test not in self.failed_tests
        )
        if count := sum(excused):
            yield _(
                "In {tests} a limit breaks, but no further than it does today.", tests=_tests(count)
            )
        if 0 < len(self.savings) < len(tests):
            unsound = _tests(len(tests) - len(self.savings))
            yield _("The saving leaves out {tests} whose runs cannot be compared.", tests=unsound)
        yield from map(translated, self.file_notes)

    @cached_property
    def periods(self) -> list[tuple[str, str]]:
        """When each begins and ends."""
        starts = [_clock(start) for start in self.study.periods.starts]
        return list(zip(starts, [*starts[1:], starts[0]], strict=True))

    @cached_property
    def rows(self) -> list[LevelRow]:
        rows = []
        for name, each in self.study.triggers.items():
            if name in self.site.pumps:
                stages = [staged(self.site, name, each.tank, period) for period in each.periods]
            else:
                stages = [[_pair(period)] for period in each.periods]
            for unit, levels in enumerate(zip(*stages, strict=True), 1):
                rows.append(LevelRow(name, unit, each.tank, list(levels)))
            for tank, low in each.low_levels.items():
                rows.append(LevelRow(name, 1, tank, [_pair(low)] * len(each.periods)))
        return rows

    def flat_rows(self) -> Iterator[tuple[str, int, str, str, str, float, float]]:
        for link, unit, tank, levels in self.rows:
            for period, pair in zip(self.periods, levels, strict=True):
                yield link, unit, tank, *period, *pair

    def in_unit(self, level_m: float) -> str:
        return number(level_m / self.study.unit_m, ".2f")

    def on_page(self, level_m: float) -> str:
        """A level is whole hundredths of the file's unit. In another, it needs more places."""
        is_own = formats.unit("length").size == self.study.unit_m
        return formats.bare(level_m, "length", ".2f" if is_own else ".3f")

    def period_names(self) -> list[str]:
        return [_("All day")] if len(self.periods) == 1 else ["–".join(p) for p in self.periods]

    def period_prices(self) -> list[str]:
        prices = self.study.periods.prices
        return [
            f"{number(KWH * p, '.4g')} {self.currency}/kWh" if self.is_priced else ""
            for p in prices
        ]

    def name_of(self, row: LevelRow) -> str:
        pump = self.site.pumps.get(row.link)
        name = self.with_id(row.link)
        return (
            _("{name}, pump {number}", name=name, number=row.unit)
            if pump and pump.count > 1
            else name
        )

    @staticmethod
    def with_id(asset: str) -> str:
        """Whoever types the levels in needs the id as well as the display name."""
        name = formats.name(asset)
        return asset if name == asset else f"{name} ({asset})"

    def level_table(self) -> TextTable:
        rows = [
            [self.name_of(row), row.tank, *(" / ".join(map(self.in_unit, p)) for p in row.levels_m)]
            for row in self.rows
        ]
        return TextTable([_("Pump or valve"), _("Tank"), *self.period_names()], rows, (0, 1))

    def cost_table(self) -> TextTable:
        scenario, day = self.study.day
        both = [(test.result, test.scenario.baseline) for test in self.study.tests if test.result]
        rows = []
        if day:
            bills = (bill(scenario.problem, run.trace).total for run in (day, scenario.baseline))
            rows.append([_("Bill of the stated day"), *(money(b, self.currency) for b in bills)])
            stored = (run.stored_worth for run in (day, scenario.baseline))
            rows.append(
                [_("Worth of water added to tanks"), *(money(w, self.currency) for w in stored)]
            )
        if both:
            starts = (median(map(self._starts_a_day, runs)) for runs in zip(*both, strict=True))
            rows.append([_("Pump starts a day, in the tests"), *(number(n, ".1f") for n in starts)])
        return TextTable(["", _("These levels"), _("Present controls")], rows)

    def site_text(self) -> Iterator[str]:
        """The `local_control` section of a site file. JSON's quotes are valid in YAML."""

        def pair(levels: Levels) -> str:
            on, off = (f"{level / self.study.unit_m:.10g} {self.unit}" for level in _pair(levels))
            return f"on_below: {on}, off_above: {off}"

        yield ""
        yield "# Add this to the site file once the PLCs run these levels, and not before."
        yield "local_control:"
        for name, each in (self.site.local_control | self.study.triggers).items():
            yield from (f"  {_quoted(name)}:", f"    tank: {_quoted(each.tank)}", "    periods:")
            yield from (f'      - {{from: "{_clock(p.start)}", {pair(p)}}}' for p in each.periods)
            yield from ["    low_levels:"] * bool(each.low_levels)
            yield from (
                f"      {_quoted(n)}: {{{pair(low)}}}" for n, low in each.low_levels.items()
            )

    def _starts_a_day(self, run: Result) -> float:
        return sum(count_starts(self.site, run.trace).values()) / self.test_days


def file_names(site: Site) -> list[str]:
    names = ["report.html", "triggers.csv", "triggers.yaml", "triggers.json"]
    return [*names, "triggers.inp"] if site.network else names


def write_triggers(report: TriggerReport, folder: Path, who: Reader | None = None) -> None:
    site, study, unit = report.site, report.study, report.unit
    with atomic_write(folder) as scratch:
        with reading(who or site.reader()):
            write_page(scratch / "report.html", "triggers.html", report=report)
        write_json(scratch / "triggers.json", report.summary())
        write_csv(
            scratch / "triggers.csv",
            ["link", "pump", "tank", "from", "until", f"on_below_{unit}", f"off_above_{unit}"],
            (
                [*row[:5], *(round(m / study.unit_m, 2) for m in row[5:])]
                for row in report.flat_rows()
            ),
        )
        (scratch / "triggers.yaml").write_text("\n".join(report.site_text()) + "\n", "utf-8")
        if site.network:
            from dispatch.simulation.epanet.export import write_triggers_inp

            triggers = site.local_control | study.triggers
            write_triggers_inp(study.day.scenario.problem, triggers, scratch / "triggers.inp")


def _tests(count: int) -> str:
    return ngettext("{count} test", "{count} tests", count)


def _failures(test: Trial) -> list[Violation]:
    return [each for each, _ in test.scenario.failures(test.result)] if test.result else []


def _pair(levels: Levels) -> tuple[float, float]:
    return levels.on_below, levels.off_above


def _clock(seconds: int) -> str:
    return f"{seconds // HOUR:02}:{seconds % HOUR // 60:02}"


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
