"""The files of one rota."""

from pathlib import Path

from dispatch.inputs.units import DAY, HOUR
from services.reports import charts
from services.reports.folder import publishing
from services.reports.page import Panel, Panels, write_page
from services.reports.rota_facts import RotaFacts, hh_mm
from services.reports.sheets import write_csv, write_json

FILE_NAMES = ("rota.json", "timetable.csv", "valves.csv", "timetable.html", "report.html")


def write_rota(facts: RotaFacts, folder: Path) -> None:
    summary, days = facts.summary(), facts.shape.days
    zones = ([n, z["litres_per_person_day"], *z["hours"]] for n, z in summary["zones"].items())
    valves = (
        [
            name,
            facts.days[day],
            hh_mm(max(begins - day * DAY, 0)),
            hh_mm(min(ends - day * DAY, DAY)),
            round(1e3 * HOUR * flow, 1),
        ]
        for name in facts.site.valves
        for begins, ends, flow in facts.rota.openings(name)
        for day in range(begins // DAY, (ends - 1) // DAY + 1)
    )
    weeks = [facts.timetable(range(first, min(first + 7, days))) for first in range(0, days, 7)]
    tanks = [Panel(name, "m³", _stored(facts, name)) for name in facts.site.tanks]
    with publishing(folder) as scratch:
        json, timetable, orders, poster, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(timetable, ["zone", "litres_per_person_day", *facts.days], zones)
        write_csv(orders, ["valve", "day", "open", "shut", "flow (L/h)"], valves)
        write_page(poster, "timetable.html", facts=facts, weeks=weeks)
        write_page(page, "rota.html", facts=facts, turns=_turns(facts), tanks=Panels(tanks, 2))


def _timeline(facts: RotaFacts) -> tuple[charts.Timeline, charts.Part]:
    problem, days = facts.rota.problem, facts.days
    timeline = charts.Timeline(
        problem.state.time, facts.site.zone_info, problem.edges.astype(int).tolist()
    )
    if len(days) == 1:
        return timeline, timeline.axis(8)
    every = 1 + len(days) // 8
    ticks = {"tickvals": list(range(0, 24 * len(days), 24 * every)), "ticktext": days[::every]}
    return timeline, timeline.axis() | ticks


def _turns(facts: RotaFacts) -> charts.Part:
    spans = [(k, *span) for k, each in enumerate(facts.supply_times.values()) for span in each]
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": [k for k, _, _ in spans],
        "base": [begins / HOUR for _, begins, _ in spans],
        "x": [(ends - begins) / HOUR for _, begins, ends in spans],
        "marker": {"color": charts.BLUE},
        "hoverinfo": "skip",
    }
    zones = charts.named_rows(list(facts.supply_times), showgrid=False, zeroline=False)
    axes = {"xaxis": _timeline(facts)[1], "yaxis": zones}
    return charts.figure(
        [bars], 50 + 24 * len(facts.supply_times), barmode="overlay", bargap=0.35, **axes
    )


def _stored(facts: RotaFacts, name: str) -> charts.Part:
    (timeline, x_axis), tank = _timeline(facts), facts.site.tanks[name]
    volumes = [float(tank.volume_at(tank.level)), *facts.rota.stored[name].round(2).tolist()]
    trace = timeline.line(name, volumes, "m³", color=charts.BLUE)
    y_axis = charts.axis(range=[0, 1.05 * max(*volumes, 1.0)])
    return charts.figure([trace], 150, xaxis=x_axis, yaxis=y_axis)
