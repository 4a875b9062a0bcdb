"""Today's cost and the trend, against sums worked by hand."""

import numpy as np
import pytest
from msgspec.json import decode, encode
from msgspec.structs import replace

from dispatch.calibration import Calibration, PumpCorrection
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.simulation import simulate
from dispatch.state import Change, State
from services.dispatcher.commands import Price
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.tasks import WorkerError
from services.explain.baseline import new_ledger
from services.explain.savings import cost_today
from services.explain.trend import trend
from services.simulator.scoring import score_run
from telemetry.history.trend import unpacked, with_rows
from telemetry.twin import Twin, fold
from tests.services.explain.plans import told
from tests.services.village import at, frame, village


def here(task, _):
    return task()


def lived(site, hours, twin=None, without=(), since=0, power=12):
    """The pump runs from 00:00 to 06:00 and from 18:00 to 24:00, and draws `power` kW."""
    for seconds in range(round(3600 * since), round(3600 * hours) + 1, 300):
        hour = seconds / 3600 % 24
        on, level = not 6 <= hour < 18, np.interp(hour, [0, 6, 18, 24], [4, 6.16, 1.84, 4])
        readings = {"lift.status": on, "lift.power": power * on, "well.flow": 20 * on}
        readings = {tag: float(x) for tag, x in (readings | {"tower.level": level}).items()}
        kept = {tag: value for tag, value in readings.items() if tag not in without}
        twin = fold(site, twin, frame(seconds, kept))[0]
    return decode(encode(twin), type=Twin)  # as after a restart


def reckon(site, twin, memory=None):
    memory = memory or ControllerState()
    ledger = new_ledger(site, twin, memory, None, here)
    memory = decode(encode(replace(memory, ledger=ledger)), type=ControllerState)
    return cost_today(site, twin, memory.ledger, twin.time), memory


def test_the_baseline_is_local_control_run_corrected_for_stored_water():
    site = village()
    day, _ = reckon(site, lived(site, 8))
    assert (day.since, day.until, day.complete) == (at(0), at(8 * 3600), True)
    assert (day.energy_kwh, day.cost) == pytest.approx((72, 72 * 0.1 + 432 * 0.1))
    # The level rule has started the pump for us at midnight, as we had, and stops it at 5 m.
    ran = 1 / 0.36
    billed, stored = ran * (1 + 7.2), 72 * (6 - ran)
    assert day.stored_m3 == pytest.approx(stored, abs=1)
    assert day.baseline_cost - day.stored_worth == pytest.approx(billed, rel=0.01)
    assert 0.11 < day.stored_worth / stored < 0.1 + 3 / 72
    assert day.saving is None and "too large" in day.note


def test_the_saving_is_that_of_the_demos_verdict():
    site = village()
    day, _ = reckon(site, lived(site, 20, power=10))
    state = replace(State.initial(site, at(0)), history={"lift": [Change(at(0), 1)]})
    problem = Problem(site, state, Forecast(), 20 * 3600)
    verdict = score_run(problem, simulate(problem, Schedule({"lift": told((0, 6), (18, 24))})))
    assert verdict.dispatched.stored_m3 == pytest.approx(-144, abs=1)
    assert day.saving == pytest.approx(verdict.saving, abs=0.001)
    assert abs(1 - day.cost / day.baseline_cost - day.saving) > 0.005
    assert f"a share of the {int(verdict.baseline.cost)}." in day.note


def test_sent_prices_count_for_both_sides_and_show_in_the_trend():
    site, expensive = village(), ControllerState(prices=[Price(at(3600), at(7200), 1.1)])
    twin = lived(site, 8)
    (plain, memory), (priced, repriced) = reckon(site, twin), reckon(site, twin, expensive)
    assert priced.cost - plain.cost == pytest.approx(12)
    billed = [each.baseline_cost - each.stored_worth for each in (plain, priced)]
    assert billed[1] - billed[0] == pytest.approx(10, abs=0.01)
    prices = trend(site, twin, repriced.ledger, twin.time).prices_per_kwh["grid"]
    assert prices[3:9] == [0.1, 1.1, 1.1, 1.1, 1.1, 0.1]
    assert new_ledger(site, twin, memory, None, None) is None
    assert new_ledger(site, twin, replace(memory, prices=expensive.prices), None, here)


def test_without_meters_power_is_modelled_and_water_is_left_out_of_both_sides():
    site = village()
    day, _ = reckon(site, lived(site, 8, without=["lift.power", "well.flow"]))
    assert (day.cost, day.baseline_cost - day.stored_worth) == pytest.approx((6, 1 / 0.36), 0.01)
    assert not day.complete and "modelled" in day.note and "well is not metered" in day.note


@pytest.mark.parametrize("without", [["well.flow"], ["well.flow", "lift.power"]])
def test_a_calibrated_site_counts_as_one_whose_file_is_right(without):
    lift = {"from": "well", "to": "tower", "flow": "25 L/s", "power": "10 kW"}
    rule = {"tank": "tower", "on_below": "3 m", "off_above": "5 m"}
    right, stated = village(), village(pumps={"lift": lift | {"rule": rule}})
    worn = Calibration({"lift": PumpCorrection(flow=0.8, efficiency=0.8)})
    if "lift.power" in without:  # its file is wrong about the power too
        stated = village(pumps={"lift": lift | {"rule": rule, "power": "8 kW"}})
        worn = Calibration({"lift": PumpCorrection(flow=0.8, efficiency=0.64)})
    true, _ = reckon(right, lived(right, 20, without=without, power=10))
    twin = lived(stated, 20, without=without, power=10)
    day, _ = reckon(stated, twin, ControllerState(calibration=worn))
    assert (day.energy_kwh, day.cost) == pytest.approx((true.energy_kwh, true.cost))
    assert day.baseline_cost == pytest.approx(true.baseline_cost, rel=0.01)
    assert reckon(stated, twin)[0].baseline_cost != pytest.approx(true.baseline_cost, rel=0.05)


def test_power_changes_evenly_between_scans_but_in_one_step_at_a_switch():
    site, twin = village(), None
    for seconds, kw in {0: 12, 300: 6, 600: 18, 900: 0, 1200: 0, 1500: 0}.items():
        readings = {"lift.status": float(kw > 0), "lift.power": kw, "tower.level": 4}
        twin = fold(site, twin, frame(seconds, readings))[0]
    assert cost_today(site, twin, None, twin.time).energy_kwh == pytest.approx((9 + 12 + 18) / 12)


def test_at_local_midnight_the_count_begins_anew_and_local_control_go_on():
    site = village(timezone="America/Sao_Paulo")  # its day turns at 03:00 UTC
    twin = lived(site, 2.5)
    _, evening = reckon(site, twin)
    twin = lived(site, 5, twin, since=2.5 + 1 / 12)
    day, night = reckon(site, twin, evening)
    assert (day.since, day.energy_kwh, day.complete) == (at(3 * 3600), pytest.approx(24), True)
    # They stopped at 5 m after 2 h 47 min, while we went on to 5.08 m.
    assert night.ledger.baseline.opening.levels["tower"] == pytest.approx(4.92, abs=0.01)
    prices = trend(site, twin, night.ledger, twin.time).prices_per_kwh["grid"]
    assert prices == [0.3] * 12 + [0.1] * 9


def test_a_long_silence_leaves_a_gap_and_a_partial_day():
    site = village()
    twin = lived(site, 5, lived(site, 1), since=4)
    day, _ = reckon(site, twin)
    assert (day.since, day.energy_kwh, day.complete) == (at(4 * 3600), pytest.approx(12), False)
    assert day.note.startswith("It counts only from 04:00.")
    past = trend(site, twin, None, twin.time)
    assert past.times == [at(900 * n) for n in range(21)]
    assert past.levels_m["tower"][4:6] == [4.36, None] and past.levels_m["tower"][16] == 5.44
    assert past.running["lift"] == [1] * 5 + [None] * 11 + [1] * 5


def test_a_failed_replay_is_said_and_not_tried_again_at_once():
    def broken(*_):
        raise WorkerError("the solver died")

    site = village()
    twin = lived(site, 1)
    ledger = new_ledger(site, twin, ControllerState(), None, broken)
    day = cost_today(site, twin, ledger, twin.time)
    assert day.baseline_cost is None and "the solver died" in day.note
    assert new_ledger(site, twin, ControllerState(ledger=ledger), None, broken) is None


def test_the_trend_is_the_last_day_and_the_state_stops_growing():
    site = village()
    twin = lived(site, 30)
    past = trend(site, twin, None, twin.time)
    assert (past.times[0], past.times[-1], len(past.times)) == (at(6 * 3600), at(30 * 3600), 97)
    assert past.levels_m["tower"][::48] == [6.16, 1.84, 6.16]
    assert past.running["lift"] == [0] * 48 + [1] * 48 + [0]
    assert past.power_kw["grid"] == [0] * 48 + [12] * 48 + [0]
    assert len(encode(twin.trend)) < 500


def test_a_level_whose_sensor_is_lost_shows_as_estimated():
    site = village()
    twin = lived(site, 3, lived(site, 1), without=["tower.level"], since=1 + 1 / 12)
    past = trend(site, twin, None, twin.time)
    assert past.estimated["tower"] == [False] * 7 + [True] * 6
    assert past.levels_m["tower"][-2] == pytest.approx(4.99, abs=0.05)


def test_a_site_file_with_another_tank_does_not_misread_the_old_diary():
    twin, tank = lived(village(), 2), {"area": "100 m2", "max_level": "8 m", "level": "4 m"}
    pipes = {"main": {"from": "tower", "to": "homes"}, "feed": {"from": "tower", "to": "new"}}
    site = village(tanks={"new": tank, "tower": tank}, pipes=pipes)
    assert trend(site, twin, None, twin.time).levels_m == {"new": [None], "tower": [4.72]}
    assert cost_today(site, twin, None, twin.time).cost is None


def test_packed_rows_come_back_as_they_were():
    random, packed = np.random.default_rng(0), b""
    table = random.integers(-(2**31) + 1, 2**31, (30, 5)).astype(float)
    table[random.random(table.shape) < 0.2] = np.nan
    for row in table:
        packed = with_rows(packed, [[None if np.isnan(x) else x for x in row]], 20)
    np.testing.assert_array_equal(unpacked(packed, 5), table[-20:])
