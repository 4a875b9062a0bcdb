"""Where the search of a network starts, and when it gives up."""

import pytest

from dispatch.forecast import Forecast
from dispatch.planner import plan, plan_with_alternative
from dispatch.simulation.epanet.export import write_inp
from tests.dispatch.riverside import edited, energy_cost, run_plain, state_of


def test_several_days_are_planned_one_by_one_and_hold_together(tmp_path):
    site = edited(tmp_path).with_planning(horizon=3 * 86400)
    made = plan(site, state_of(site), time_limit=1.5)
    write_inp(site, state_of(site), made, tmp_path / "plan.inp")
    times, levels, _, kw = run_plain(tmp_path / "plan.inp")
    assert (made.status, times[-1]) == ("verified", 3 * 86400)
    assert made.cost == pytest.approx(energy_cost(times, kw), rel=5e-3)
    assert made.cost < 0.9 * made.baseline_cost
    assert all(levels[name][-1] > tank.level - 0.01 for name, tank in site.tanks.items())


def test_a_network_too_slow_for_the_time_limit_gets_local_control_in_time(tmp_path, replay_takes):
    replay_takes(12)
    site = edited(tmp_path)
    made = plan(site, state_of(site), time_limit=20)
    assert made.seconds < 25  # the second replay is cut short
    assert made.cost == made.baseline_cost
    assert "takes 12 s, which left no time for a search" in " ".join(made.notes)


def test_the_days_of_a_large_network_are_joined_with_no_tuning(tmp_path, monkeypatch):
    monkeypatch.setattr("dispatch.search.network.ALONE_FROM", 1)
    site = edited(tmp_path).with_planning(horizon=2 * 86400)
    made = plan_with_alternative(site, state_of(site), Forecast(), time_limit=1, workers=1)
    assert made.status == "verified"
    assert made.cost < 0.9 * made.baseline_cost
