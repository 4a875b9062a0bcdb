import re

import pytest

from dispatch.site.load import load_site
from dispatch.site.starter import starter

OVER = "network: riverside.inp\n"


def test_a_bare_network_is_a_site_in_any_letter_case(load, tmp_path):
    site = load_site((tmp_path / "riverside.inp").rename(tmp_path / "My Town.INP"))
    assert (site.id, list(site.sources)) == ("my town", ["River", "Well"])
    assert site.tanks["Hill"].capacity == pytest.approx(3.14159 * 6.5**2 * 4.6, rel=1e-5)


def test_the_users_keys_lie_over_the_files(load, tmp_path):
    site = load(
        OVER + "tanks: {Hill: {reserve: 50%, level: 4 m}}\nsources:\n  Well:\nvalves: {P6: {}}"
    )
    assert site.network == tmp_path / "riverside.inp"
    assert (site.reserve_level("Hill"), site.tanks["Hill"].level) == pytest.approx((2.7, 4))
    assert site.tanks["Town"].level == pytest.approx(3.2)
    assert (site.valves["P6"].start, site.valves["P6"].end) == ("Market", "Station")
    assert site.switched == ["RiverPump", "WellPump", "Booster", "P6"]


def test_only_a_stated_reserve_can_lie_above_the_starting_level(load):
    low = OVER + "tanks: {Hill: {level: 0.5 m}}\n"
    assert (load(low).reserve_level("Hill"), load(low).reserve_level("Town")) == (0.5, 1.05)
    assert load(low + "planning: {reserve: 10%}").reserve_level("Hill") == pytest.approx(0.86)


def test_the_users_tariffs_replace_the_files(load):
    site = load(OVER + "tariffs: {mine: {price: 1 /kWh}}")
    assert {site.tariff_of(pump) for pump in site.pumps} == set(site.tariffs) == {"mine"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pumps: {Boster: {}}", "the network has no pump 'Boster'; did you mean 'Booster'?"),
        ("valves: {Booster: {}}", "no pipe or valve"),
        ("tanks: {Hill: {diameter: 9 m}}", "comes from the network file"),
        ("pumps: {Booster: {to: Hill}}", "comes from the network file"),
        ("zones: {a: {demand: 1 L/s}}", "comes from the network file"),
        ("tanks: {Hill: {level: 9 m}}", "outside the tank's levels"),
        ("plants: {works: {cost: 1 /m3}}", "needs `at`"),
        ("plants: {works: {at: Rivr}}", "did you mean 'River'?"),
        ("plants: {River: {at: River}}", "already used"),
        ("patterns: {Tariff: [1]}", "choose another"),
        ("planning: {min_pressure: {Orchad: 2 bar}}", "did you mean 'Orchard'?"),
        ("pumps: {Booster: {speeds: [90]}}", "shares of full speed"),
    ],
)
def test_mistakes_over_a_network(mistakes, text, cause):
    [(line, told)] = mistakes(OVER + text)
    assert line == 2
    assert cause in told


def test_a_missing_network_gets_a_suggestion(mistakes):
    [(line, cause)] = mistakes("network: Riverside.imp")
    assert line == 1
    assert "did you mean 'riverside.inp'?" in cause


@pytest.mark.parametrize("name", ["Hill", "NO", "010", "null", "~@T-1", "a:b", "#1", "<<", "Ré'"])
def test_the_starter_is_valid_whatever_the_ids(load, tmp_path, name):
    network = tmp_path / "riverside.inp"
    network.write_text(network.read_text().replace("Town", "A").replace("Hill", name), "utf-8")
    site = load(starter(load_site(network), tmp_path))
    assert list(site.tanks) == ["A", name]
    assert site.wear("Booster") == (6, 900, 900)


def test_the_starters_examples_are_valid_once_uncommented(load, tmp_path):
    text = starter(load_site(tmp_path / "riverside.inp"), tmp_path)
    text = re.sub(r"(?m)^# (?=[a-z]+:|  )", "", text)
    site = load(re.sub(r"# For example: (.*)\n(\w+:\n  \w+: )\{\}", r"\2\1", text))
    assert (site.currency, list(site.tariffs)) == ("EUR", ["grid"])
    assert (site.wear("RiverPump").max_starts, site.plants["treatment-works"].at) == (4, "River")


def test_every_public_network_gets_a_valid_starter(data, load, tmp_path):
    networks = sorted((data / "networks").iterdir())
    assert networks
    for network in networks:
        bare = load_site(network)
        assert load(starter(bare, tmp_path)).tanks == bare.tanks
