"""The figures of a plan's report."""

from typing import Any

import numpy as np

from dispatch.inputs.units import HOUR
from services.reports.charts import (
    BLUE,
    GREY,
    PALE_BLUE,
    RED,
    Part,
    axis,
    colour,
    figure,
    named_rows,
    price_shading,
    tank_bands,
    text,
)
from services.reports.plan_facts import PlanFacts, Run

_OWN: dict[str, Any] = {"color": GREY, "width": 1.3, "dash": "dot"}
_LONGEST_NAME = 24


def cost_chart(facts: PlanFacts) -> Part:
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "y": ["Plan", "Own controls"],
            "x": pair,
            "marker": {"color": colour(position)},
            "hovertemplate": "%{x:,.2f}",
        }
        for position, (name, pair) in enumerate(facts.costs().items())
    ]
    axes = {"xaxis": axis(facts.plan.currency), "yaxis": axis(autorange="reversed")}
    return figure(
        bars,
        210 if len(bars) > 1 else 140,
        barmode="relative",
        bargap=0.4,
        showlegend=len(bars) > 1,
        **axes,
    )


def level_chart(facts: PlanFacts, name: str, abreast: int) -> Part:
    tank, time = facts.site.tanks[name], facts.timeline
    ours, theirs = facts.plan.outcome.levels_m[name], facts.plan.baseline.levels_m[name]
    low, high = min(tank.min_level, *ours, *theirs), max(tank.max_level, *ours, *theirs)
    pad = 0.04 * (high - low)
    return figure(
        [
            time.line("Own controls", theirs, "m", **_OWN),
            time.line("Plan", ours, "m", color=RED if name in broken_tanks(facts) else BLUE),
        ],
        150 if abreast > 2 else 200,
        xaxis=time.axis(12 // abreast) | {"showgrid": False},
        yaxis=axis(range=[low - pad, high + pad], ticksuffix=" m", showgrid=False, nticks=5),
        shapes=tank_bands(facts.site, name),
    )


def broken_tanks(facts: PlanFacts) -> set[str]:
    limits = {"reserve", "empty", "full", "max_level", "end_level", "turnover"}
    return {each.asset for each in facts.plan.violations if each.limit in limits}


def run_chart(facts: PlanFacts) -> Part:
    """A row for each pump, shaded by its own price, under the prices themselves."""
    names, time = list(facts.runs), facts.timeline
    prices = facts.plan.outcome.prices_per_kwh if facts.plan.objective == "cost" else {}
    unit = f"{facts.plan.currency or 'price'}/kWh"
    lines = [
        time.line(tariff, values, unit, color=colour(n + 1), width=1.6)
        | {"xaxis": "x2", "yaxis": "y2"}
        for n, (tariff, values) in enumerate(prices.items())
    ]
    rows, top = len(names) * (30 if len(names) <= 12 else 17), 150 * bool(prices)
    return figure(
        [*_shading(facts, prices), _run_bars(facts), *lines],
        rows + top + 40,
        showlegend=1 < len(lines) <= 8,
        xaxis=time.axis() | {"showticklabels": len(names) > 4 or not prices},
        xaxis2=time.axis() | {"matches": "x", "anchor": "y2", "visible": bool(prices)},
        yaxis=_asset_rows(names) | {"domain": [0, rows / (rows + top)]},
        yaxis2=axis(unit, domain=[min((rows + 34) / (rows + top), 0.99), 1], rangemode="tozero")
        | {"visible": bool(prices), "nticks": 4},
    )


def power_chart(facts: PlanFacts) -> Part:
    time = facts.timeline
    ours, theirs = (
        np.sum(list(outcome.power_kw.values()), axis=0).round(3).tolist()
        for outcome in (facts.plan.outcome, facts.plan.baseline)
    )
    lines = [
        time.line("Own controls", theirs, "kW", **_OWN),
        time.line("Plan", ours, "kW", color=BLUE),
    ]
    return figure(
        lines, 200, showlegend=True, xaxis=time.axis(), yaxis=axis("kW", rangemode="tozero")
    )


def flow_chart(facts: PlanFacts, name: str, abreast: int) -> Part:
    time = facts.timeline
    ours, theirs = (
        [round(1e3 * flow, 3) for flow in outcome.flows_m3s[name]]
        for outcome in (facts.plan.outcome, facts.plan.baseline)
    )
    return figure(
        [
            time.line("Own controls", theirs, "L/s", **_OWN),
            time.line("Plan", ours, "L/s", color=BLUE),
        ],
        150,
        xaxis=time.axis(12 // abreast) | {"showgrid": False},
        yaxis=axis("L/s", rangemode="tozero", nticks=4),
    )


def _run_bars(facts: PlanFacts) -> Part:
    runs = [(row, name, run) for row, name in enumerate(facts.runs) for run in facts.runs[name]]
    counts = {name: pump.count for name, pump in facts.site.pumps.items()}
    return {
        "type": "bar",
        "orientation": "h",
        "showlegend": False,
        "y": [row for row, _, _ in runs],
        "base": [run.switch.at_s / HOUR for _, _, run in runs],
        "x": [(run.until_s - run.switch.at_s) / HOUR for _, _, run in runs],
        # A bar is as thick as the share of its station that runs.
        "width": [0.6 * run.switch.running / counts.get(name, 1) for _, name, run in runs],
        "marker": {"color": [_run_colour(run, name in counts) for _, name, run in runs]},
        "hovertext": [text(f"{name}: {facts.run_words(name, run)}") for _, name, run in runs],
        "hoverinfo": "text",
    }


def _run_colour(run: Run, is_pump: bool) -> str:
    if not is_pump:
        return colour(2)
    return PALE_BLUE if (run.switch.setting or 1) < 1 else BLUE


def _shading(facts: PlanFacts, prices: dict[str, list[float]]) -> list[Part]:
    if len({price for values in prices.values() for price in values}) < 2:
        return []
    site, blank = facts.site, [None] * (len(facts.timeline.hours) - 1)
    rows = [
        prices.get(site.tariff_of(name) or "energy", blank) if name in site.pumps else blank
        for name in facts.runs
    ]
    edges = [row - 0.5 for row in range(len(rows) + 1)]
    return [price_shading(facts.timeline.hours, edges, rows) | {"ygap": 2}]


def _asset_rows(names: list[str]) -> Part:
    short = [n if len(n) <= _LONGEST_NAME else f"{n[: _LONGEST_NAME - 1]}…" for n in names]
    return named_rows(short, showgrid=False, zeroline=False)
