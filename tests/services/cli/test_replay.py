import csv
import json

import pytest

from services.cli.app import run
from tests.services.village import TEXT, at
from tests.telemetry.plant import HOUR, life

HOSTILE = "=<b>note</b>"


@pytest.fixture
def files(tmp_path):
    """Eight hours in centimetres, with a sentinel at 01:00 and no level from 03:00 to 05:00."""
    (tmp_path / "site.yaml").write_text(TEXT)
    lines = [f"time,Tower level (cm),S_lift,{HOSTILE}"]
    for seconds, read in life(8):
        level = "" if 3 * HOUR < seconds < 5 * HOUR else f"{100 * read['tower.level']:.1f}"
        level = "-9999" if seconds == HOUR else level
        lines.append(f"{at(seconds):%Y-%m-%d %H:%M},{level},{read['lift.status']},1")
    (tmp_path / "history.csv").write_text("\n".join(lines))
    return [str(tmp_path / "site.yaml"), str(tmp_path / "history.csv")]


def replayed(capfd, *arguments):
    code = run(["replay", *map(str, arguments), "--json"])
    return code, json.loads(capfd.readouterr().out)


def test_quality_events_and_estimates_are_reported(files, tmp_path, capfd):
    code, found = replayed(capfd, *files, "--out", tmp_path / "out")
    level = found["columns"][0]
    assert (code, found["frames"], list(found["unmatched"])) == (0, 97, [HOSTILE])
    assert (level["unit"], level["out_of_range"], level["longest_gap_s"]) == ("cm", 1, 7200)
    assert [each["kind"] for each in found["events"]] == ["level_lost", "level_back"] * 2
    assert found["zones"]["homes"]["mean_ls"] == pytest.approx(10, abs=0.05)
    with (tmp_path / "out" / "levels.csv").open() as file:
        rows = {row["time"]: row for row in csv.DictReader(file)}
    estimate = rows[at(4 * HOUR).isoformat()]
    assert (estimate["source"], float(estimate["level_m"])) == ("estimated", pytest.approx(4))
    assert "<b>note" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_the_mapping_is_shown(files, capfd):
    assert run(["replay", *files, "--until", "2026-03-02T01:00"]) == 0
    shown = " ".join(capfd.readouterr().out.split())
    assert "12 rows" in shown and "S_lift lift.status" in shown and "not matched" in shown


def test_advice_fills_the_tank_while_energy_is_cheap(files, capfd):
    hours = ["--advise-from", "2026-03-02T02:00", "--advise-hours", "1"]
    _, found = replayed(capfd, *files, "--advise", *hours)
    [plan] = found["plans"]
    assert (plan["status"], plan["start"]) == ("verified", "2026-03-02T02:00:00Z")
    assert plan["cost"] < plan["baseline_cost"]
    assert {each["kind"] for each in plan["setpoints"]} == {"advice"}
    assert any(each["value"] and each["at"] < "2026-03-02T06" for each in plan["setpoints"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--tag", "S_lift=lft.status"], "did you mean 'lift.status'"),
        (["--tag", "S_lift"], "COLUMN=POINT"),
        (["--tag", "S_lfit=lift.status"], "S_lfit"),
        (["--from", "2027-01-01"], "it runs from 2026-03-02 00:00"),
        (["--advise-hours", "2"], "only with --advise"),
        (["--advise", "--advise-from", "2027-01-01"], "no row falls"),
    ],
)
def test_bad_options_are_explained(files, capfd, options, said):
    code, found = replayed(capfd, *files, *options)
    assert code == 2 and said in found["error"]


@pytest.mark.parametrize(
    ("day", "earliest", "latest"), [(1, "14:30", "16:00"), (2, "12:15", "12:45")]
)
def test_a_real_burst_is_the_days_one_surge(data, tmp_path, capfd, day, earliest, latest):
    site = tmp_path / "district.yaml"
    site.write_text(
        "sources: {feed: {}}\nzones: {homes: {demand: 22 L/s}}\n"
        "pipes: {main: {from: feed, to: homes}}\n"
    )
    history = data / "telemetry" / f"burst-{day}.csv"
    assert "--tag" in replayed(capfd, site, history)[1]["error"]
    surge, over = replayed(capfd, site, history, "--tag", "value=homes.flow")[1]["events"]
    assert (surge["kind"], over["kind"]) == ("demand_surge", "demand_normal")
    assert earliest < surge["time"][11:16] < latest
