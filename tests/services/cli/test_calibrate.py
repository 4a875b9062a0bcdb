import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from dispatch.site.load import load_site
from services.cli.app import run
from tests.dispatch.riverside import edited, run_plain
from tests.services.village import TEXT
from tests.telemetry.calibration.histories import WORN, riverside_history, village_history

HOSTILE = "=<b>note</b>"


@pytest.fixture
def calibrate(tmp_path, capfd):
    """Runs the command on a table, with the village unless a site is named."""
    (tmp_path / "village.yaml").write_text(TEXT)

    def call(history, *flags, site="village.yaml"):
        history.to_csv(tmp_path / "history.csv")
        files = tmp_path / site, tmp_path / "history.csv", "--out", tmp_path / "out"
        code = run(["calibrate", *map(str, (*files, *flags)), "--json"])
        return code, json.loads(capfd.readouterr().out)

    return call


def test_a_mass_balance_site_gets_a_site_file_and_a_report(calibrate, tmp_path):
    history = village_history().rename(columns={"tower.level": "LT1"}).assign(**{HOSTILE: 1})
    history.iloc[100, 0] = -9999
    code, found = calibrate(history, "--tag", "LT1=tower.level")
    assert (code, found["improved"]) == (0, True)
    assert "2026-01-06T23:30" <= found["held_out_from"] < "2026-01-07T00:01"
    assert found["after"] < 0.1 < 0.3 < found["before"]
    assert found["pumps"]["lift"]["fitted"] == ["flow", "efficiency"]
    assert "Rejected readings: 1, of tower.level." in found["notes"]
    site = load_site(tmp_path / "out/calibrated.yaml")
    assert site.pumps["lift"].duties()[1, None] == approx((0.017, 11e3), rel=0.01)
    assert site.zones["homes"].demand == approx(0.012, rel=0.03)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "&lt;b&gt;note" in page and "<b>note" not in page


def test_a_fit_that_fails_on_the_last_day_writes_no_model(calibrate, tmp_path):
    """The pump was repaired on the day that is held out."""
    repaired = village_history(20, 10, 10, days=1).shift(2, "D")
    (tmp_path / "out").mkdir()
    (old := tmp_path / "out/calibrated.yaml").write_text("from an earlier run")
    code, found = calibrate(pd.concat([village_history(12, 12, 8, days=2)[:-1], repaired]))
    assert (code, found["improved"], old.exists()) == (1, False, False)
    assert found["after"] > found["before"] and "could not be improved" in found["verdict"]
    assert "could not be improved" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("columns", "rows", "cause"),
    [
        (slice(1, None), slice(None), "has no tank's level"),
        (slice(1), slice(None), "it lacks the status of lift; name a column with --tag"),
        (slice(None), slice(6 * 30), "has 30 hours of usable levels, and a calibration needs 2"),
        (slice(None), slice(None, None, 18), "with a reading at least every 2 hours"),
        (slice(None), slice(1), "has 0 hours"),
    ],
)
def test_a_history_that_cannot_be_used_is_refused(calibrate, columns, rows, cause):
    code, found = calibrate(village_history().iloc[rows, columns])
    assert code == 2 and "history.csv" in found["error"] and cause in found["error"]


def test_levels_in_the_wrong_unit_are_refused(calibrate):
    code, found = calibrate(village_history() * [100, 1, 1, 1])
    assert code == 2 and "Is the unit right?" in found["error"]


def test_no_input_is_overwritten(calibrate, tmp_path):
    (out := tmp_path / "out").mkdir()
    network = edited(out).network.rename(out / "calibrated.inp")
    (tmp_path / "over.yaml").write_text("network: out/calibrated.inp")
    (out / "calibrated.yaml").write_text(TEXT)
    for site in (network, "over.yaml", "out/calibrated.yaml"):
        code, found = calibrate(village_history(days=1), site=site)
        assert code == 2 and "is an input, and would be overwritten" in found["error"]


@pytest.mark.system
def test_a_long_history_is_cut_and_keeps_a_status_that_is_logged_on_change(calibrate):
    history = village_history(days=40)[["tower.level", "lift.status"]]
    history["lift.status"] = history["lift.status"].where(history["lift.status"].diff() != 0)
    code, found = calibrate(history)
    assert (code, found["from"]) == (0, "2026-01-17T00:00:00Z")
    assert any("Only the last 28 days" in note for note in found["notes"])


@pytest.mark.system
def test_a_short_time_limit_fits_fewer_rows_and_says_so(calibrate):
    _, found = calibrate(village_history(), "--time-limit", 0.001)
    assert any("only 20 of" in note for note in found["notes"])


@pytest.mark.system
def test_a_site_file_over_a_network_runs_like_the_true_one(calibrate, tmp_path):
    spare = "[PUMPS]\nSpare Foot Rise HEAD BoosterCurve\n[STATUS]\nSpare Closed"
    edited(tmp_path, extra=spare, yaml="planning: {max_starts: 3}")
    history = riverside_history(tmp_path, *WORN, days=4, extra=spare)
    history = history.drop(columns="WellPump.power").assign(**{"Spare.status": 0})
    code, found = calibrate(history, site="town.yaml")
    reasons = {(each["kind"], each["asset"]): each["reason"] for each in found["parameters"]}
    assert code == 0 and "the pump never ran" in reasons["flow", "Spare"]
    assert reasons["efficiency", "WellPump"] == "there is no power meter"
    assert all(each["after"] < each["before"] for each in found["errors"].values())
    site = load_site(tmp_path / "out/calibrated.yaml")
    assert (site.id, site.planning.max_starts) == ("town", 3)
    (times, levels, _, power), (true_times, true_levels, _, true_power) = (
        run_plain(file, 12) for file in (site.network, tmp_path / "true/town.inp")
    )
    for tank in site.tanks:
        assert levels[tank] == approx(np.interp(times, true_times, true_levels[tank]), abs=0.1)
    assert power["RiverPump"][0] == approx(true_power["RiverPump"][0], rel=0.01)
