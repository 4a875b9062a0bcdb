"""The demo site does what it is there to show."""

from importlib.resources import files

import numpy as np
import pytest

from dispatch.evaluation.limits import violations
from dispatch.forecast import Forecast
from dispatch.planner import plan, pose
from dispatch.schedule import Schedule
from dispatch.series import Steps
from dispatch.simulation.mass_balance.replay import run_mass_balance
from dispatch.site.layout import steered
from dispatch.site.load import load_site
from dispatch.state import State
from tests.dispatch.model.cases import HOUR, MIDNIGHT


@pytest.fixture(scope="module")
def site():
    return load_site(files("services") / "examples" / "hillside.yaml")


def test_it_has_the_shape_of_vitelma(site):
    assert [len(each) for each in (site.sources, site.plants, site.tanks, site.pumps)] == [
        4,
        2,
        14,
        8,
    ]


def test_its_plan_holds_and_is_within_a_percent_of_the_optimum(site):
    made = plan(site, State.initial(site, MIDNIGHT))
    assert made.status == "verified"
    assert made.gap <= 0.01
    assert made.cost < 0.8 * made.baseline_cost
    assert sum(map(len, made.schedule.switches.values())) < 70
    assert list(made.schedule.flows) == steered(site)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_its_level_rules_break_no_limit(site, factor):
    forecast = Forecast(demand_factor=Steps.constant(factor))
    problem = pose(site, State.initial(site, MIDNIGHT), forecast)
    trace = run_mass_balance(problem, Schedule())
    assert {each.limit for each in violations(problem, trace)} <= {"end_level"}


def test_no_water_is_made_or_lost(site):
    problem = pose(site, State.initial(site, MIDNIGHT), Forecast(demand_factor=Steps.constant(3)))
    trace = run_mass_balance(problem, Schedule())
    totals = {"source": 0.0, "zone": 0.0}
    for meter in (meter for meter in trace.flows if meter.kind in totals):
        totals[meter.kind] += trace.flows[meter] @ np.diff(trace.times)
    stored = sum(np.diff(t.volume_at(trace.levels[n][[0, -1]]))[0] for n, t in site.tanks.items())
    assert totals["source"] - totals["zone"] == pytest.approx(stored, abs=0.01)
    assert totals["zone"] < 3 * 24 * HOUR * sum(zone.demand for zone in site.zones.values())
