"""What the live loop adds to a problem, on a tower that loses half a metre an hour."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from dispatch.calibration import Calibration, PumpCorrection
from dispatch.forecast import Forecast
from dispatch.planner import pose
from dispatch.series import Steps
from dispatch.site.calibrated import calibrated
from dispatch.site.load import load_site
from tests.dispatch.model.cases import HOUR, MIDNIGHT, lift, planned, posed, solved

CHEAP_LATE = (3, 3, 1, 1)


def levels(problem):
    return solved(problem).volumes["tower"] / 100


def test_an_uncertain_tank_is_kept_higher():
    assert levels(posed(lift(level=2), CHEAP_LATE)).min() == pytest.approx(1.0)
    unsure = posed(lift(level=2), CHEAP_LATE, margins={"tower": 1.5})
    assert levels(unsure).min() == pytest.approx(1.5)
    assert planned(unsure).status == "verified"


def test_a_refill_is_made_by_its_time_though_later_is_cheaper():
    due = posed(lift(), CHEAP_LATE, refill_by=MIDNIGHT + timedelta(hours=2))
    assert levels(posed(lift(), CHEAP_LATE))[2] == pytest.approx(4.0)
    assert levels(due)[2] == pytest.approx(5.0)


def test_a_worn_pump_runs_longer():
    usual = posed(lift())
    site = calibrated(usual.site, Calibration({"lift": PumpCorrection(flow=0.8, efficiency=0.8)}))
    worn = pose(site, usual.state, usual.forecast)
    assert planned(worn).outcome.energy_kwh == pytest.approx(
        planned(usual).outcome.energy_kwh / 0.8
    )


def test_a_price_that_changes_on_the_half_hour_is_met_there():
    usual = posed(lift())
    prices = Steps(
        MIDNIGHT.timestamp() + HOUR * np.array([0, 0.5, 2.5]), np.array([3, 1, 3]) / 3.6e6
    )
    made = planned(pose(usual.site, usual.state, Forecast(prices)))
    assert made.cost == pytest.approx(20)


@pytest.mark.parametrize(("learnt", "planned"), [(0.9, 0.09), (1.01, 0.1), (1.2, 0.12)])
def test_a_meter_s_error_does_not_put_a_pump_over_the_limit_of_its_well(learnt, planned):
    site = load_site(Path(__file__).parents[3] / "services/examples/hillside.yaml")
    model = calibrated(site, Calibration({"boreholes": PumpCorrection(flow=learnt)}))
    assert site.sources["wells"].max_flow == pytest.approx(0.1)
    assert model.pumps["boreholes"].modes[0].flow == pytest.approx(planned)
