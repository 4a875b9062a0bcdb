import re
from pathlib import Path

import pytest

from dispatch.errors import InputError
from dispatch.site.load import load_site
from dispatch.studies.pressures.load import load_village
from dispatch.studies.pressures.village import House

ROOT = Path(__file__).parents[4]
SITE = (ROOT / "examples/colina-verde/site.yaml").read_text("utf-8")
HEADER = "house,elevation_m,inhabitants,pipe_diameter_m,pipe_length_m\n"
HOUSES = HEADER + "1,200,4,0.02,100\n2,210,5,0.02,50\n3,215,2,0.02,70\n"


@pytest.fixture
def load(tmp_path):
    def load(site=SITE, houses=HOUSES):
        (tmp_path / "site.yaml").write_text(site, "utf-8")
        (tmp_path / "houses.csv").write_text(houses, "utf-8")
        return load_village(tmp_path / "site.yaml")

    return load


def test_a_spreadsheets_table_with_its_own_units_and_names(load):
    village = load(
        houses="House;Manifold;Inhabitants;Elevation (ft);Diameter [mm];Length (km)\n"
        "12A;2;4;700;15,4;0,25\n12;1;3;690;26;0,1\n007;1;3;690;26;0,1\nSão João;1;3;690;26;0,1\n"
    )
    assert [house.name for house in village.houses] == ["12A", "12", "007", "São João"]
    assert village.houses[0] == House("12A", 700 * 0.3048, 4, 15.4 * 0.001, 250, 2)
    assert village.site.currency == "BRL"


def test_the_manuals_example_loads(load):
    manual = (ROOT / "docs/scarcity.md").read_text("utf-8").partition("## Pressure equity")[2]
    site, houses = (re.search(f"```{kind}\n(.*?)```", manual, re.S)[1] for kind in ("yaml", "csv"))
    assert len(load(site, houses).houses) == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", "version 1, not '2'"),
        ("  diameter: 2.2", "  diamter: 2.2", "did you mean 'diameter'?"),
        ("houses: houses", "huoses: houses", "did you mean 'houses'?"),
        ("houses: houses.csv", "houses: house.csv", "did you mean 'houses.csv'?"),
        ("level: 11 m", "level: 11", "11 has no unit"),
        ("57 L/d", "57 L/s", "should be from 1 L/d"),
        ("diameter: 3 mm", "diameter: 3 m", "should be from 0.5 mm"),
        ("15 BRL", "15 EUR", "is in EUR"),
        ("15 BRL", "-15 BRL", "should not be negative"),
        ("manifolds: 2", "manifolds: 0", "greater than or equal to 1"),
        ("manifolds: 2", "manifolds: 4", "more manifolds than houses"),
    ],
)
def test_a_mistake_in_the_site_has_its_line(load, old, new, message):
    with pytest.raises(InputError) as caught:
        load(SITE.replace(old, new))
    assert message in str(caught.value)
    assert caught.value.line == SITE[: SITE.index(old)].count("\n") + 1


def test_a_tank_too_small_for_any_sharing(load):
    with pytest.raises(InputError, match="for 5 people, but some manifold must serve 6"):
        load(SITE.replace("level: 11 m", "level: 0.3 m"))


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("2,210,5", "1,210,5", 3, "given twice, here and on line 2"),
        ("2,210,5", ",210,5", 3, "no name"),
        ("2,210,5", "2,,5", 3, "needs a number"),
        ("3,215,2,0.02,70", "3,215,,,", 4, "needs a number"),
        ("3,215,2,0.02,70", "3,,,,", 4, "needs a number"),
        ("210,5", "210,2.5", 3, "whole number"),
        ("210,5", "210,0", 3, "whole number"),
        ("210,5", "210,yes", 3, "whole number"),
        ("0.02,50", "20,50", 3, "not 20 m"),
        ("0.02,50", "0.02,-50", 3, "not -50 m"),
        ("pipe_diameter_m", "pipe_diameter", None, "has no unit"),
        ("pipe_diameter_m", "diameter (bar)", None, "not a unit of length"),
        ("inhabitants", "cats", None, "no column 'inhabitants'"),
    ],
)
def test_a_mistake_among_the_houses(load, old, new, line, message):
    with pytest.raises(InputError, match=message) as caught:
        load(houses=HOUSES.replace(old, new))
    assert (caught.value.file.name, caught.value.line) == ("houses.csv", line)


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("rest", [",,,,", "", ",?,?,?,?"])
def test_a_named_house_with_no_figures_is_not_dropped(load, row, rest):
    rows = ["Ana,200,4,0.02,100", "Rui,210,5,0.02,50"]
    rows.insert(row, f"Bia{rest}")
    with pytest.raises(InputError, match=r"figures|needs a number"):
        load(houses=HEADER + "\n".join(rows))


def test_a_total_is_left_out_but_a_house_called_max_is_not_lost(load):
    assert len(load(houses=HOUSES + "Total,,11,,220\n# surveyed in May\n").houses) == 3
    with pytest.raises(InputError, match=":5: 'Max' reads as a note or a summary"):
        load(houses=HOUSES + "Max,200,4,0.02,100\n")


def test_each_kind_of_site_is_refused_in_the_others_place():
    with pytest.raises(InputError, match="`clearwell pressures` runs"):
        load_site(ROOT / "examples/colina-verde/site.yaml")
    with pytest.raises(InputError, match="has no `houses`"):
        load_village(ROOT / "examples/village.yaml")
