"""Known errors are found again from the readings of plain EPANET, or of a balance by hand."""

import numpy as np
import pytest
from pytest import approx

from dispatch.calibration import Calibration, PumpCorrection
from dispatch.inp.pump_curves import PumpCurves
from dispatch.inp.toolkit import Project
from telemetry.calibration.fit import affordable_rows, fit
from telemetry.calibration.holdout import hold_out
from telemetry.calibration.identifiability import findings
from telemetry.calibration.parameters import Parameter, calibration_of
from tests.dispatch.riverside import edited
from tests.services.village import village
from tests.telemetry.calibration import histories
from tests.telemetry.calibration.histories import (
    WORN,
    riverside_history,
    samples_of,
    village_history,
)

system = pytest.mark.system


def fitted(site, samples, **options):
    estimate = fit(site, samples, only_identified=True, **options)
    return calibration_of(site, estimate.parameters, estimate.mean)


def head_error(site, folder, calibration, samples, pump):
    """At the pump's usual flow, as a share of the true network's head."""
    flows = samples.column(f"{pump}.flow")
    usual = np.median(flows[flows > 0])
    with Project(site.network) as stated, Project(folder / "true/town.inp") as true:
        found = PumpCurves.of(stated, pump).corrected(calibration.pump(pump)).head(usual)
        return abs(found / PumpCurves.of(true, pump).head(usual) - 1)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param([], id="metric"),
        pytest.param(histories.US_UNITS, id="US units", marks=system),
        pytest.param(histories.DARCY, id="Darcy-Weisbach", marks=system),
        pytest.param(histories.VOLUME_CURVE, id="volume curve", marks=system),
    ],
)
def test_worn_pumps_and_more_demand_are_found(tmp_path, kind):
    site = edited(tmp_path, *kind)
    samples = samples_of(riverside_history(tmp_path, *WORN, *kind, step_s=1200))
    found = fitted(site, samples)
    for pump in ("RiverPump", "Booster"):
        assert head_error(site, tmp_path, found, samples, pump) < 0.01
        assert found.pump(pump).efficiency == approx(69 / 75, abs=0.015)
    assert head_error(site, tmp_path, Calibration(), samples, "RiverPump") > 0.05
    assert found.demands["Hill"].scale == approx(1.2, abs=0.03)


@system
@pytest.mark.parametrize(
    ("kind", "aged", "expected"),
    [
        ([], (r" (1[12]0)( +0 +Open)", lambda m: f" {0.8 * int(m[1])}{m[2]}"), 0.8),
        # Colebrook-White gives these mains about a sixth less flow at 3 mm than at 0.5 mm.
        (histories.DARCY, (r" 0.5( +0 +Open)", r" 3\1"), (3 / 0.5) ** (-1 / 8)),
    ],
)
def test_aged_pipes_are_found(tmp_path, kind, aged, expected):
    found = fitted(edited(tmp_path, *kind), samples_of(riverside_history(tmp_path, *kind, aged)))
    assert found.roughness == approx({"Town": expected, "Hill": expected}, abs=0.04)


@system
def test_a_constant_power_pump_and_a_volume_curve_are_scaled(tmp_path):
    kind = [*histories.CONSTANT_POWER, *histories.VOLUME_CURVE]
    true = ("POWER 10", "POWER 8.5"), ("Cone 3 300", "Cone 3 345"), ("Cone 5 660", "Cone 5 759")
    found = fitted(edited(tmp_path, *kind), samples_of(riverside_history(tmp_path, *kind, *true)))
    assert found.pump("Booster").flow * found.pump("Booster").head == approx(0.85, abs=0.01)
    assert found.areas["Hill"] == approx(1.15, abs=0.03)


@system
def test_a_tank_that_rests_at_its_top_shows_its_sensor_s_offset(tmp_path):
    history = riverside_history(
        tmp_path, ("Hill ABOVE 4.0", "Hill ABOVE 9"), ("LINK Booster +CLOSED.*", "")
    )
    history["Hill.level"] += 0.1
    history["Booster.status"] = 1.0
    assert fitted(edited(tmp_path), samples_of(history)).offsets["Hill"] == approx(0.1, abs=0.03)


@system
def test_levels_and_statuses_alone_improve_the_predictions(tmp_path):
    site = edited(tmp_path)
    samples = samples_of(riverside_history(tmp_path, *WORN, days=5), "level", "status")
    cut = samples.times[0] + 4 * 86400
    found = fitted(site, samples.between(0, cut))
    before, after = hold_out(site, found, samples.between(cut)).errors["level"]
    assert after < before / 2
    assert all(each.efficiency == 1 for each in found.pumps.values())


@system
def test_wild_readings_do_not_rule_the_fit(tmp_path):
    site, history = edited(tmp_path), riverside_history(tmp_path, *WORN)
    clean, random = samples_of(history.copy()), np.random.default_rng(1)
    for name in (name for name in history if not name.endswith("status")):
        history.loc[random.random(len(history)) < 0.03, name] *= 1.4
        history.loc[random.random(len(history)) < 0.1, name] = np.nan
    found = fitted(site, samples_of(history))
    assert head_error(site, tmp_path, found, clean, "RiverPump") < 0.015
    assert found.demands["Hill"].scale == approx(1.2, abs=0.05)


@system
def test_batches_of_two_hours_learn_the_same(tmp_path):
    site, estimate = edited(tmp_path), None
    samples = samples_of(riverside_history(tmp_path, *WORN, days=2))
    for since in np.arange(samples.times[0], samples.times[-1], 7200):
        estimate = fit(site, samples.between(since, since + 7200), estimate)
    found = calibration_of(site, estimate.parameters, estimate.mean)
    assert head_error(site, tmp_path, found, samples, "RiverPump") < 0.015
    assert found.demands["Hill"].scale == approx(1.2, abs=0.05)


def test_a_mass_balance_site_is_fitted_within_its_stated_uncertainty():
    site, samples = village(), samples_of(village_history(area=110, days=7))
    estimate = fit(site, samples, only_identified=True)
    found = {each.parameter: each for each in findings(site, estimate, samples)}
    true = {("flow", "lift"): 0.85, ("demand", "homes"): 1.2, ("area", "tower"): 1.1}
    for key, value in (true | {("efficiency", "lift"): 0.85 / 1.1}).items():
        each = found[Parameter(*key)]
        assert each.is_fitted and abs(each.value - value) < 3 * each.sigma < 0.2, key
    assert found[Parameter("shape", "homes", 0)].value == approx(-0.3, abs=0.04)
    # With straight walls and a fixed lift, an offset changes nothing.
    assert found[Parameter("offset", "tower")][1:3] == ("weak", 0)


def test_without_a_flow_meter_the_scale_of_the_system_is_not_identified():
    samples = samples_of(village_history(), "level", "status")
    found = findings(village(), fit(village(), samples, only_identified=True), samples)
    outcomes = {each.parameter.kind: each.outcome for each in found}
    scale = sorted(outcomes[kind] for kind in ("flow", "demand", "area"))
    assert scale == ["confounded", "fitted", "fitted"]
    assert outcomes["efficiency"] == "no_power_meter"


def test_a_pump_with_several_speeds_is_kept_and_the_reason_is_given():
    modes = [{"speed": n / 20, "flow": f"{n} L/s", "power": "9 kW"} for n in (16, 20)]
    site = village(pumps={"lift": {"from": "well", "to": "tower", "modes": modes}})
    samples = samples_of(village_history(days=1))
    found = findings(site, fit(site, samples, only_identified=True), samples)
    assert [each[1:3] for each in found if each.parameter.asset == "lift"] == [("no_speed", 1)] * 2


def test_a_model_that_is_worse_or_no_better_is_not_called_improved():
    site, samples = village(), samples_of(village_history(days=1))

    def is_improved(flow, efficiency):
        calibration = Calibration({"lift": PumpCorrection(flow, 1, efficiency)})
        return hold_out(site, calibration, samples).is_improved

    assert is_improved(0.85, 0.85 / 1.1)
    assert not is_improved(1, 1)
    assert not is_improved(1.1, 1), "the power is right, but the levels are worse"


def test_less_time_means_fewer_rows_and_still_a_fit():
    site, samples = village(), samples_of(village_history())
    assert affordable_rows(site, samples, 0) == 0 < affordable_rows(site, samples, 1e9) < 1e6
    assert fitted(site, samples, deadline=0).pump("lift").flow == approx(0.85, abs=0.01)
