"""The MILP's optimum against the best of all schedules, tried one by one."""

from itertools import groupby, pairwise, product

import numpy as np
import pytest
from pytest import approx

from tests.dispatch.model.cases import history, lift, link, planned, posed, solved

HOURS = 6


def one_switch_an_hour(switches):
    """A switch on the hour, in half hours, may count for the hour before it or the one after."""
    free = 0
    for slot in switches:
        hour = max(free, (slot - 1) // 2)
        if hour > slot // 2:
            return False
        free = hour + 1
    return True


def cheapest(prices, was_on, since, most_starts, least, low, high):
    """Over all schedules in half hours. Each brings 50 m³ or none, and the town draws 25."""
    costs = []
    for slots in product((0, 1), repeat=2 * HOURS):
        volumes = 500 + np.cumsum(50 * np.array(slots) - 25)
        if volumes[-1] < 500 or volumes.min() < low or volumes.max() > high:
            continue
        steps = list(pairwise((was_on, *slots)))
        spells = [(on, len(list(run))) for on, run in groupby((was_on,) * since + slots)]
        if (
            steps.count((0, 1)) <= most_starts
            and all(length >= least[on] for on, length in spells[:-1])
            and one_switch_an_hour(k for k, (a, b) in enumerate(steps) if a != b)
        ):
            costs.append(5 * np.repeat(prices, 2) @ slots)
    return min(costs)


def drawn(seed, low=0, high=1000):
    random = np.random.default_rng(seed)
    prices, was_on = random.integers(-2, 10, HOURS), int(random.integers(2))
    since, most, rest, run = (int(random.integers(1, top)) for top in (4, 3, 5, 6))
    station = {"max_starts": most, "min_run": f"{30 * run} min", "min_rest": f"{30 * rest} min"}
    tower = {"min_level": f"{low / 100} m", "max_level": f"{high / 100} m"}
    past = {"lift": history((-9, 1 - was_on), (-since / 2, was_on))}
    problem = posed(lift(station=station, tower=tower), prices, history=past)
    return problem, cheapest(prices, was_on, since, most, (rest, run), low, high)


@pytest.mark.parametrize("seed", range(20))
def test_wear_limits(seed):
    # Every limit is a sum over consecutive periods, so some optimum switches on half hours.
    problem, least_cost = drawn(seed)
    solution = solved(problem)
    assert (solution.cost, solution.slack) == (approx(least_cost, abs=1e-3), [])


@pytest.mark.parametrize("seed", range(20, 30))
def test_in_a_small_tank_switching_at_any_second_does_as_well_or_better(seed):
    problem, least_cost = drawn(seed, low=420, high=630)
    plan = planned(problem)
    assert plan.violations == []
    assert plan.cost <= least_cost + 0.02


@pytest.mark.parametrize("seed", range(10))
def test_tiers_that_rise_and_fall(seed):
    random = np.random.default_rng(seed)
    site = {"sources": {}, "pipes": {}, "zones": {"town": {"demand": "3 m3/h"}}}
    by_the_m3 = []
    for name in "abc":
        ends, prices = np.sort(random.choice(11, 2, replace=False)) + 1, random.integers(1, 10, 3)
        tiers = [{"price": f"{price} /m3"} for price in prices]
        for tier, end in zip(tiers, ends, strict=False):
            tier["up_to"] = f"{end} m3"
        site["sources"][name] = {"contract": {"tiers": tiers}, "max_flow": "2 m3/h"}
        site["pipes"][f"from-{name}"] = link(name, "town")
        by_the_m3.append([prices[(ends <= k).sum()] for k in range(8)])
    splits = (split for split in product(range(9), repeat=3) if sum(split) == 12)
    least = min(sum(sum(p[:n]) for p, n in zip(by_the_m3, split, strict=True)) for split in splits)
    assert planned(posed(site)).cost == approx(least, abs=1e-3)
