"""The plant as another system than its site describes."""

from importlib.resources import files

import numpy as np
import pytest

from dispatch.calibration import Calibration, PumpCorrection
from dispatch.errors import InputError
from dispatch.inp.toolkit import EN, Project
from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate
from dispatch.site.load import load_site
from dispatch.state import State
from services.simulator.differences import differences
from services.simulator.plant import SimulatedPlant
from services.simulator.scoring import join_traces, score_run
from services.simulator.true_site import with_model_error, with_plant_file
from tests.services.village import START, TEXT, village

HOUR = 3600
RIVERSIDE = files("services") / "examples" / "riverside.inp"


def edited(folder, name, text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (file := folder / name).write_text(text)
    return file


def by_name(found, side="true"):
    return {(each.quantity, each.asset): getattr(each, side) for each in found}


def test_the_readings_follow_a_plant_file_and_the_prices_follow_the_site(tmp_path):
    changes = ("20 L/s", "15 L/s"), ("100 m2", "50 m2"), ("0.3 /kWh", "9 /kWh")
    site = village()
    true = with_plant_file(site, edited(tmp_path, "true.yaml", TEXT, *changes))
    plant = SimulatedPlant(site, State(START, {"tower": 2.0}), true_site=true)
    used = HOUR * plant.problem(HOUR).forecast.demands["homes"].at(START.timestamp())
    _, frames = plant.advance(HOUR)
    assert frames[-1].readings["lift.flow"] == pytest.approx(15, abs=0.3)
    assert plant.state.levels["tower"] == pytest.approx(2 + (54 - used) / 50)
    assert true.tariffs == site.tariffs
    found = differences(site, true, Calibration(pumps={"lift": PumpCorrection(flow=0.8)}))
    assert by_name(found) == {
        ("pump_flow", "lift"): -0.25,
        ("pump_efficiency", "lift"): -0.25,
        ("tank_volume", "tower"): -0.5,
    }
    assert list(by_name(found, "learnt").values()) == [-0.2, 0, 0]


def test_the_differences_of_a_network_are_those_that_were_written_into_it(tmp_path):
    changes = [
        ("RiverCurve    80", "RiverCurve    72"),
        ("School    62    6", "School    62    19"),
        ("5    13 ", "5    26 "),
        ("Global Price       0.15", "Global Price       7"),
    ]
    site = load_site(RIVERSIDE)
    true = with_plant_file(site, edited(tmp_path, "true.inp", RIVERSIDE.read_text(), *changes))
    assert true.tariffs == site.tariffs
    assert by_name(differences(site, true, Calibration())) == pytest.approx(
        {("pump_flow", "RiverPump"): -0.1, ("demand", "Hill"): 1, ("tank_volume", "Hill"): 3},
        abs=1e-3,
    )


@pytest.mark.parametrize(
    ("name", "change", "why"),
    [
        ("true.inp", ("Booster ", "Lift "), "no pump 'Booster'; the site has no pump 'Lift'"),
        ("true.inp", ("12 am", "6 am"), "begin at 06:00, not 00:00"),
        ("true.inp", ("[CONTROLS]", "[CONTROLS]\nLINK P3 CLOSED AT TIME 2"), "switches link 'P3'"),
        ("true.yaml", ("homes", "houses"), "it has no zone 'homes'"),
        ("true.yaml", ("from: well", "count: 2\n    from: well"), r"2 pump\(s\), not 1"),
    ],
)
def test_a_plant_with_other_assets_is_refused(name, change, why, tmp_path):
    is_network = name.endswith(".inp")
    site, text = (load_site(RIVERSIDE), RIVERSIDE.read_text()) if is_network else (village(), TEXT)
    with pytest.raises(InputError, match=f"{name}: --plant .*{why}"):
        with_plant_file(site, edited(tmp_path, name, text, change))


def test_a_plant_of_the_other_kind_is_refused():
    with pytest.raises(InputError, match="of the same kind"):
        with_plant_file(village(), RIVERSIDE)


def test_model_errors_keep_their_ranges_and_no_calibration_describes_them(tmp_path):
    site = load_site(RIVERSIDE)
    true = with_model_error(site, 1, 4, tmp_path)
    found, errors = differences(site, true, true.calibration), true.calibration
    for name, pump in errors.pumps.items():
        assert 0.8 <= pump.flow < 1 and 0.9 <= pump.efficiency < 1
        assert by_name(found)["pump_flow", name] == pytest.approx(pump.flow - 1, abs=1e-3)
    for name, demand in errors.demands.items():
        assert by_name(found)["demand_delay_s", name] == pytest.approx(demand.delay_s, abs=30)
    assert {each.quantity for each in found if each.true != each.learnt} == {"pipe_capacity"}
    with Project(site.network) as stated, Project(true.network) as aged:
        pipes = [link for link in stated.links.values() if not stated.is_pump(link)]
        old, new = (
            np.array([p.getlinkvalue(n, EN.EN_ROUGHNESS) for n in pipes]) for p in (stated, aged)
        )
    assert len(set(new / old)) == len(pipes) and abs(new / old - 1).max() <= 0.1
    assert with_model_error(site, 0, 4, tmp_path) is site


def test_a_steady_demand_gets_a_daily_shape(tmp_path):
    true = with_model_error(village(), 1, 0, tmp_path)
    values = true.patterns[true.zones["homes"].pattern].values
    assert len(set(values)) == 24 and 0.9 <= min(values) < max(values) <= 1.1


def test_tick_by_tick_the_true_system_is_the_one_that_local_control_is_scored_on(tmp_path):
    """With demand steps of two hours, of which a tick sees only a part."""
    change = ("Pattern Timestep    1:00", "Pattern Timestep    2:00")
    site = load_site(edited(tmp_path, "slow.inp", RIVERSIDE.read_text(), change))
    (folder := tmp_path / "true").mkdir()
    true = with_model_error(site, 1, 1, folder)
    plant = SimulatedPlant(site, State.initial(true, START), 1, true_site=true)
    whole = simulate(plant.problem(6 * HOUR), Schedule())
    ticks = [plant.advance(1800) for _ in range(12)]
    trace = join_traces([each for traces, _ in ticks for each in traces])
    assert trace.pressures.shape[1] == whole.pressures.shape[1]
    for name, level in whole.levels.items():
        assert trace.levels[name][-1] == pytest.approx(level[-1], abs=0.002)
        read = [frames[-1].readings[f"{name}.level"] for _, frames in ticks]
        off = read - np.interp(1800 * np.arange(1, 13), trace.times, trace.levels[name])
        assert off.mean() == pytest.approx(true.calibration.offsets[name], abs=0.01)


def test_a_source_that_the_site_uses_may_be_used_although_the_plant_never_needs_it(tmp_path):
    text = RIVERSIDE.read_text()
    site, true = (
        load_site(edited(tmp_path, f"{level}.inp", text, ("BELOW 3.0", f"BELOW {level}")))
        for level in (3.9, 0.6)
    )
    problem = SimulatedPlant(true, State.initial(true, START)).problem(HOUR)
    trace = simulate(problem, Schedule({"WellPump": [Switch(0, 1)]}))
    alone, given = (score_run(problem, trace, None, s).dispatched.violations for s in (None, site))
    assert ([each.limit for each in alone], given) == (["emergency_supply"], [])
