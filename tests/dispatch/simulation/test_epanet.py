import numpy as np
import psutil
import pytest

from dispatch.calibration import Calibration, PumpCorrection
from dispatch.errors import InputError
from dispatch.evaluation.bill import bill
from dispatch.forecast import Forecast
from dispatch.inp.toolkit import Project
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch
from dispatch.series import Steps
from dispatch.simulation.epanet.replay import Replayer, replay
from dispatch.simulation.epanet.water_age import water_age
from dispatch.site.calibrated import calibrated
from dispatch.site.load import load_site
from dispatch.state import Change, State
from dispatch.trace import Meter
from tests.dispatch.riverside import MONDAY, TEXT, edited, energy_cost, run_plain, state_of

TIMERS = "[CONTROLS]\nLINK P6 CLOSED AT TIME 2\nLINK P6 OPEN AT CLOCKTIME 8 PM"


def own_run(site, state=None, seconds=86400, forecast=None):
    problem = Problem(site, state or state_of(site), forecast or Forecast(), seconds)
    return problem, replay(problem, Schedule())


def test_own_controls_cost_what_they_do_in_plain_epanet(tmp_path):
    problem, trace = own_run(edited(tmp_path))
    times, heads, flows, kw = run_plain(problem.site.network)
    assert bill(problem, trace).total == pytest.approx(energy_cost(times, kw), rel=1e-3)
    assert trace.levels["Hill"][-1] == pytest.approx(heads["Hill"][-1], abs=0.005)
    left = np.maximum(-flows["P11"][:-1], 0) @ np.diff(times) / 1e3
    assert trace.volumes(Meter("tank", "Hill"), trace.times[[0, -1]]) == pytest.approx(left, 5e-3)


def test_own_controls_recorded_as_a_schedule_repeat_their_run(tmp_path):
    problem, baseline = own_run(edited(tmp_path, extra=TIMERS))
    assert [(s.at_s, s.running) for s in baseline.schedule.switches["P6"]] == [
        (0, 1),
        (7200, 0),
        (72000, 1),
    ]
    again = replay(problem, baseline.schedule)
    assert again.levels["Town"][-1] == pytest.approx(baseline.levels["Town"][-1], abs=0.005)


def test_a_day_run_in_pieces_ends_like_a_day_run_whole(tmp_path):
    site = edited(tmp_path, extra=TIMERS)
    state = state_of(site)
    for _ in range(20):
        problem, trace = own_run(site, state, 4320)
        now = problem.time_at(4320)
        history = {n: [Change(now, s[-1].running)] for n, s in trace.schedule.switches.items()}
        state = State(now, {name: level[-1] for name, level in trace.levels.items()}, history)
    whole = own_run(site)[1]
    assert state.levels == pytest.approx({n: v[-1] for n, v in whole.levels.items()}, abs=0.02)


@pytest.mark.parametrize("level", [5.0, 4.9999, 5.2])
def test_a_tank_that_starts_full_takes_no_water(level, tmp_path):
    site = edited(tmp_path)
    problem = Problem(site, state_of(site, Hill=level), Forecast(), 300)
    trace = replay(problem, Schedule({"Booster": [Switch(0, 1)]}))
    drawn_on_the_hill = 0.45 * 0.013
    assert trace.flows[Meter("link", "Booster")][0] == pytest.approx(drawn_on_the_hill, rel=1e-3)


def test_timers_repeat_on_later_days(tmp_path):
    site = edited(tmp_path, extra=TIMERS)
    trace = own_run(site, state_of(site, 4 * 24 + 12))[1]
    told = [(switch.at_s / 3600, switch.running) for switch in trace.schedule.switches["P6"]]
    assert told == [(0, 0), (8, 1), (14, 0)]


def test_the_same_network_in_gpm_costs_the_same(tmp_path):
    site = edited(tmp_path)
    with Project(site.network) as project:
        project.setflowunits(1)
        project.saveinpfile(str(tmp_path / "us.inp"))
    metric, us = own_run(site), own_run(load_site(tmp_path / "us.inp"))
    assert "GPM" in (tmp_path / "us.inp").read_text()
    assert bill(*us).total == pytest.approx(bill(*metric).total, rel=2e-3)
    assert us[1].levels["Town"][-1] == pytest.approx(metric[1].levels["Town"][-1], abs=0.01)


@pytest.mark.parametrize("curve", ["", " Cone"])
def test_stretched_tanks_change_nothing_within_their_limits(curve, tmp_path):
    cone = "[CURVES]\nCone 0 0\nCone 2 150\nCone 5 750"
    problem, baseline = own_run(edited(tmp_path, (r"^(Hill .*)", rf"\1{curve}"), extra=cone))
    stretched = Replayer(problem, problem.site.switched)
    stretched.stretch(["Hill"])
    levels = stretched.run(baseline.schedule).results.levels[-1]
    assert levels == pytest.approx(
        [baseline.levels[name][-1] for name in baseline.levels], abs=0.005
    )


def test_a_demand_factor_scales_what_is_drawn(tmp_path):
    site = edited(tmp_path)

    def drawn(factor):
        trace = own_run(site, forecast=Forecast(demand_factor=Steps.constant(factor)))[1]
        given = sum(trace.flows[Meter("source", n)] @ np.diff(trace.times) for n in site.sources)
        kept = (np.diff(t.volume_at(trace.levels[n][[0, -1]])) for n, t in site.tanks.items())
        return given - sum(kept)[0]

    assert drawn(1.2) == pytest.approx(1.2 * drawn(1.0), rel=1e-3)


def test_a_district_draws_what_its_forecast_says(tmp_path):
    site = edited(tmp_path)
    state = state_of(site, 2 * 24 + 5.5)
    rising = Steps(state.time.timestamp() + np.array([0, 5400]), np.array([0.010, 0.030]))
    trace = own_run(site, state, 4 * 3600, Forecast(demands={"Hill": rising}))[1]
    pumped = trace.flows[Meter("link", "Booster")] @ np.diff(trace.times)
    kept = np.diff(site.tanks["Hill"].volume_at(trace.levels["Hill"][[0, -1]]))[0]
    assert pumped - kept == pytest.approx(0.010 * 5400 + 0.030 * 9000, rel=1e-3)


def test_a_worn_pump_gives_less_water_at_less_efficiency(tmp_path):
    site = edited(tmp_path)
    wear = Calibration({"Booster": PumpCorrection(flow=0.8, efficiency=0.8)})
    new, worn = own_run(site)[1], own_run(calibrated(site, wear))[1]
    flow = Meter("link", "Booster")
    assert 0.8 < worn.flows[flow][0] / new.flows[flow][0] < 0.9
    # At t = 0 the tanks fix the lift, and a smaller flow meets less friction.
    lift = [
        0.75 * s * t.power["Booster"][0] / (9810 * t.flows[flow][0])
        for s, t in ((1, new), (0.8, worn))
    ]
    assert lift[0] == pytest.approx(47 * (4 - (new.flows[flow][0] / 0.030) ** 2) / 3, rel=2e-3)
    assert (98 + 2.6) - (58 + 3.2) < lift[1] < lift[0]
    on_curve = 47 * (4 - (worn.flows[flow][0] / 0.024) ** 2) / 3
    assert lift[1] == pytest.approx(on_curve, rel=2e-3)


def test_water_age_in_a_mixed_tank_is_its_volume_over_its_flow(tmp_path):
    (tmp_path / "tank.inp").write_text(
        "[JUNCTIONS]\nIn 0 0\nOn 0 0\nOut 0 10\n[RESERVOIRS]\nSpring 50\n"
        "[TANKS]\nTank 20 5 0 9 20 0\n"
        "[PIPES]\nA Spring In 1 200 120\nB On Tank 1 200 120\nC Tank Out 1 200 120\n"
        "[VALVES]\nSteady In On 200 FCV 10 0\n[OPTIONS]\nUnits LPS\n"
    )
    site = load_site(tmp_path / "tank.inp")
    problem = Problem(site, State.initial(site, MONDAY), Forecast(), 86400)
    hours = np.pi * 10**2 * 5 / 0.010 / 3600
    assert water_age(problem, Schedule()) == {"Tank": pytest.approx(hours, rel=0.02)}


def test_many_replays_do_not_grow_the_process(tmp_path):
    problem, baseline = own_run(edited(tmp_path))
    replayer = Replayer(problem, problem.site.switched)
    before = psutil.Process().memory_info().rss
    for _ in range(100):
        replayer.run(baseline.schedule)
    assert psutil.Process().memory_info().rss < before + 3e6


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("P2   Bridge    Market", "P2   Bridge    Markt", "undefined node Markt"),
        ("Bridge    18", "Bridge    1x8", "illegal numeric value 1x8"),
        ("HEAD WellCurve", "HEAD Nothing", "undefined curve Nothing"),
    ],
)
def test_an_epanet_error_comes_with_its_line_and_text(old, new, said, tmp_path):
    text = TEXT.replace(old, new)
    (tmp_path / "bad.inp").write_text(text)
    with pytest.raises(InputError, match=said) as error:
        load_site(tmp_path / "bad.inp")
    assert error.value.line == text[: text.index(new)].count("\n") + 1


def test_a_node_that_nothing_joins_is_named(tmp_path):
    with pytest.raises(InputError, match="Island"):
        edited(tmp_path, (r"^Rise .*", "Rise 32 0\nIsland 5 1"))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(encoding, tmp_path):
    folder = tmp_path / "São João"
    folder.mkdir()
    text = TEXT.replace("Hill", "Côte").replace("[PUMPS]", "[pumps]").replace("\n", "\r\n")
    (folder / "rede.INP").write_bytes(text.encode(encoding))
    problem, trace = own_run(load_site(folder / "rede.INP"))
    assert list(trace.levels) == ["Town", "Côte"]
    assert bill(problem, trace).total == pytest.approx(bill(*own_run(edited(tmp_path))).total)
