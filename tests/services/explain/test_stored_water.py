import pytest

from services.explain.stored_water import Comparison, RunCost, left_more_m3
from services.reports.plan import PlanReport
from tests.services.explain.plans import by_hand
from tests.services.village import village


@pytest.mark.parametrize(
    ("ours", "theirs", "saving"),
    [
        ((60, -20), (100, 0), 0.2),  # a drained tank is no saving
        ((110, 30), (120, 20), 0.2),
        ((150, 60), (100, 20), None),
        ((100, 20), (100, 60), None),
        ((60, -30), (100, 30), None),  # neither correction alone is too large
        ((0, 0), (0, 0), None),
    ],
)
def test_both_sides_are_corrected_unless_that_would_decide(ours, theirs, saving):
    assert Comparison(RunCost(*ours), RunCost(*theirs)).saving == pytest.approx(saving)


def test_water_in_a_reservoir_is_not_counted_as_stored():
    site = village()
    plan = by_hand(site, lift=[(0, 6), (18, 24)])
    more = 100 * (4 - plan.baseline.levels_m["tower"][-1])
    assert left_more_m3(site, plan.outcome, plan.baseline) == pytest.approx(more, abs=0.1)
    assert f"{abs(more):.0f} m³" in PlanReport(site, plan).storage_note
    lake = village(drought={"reservoirs": {"tower": {"inflow": "0 L/s"}}})
    assert PlanReport(lake, plan).storage_note == ""
