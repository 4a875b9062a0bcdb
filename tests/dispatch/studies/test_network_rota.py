"""Rotas on an .inp site. No search here ends on its time limit."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from pytest import approx

from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.inp.toolkit import EN, Project
from dispatch.planner import pose
from dispatch.simulation.epanet.districts import supply_partition
from dispatch.state import State
from dispatch.studies.aggregation import aggregated
from dispatch.studies.rota.network import best_network_rota
from dispatch.studies.rota.result import in_shifts
from tests.dispatch.model.cases import MIDNIGHT
from tests.dispatch.studies.terraces import EXAMPLE, PUMPED, VALVES, terraces

CUSTOMERS = [f"{zone}-{k}" for zone in ("low", "mid", "high") for k in (1, 2, 3)]
WANTED = 86.4 * np.array([5, 4, 4, 4, 3, 2, 3, 2, 1])  # m³ a day
ZONES = ["Low town", "Middle town", "High town"]


def solved(site):
    problem = pose(site, State.initial(site, MIDNIGHT), Forecast())
    return best_network_rota(in_shifts(problem, site.rota), 1e6)


@cache
def hourly(is_open):
    """The m³ that each customer gets in each hour, from EPANET's toolkit alone."""
    with Project(EXAMPLE / "terraces.inp") as project:
        project.setdemandmodel(EN.EN_PDA, 0, 14, 0.5)
        project.setoption(EN.EN_EMITBACKFLOW, 0)
        for valve, on in zip(VALVES, is_open, strict=True):
            if not on:
                project.setlinkvalue(project.links[valve], EN.EN_INITSTATUS, 0)
        project.openH()
        project.initH(EN.EN_NOSAVE)
        rows = []
        for _ in range(24):
            project.runH()
            rows.append(
                [project.getnodevalue(project.nodes[n], EN.EN_DEMANDFLOW) for n in CUSTOMERS]
            )
            assert project.nextH() == 3600
        return 3.6 * np.maximum(rows, 0)


def every_rota(shifts):
    """For each, its volume and the service of its zones. With no tank, the shifts are separate."""
    states = list(product((False, True), repeat=3))
    by_shift = {each: hourly(each).reshape(shifts, -1, 9).sum(axis=1) for each in states}
    found = {}
    for rota in product(states, repeat=shifts):
        served = sum(by_shift[each][t] for t, each in enumerate(rota))
        squares = (WANTED * (1 - served / WANTED) ** 2).reshape(3, 3).sum(axis=1)
        found[rota] = served.sum(), 1 - np.sqrt(squares / WANTED.reshape(3, 3).sum(axis=1))
    return found


@pytest.mark.parametrize(
    ("shifts", "equal"),
    [(3, False), *(pytest.param(4, equal, marks=pytest.mark.system) for equal in (False, True))],
)
def test_the_search_finds_the_best_of_all_rotas(tmp_path, shifts, equal):
    found = solved(terraces(tmp_path, rota={"shifts": shifts, "equal_shares": equal}))
    rotas = every_rota(shifts)
    usual, starved = rotas[((True,) * 3,) * shifts]
    assert starved[2] < 1e-4 and found.baseline.share("High town") < 1e-4
    assert found.baseline.delivered == approx(usual, rel=1e-3)

    volume, service = rotas[tuple(zip(*(found.is_open[v].tolist() for v in VALVES), strict=True))]
    assert found.delivered == approx(volume, rel=1e-3) and not found.broken
    allowed = [each for total, each in rotas.values() if equal or total >= 0.9999 * usual]
    fairness = min if equal else lambda each: ((each + 0.005) ** -6).mean() ** (-1 / 6)
    assert fairness(service) == approx(max(map(fairness, allowed)), abs=0.001)
    assert min(service) > 0.95 * max(map(min, allowed)) > 0.3
    assert equal or volume >= 0.9999 * usual


def test_a_zone_has_pressure_only_in_its_turn(tmp_path):
    found = solved(terraces(tmp_path, rota={"shifts": 2}))
    for zone, valve in ("Low town", "to-low"), ("High town", "to-high"):
        is_served = found.is_open[valve] & (valve == "to-low" or ~found.is_open["to-low"])
        turns = [(43200 * t, 43200 * (t + 1)) for t in np.flatnonzero(is_served)]
        assert sum(b - a for a, b in found.supply_times[zone]) == 43200 * len(turns)
        assert found.hydraulics.customers[zone].pressure_s[0] == 43200 * len(turns)
    assert found.hydraulics.produced == approx(15 * 86.4, rel=1e-3)


@pytest.mark.system
def test_a_full_tank_does_not_pay_for_the_rota(tmp_path):
    """The works could pass 25 L/s for a day, but the pump refills the tower with only 20."""
    edits = PUMPED | {"FCV   15": "FCV   25", "tower 90 3 0 5 12": "tower 90 4.4 0 5 16"}
    found = solved(terraces(tmp_path, edits, sources=None, rota={"shifts": 3}))
    water = found.hydraulics
    assert abs(water.from_tanks) <= 0.02 * water.produced  # of the 880 m³ that it began with
    assert water.invented <= max(found.baseline.hydraulics.invented, 1)
    assert found.delivered < water.produced + water.invented


def zones_of(site):
    with Project(site.network) as project:
        partition = supply_partition(project, site)
        return {zone: sorted(partition.customers(part)) for zone, part in partition.zones().items()}


def test_zones_follow_from_their_bounds_whichever_way_those_point(tmp_path):
    edits = {
        "to-high  fork      high-in": "to-high  high-in  fork",
        " H3 ": " tie low-3 high-3 900 80 110 0 Closed\n H3 ",
    }
    stated = {
        "high": {"valves": ["to-high"]},
        "near": {"valves": ["M2", "to-mid"]},
        "far": {"valves": ["M2"]},
    }
    assert zones_of(terraces(tmp_path, edits, supply_zones=stated)) == {
        "high": CUSTOMERS[6:],
        "near": ["mid-1"],
        "far": ["mid-2", "mid-3"],
        "other customers": CUSTOMERS[:3],
    }


@pytest.mark.parametrize(
    ("edits", "keys", "said"),
    [
        ({" H3 ": " tie fork high-3 9 80 110\n H3 "}, {}, "water can pass around 'to-high'"),
        ({}, {"supply_zones": {"a": {"valves": ["to-lwo"]}}}, "did you mean 'to-low'"),
        ({}, {"supply_zones": {"a": {"valves": ["L2", "H2", "M2", "L3"]}}}, "do not all touch"),
        ({}, {"supply_zones": {"a": {"valves": VALVES}}}, "which has no demand"),
        ({}, {"supply_zones": {n: {"valves": ["L2"]} for n in "ab"}}, "same part as those of"),
        ({"100       110\n L3": "100 110 0 CV\n L3"}, {"rota": {"valves": ["L2"]}}, "check valve"),
        ({}, {"supply_zones": None}, "rota: needs `supply_zones`"),
        ({}, {"zones": {"a": {}}}, "use `supply_zones`"),
        ({}, {"drought": {"reservoirs": {"lake": {}}}}, "needs a `capacity`"),
        ({}, {"drought": {"reservoirs": {"fork": {"capacity": "1 hm3"}}}}, "choose from lake"),
    ],
)
def test_a_mistake_is_named(tmp_path, edits, keys, said):
    with pytest.raises(InputError, match=r"site\.yaml") as raised:
        terraces(tmp_path, edits, **keys)
    assert said in str(raised.value)


def test_the_monthly_model_has_the_networks_demands_and_its_leakage(tmp_path):
    model, notes = aggregated(terraces(tmp_path))
    leakage = 15 - hourly((True,) * 3).sum() / 86.4
    demands = [1e3 * model.zones[zone].demand for zone in ZONES]
    assert demands == approx([13 + leakage, 9, 6], rel=0.02)
    assert model.tanks["lake"].capacity == approx(9e5) and "leakage" in notes[1]
