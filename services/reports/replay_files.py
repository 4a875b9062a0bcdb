"""A replay's folder: its findings as JSON and CSV, and report.html."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from services.reports.charts import BLUE, GREY, RED, SAND, Part, axis, figure
from services.reports.folder import publishing
from services.reports.page import Panel, Panels, write_page
from services.reports.replay_facts import ReplayFacts
from services.reports.sheets import write_csv, write_json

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
