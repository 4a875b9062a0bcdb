"""Makes dashboards/*.json from the YAML files beside this one, through Grafana's own models.

Run it with `make dashboards`. Panels fill the grid of 24 columns from left to right.
"""

import json
from itertools import count
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import yaml
from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat
from grafana_foundation_sdk.builders import statetimeline as timeline
from grafana_foundation_sdk.builders import timeseries as chart
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as choice
from grafana_foundation_sdk.models import dashboard as model

HERE = Path(__file__).parent
SOURCE = model.DataSourceRef(type_val="prometheus", uid="clearwell-prometheus")
CALM = "#8e8e8e"  # colour is kept for what is abnormal


def render(source: Path) -> str:
    spec, ids = yaml.safe_load(source.read_text("utf-8")), count(1)
    others = dashboard.DashboardLink("Clearwell").type(model.DashboardLinkType.DASHBOARDS)
    board = (
        dashboard.Dashboard(spec["title"])
        .uid(f"clearwell-{source.stem}")
        .description(spec["about"])
        .tags(["clearwell"])
        .time(f"now-{spec['shows']}", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["clearwell"]).keep_time(True))
        .with_variable(_sites(spec["many_sites"]))
    )
    for title, panels in spec["rows"].items():
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            board.with_panel(_panel(**panel).id(next(ids)))
    return json.dumps(board.build(), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"


def _sites(many: bool) -> dashboard.QueryVariable:
    variable = (
        dashboard.QueryVariable("site")
        .label("Site")
        .datasource(SOURCE)
        .query("label_values(clearwell_frames_total, site)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    every = model.VariableOption(text="All", value="$__all")
    return (
        variable.multi(True).include_all(True).all_value(".+").current(every) if many else variable
    )


def _panel(
    title: str,
    about: str,
    queries: dict[str, str],
    kind: str = "chart",
    width: int = 12,
    unit: str = "none",
    decimals: int | None = None,
    colours: dict[float, str] | None = None,
    words: dict[int, str] | None = None,
) -> Any:
    """`queries` are by legend. Each of `colours` holds from its value up; `words` name values."""
    panel = _KINDS[kind]().title(title).description(about).datasource(SOURCE).span(width).unit(unit)
    for letter, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).legend_format(legend).expr(expression.strip())
        panel.with_target(query.range() if kind in ("chart", "timeline") else query.instant())
    steps = [model.Threshold(None, CALM)]
    steps += [
        model.Threshold(at, name.replace("calm", CALM)) for at, name in (colours or {}).items()
    ]
    panel.thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
    if decimals is not None:
        panel.decimals(decimals)
    if words:
        panel.mappings([_named(words, steps)])
    return panel


def _named(words: dict[int, str], steps: list[model.Threshold]) -> model.ValueMap:
    def colour(value: int) -> str:
        return [step.color for step in steps if step.value is None or step.value <= value][-1]

    return model.ValueMap({str(n): model.ValueMappingResult(words[n], colour(n)) for n in words})


def _coloured(mode: model.FieldColorModeId) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(mode).fixed_color(CALM)


def _last() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _number() -> stat.Panel:
    panel = stat.Panel().height(4).reduce_options(_last())
    return panel.graph_mode(choice.BigValueGraphMode.NONE).color_mode(
        choice.BigValueColorMode.VALUE
    )


def _name() -> stat.Panel:
    """It shows the legend, and the value only gives the colour."""
    return _number().text_mode(choice.BigValueTextMode.NAME)


def _bars() -> bargauge.Panel:
    panel = bargauge.Panel().height(10).reduce_options(_last()).min(0).max(1)
    panel.orientation(choice.VizOrientation.HORIZONTAL)
    return panel.display_mode(choice.BarGaugeDisplayMode.BASIC)


def _chart() -> chart.Panel:
    legend = common.VizLegendOptions().show_legend(True).placement(choice.LegendPlacement.BOTTOM)
    panel = chart.Panel().height(10).legend(legend.display_mode(choice.LegendDisplayMode.LIST))
    panel.tooltip(common.VizTooltipOptions().mode(choice.TooltipDisplayMode.MULTI))
    return panel.axis_soft_min(0).color_scheme(_coloured(model.FieldColorModeId.PALETTE_CLASSIC))


def _timeline() -> timeline.Panel:
    panel = timeline.Panel().height(10).legend(common.VizLegendOptions().show_legend(False))
    return panel.merge_values(True).color_scheme(_coloured(model.FieldColorModeId.FIXED))


_KINDS = {"number": _number, "name": _name, "bars": _bars, "chart": _chart, "timeline": _timeline}

if __name__ == "__main__":
    for each in sorted(HERE.glob("*.yaml")):
        (HERE / "dashboards" / f"{each.stem}.json").write_text(render(each), "utf-8")
