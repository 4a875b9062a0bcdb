"""What can be known of the dashboards without Grafana."""

import re
from itertools import product

import pytest
import yaml

from deploy.grafana.build import render
from tests.deploy.files import COMPOSE, DASHBOARDS, DEPLOY, RULES, queries
from tests.services.runtime.scrapes import documented

each_dashboard = pytest.mark.parametrize("name", ["operations", "health"])


def provisioned(kind):
    (file,) = (DEPLOY / "grafana/provisioning" / kind).iterdir()
    return yaml.safe_load(file.read_text())


@each_dashboard
def test_the_json_is_what_its_source_makes(name):
    made = render(DEPLOY / f"grafana/{name}.yaml")
    assert made == (DEPLOY / f"grafana/dashboards/{name}.json").read_text(), "run `make dashboards`"


@each_dashboard
def test_panels_fill_the_grid_with_no_overlap_or_hole(name):
    places = [panel["gridPos"] for panel in DASHBOARDS[name]["panels"]]
    cells = [
        cell
        for at in places
        for cell in product(range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"]))
    ]
    assert sorted(cells) == list(product(range(24), range(places[-1]["y"] + places[-1]["h"])))


@each_dashboard
def test_panels_are_told_apart_and_read_the_provisioned_source(name):
    panels, (source,) = DASHBOARDS[name]["panels"], provisioned("datasources")["datasources"]
    assert len({each["id"] for each in panels}) == len({each["title"] for each in panels})
    assert len({each["id"] for each in panels}) == len(panels)
    drawn = [each for each in panels if each["type"] != "row"]
    assert all(each["description"] and each["targets"] for each in drawn)
    for each in (*drawn, *DASHBOARDS[name]["templating"]["list"]):
        assert each["datasource"] == {"type": source["type"], "uid": source["uid"]}


def test_grafana_is_given_the_dashboards_and_prometheus():
    (provider,) = provisioned("dashboards")["providers"]
    mounts = COMPOSE["services"]["grafana"]["volumes"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in mounts
    (source,) = provisioned("datasources")["datasources"]
    name, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in COMPOSE["services"][name]["command"]
    assert len({each["uid"] for each in DASHBOARDS.values()}) == 2


def test_every_metric_that_a_panel_or_a_rule_names_exists():
    text = " ".join([*queries("town").values(), *(rule["expr"] for rule in RULES)])
    named = {each.removesuffix("_bucket") for each in re.findall(r"clearwell_(\w+)", text)}
    gateways = {each for each in named if each.startswith("gateway_")}
    assert named - gateways <= documented().keys()
    assert "$" not in text  # no variable is left that only Grafana knows
