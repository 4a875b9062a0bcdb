"""Drought plans on the example's made-up network, whose source gives 15 L/s at most."""

import pytest
from pytest import approx

from dispatch.studies.aggregation import aggregated
from dispatch.studies.drought.monthly import MONTH_S
from dispatch.studies.drought.policies import DroughtStudy, run, stated_record
from tests.dispatch.studies.terraces import PUMPED, terraces

JANUARY = 12 * 2026


def planned(folder, seasons, **keys):
    """The L/s that each zone gets in January and February, and the notes."""
    drought = {"reservoirs": {"lake": {"capacity": "9 hm3"}}, "seasons": seasons}
    site, notes = aggregated(terraces(folder, drought=drought, **keys))
    course = run(site, DroughtStudy(stated_record(site, JANUARY, 2), JANUARY, 2)).course
    return {zone: 1e3 * each / MONTH_S for zone, each in course.served.items()}, notes


def in_january(flow):
    return {"max_flow": [f"{flow} L/s", *["99 L/s"] * 11]}


def test_the_season_of_a_zones_valve_limits_that_zone(tmp_path):
    served, _ = planned(tmp_path, {"to-high": in_january(1)})
    assert served["High town"][0] == approx(1, abs=0.01) and served["High town"][1] > 2


@pytest.mark.parametrize(("lake", "plant"), [(6, 9), (9, 6)])
def test_the_tighter_season_of_a_reservoir_and_its_plant_holds(tmp_path, lake, plant):
    seasons = {"lake": in_january(lake), "filters": in_january(plant)}
    served, _ = planned(tmp_path, seasons, plants={"filters": {"at": "lake"}})
    assert sum(served.values()) == approx([6, 15], abs=0.01)


def test_a_zone_has_its_own_seasonal_demand(tmp_path):
    served, _ = planned(tmp_path, {"High town": {"demand": [0, *[1] * 11]}})
    assert served["High town"][0] == 0 < served["High town"][1]


def test_the_season_of_a_link_that_bounds_no_zone_is_named_as_left_out(tmp_path):
    _, notes = planned(tmp_path, {"lift": in_january(1)}, edits=PUMPED)
    assert notes[-1].endswith("left out too: lift.")
