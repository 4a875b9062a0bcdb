import csv
import json
import re
import shutil
import subprocess
from datetime import UTC, datetime
from html.parser import HTMLParser

import msgspec
import pytest

from dispatch.forecast import Forecast
from dispatch.plan import Plan
from dispatch.planner import assess, pose
from dispatch.schedule import Schedule, Switch
from dispatch.search.result import SearchResult
from dispatch.simulation import simulate
from dispatch.site.schema import Site
from dispatch.state import State
from services.reports.charts import Timeline
from services.reports.plan import PlanReport, write_plan

TANK, PUMP, SOURCE = '</script><img src=x onerror="document.title=1">', "=1+1", "<b>well</b>"
TARIFF = "<a href='https://example.org'>grid</a>"


def planned(switches):
    """A plan made by hand. Each pump gives 36 m³/h for 10 kW, and the zone draws 18 m³/h."""
    pump = {"from": SOURCE, "to": TANK, "count": 2, "flow": "10 L/s", "power": "10 kW"}
    pump["rule"] = {"tank": TANK, "on_below": "4 m", "off_above": "6 m"}
    rates = [{"from": "00:00", "price": "0.1 /kWh"}, {"from": "06:00", "price": "0.3 /kWh"}]
    site = Site.model_validate(
        {
            "id": "<script>",
            "timezone": "Europe/Berlin",
            "currency": "EUR",
            "sources": {SOURCE: {}},
            "tanks": {TANK: {"area": "100 m2", "max_level": "10 m", "level": "5 m"}},
            "zones": {"town": {"demand": "5 L/s"}},
            "pumps": {PUMP: pump},
            "pipes": {"main": {"from": TANK, "to": "town"}},
            "tariffs": {TARIFF: {"rates": rates}},
        }
    )
    state = State.initial(site, datetime(2026, 1, 4, 23, tzinfo=UTC))
    problem = pose(site, state, Forecast())
    traces = (simulate(problem, each) for each in (Schedule({PUMP: switches}), Schedule()))
    return site, state, assess(SearchResult(problem, *traces), 0.0)


NIGHT = [Switch(0, 2), Switch(6 * 3600, 0)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    write_plan(*planned(NIGHT), folder)
    return folder


def rows(file):
    return list(csv.reader(file.read_text("utf-8").splitlines()))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag not in ("script", "style"):
            self.words += data


def test_the_files_hold_the_plan(folder):
    assert msgspec.json.decode((folder / "plan.json").read_bytes(), type=Plan) == planned(NIGHT)[2]
    assert rows(folder / "schedule.csv") == [
        ["time_s", "link", "status", "setting", "running", "flow_m3s"],
        ["0", "'=1+1", "on", "", "2", ""],
        ["21600", "'=1+1", "off", "", "0", ""],
    ]
    levels, flows = rows(folder / "levels.csv"), rows(folder / "flows.csv")
    assert levels[25] == ["21600", "2026-01-05T06:00:00+01:00", "8.24"]
    assert (flows[24][2], flows[25][2], len(levels), len(flows)) == ("0.02", "0.0", 98, 97)


def test_the_tables_agree_with_a_hand_calculation():
    site, _, plan = planned(NIGHT)
    facts = PlanReport(site, plan)
    assert facts.run_table().rows == [
        [PUMP, "6.0", "120", "2 (1)", "00:00–06:00\N{NO-BREAK SPACE}×2"]
    ]
    assert facts.tank_table().rows[0][1:5] == ["5.00", "5.00", "8.24", "5.00"]
    assert facts.cost_table().rows[0][:2] == ["Total", "12.00 EUR"]


def test_the_page_needs_nothing_else_and_names_stay_text(folder):
    page = Page((folder / "report.html").read_text("utf-8"))
    assert not [tag for tag, attributes in page.tags if {"src", "href"} & attributes.keys()]
    assert all(words in page.words for words in (TANK, SOURCE, "<script>", "Verified"))


def test_a_relaxed_plan_says_what_breaks(tmp_path):
    write_plan(*planned([Switch(0, 2), Switch(5 * 3600, 0)]), tmp_path)
    words = Page((tmp_path / "report.html").read_text("utf-8")).words
    assert "Limits broken" in words
    assert f"tank {TANK} ends 0.72 m below its target" in words


@pytest.mark.system
def test_a_browser_draws_every_chart_and_follows_no_name(folder, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not installed")
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = [browser, *flags, f"--user-data-dir={tmp_path}", (folder / "report.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=90).stdout)
    charts = [at["class"] for _, at in page.tags if "chart" in at.get("class", "").split()]
    assert len(charts) == 5
    assert all("js-plotly-plot" in chart for chart in charts)
    assert not {"img", "a", "b"} & {tag for tag, _ in page.tags}


def test_labels_are_escaped_for_plotly(folder):
    html = (folder / "report.html").read_text("utf-8")
    figures = [
        json.loads(f) for f in re.findall(r'<script type="application/json">(.*?)</sc', html)
    ]
    assert "&lt;a href" in json.dumps(figures)
    assert "<" not in json.dumps(figures)


def test_the_time_axis_follows_a_change_of_the_clocks():
    start = datetime(2026, 3, 28, 23, tzinfo=UTC)
    axis = Timeline(start, planned(NIGHT)[0].zone_info, [0, 4 * 3600]).axis()
    assert axis["ticktext"] == ["00:00", "01:00", "03:00", "04:00", "05:00"]
