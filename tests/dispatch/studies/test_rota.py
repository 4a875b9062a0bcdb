from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.site.load import load_site
from dispatch.site.scarcity import Rota
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.studies.rota.milp import best_rota
from dispatch.studies.rota.result import in_shifts
from tests.dispatch.model.cases import MIDNIGHT, link
from tests.dispatch.studies.town import town

CATENDE = Path(__file__).parents[3] / "examples" / "catende"


def solved(site, **shape):
    """The rota, once its volumes have been followed through every tank by hand."""
    site = site if isinstance(site, Site) else Site.model_validate({"id": "case", **site})
    rota = Rota(**shape) if shape else site.rota or Rota()
    found = best_rota(in_shifts(Problem(site, State.initial(site, MIDNIGHT), Forecast(), 0), rota))
    sizes = {n: t.capacity for n, t in site.tanks.items()} | {
        n: z.storage for n, z in site.zones.items()
    }
    for node, size in sizes.items():
        net = sum(
            found.passed[n] * ((k.end == node) - (k.start == node)) for n, k in site.links.items()
        )
        held = np.cumsum(net - found.used.get(node, 0))
        assert held.min() > -1e-3 and held.max() < size + 1e-3
    for name, zone in site.zones.items():
        assert (
            found.used[name].reshape(rota.days, -1).sum(axis=1).max() < zone.demand * 86400 + 1e-3
        )
    for name, valve in site.valves.items():
        rates = found.passed[name][found.passed[name] > 1e-4] * rota.shifts / 86400
        assert rates == approx(rates.max(initial=0), abs=1e-8)
        assert ((rates > valve.min_flow - 1e-8) & (rates < (valve.max_flow or 1e9) + 1e-8)).all()
    assert not found.broken
    return found


def litres(found):
    site, days = found.problem.site, found.problem.seconds / 86400
    return {n: round(1e3 * found.used[n].sum() / z.people / days, 2) for n, z in site.zones.items()}


def delivered(found):
    return round(1e3 * sum(used.sum() for used in found.used.values()))


def village(supply, zones, valves=None):
    """Each zone has 1,000 people, who want 240 m³ a day."""
    usual = {"people": 1000, "demand": "240 m3/d", "storage": "500 m3"}
    return {
        "sources": {"well": {"max_flow": f"{supply} m3/d"}},
        "tanks": {"tower": {"volume": "500 m3", "max_level": "5 m", "level": "0 m"}},
        "zones": {name: usual | own for name, own in zones.items()},
        "pipes": {"main": link("well", "tower")},
        "valves": {f"to-{n}": link("tower", n, **(valves or {}).get(n, {})) for n in zones},
    }


@pytest.mark.parametrize(("days", "shifts"), [(1, 1), (2, 2), (7, 3)])
def test_catende_shares_all_that_its_main_carries(days, shifts):
    found = solved(load_site(CATENDE / "case-01.yaml"), days=days, shifts=shifts)
    assert delivered(found) == 6_912_000 * days
    assert set(litres(found).values()) == {184.96}
    assert all(passed.all() for passed in found.passed.values())


def test_catende_with_a_narrow_main_to_its_centre():
    found = solved(load_site(CATENDE / "case-22.yaml"))
    assert delivered(found) == 12_715_560
    assert {head for zone, head in litres(found).items() if zone != "Centro"} == {200}


def test_catende_with_a_least_flow():
    found = solved(load_site(CATENDE / "case-23.yaml"))
    assert delivered(found) == 13_824_000
    assert set(litres(found).values()) == {184.96}


@pytest.mark.system
def test_catende_for_a_week_with_its_true_tanks():
    found = solved(load_site(CATENDE / "case-28.yaml"))
    assert delivered(found) == approx(48_384_000, abs=1)
    assert set(litres(found).values()) == {184.96}


@pytest.mark.system
def test_catende_with_equal_shares_gives_everyone_what_its_centre_can_get():
    found = solved(load_site(CATENDE / "case-38.yaml"), days=7, shifts=3, equal_shares=True)
    assert delivered(found) == approx(38_532_660, abs=10)
    assert set(litres(found).values()) == {round(130_000 * 24 / 21_180.9, 2)}


@pytest.mark.parametrize("order", ["abcd", "dcba"])
def test_the_worst_served_are_raised_first_and_by_the_head(order):
    zones = {name: {"people": 2000} if name == "d" else {} for name in order}
    narrow = {"a": {"max_flow": "30 m3/d"}, "b": {"max_flow": "60 m3/d"}}
    assert litres(solved(village(390, zones, narrow))) == {"a": 30, "b": 60, "c": 100, "d": 100}


def test_a_hospital_is_served_in_full_first():
    found = solved(village(400, {"a": {}, "hospital": {"priority": 1}, "b": {}}))
    assert litres(found) == {"a": 80, "hospital": 240, "b": 80}


def test_spare_water_fills_tanks_by_priority_and_then_households():
    site = village(900, {"a": {}})
    site["tanks"]["spare"] = {"volume": "400 m3", "max_level": "5 m", "level": "0 m", "priority": 1}
    site["valves"]["to-spare"] = link("tower", "spare")
    stored = {name: held[-1] for name, held in solved(site).stored.items()}
    assert stored == approx({"spare": 400, "tower": 260, "a": 0}, abs=1e-3)


def test_a_valve_that_cannot_throttle_opens_for_part_of_each_shift():
    found = solved(village(120, {"a": {}}, {"a": {"max_flow": "20 m3/h", "throttles": False}}))
    assert [(a / 3600, b / 3600) for a, b, _ in found.openings("to-a")] == [
        (0, 2),
        (8, 10),
        (16, 18),
    ]


def test_where_even_shares_cannot_be_had_volume_comes_first():
    fixed = {"min_flow": "10 m3/h", "max_flow": "10 m3/h"}  # 80 m³ a shift, or nothing
    found = solved(village(250, {"a": {}, "b": {}}, {"a": fixed, "b": fixed}))
    assert sorted(litres(found).values()) == [80, 160]


def test_equal_shares_give_up_the_odd_shift():
    fixed = {"min_flow": "10 m3/h", "max_flow": "10 m3/h"}
    found = solved(village(250, {"a": {}, "b": {}}, {"a": fixed, "b": fixed}), equal_shares=True)
    assert litres(found) == {"a": 80, "b": 80}


def test_a_larger_town_is_within_its_gap_and_nobody_waits_two_days():
    found = solved(Site.model_validate(town(20)))
    assert found.gap <= 0.01
    assert min(litres(found).values()) >= 0.99 * 140
    for passed in found.passed.values():
        assert np.diff([-1, *np.flatnonzero(passed), len(passed)]).max() <= 6
