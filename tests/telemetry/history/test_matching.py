import pytest

from telemetry.history.matching import ColumnHeading, match_columns
from tests.services.village import village
from tests.telemetry.plant import SITE


def matched(*names, site=SITE, unit=""):
    return match_columns(site, [ColumnHeading(name, name, unit) for name in names])


@pytest.mark.parametrize(
    ("name", "unit", "point", "read_in"),
    [
        ("tower.level", "", "tower.level", None),
        ("L_TOWER", "", "tower.level", None),
        ("Tank Tower level", "ft", "tower.level", "ft"),
        ("Q-lift", "m³/h", "lift.flow", "m3/h"),
        ("lift run", "on/off", "lift.status", None),
        ("P_lift", "kW", "lift.power", "kW"),
        ("P_homes", "bar", "homes.pressure", "bar"),
    ],
)
def test_a_heading_names_an_asset_and_a_quantity(name, unit, point, read_in):
    [match] = matched(name, unit=unit)
    assert (match.tag.measures, match.tag.unit) == (point, read_in)


@pytest.mark.parametrize(
    ("names", "unit", "why"),
    [
        (["tower"], "", "names no asset and quantity of the site"),
        (["L_tower_setpoint"], "", "names no asset and quantity of the site"),
        (["L_tower"], "mA", "'mA' is no unit of level"),
        (["L_tower", "tower level"], "", "another column is tower.level too"),
    ],
)
def test_nothing_is_guessed(names, unit, why):
    assert {(each.tag, each.how) for each in matched(*names, unit=unit)} == {(None, why)}


def test_the_sites_tags_settle_it():
    site = village(tags={"LT-1": {"measures": "tower.level", "unit": "cm"}})
    ours, rival = matched("LT-1", "L_tower", site=site, unit="m")
    assert (ours.tag.unit, ours.how, rival.tag) == ("cm", "tag", None)


def test_a_tag_is_known_in_any_letter_case_unless_two_differ_only_so():
    site = village(tags={"LT-1": "tower.level", "xy": "lift.flow", "XY": "lift.status"})
    level, either = match_columns(
        site, [ColumnHeading("lt-1 (CM)", "lt-1", "CM"), ColumnHeading("Xy", "Xy", "")]
    )
    assert (level.tag.measures, level.tag.unit, either.tag) == ("tower.level", "cm", None)
