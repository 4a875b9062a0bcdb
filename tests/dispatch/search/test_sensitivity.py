"""Derivatives from steady solves, against finite differences of whole replays."""

import numpy as np
import pytest
from msgspec.structs import replace

from dispatch.forecast import Forecast
from dispatch.planner import pose
from dispatch.schedule import Schedule
from dispatch.search.scoring import Scorer
from dispatch.search.sensitivity import Sensitivity, place_knots
from dispatch.search.survey import survey
from dispatch.series import Steps
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.steady import SlopeCache, Steady
from tests.dispatch.riverside import edited, state_of

PRICE, DELAY_S = 0.1 / 3.6e6, 120
SECOND_TANK = [
    (r"^(Hill .*)", r"\1\nTower 58 3.2 0.5 6 10 0"),
    (r"^(P11 .*)", r"\1\nP12 Mill Tower 500 200 120"),
]


@pytest.mark.parametrize(
    "changes", [[], SECOND_TANK], ids=["as it is", "tanks that float together"]
)
def test_end_volumes_and_cost_move_as_predicted(changes, tmp_path):
    site = edited(tmp_path, *changes, yaml="sources: {River: {fee: 0.05 /m3}}")
    problem, baseline = run_baseline(pose(site, state_of(site), Forecast(Steps.constant(PRICE))))
    steady = Steady(problem)
    found = survey(steady, baseline)
    scorer = Scorer(problem, found)
    trial = scorer.trial(baseline.schedule)
    knots = place_knots(scorer, trial, np.random.default_rng(0))
    linear = Sensitivity(scorer, SlopeCache(steady, found.reaches), trial, knots, [])
    *_, (_, at_end) = linear.propagate()
    assert len(linear.switches) > 4
    for column, k in enumerate(linear.switches):
        name = site.switched[knots[k].asset]
        switches = list(baseline.schedule.switches[name])
        switches[knots[k].place] = replace(switches[knots[k].place], at_s=knots[k].at_s + DELAY_S)
        moved = scorer.trial(Schedule(baseline.schedule.switches | {name: switches}))
        gained = (moved.run.results.levels[-1] - trial.run.results.levels[-1]) * scorer.bands.areas
        predicted = DELAY_S * at_end[: len(site.tanks), column]
        assert predicted == pytest.approx(gained, abs=0.1 * np.abs(gained).max())
        higher = DELAY_S * (linear.cost[column] + PRICE * linear.power[column].sum())
        assert higher == pytest.approx(moved.cost - trial.cost, rel=0.15, abs=0.01)
