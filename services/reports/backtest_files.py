"""The files of one backtest."""

from pathlib import Path
from typing import Any

import numpy as np

from dispatch.inputs.units import HOUR
from services.reports import charts
from services.reports.backtest_facts import BacktestFacts
from services.reports.charts import Part, axis, figure
from services.reports.folder import publishing
from services.reports.page import Panel, Panels, write_page
from services.reports.sheets import Table, write_csv, write_json

FILE_NAMES = ("backtest.json", "days.csv", "levels.csv", "plans.csv", "report.html")

_OWN: dict[str, Any] = {"color": charts.GREY, "width": 1.1, "dash": "dot"}
_MOST_NAMED = 12


def write_backtest(facts: BacktestFacts, folder: Path) -> None:
    days, tanks = facts.days(), facts.site.tanks
    levels = [
        Panel(f"Tank {n}", f"{t.capacity:,.0f} m³", _levels(facts, n)) for n, t in tanks.items()
    ]
    news = [
        [facts.when(entry.time), entry.status, "; ".join([entry.cause, *entry.violations[:1]])]
        for entry in facts.trial.log
        if entry.status != "verified" or not entry.kept
    ]
    with publishing(folder) as scratch:
        json, by_day, by_time, plans, page = (scratch / name for name in FILE_NAMES)
        write_json(json, facts.summary())
        write_csv(by_day, list(days[0]), (list(day.values()) for day in days))
        _write_levels(by_time, facts)
        _write_plans(plans, facts)
        write_page(
            page,
            "backtest.html",
            facts=facts,
            site=facts.site,
            verdict=facts.trial.verdict,
            levels=Panels(levels, 1 if len(tanks) <= 3 else 2),
            power=_power(facts) if facts.site.pumps else None,
            plans=_plans(facts),
            news=Table(["When", "Status", "Cause"], news, words=(0, 1, 2)),
        )


def _write_levels(path: Path, facts: BacktestFacts) -> None:
    ours, theirs = facts.outcomes
    series = {f"{name} (m)": levels for name, levels in ours.levels_m.items()}
    series |= {f"{name}, own controls (m)": levels for name, levels in theirs.levels_m.items()}
    stamps = [facts.timeline.local(seconds).isoformat() for seconds in ours.times_s]
    write_csv(path, ["time", *series], zip(stamps, *series.values(), strict=True))


def _write_plans(path: Path, facts: BacktestFacts) -> None:
    zone = facts.site.zone_info
    rows = (
        (
            entry.time.astimezone(zone).isoformat(),
            entry.status,
            "kept" if entry.kept else "new",
            entry.solve_seconds,
            entry.cause,
            "; ".join(entry.violations),
        )
        for entry in facts.trial.log
    )
    write_csv(path, ["time", "status", "schedule", "solve_seconds", "cause", "violations"], rows)


def _levels(facts: BacktestFacts, name: str) -> Part:
    tank, time = facts.site.tanks[name], facts.timeline
    ours, theirs = (each.levels_m[name] for each in facts.outcomes)
    pad = 0.04 * (tank.max_level - tank.min_level)
    lines = [
        time.line("Own controls", theirs, "m", **_OWN),
        time.line("Clearwell", ours, "m", color=charts.BLUE, width=1.6),
    ]
    reach = [tank.min_level - pad, tank.max_level + pad]
    return figure(
        lines,
        180,
        xaxis=time.axis(12 if len(facts.site.tanks) <= 3 else 6) | {"showgrid": False},
        yaxis=axis(range=reach, ticksuffix=" m", showgrid=False, nticks=5),
        shapes=[*charts.tank_bands(facts.site, name), *_incidents(facts)],
    )


def _power(facts: BacktestFacts) -> Part:
    """Over a ground that is darker where energy is dearer."""
    time, tariffs = facts.timeline, facts.outcomes[0].prices_per_kwh
    ours, theirs = (np.sum(list(o.power_kw.values()), axis=0).round(2) for o in facts.outcomes)
    top = 1.05 * max(ours.max(), theirs.max(), 1)
    prices = np.mean(list(tariffs.values()), axis=0)
    ground = charts.price_shading(time.hours, [0, top], [prices.tolist()])
    traces = [
        *([ground] if np.ptp(prices) else []),
        time.line("Own controls", theirs.tolist(), "kW", **_OWN),
        time.line("Clearwell", ours.tolist(), "kW", color=charts.BLUE, width=1.6),
    ]
    return figure(traces, 230, showlegend=True, xaxis=time.axis(), yaxis=axis("kW", range=[0, top]))


def _plans(facts: BacktestFacts) -> Part:
    """A mark for each plan, in a row for each of its causes."""
    start, kinds = facts.trial.trace.start, list(facts.trial.causes())[:_MOST_NAMED]
    marks = [
        (entry, kinds.index(kind))
        for entry in facts.trial.log
        for kind in {cause.kind for cause in entry.causes}.intersection(kinds)
    ]
    colours = {"verified": charts.BLUE, "relaxed": charts.colour(1), "fallback": charts.RED}
    dots = {
        "type": "scatter",
        "mode": "markers",
        "x": [(entry.time - start).total_seconds() / HOUR for entry, _ in marks],
        "y": [row for _, row in marks],
        "hovertext": [charts.text(f"{facts.when(e.time)}: {e.cause}") for e, _ in marks],
        "hoverinfo": "text",
        "cliponaxis": False,
        "marker": {
            "size": 7,
            "color": [colours[entry.status] for entry, _ in marks],
            "symbol": ["circle-open" if entry.kept else "circle" for entry, _ in marks],
        },
    }
    names = [kind.replace("_", " ") for kind in kinds]
    axes = {"xaxis": facts.timeline.axis(), "yaxis": charts.named_rows(names)}
    return figure([dots], 44 + 24 * len(kinds), shapes=_incidents(facts), **axes)


def _incidents(facts: BacktestFacts) -> list[Part]:
    start = facts.trial.trace.start
    return [
        {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "line": {"width": 0}, "layer": "below"}
        | {"x0": (each.start - start).total_seconds() / HOUR, "fillcolor": "rgba(29,43,54,0.12)"}
        | {"x1": (each.end - start).total_seconds() / HOUR}
        for each in facts.trial.incidents
        if each.start and each.end
    ]
