"""A storm on the demo site: given to one plan, and met in closed loop."""

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.site.load import load_site
from dispatch.site.schema import Site
from dispatch.state import State
from services.cli.sites import EXAMPLES
from services.simulator.backtest import ClosedLoop, read_scenarios, run_backtest
from services.simulator.plant import SimulatedPlant
from services.usecases.raw_water import parse_pairs, read_raw_water
from tests.dispatch.model.cases import HOUR, MIDNIGHT
from tests.dispatch.model.test_raw_water import works

HILLSIDE = load_site(EXAMPLES / "hillside.yaml")


def given(*pairs):
    return read_raw_water(HILLSIDE, parse_pairs(pairs), MIDNIGHT)


def test_a_value_is_the_state_and_a_table_is_a_forecast(tmp_path):
    assert given("turbidity=250").now == {"turbidity": 250}
    file = tmp_path / "storm.csv"
    file.write_text(
        "time,turbidity (NTU)\n2026-01-05 00:00,8\n2026-01-05 06:00,400\n2026-01-05 12:00,20\n"
    )
    found = given(f"turbidity={file}")
    times = MIDNIGHT.timestamp() + HOUR * np.array([5, 6, 23])
    assert (found.forecast["turbidity"].at(times).tolist(), found.files) == ([8, 400, 20], [file])
    assert "at 400 NTU, plant riverworks can treat 130 L/s instead of 260 L/s." in found.notes[-1]

    file.write_text("time,turbidity\n2026-01-05 06:00,400\n2026-01-05 12:00,20\n")
    with pytest.raises(InputError, match="for the plan's start"):
        given(f"turbidity={file}")


@pytest.mark.parametrize("pair", ["turbidity", "colour=5", "turbidity=nan", "turbidity=-1"])
def test_a_bad_reading_is_refused(pair):
    with pytest.raises(InputError, match="--raw-water"):
        given(pair)


@pytest.mark.system
def test_a_storm_is_noticed_and_production_moves_to_the_other_plant_and_back():
    site = Site.model_validate({"id": "case", **works(level=1, planning={"horizon": "4 h"})})
    loop = ClosedLoop(
        SimulatedPlant(site, State.initial(site, MIDNIGHT)), None, 60, lambda task, _: task()
    )
    result = run_backtest(loop, 18 * HOUR, read_scenarios(site, ["storm"]))
    [storm] = result.incidents
    assert (storm.noticed - storm.start).total_seconds() <= 1800
    before, during, after = result.trace.volumes(
        site.meter("wellworks"), HOUR * np.array([0, 6, 8, 12, 16, 18.0])
    )[0, ::2]
    assert (before, after) == pytest.approx((0, 0), abs=1)
    assert during > 250
    assert not result.scorecard.dispatched.violations
