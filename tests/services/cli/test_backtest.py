import csv
import json

import pytest

from services.cli.app import run
from tests.services.village import TEXT


@pytest.fixture
def site(tmp_path):
    text = TEXT.replace("tower", "<b>tower</b>").replace("100 m2", "200 m2")
    (file := tmp_path / "village.yaml").write_text(text)
    return str(file)


@pytest.mark.system
def test_every_scenario_shows_its_cause_and_leaves_no_tank_empty(
    site, tmp_path, capfd, monkeypatch
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)  # progress is for terminals
    arguments = [
        "--days",
        "3",
        "--start",
        "2026-03-02T00:00",
        "--scenario",
        "all",
        "--time-limit",
        "0.5",
        "--json",
    ]
    assert run(["backtest", site, *arguments, "--out", str(tmp_path / "out")]) == 0
    out, progress = capfd.readouterr()
    found = json.loads(out)
    assert (found["violations"], found["empty_tanks"]) == (0, [])
    causes = {each["scenario"]: each["cause"] for each in found["scenarios"]}
    assert "pump lift stopped by itself" in causes["pump-trip"]
    assert "homes" in causes["burst"] or "below its plan" in causes["burst"]
    assert "the level of tank <b>tower</b>" in causes["frozen-sensor"]
    assert "the level of tank <b>tower</b>" in causes["sensor-stuck-high"]
    assert "the level of tank <b>tower</b>" in causes["sensor-stuck-low"]
    assert "pump lift does not follow its order" in causes["pump-stuck-on"]
    assert "no telemetry" in causes["silence"]
    assert "the solver's process died" in causes["solver-killed"]
    assert "100%" in progress and "stopped by itself" in progress

    with (tmp_path / "out" / "days.csv").open() as file:
        days = list(csv.DictReader(file))
    for prefix, account in (("", "dispatched"), ("baseline_", "baseline")):
        paid = sum(float(day[f"{prefix}energy_cost"]) for day in days)
        assert paid == pytest.approx(found["details"][account]["billed"]["energy"], abs=0.01)
    assert "<b>tower" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.system
def test_a_plant_that_no_control_can_supply_is_not_held_against_the_dispatcher(tmp_path, capfd):
    """The true pump gives half of the demand, and the tank is nearly empty."""
    site, plant, out = (tmp_path / name for name in ("site.yaml", "plant.yaml", "out"))
    site.write_text(TEXT.replace("level: 4 m", "level: 0.2 m"))
    plant.write_text(site.read_text().replace("20 L/s", "5 L/s"))
    short = ["--days", "0.125", "--start", "2026-03-02T00:00", "--time-limit", "0.3", "--json"]
    assert run(["backtest", str(site), "--plant", str(plant), *short, "--out", str(out)]) == 0
    found = json.loads(capfd.readouterr().out)
    assert (found["violations"], found["excused_violations"]) == (0, 1)
    assert found["empty_tanks"] == ["tower"]
    # Any levels keep the pump running, as local control does.
    assert found["trigger_cost"] == pytest.approx(found["baseline_cost"])
    assert {each["quantity"]: each["true"] for each in found["differences"]}["pump_flow"] == -0.75
    assert "local control does no better" in (out / "report.html").read_text()

    with (out / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 37 and float(rows[-1]["lift.flow"]) == pytest.approx(5, abs=0.1)
    assert run(["replay", str(site), str(out / "history.csv")]) == 0
    assert "37 rows" in capfd.readouterr().out
    # Where the site itself says so, the limit counts.
    assert run(["backtest", str(plant), *short]) == 1


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["--days", "0"], "--days"),
        (["--days", "nan"], "--days"),
        (["--time-limit", "-1"], "--time-limit"),
        (["--scenario", "flood"], "pump-trip, silence"),
        (["--scenario", "pump-trip=lyft"], "did you mean 'lift'"),
        (["--scenario", "silence=lift"], "takes no asset"),
        (["--model-error", "-1"], "--model-error must be from 0 to 3"),
        (["--model-error", "nan"], "--model-error must be from 0 to 3"),
        (["--meters", "some"], "'levels', 'flows', 'all'"),
        (["--plant", "nowhere.yaml"], "nowhere.yaml"),
    ],
)
def test_bad_options_are_refused_before_any_work(site, arguments, why, capfd):
    assert run(["backtest", site, *arguments]) == 2
    assert why in capfd.readouterr().err
