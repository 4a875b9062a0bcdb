"""The files of one pressure study."""

from pathlib import Path

from services.reports import pressures_charts
from services.reports.folder import publishing
from services.reports.page import write_page
from services.reports.pressures_facts import PressuresFacts
from services.reports.sheets import write_csv, write_json

FILE_NAMES = ("pressures.json", "parts.csv", "pressures.csv", "trade-off.csv", "report.html")

_PARTS = ("house", "manifold", "tube_m", "boost_m", "cost")
_WEIGHTS = ("cost_weight", "differences_weight", "energy_weight")
_FIGURES = ("cost_per_house", "mean_pressure_m", "highest_pressure_m", "kwh_per_month", "gap")


def write_pressures(facts: PressuresFacts, folder: Path) -> None:
    summary = facts.summary()
    houses = summary["houses"]
    by_hour = (
        (house["house"], *values)
        for house in houses
        for values in zip(facts.hours, house["before_m"], house["after_m"], strict=True)
    )
    weight_sets = [
        (each["name"], *each["weights"].values(), *(each[key] for key in _FIGURES))
        for each in summary["trade_off"]
    ]
    with publishing(folder, stale=["trade-off.csv"]) as scratch:
        json, parts, pressures, trade_off, page = (scratch / name for name in FILE_NAMES)
        write_json(json, summary)
        write_csv(parts, _PARTS, ([house[key] for key in _PARTS] for house in houses))
        write_csv(pressures, ["house", "hour", "before_m", "after_m"], by_hour)
        if weight_sets:
            write_csv(trade_off, ["name", *_WEIGHTS, *_FIGURES], weight_sets)
        write_page(page, "pressures.html", facts=facts, charts=pressures_charts)
