"""The plots of a pressure study."""

from statistics import fmean

from dispatch.inputs.units import KWH
from services.reports import charts
from services.reports.page import Panel, Panels
from services.reports.pressures_facts import PressuresFacts


def by_house(facts: PressuresFacts) -> charts.Part:
    """Bars at the end of the supply, from the lowest ground to the highest."""
    houses = facts.design.village.houses
    order = sorted(range(len(houses)), key=lambda k: houses[k].elevation)
    traces = [
        {
            "type": "bar",
            "name": name,
            "x": [charts.text(houses[k].name) for k in order],
            "y": [round(pressures[k][-1], 3) for k in order],
            "marker": {"color": colour},
            "hovertemplate": "House %{x}: %{y:.2f} m",
        }
        for name, pressures, colour in (
            ("Before", facts.before, charts.SAND),
            ("After", facts.after, charts.BLUE),
        )
    ]
    return charts.figure(
        traces,
        320,
        xaxis=charts.axis("House, from the lowest ground to the highest", type="category"),
        yaxis=charts.axis("Pressure (m)"),
        shapes=[_minimum(facts)],
        showlegend=True,
    )


def through_supply(facts: PressuresFacts) -> Panels:
    """A line for each house, on one scale."""
    top = 1.05 * max(house[0] for house in facts.before + facts.after)
    names = [charts.text(house.name) for house in facts.design.village.houses]

    def panel(title: str, pressures: list[list[float]], colour: str) -> Panel:
        line = {"type": "scatter", "mode": "lines", "x": facts.hours, "opacity": 0.6}
        line |= {"line": {"color": colour, "width": 1.4}, "hovertemplate": "%{y:.2f} m at %{x} h"}
        traces = [
            line | {"name": name, "y": [round(each, 3) for each in house]}
            for name, house in zip(names, pressures, strict=True)
        ]
        x_axis = charts.axis("Hours since the manifold opened", tickvals=facts.hours)
        y_axis = charts.axis(range=[0, top])
        chart = charts.figure(traces, 300, xaxis=x_axis, yaxis=y_axis, shapes=[_minimum(facts)])
        return Panel(title, "pressure (m)", chart)

    before = panel("Before", facts.before, charts.colour(1))
    return Panels([before, panel("After", facts.after, charts.BLUE)], 2)


def trade_off(facts: PressuresFacts) -> Panels:
    """Weight sets that come to the same figures share a point."""
    points: dict[tuple[float, ...], list[str]] = {}
    for name, outcome in facts.trade_off.items():
        design = outcome.design
        figures = design.cost_per_house, fmean(design.pressures()), design.monthly_energy / KWH
        points.setdefault(tuple(round(each, 3) for each in figures), []).append(name)
    chosen = [any(facts.trade_off[n] is facts.chosen for n in names) for names in points.values()]
    currency = facts.site.currency and f" ({facts.site.currency})"
    x_axis = charts.axis(f"Cost a house{currency}", rangemode="tozero")

    def panel(title: str, unit: str, figure: int) -> Panel:
        trace = {
            "type": "scatter",
            "mode": "markers",
            "x": [point[0] for point in points],
            "y": [point[figure] for point in points],
            "text": [", ".join(names) for names in points.values()],
            "marker": {"size": 10, "color": [charts.BLUE if c else charts.GREY for c in chosen]},
            "hovertemplate": "%{text}: %{x:.2f} a house, %{y:.2f} " + unit + "<extra></extra>",
        }
        y_axis = charts.axis(rangemode="tozero")
        return Panel(title, unit, charts.figure([trace], 280, xaxis=x_axis, yaxis=y_axis))

    return Panels([panel("Mean pressure", "m", 1), panel("Energy", "kWh a month", 2)], 2)


def _minimum(facts: PressuresFacts) -> charts.Part:
    level = facts.site.min_pressure
    place = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level}
    return place | {"line": {"color": charts.RED, "width": 1, "dash": "dot"}}
