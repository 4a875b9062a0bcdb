"""Two plants for one town, with prices by period and doses that follow the turbidity."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx

from dispatch.series import Steps
from dispatch.site.checks import check
from dispatch.site.schema import Site
from services.explain.reasons.explanation import explain_plan
from tests.dispatch.model.cases import HOUR, MIDNIGHT, link, planned, posed, tank


def works(river=None, level=0, **more):
    """A m³ from the river costs 0.1 up to 10 NTU, and 0.5 at 110. One from the well costs 0.3."""
    alum = {"dose": "100 mg/L", "price": "1 /kg"}
    alum["dose_by"] = {"turbidity": [[10, "100 mg/L"], [110, "500 mg/L"]]}
    return {
        "currency": "EUR",
        "raw_water": {"turbidity": {"unit": "NTU"}},
        "sources": {"river": {}, "well": {}},
        "plants": {
            "riverworks": {"capacity": "200 m3/h", "recipe": {"alum": alum}, **(river or {})},
            "wellworks": {"capacity": "100 m3/h", "cost": "0.3 /m3"},
        },
        "tanks": {"tower": tank(level, max_level="2 m")},
        "zones": {"town": {"demand": "100 m3/h"}},
        "pipes": {
            "a": link("river", "riverworks"),
            "b": link("well", "wellworks"),
            "c": link("riverworks", "tower"),
            "d": link("wellworks", "tower"),
            "main": link("tower", "town"),
        },
    } | more


def with_forecast(problem, readings):
    hours = MIDNIGHT.timestamp() + HOUR * np.arange(len(readings))
    turbidity = {"turbidity": Steps(hours, np.array(readings, float))}
    return replace(problem, forecast=replace(problem.forecast, raw_water=turbidity))


def treated(plan, name):
    return (3600 * np.array(plan.outcome.flows_m3s[name]).reshape(-1, 4).mean(axis=1)).tolist()


@pytest.mark.parametrize(
    ("readings", "river", "cost"),
    [({}, 400, 40), ({"turbidity": 35}, 400, 80), ({"turbidity": 900}, 0, 120)],
)
def test_the_dose_lies_on_its_curve_and_production_moves_when_it_is_too_high(readings, river, cost):
    plan = planned(posed(works(), raw_water=readings))
    assert (plan.status, plan.cost) == ("verified", approx(cost, abs=0.05))
    assert sum(treated(plan, "riverworks")) == approx(river, abs=0.1)


def test_a_cut_capacity_overrides_the_ramp_and_the_minimum_flow_and_the_plan_says_why():
    river = {"capacity_by": {"turbidity": [[10, "200 m3/h"], [40, "20 m3/h"]]}}
    river |= {"ramp": "10 m3/h/h", "min_flow": "50 m3/h"}
    problem = posed(
        works(river, 1), raw_water={"turbidity": 35.0}, flows={"riverworks": 150 / HOUR}
    )
    assert planned(problem).cost == approx(4 * (50 * 0.2 + 50 * 0.3), abs=0.05)

    problem = posed(
        works(river, 1), raw_water={"turbidity": 40.0}, flows={"riverworks": 150 / HOUR}
    )
    plan = planned(problem)
    assert (plan.status, treated(plan, "riverworks")) == ("verified", approx([20] * 4, abs=0.01))
    assert max(plan.baseline.flows_m3s["riverworks"]) * HOUR == approx(20, abs=0.01)
    summary = explain_plan(problem.site, plan).summary
    assert "at 40 NTU, treatment at plant riverworks costs 0.22 EUR/m³ instead of 0.1." in summary
    assert "plant riverworks can treat 6 L/s instead of 56 L/s." in summary
    assert "plant wellworks treats 22.2 L/s on average." in summary


@pytest.mark.parametrize("seed", range(6))
def test_a_forecast_storm_and_prices_by_period_match_enumeration(seed):
    """The model is a flow network with capacities in hundreds, so an optimum is in hundreds."""
    random = np.random.default_rng(seed)
    readings = random.choice([10, 60, 110, 210], 4).tolist()
    fees, factors = random.uniform(0, 2, (2, 4)).round(2).tolist()
    site = works(
        {
            "capacity_by": {
                "turbidity": [
                    [10, "300 m3/h"],
                    [60, "200 m3/h"],
                    [110, "100 m3/h"],
                    [210, "0 m3/h"],
                ]
            }
        }
    )
    site["sources"]["river"] = {"fee": "0.1 /m3", "price_pattern": "fees"}
    site["plants"]["wellworks"]["price_pattern"] = "staff"
    site["patterns"] = {
        "fees": {"values": fees, "step": "1 h"},
        "staff": {"values": factors, "step": "1 h"},
    }
    most = [{10: 200, 60: 200, 110: 100, 210: 0}[each] for each in readings]
    river = [{10: 0.1, 60: 0.3}.get(x, 0.5) + 0.1 * f for x, f in zip(readings, fees, strict=True)]
    costs = []
    for a in product(*(range(0, each + 1, 100) for each in most)):
        for b in product((0, 100), repeat=4):
            held = np.cumsum(np.add(a, b) - 100)
            if held.min() >= 0 and held.max() <= 200:
                costs.append(np.dot(a, river) + 0.3 * np.dot(b, factors))
    plan = planned(with_forecast(posed(site), readings))
    assert (plan.status, plan.cost) == ("verified", approx(min(costs), abs=0.05))


@pytest.mark.parametrize(
    ("river", "words"),
    [
        ({"capacity_by": {"turbidty": [[1, "1 L/s"], [2, "0 L/s"]]}}, "did you mean 'turbidity'"),
        ({"capacity_by": {"turbidity": [[2, "1 L/s"], [1, "0 L/s"]]}}, "rising readings"),
        (
            {"capacity_by": {"turbidity": [[1, "1 L/s"], [2, "0 L/s"]]}, "capacity": None},
            "needs `c",
        ),
        ({"price_pattern": "night"}, "no pattern 'night'"),
    ],
)
def test_a_mistake_is_named(river, words):
    [mistake] = check(Site.model_validate({"id": "case", **works(river)}))
    assert words in str(mistake)


def test_a_days_plan_keeps_this_months_limits_and_prices():
    seasons = {"riverworks": {"max_flow": "60 m3/h"}, "well": {"cost": ["1 /m3", *["0 /m3"] * 11]}}
    site = works(drought={"reservoirs": {"lake": {}}, "seasons": seasons, "outlook": {"months": 1}})
    site["tanks"]["lake"] = tank(0)
    site["pipes"]["outlet"] = link("lake", "tower")
    plan = planned(posed(site))
    assert (plan.status, plan.cost) == ("verified", approx(4 * (60 * 0.1 + 40 * 1.3), abs=0.5))


def test_local_control_does_not_foresee_a_storm():
    plan = planned(with_forecast(posed(works(level=1)), [10, 900, 900, 900]))
    assert plan.baseline.flows_m3s["wellworks"][0] == 0
