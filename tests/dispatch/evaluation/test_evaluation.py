"""The bill and the limits, on runs made up by hand."""

from datetime import timedelta

import numpy as np
import pytest

from dispatch.evaluation.bill import bill
from dispatch.evaluation.limits import violations
from dispatch.schedule import Schedule, Switch
from dispatch.state import Change
from dispatch.trace import Meter, Trace
from tests.dispatch.model.cases import HOUR, MIDNIGHT, lift, posed


def run_of(problem, running, levels=(5, 5, 5, 5, 5)):
    """Four hours, in each of which the pump lifts 100 m³ with 10 kW, or rests."""
    on = np.array(running, dtype=float)
    switches = [Switch(k * HOUR, n) for k, n in enumerate(running) if not k or n != running[k - 1]]
    return Trace(
        start=problem.state.time,
        times=HOUR * np.arange(5.0),
        levels={"tower": np.array(levels, dtype=float)},
        flows={Meter("source", "well"): on * 100 / HOUR},
        power={"lift": on * 1e4},
        schedule=Schedule({"lift": switches}),
    )


def broken(problem, *run):
    return [
        (each.limit, (each.time - problem.state.time) / timedelta(hours=1), round(each.amount, 3))
        for each in violations(problem, run_of(problem, *run))
    ]


def test_energy_tiers_and_the_demand_charge_add_up():
    tiers = [{"up_to": "150 m3", "price": "0.5 /m3"}, {"price": "0.2 /m3"}]
    meter = {"price": "1 /kWh", "demand_charge": "3 /kW", "peak_so_far": "4 kW"}
    site = lift(sources={"well": {"fee": "0.1 /m3", "contract": {"tiers": tiers}}})
    problem = posed(site | {"tariffs": {"meter": meter}}, (1, 2, 3, -4), today={"well": 100})
    costs = bill(problem, run_of(problem, (1, 0, 1, 1)))
    assert costs.energy == pytest.approx(10 * (1 + 3 - 4))
    assert costs.water == pytest.approx(0.1 * 300 + 0.5 * 50 + 0.2 * 250)
    assert costs.demand_charge == pytest.approx(3 * (10 - 4))


def test_a_daily_tier_starts_anew_at_midnight():
    tiers = [{"up_to": "100 m3", "price": "0 /m3"}, {"price": "1 /m3"}]
    problem = posed(lift(sources={"well": {"contract": {"tiers": tiers}}}), at=22)
    assert bill(problem, run_of(problem, (1, 1, 1, 0))).water == pytest.approx(100)


@pytest.mark.parametrize(
    ("running", "faults"),
    [((1, 0, 1, 1), []), ((1, 0, 1, 0), [("max_starts", 2, 1)]), ((0, 1, 1, 0), [])],
)
def test_with_no_history_the_day_repeats(running, faults):
    assert broken(posed(lift(station={"max_starts": 1})), running) == faults


def test_starts_since_midnight_count_and_earlier_ones_do_not():
    def after(*hours):
        changes = [Change(MIDNIGHT + timedelta(hours=h), n % 2) for n, h in enumerate(hours)]
        return posed(lift(station={"max_starts": 1}), at=6, history={"lift": changes})

    assert broken(after(-5, -2, 1), (0, 1, 0, 0)) == []
    assert broken(after(-5, 1, 2), (0, 1, 0, 0)) == [("max_starts", 1, 1)]


def test_a_run_begun_before_the_plan_counts_towards_its_least_length():
    changes = [Change(MIDNIGHT - timedelta(hours=h), n) for h, n in ((9, 0), (0.5, 1))]
    problem = posed(lift(station={"min_run": "2 h"}), history={"lift": changes})
    assert broken(problem, (1, 0, 0, 0)) == [("min_run", 1, 1800)]
    assert broken(problem, (1, 1, 0, 0)) == []


def test_a_low_tank_is_named_when_it_first_is_and_by_its_worst():
    problem = posed(lift(tower={"reserve": "30%"}))
    found = broken(problem, (0, 0, 1, 1), (5, 2.9, 2.5, 3.5, 4.8))
    assert found == [("reserve", 1, 0.5), ("end_level", 4, 0.2)]
