"""Plans of seeded random sites, replayed second by second in a water balance written here."""

import numpy as np
import pytest
from pytest import approx

from dispatch.planner import assess
from dispatch.schedule import in_force
from tests.dispatch.model.cases import HOUR, drafted, history, link, outage, posed, pump, tank


def random_problem(seed, hours=6):
    """A tree of tanks with room and pumps to spare, so that every limit can hold."""
    random = np.random.default_rng(seed)
    site = {key: {} for key in ("tanks", "zones", "pipes", "pumps", "patterns")}
    site |= {"sources": {"well": {"fee": "0.05 /m3"}}, "outages": []}
    count, past = random.integers(1, 5), {}
    parents = ["well", *(random.choice(["well", *map(str, range(k))]) for k in range(1, count))]
    for k, parent in enumerate(map(str, parents)):
        site["tanks"][str(k)] = tank(random.uniform(4, 8), area=f"{25 * (count - k)} m2")
        site["patterns"][f"use{k}"] = {"values": list(random.uniform(0.3, 1.7, 48))}
        site["zones"][f"zone{k}"] = {"demand": "30 m3/h", "pattern": f"use{k}"}
        site["pipes"][f"feed{k}"] = link(str(k), f"zone{k}")
        flow = random.uniform(60, 90) * (count - k)
        if random.random() < 0.25:
            site["pipes"][f"main{k}"] = link(parent, str(k), capacity=f"{flow} m3/h")
            continue
        duties = [[(1, None, 1)], [(1, None, 1), (2, None, 1.7)], [(1, 0.8, 0.7), (1, 1.0, 1)]]
        modes = [
            {
                "running": n,
                "speed": speed,
                "flow": f"{size * flow} m3/h",
                "power": f"{9 * size**2} kW",
            }
            for n, speed, size in duties[random.integers(3)]
        ]
        wear = {key: f"{random.choice([0, 20, 70])} min" for key in ("min_run", "min_rest")}
        site["pumps"][f"pump{k}"] = pump(
            parent, str(k), modes=modes, count=2, max_starts=int(random.integers(2, 4)), **wear
        )
        if random.random() < 0.7:
            on = int(random.integers(2))
            past[f"pump{k}"] = history((-30, 1 - on), (-random.uniform(0.6, 2), on))
    at = int(random.choice([0, 600, 77_700])) / HOUR
    if site["pumps"] and random.random() < 0.3:
        site["outages"].append(outage(next(iter(site["pumps"])), at + 2.25, at + 3))
    site["planning"] = {"reserve": "20%"}
    return posed(site, random.uniform(-0.5, 3, hours).round(2), at=at, history=past)


def each_second(problem, schedule):
    """Each tank's volume, and the cost."""
    site, seconds = problem.site, np.arange(problem.seconds)
    now = problem.state.time.timestamp() + seconds
    net, cost = {name: np.zeros(len(seconds)) for name in (*site.tanks, "well")}, 0.0

    def spread(orders, value):
        begins = [order.at_s for order in orders]
        return np.array([value(in_force(orders, at)) for at in begins])[
            np.searchsorted(begins, seconds, side="right") - 1
        ]

    for name, each in (site.pipes | site.pumps).items():
        if name in site.pumps:
            duty = spread(
                schedule.switches[name],
                lambda s, each=each: each.duties().get((s.running, s.setting), (0, 0)),
            )
            flow, cost = duty[:, 0], cost + duty[:, 1] @ problem.forecast.prices.at(now)
        elif each.end in site.zones:
            zone = site.zones[each.end]
            flow = (
                zone.demand
                * np.array(site.patterns[zone.pattern].values)[(now // 1800 % 48).astype(int)]
            )
        else:
            flow = spread(schedule.flows[name], lambda order: order.flow_m3s)
            assert 0 <= flow.min() <= flow.max() <= each.capacity + 1e-8
        net[each.start] -= flow
        net.get(each.end, np.zeros_like(flow))[:] += flow
    levels = {
        name: problem.state.levels[name] + np.cumsum(net[name]) / each.area
        for name, each in site.tanks.items()
    }
    return levels, cost - 0.05 * net["well"].sum()


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_holds_and_costs_what_it_says(seed):
    problem = random_problem(seed)
    plan = assess(drafted(problem), 0.0)
    assert plan.violations == []
    levels, cost = each_second(problem, plan.schedule)
    assert plan.cost == approx(cost, abs=1e-3)
    for name, level in levels.items():
        assert 2 - 0.005 <= level.min() <= level.max() <= 10 + 0.005
        assert level[-1] >= problem.state.levels[name] - 0.005
        assert level[-1] == approx(plan.outcome.levels_m[name][-1], abs=0.005)
