"""Droughts in round numbers: a volume of 1 is what 1 m³/s brings in a month."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from dispatch.site.checks import check
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import MONTH_S, with_links
from dispatch.studies.drought.policies import DroughtStudy, Inflow, firm_yield, run
from tests.dispatch.model.cases import link

JANUARY = 12 * 2020


def lake(held, size=100):
    return {"volume": f"{size * MONTH_S} m3", "max_level": f"{size} m", "level": f"{held} m"}


def system(held=60, zones=None, drought=None, **rules):
    zones = zones or {"town": {"demand": "10 m3/s"}}
    return {
        "tanks": {"lake": lake(held)},
        "zones": zones,
        "pipes": {f"to-{zone}": link("lake", zone) for zone in zones},
        "drought": {"reservoirs": {"lake": rules}, **(drought or {})},
    }


def posed(written, inflows, policy="foresight", mean=0.0, months=None):
    site = Site.model_validate({"id": "case", **written})
    assert not list(check(site))
    inflows = inflows if isinstance(inflows, dict) else {"lake": inflows}
    record = {
        n: Inflow(JANUARY, np.array(q, float), np.full(12, mean), "") for n, q in inflows.items()
    }
    return site, DroughtStudy(record, JANUARY, months or len(next(iter(inflows.values()))), policy)


def course(*arguments, **options):
    return run(*posed(*arguments, **options)).course


def flows(volumes):
    return approx((volumes / MONTH_S).tolist(), abs=1e-4)


def test_a_shortage_is_spread_evenly_and_its_true_square_is_reported():
    site, study = posed(system(held=61.3), [0] * 10)
    found = run(site, study).course
    assert flows(found.served["town"]) == [6.13] * 10
    assert found.deficit(site) / MONTH_S == approx(100 * 0.387**2)


def test_water_that_is_yet_to_come_cannot_be_drawn():
    assert flows(course(system(held=10), [0, 0, 50, 0]).served["town"]) == [5, 5, 10, 10]


@pytest.mark.parametrize("order", ["abc", "cba", "bca"])
def test_equal_zones_get_equal_shares_in_any_order_and_twice_the_weight_halves_a_cut(order):
    zones = {name: {"demand": "10 m3/s", "weight": 2 if name == "c" else 1} for name in order}
    found = course(system(held=47, zones=zones), [0, 0])
    assert [found.cuts(name)[0] for name in "abc"] == approx([0.26, 0.26, 0.13], abs=1e-6)


def year(*values):
    """The first months of a year. The last value holds for the rest."""
    return [*values, *[values[-1]] * (12 - len(values))]


def test_a_weight_by_month_moves_the_cut_to_the_other_months():
    site, study = posed(
        system(held=15, drought={"seasons": {"town": {"weight": year(4, 1)}}}), [0, 0]
    )
    found = run(site, study).course
    assert flows(found.served["town"]) == [9, 6]
    assert found.deficit(site) / MONTH_S == approx(4 * 10 * 0.1**2 + 10 * 0.4**2)


def test_a_zone_has_its_own_seasons_and_a_link_its_own_limits():
    seasons = {"farm": {"demand": year(2, 0)}, "to-town": {"max_flow": year("20 m3/s", "3 m3/s")}}
    zones = {name: {"demand": "10 m3/s"} for name in ("town", "farm")}
    found = course(system(zones=zones, drought={"demand": 0.5, "seasons": seasons}), [0, 0])
    assert (flows(found.served["farm"]), flows(found.served["town"])) == ([20, 0], [5, 3])


def test_water_is_bought_in_the_months_in_which_it_is_cheap_and_can_be_had():
    seasons = {
        "river": {"max_flow": year("12 m3/s", "30 m3/s")},
        "intake": {"cost": year("1 /m3", "5 /m3", "2 /m3"), "min_flow": "1 m3/s"},
    }
    written = system(held=0, drought={"seasons": seasons}, target=0) | {"sources": {"river": {}}}
    written["pipes"]["intake"] = link("river", "lake")
    found = course(written, [0, 0, 0])
    assert flows(found.carried["intake"]) == [12, 8, 10]
    assert flows(found.costs) == [12, 40, 20]


def test_the_rule_follows_the_band_of_the_month_in_which_it_finds_itself():
    bands = [{"below": ["55%", "55%", "20%", *["55%"] * 9], "supply": "60%"}]
    found = course(system(bands=bands), [0] * 4, "rule")
    assert flows(found.served["town"]) == [10, 6, 10, 6]


@pytest.mark.parametrize("seed", range(6))
def test_foresight_is_as_good_as_a_search_of_every_course(seed):
    random = np.random.default_rng(seed)
    held, inflows = int(random.integers(12, 30)), random.integers(0, 9, 3)
    bands = [{"below": "20%", "supply": "70%"}, {"below": "10%", "supply": "40%"}]
    site, study = posed(system(held, bands=bands), inflows)
    draws = np.array(list(product(np.arange(61) / 6, repeat=3)))
    stored = (held + np.cumsum(inflows - draws, axis=1)).round(9)
    allowed = np.select([stored >= 20, stored >= 10, stored >= 0], [10, 7, 4], -1)
    best = (10 * (1 - draws[(draws <= allowed).all(axis=1)] / 10) ** 2).sum(axis=1).min()
    assert run(site, study).course.deficit(site) / MONTH_S == approx(best, rel=5e-3, abs=1e-6)


@pytest.mark.parametrize(
    ("curve", "supply"),
    [([[0, 0], ["40%", 1]], 6), ([["20%", 0], ["60%", 1]], 2)],  # q = (30 − q) / 4, (10 − q) / 4
)
def test_a_curve_hedges_by_what_is_left(curve, supply):
    assert flows(course(system(held=30, curve=curve), [0]).served["town"]) == [supply]


def test_releases_come_before_customers_and_spills_reach_the_reservoir_below():
    assert flows(course(system(held=12, min_release="2 m3/s"), [0, 0]).served["town"]) == [4, 4]
    written = system(held=0)
    written["tanks"]["upper"] = lake(10, size=10)
    written["drought"]["reservoirs"]["upper"] = {"spills_to": "lake"}
    found = course(written, {"lake": [0], "upper": [110]})
    assert flows(found.released["upper"]) == [110]
    assert flows(found.stored["lake"]) == [100]


def test_a_release_that_cannot_be_made_is_named_and_losses_stop_at_an_empty_lake():
    found = course(system(held=1, min_release="2 m3/s"), [0, 0])
    assert list(found.broken) == ["min_release of lake"]
    assert found.broken["min_release of lake"].sum() / MONTH_S == approx(3)
    dried = course(system(held=1), [-3, 4])
    assert (dried.broken, flows(dried.served["town"])) == ({}, [0, 4])


def test_storage_is_evened_out_before_cost_and_the_cheaper_main_is_used():
    written = system(held=60)
    written["tanks"]["dam"] = lake(56)
    written["drought"]["reservoirs"]["dam"] = {}
    written["pipes"] |= {n: link("dam", "town", cost=f"{c} /m3") for n, c in (("x", 2), ("y", 1))}
    found = course(written, {"lake": [0], "dam": [0]})
    assert flows(np.array([found.stored[n][0] for n in ("lake", "dam")])) == [53, 53]
    assert flows(found.costs) == [3]


def test_a_well_and_a_plant_keep_to_their_limits():
    written = system(held=0) | {
        "sources": {"well": {"daily_yield": f"{3 * 86400} m3"}},
        "plants": {"works": {"capacity": "7 m3/s"}},
    }
    written["pipes"] = {
        "a": link("lake", "works"),
        "b": link("well", "works"),
        "c": link("works", "town"),
    }
    assert flows(course(written, [1, 20]).served["town"]) == [4, 7]


def test_scenarios_share_their_first_decision():
    scenarios = {"dry": {"probability": "25%", "inflow": 0}, "wet": {"probability": "75%"}}
    outlook = {"outlook": {"months": 2, "known": 1, "scenarios": scenarios}}
    found = run(*posed(system(held=10, drought=outlook), [0], "rolling", mean=20))
    # The least of (10 − q)² + q² / 4.
    assert flows(found.outlook["dry"][1].served["town"]) == [8, 2]
    assert flows(found.outlook["wet"][1].served["town"]) == [8, 10]


def test_a_rolling_plan_sees_only_the_months_that_are_known():
    outlook = {"outlook": {"months": 2, "known": 1}}
    found = course(system(held=6, drought=outlook), [0, 99], "rolling", mean=4 / 0.7)
    assert flows(found.served["town"]) == [5, 10]


def test_the_firm_yield_stays_out_of_the_bands():
    bands = [{"below": "20%", "supply": "50%"}]
    assert firm_yield(*posed(system(bands=bands), [2] * 5)) == approx(10, rel=1e-3)


def test_a_new_link_shares_a_shortage():
    more = {"alternatives": {"joined": {"pipes": {"new": link("dam", "town", capacity="3 m3/s")}}}}
    written = system(held=4, drought=more)
    written["tanks"]["dam"] = lake(50)
    written["drought"]["reservoirs"]["dam"] = {}
    site, study = posed(written, {"lake": [0], "dam": [0]})
    joined = with_links(site, site.drought.alternatives["joined"])
    assert flows(run(site, study).course.served["town"]) == [4]
    assert flows(run(joined, study).course.served["town"]) == [7]
