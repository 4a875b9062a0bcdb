"""What is legal in an .inp file but seldom seen. Plain EPANET says what each means."""

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.planner import plan, pose
from dispatch.schedule import Schedule, Switch
from dispatch.simulation.epanet.export import write_inp
from dispatch.simulation.epanet.replay import replay
from dispatch.trace import Meter
from tests.dispatch.riverside import edited, energy_cost, run_plain, state_of

NO_P6 = (r"^P6 .*", "")
FCV = "[VALVES]\nV Market Station 200 FCV 3 0\n"
GPV = """[VALVES]
V Market Station 200 GPV Loss 0
[CURVES]
Loss 0 0
Loss 50 2
[CONTROLS]
LINK V CLOSED AT TIME 2
LINK V OPEN AT TIME 20
"""


def own_run(site, hours=0):
    return replay(pose(site, state_of(site, hours), Forecast()), Schedule())


def exported(site, folder, hours=0):
    """A plan, and the times and flows of its .inp file, whose tanks must end as planned."""
    state = state_of(site, hours)
    made = plan(site, state, time_limit=0.15)
    write_inp(site, state, made, folder / "plan.inp")
    times, heads, flows, _ = run_plain(folder / "plan.inp")
    for name, levels in made.outcome.levels_m.items():
        assert heads[name][-1] == pytest.approx(levels[-1], abs=0.005)
    return made, times, flows


def test_disabled_controls_and_rules_do_nothing(tmp_path):
    disabled = (
        "[CONTROLS]\nLINK P2 CLOSED AT TIME 0 DISABLED\nLINK Booster 1.2 AT TIME 3 DISABLED\n"
        "LINK V 0.1 AT TIME 1 DISABLED\n"
        "[RULES]\nRULE old\nIF SYSTEM TIME >= 5\nTHEN PIPE P3 STATUS IS CLOSED\nDISABLED"
    )
    site = edited(tmp_path, NO_P6, extra=FCV + disabled)
    assert not site.valves
    assert not site.pumps["Booster"].speeds
    made, times, flows = exported(site, tmp_path)
    assert np.median(flows["V"][times > 7200]) == pytest.approx(3, abs=0.01)
    times, _, _, kw = run_plain(site.network)
    assert made.baseline_cost == pytest.approx(energy_cost(times, kw), rel=1e-3)


def test_of_two_controls_that_fire_at_once_the_later_wins(tmp_path):
    timers = "[CONTROLS]\nLINK P6 OPEN AT TIME 2\nLINK P6 CLOSED AT TIME 2"
    assert own_run(edited(tmp_path, extra=timers), 3).schedule.switches["P6"][0] == Switch(0, 0)
    site = edited(tmp_path, (r"^\[CONTROLS\]", "[CONTROLS]\nLINK Booster CLOSED AT TIME 0"))
    assert run_plain(site.network)[2]["Booster"][0] > 0
    assert own_run(site).schedule.switches["Booster"][0] == Switch(0, 1)


def test_a_switched_gpv_is_a_decision(tmp_path):
    site = edited(tmp_path, NO_P6, extra=GPV)
    assert list(site.valves) == ["V"]
    assert own_run(site, 3).schedule.switches["V"][:2] == [Switch(0, 0), Switch(17 * 3600, 1)]
    exported(site, tmp_path)


def test_a_valve_set_to_nothing_is_not_wide_open(tmp_path):
    orders = "[CONTROLS]\nLINK V 0 AT TIME 1\nLINK V OPEN AT TIME 2\nLINK V CLOSED AT TIME 3"
    trace = own_run(edited(tmp_path, NO_P6, extra=FCV + orders))
    told = [Switch(0, 1, 3.0), Switch(3600, 1, 0.0), Switch(7200, 1), Switch(10800, 0)]
    assert trace.schedule.switches["V"] == told
    assert trace.flows[Meter("link", "V")][np.searchsorted(trace.times, 3600)] < 1e-5


@pytest.mark.parametrize(("hours", "throttled"), [(0, (8, 14)), (5, (3, 9)), (10, (0, 4))])
def test_an_exported_rule_counts_time_from_the_plans_start(hours, throttled, tmp_path):
    rule = (
        "[RULES]\nRULE day\nIF SYSTEM TIME >= 8\nAND SYSTEM TIME BELOW 14:00\n"
        "THEN VALVE V SETTING IS 1\nELSE VALVE V SETTING IS 3"
    )
    _, times, flows = exported(edited(tmp_path, NO_P6, extra=FCV + rule), tmp_path, hours)
    held = times[np.abs(flows["V"] - 1) < 1e-3] / 3600
    assert len(held)
    assert throttled[0] <= held.min() < held.max() <= throttled[1]


@pytest.mark.parametrize(
    "changes",
    [
        [("Booster ", '"Big one" ')],
        [("Foot", "Pattern"), ("HEAD BoosterCurve", "HEAD BoosterCurve  PATT Trade ; PATTERN x")],
    ],
)
def test_awkward_ids_are_exported(changes, tmp_path):
    exported(edited(tmp_path, *changes), tmp_path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_tank_with_no_range_gives_a_plan_that_names_it(tmp_path):
    site = edited(tmp_path, ("2.6   0.4  5", "2.6 2.6 2.6"))
    made = plan(site, state_of(site), time_limit=0.3)
    assert ("empty", "Hill") in [(each.limit, each.asset) for each in made.violations]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_volume_curve_may_be_flat_below_the_floor(tmp_path):
    curve = "[CURVES]\nCone 0 0\nCone 0.2 0\nCone 2 150\nCone 5 750"
    site = edited(tmp_path, (r"^(Hill  98.*)", r"\1 Cone"), extra=curve)
    assert plan(site, state_of(site), time_limit=0.4).status == "verified"


def test_a_tank_with_no_height_is_refused(tmp_path):
    with pytest.raises(InputError, match="tank Hill has a highest level of 0"):
        edited(tmp_path, ("2.6   0.4  5", "0 0 0"))


def test_an_empty_tank_is_excused_only_if_nothing_can_open_it(tmp_path):
    old = "[TANKS]\nOld 90 0 0 5 10 0\n[PIPES]\nToOld Market Old 10 200 120 0 Closed\n"
    site = edited(tmp_path, extra=old)
    made = plan(site, state_of(site), time_limit=0.4)
    assert made.status == "verified"
    assert made.cost < 0.9 * made.baseline_cost
    assert "Levels are not checked in Old: every link there stays closed." in made.notes
    site = edited(tmp_path, extra=old + "[CONTROLS]\nLINK ToOld OPEN AT TIME 5")
    assert plan(site, state_of(site), time_limit=0.1).status == "relaxed"
