"""The dispatcher's promises of calm, in closed loop with the simulated plant."""

from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import msgspec
import numpy as np
import pytest

from dispatch.plan import Plan
from dispatch.simulation import uncertainty
from dispatch.state import State
from services.dispatcher.planning.mpc import plan_with_fallback
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.messages import Topic
from services.simulator import plant as plant_module
from services.simulator.backtest import ClosedLoop, count_starts, run_backtest
from services.simulator.plant import SimulatedPlant
from services.simulator.scoring import join_traces, score_run
from services.simulator.true_site import with_model_error
from tests.services.room import directly, publish
from tests.services.village import START, village

HOUR, DAY = 3600, 86400
WEAR = {"min_run": "2 h", "min_rest": "1 h", "time_limit": "0.5 s"}


@pytest.fixture
def true_forecast(monkeypatch):
    monkeypatch.setattr(uncertainty, "HOURLY_DEMAND_SIGMA", 0.0)
    monkeypatch.setattr(uncertainty, "DAILY_DEMAND_SIGMA", 0.0)


def served(site, start, seconds, folder, tick=300, restart_every=10**9):
    """The plant under a journal on disk, which is now and then closed and opened anew."""
    works, traces = SimulatedPlant(site, State.initial(site, start), seed=1), []
    frames, problem = [works.first_frame], works.problem(seconds)
    for began in range(0, seconds, restart_every):
        with closing(SqliteBus(folder)) as bus:
            journal = EmbeddedBackend([site], bus, lambda: works.state.time.timestamp())
            for _ in range(min(restart_every, seconds - began) // tick):
                journal.ingest([msgspec.json.encode(frame) for frame in frames])
                if job := journal.due(site.id):
                    plan = plan_with_fallback(job, None, 0.5, directly)
                    works.receive(publish(journal, job, plan, "order").setpoints)
                happened, frames = works.advance(tick)
                traces += happened
            stored = bus.newest(Topic.PLANS, site.id, 1000)
    plans = sorted((msgspec.json.decode(each, type=Plan) for each in stored), key=lambda p: p.start)
    trace = join_traces(traces)
    return trace, plans, score_run(problem, trace)


@pytest.mark.system
def test_noise_and_restarts_add_no_start_and_cut_no_run(true_forecast, monkeypatch, tmp_path):
    def run(name, every, **more):
        site = village(planning=WEAR | {"replan_every": every})
        trace, plans, verdict = served(site, evening, 12 * HOUR, tmp_path / name, **more)
        assert verdict.dispatched.violations == []
        return count_starts(site, trace)["lift"], plans, trace.schedule.switches["lift"]

    evening = START + timedelta(hours=19)
    assert plant_module.LEVEL_SIGMA_M == 0.01
    noisy, plans, switches = run("noisy", "5 min", restart_every=35 * 60)
    monkeypatch.setattr(plant_module, "LEVEL_SIGMA_M", 0.0)
    quiet, _, _ = run("quiet", "1 h")
    assert len(plans) == 144 and sum(not plan.continues for plan in plans) <= 3
    assert noisy == quiet > 0
    assert all(b.at_s - a.at_s >= 2 * HOUR - 2 for a, b in pairwise(switches[1:]) if a.running)


@pytest.mark.system
def test_a_refill_that_is_always_cheaper_tomorrow_is_still_made_each_day(true_forecast):
    falling = {"step": "1 h", "values": [2 - hour / 168 for hour in range(168)]}
    site = village(
        tariffs={"grid": {"price": "0.1 /kWh", "pattern": "falling"}},
        patterns={"falling": falling},
        planning={"replan_every": "3 h"},
    )
    loop = ClosedLoop(SimulatedPlant(site, State.initial(site, START)), None, 0.5, directly)
    for _ in range(4 * 48):
        loop.tick(1800)
    trace = join_traces(loop.traces)
    level = np.interp(np.arange(0, 4 * DAY, 900), trace.times, trace.levels["tower"])
    assert level.min() > site.reserve_level("tower")
    for first in range(12, len(level) - 108, 12):  # any 27 hours
        assert level[first : first + 108].max() > 3.75


@pytest.mark.parametrize(
    ("midnight", "hours"), [("2026-03-28T23:00", 23), ("2026-10-24T22:00", 25)]
)
@pytest.mark.system
def test_a_day_on_which_the_clocks_change(midnight, hours, true_forecast, tmp_path):
    site = village(timezone="Europe/Rome", planning={"max_starts": 2})
    start = datetime.fromisoformat(midnight).replace(tzinfo=UTC)
    trace, plans, verdict = served(site, start, (hours + 1) * HOUR, tmp_path, 1800, 5 * HOUR)
    assert [plan.start for plan in plans] == [start + timedelta(hours=n) for n in range(hours + 1)]
    assert len({plan.id for plan in plans}) == len(plans)
    assert {plan.status for plan in plans} == {"verified"} and not verdict.dispatched.violations
    # Power is cheap from local midnight to 06:00, which is an hour less or more than usual.
    cheap, first = hours - 18, plans[0].outcome
    assert np.diff(first.times_s) @ (np.array(first.prices_per_kwh["grid"]) == 0.1) == HOUR * (
        cheap + max(24 - hours, 0)
    )
    pumped = trace.totals(trace.power["lift"] > 0, HOUR * np.array([0, cheap, hours, hours + 1]))
    assert pumped[[0, 2]] == pytest.approx([cheap * HOUR, HOUR], abs=60)


@pytest.mark.system
def test_a_pump_with_no_wear_limits_does_not_chatter():
    site = village(tanks={"tower": {"area": "40 m2", "max_level": "8 m", "level": "4 m"}})
    trial = run_backtest(
        ClosedLoop(SimulatedPlant(site, State.initial(site, START), 3), None, 0.5, directly), DAY
    )
    switches = trial.trace.schedule.switches["lift"]
    assert (
        count_starts(site, trial.trace)["lift"] <= 6 and not trial.scorecard.dispatched.violations
    )
    assert min(b.at_s - a.at_s for a, b in pairwise(switches[1:])) >= 898


@pytest.mark.system
def test_new_plans_do_not_renew_a_daily_allowance():
    """The village draws 864 m³ a day, and water from the well is much the cheaper."""
    lift = {"to": "tower", "flow": "20 L/s", "power": "10 kW"}
    site = village(
        sources={"well": {}, "bulk": {"fee": "0.5 /m3"}},
        tanks={"tower": {"area": "40 m2", "max_level": "8 m", "level": "4 m"}},
        pumps={"lift": lift | {"from": "well"}, "buy": lift | {"from": "bulk"}},
        limits={"licence": {"flows": {"well": 1}, "max_daily": "500 m3"}},
    )
    plant = SimulatedPlant(site, State.initial(site, START), 0)
    trace = run_backtest(ClosedLoop(plant, None, 0.5, directly), 2 * DAY).trace
    drawn = trace.volumes(site.meter("well"), DAY * np.arange(3.0))[0]
    assert 350 < drawn.max() < 505


@pytest.mark.system
def test_the_twin_learns_a_worn_pump_from_the_readings_alone(tmp_path):
    site = village()
    true = with_model_error(site, 1, 2, tmp_path)
    plant = SimulatedPlant(site, State.initial(true, START), 2, true_site=true)
    trial = run_backtest(ClosedLoop(plant, None, 0.3, directly), 9 * HOUR)
    flow = next(each for each in trial.differences if each.quantity == "pump_flow")
    assert flow.true < -0.08 and flow.learnt == pytest.approx(flow.true, abs=0.02)
    (scored,) = trial.predictions
    assert scored.time >= START + timedelta(hours=6) and scored.verdict == "good"
    assert 0 < scored.errors_m["tower"] < 0.5
