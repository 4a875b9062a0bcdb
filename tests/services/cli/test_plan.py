import csv
import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from dispatch import planner
from dispatch.site.load import load_site
from services.cli.app import run
from services.usecases.inputs import LimitOverrides, start_time

ROOT = Path(__file__).parents[3]
VILLAGE, RIVERSIDE = ROOT / "examples/village.yaml", ROOT / "examples/riverside.yaml"


def plan(capfd, *arguments):
    code = run(["plan", *map(str, arguments), "--json"])
    return code, json.loads(capfd.readouterr().out)


def test_the_whole_command_on_a_network(tmp_path):
    """In a process of its own, as users run it, with the second process that the search spawns."""
    options = ["--out", tmp_path, "--time-limit", "5", "--workers", "2", "--water-age", "--json"]
    command = [sys.executable, "-m", "services.cli", "plan", RIVERSIDE, *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=120)
    summary = json.loads(done.stdout)
    # How good the plan is depends on the machine's speed, and is for the benchmarks to say.
    assert done.returncode == {"verified": 0, "relaxed": 1}[summary["status"]]
    assert summary["cost"] == pytest.approx(sum(summary["costs"].values()))
    assert summary["tanks"]["Hill"]["water_age_h"] > 0
    assert {str(file) for file in tmp_path.iterdir()} == set(summary["files"])
    rows = list(csv.reader((tmp_path / "schedule.csv").read_text().splitlines()))
    assert rows[0] == ["time_s", "link", "status", "setting"]
    assert {row[1] for row in rows if row[0] == "0"} == {"RiverPump", "WellPump", "Booster"}


def test_a_flat_price_costs_what_the_hand_says(capfd, tmp_path):
    prices = tmp_path / "prices.csv"
    prices.write_text("hour,price\n" + "".join(f"{hour},0.2\n" for hour in range(24)))
    code, summary = plan(capfd, VILLAGE, "--prices", prices, "--time-limit", 60)
    per_m3 = 0.02 + 0.2 * 9810 * 70 / 0.75 / 3.6e6
    assert (code, summary["status"], summary["files"]) == (0, "verified", [])
    assert summary["cost"] == pytest.approx(0.012 * 86400 * per_m3, rel=0.011)


def test_a_relaxed_plan_is_written_and_exits_1(capfd, tmp_path):
    site = tmp_path / "dry.yaml"
    site.write_text(VILLAGE.read_text().replace("demand: 12 L/s", "demand: 26 L/s"))
    assert run(["plan", str(site), "--out", str(tmp_path / "out"), "--time-limit", "60"]) == 1
    out = capfd.readouterr().out
    assert "Limits broken" in out
    assert "tank tower ends" in out
    assert json.loads((tmp_path / "out/plan.json").read_text())["status"] == "relaxed"


def test_a_network_with_nothing_to_schedule_says_so(capfd, tmp_path):
    network = tmp_path / "gravity.inp"
    network.write_text("[JUNCTIONS]\nJ 0 1\n[RESERVOIRS]\nR 90\n[PIPES]\nP R J 99 12 100\n[END]\n")
    assert run(["plan", str(network), "--out", str(tmp_path)]) == 0
    assert capfd.readouterr().out.lower().count("nothing to schedule") == 1


def test_the_search_gets_what_is_left_of_the_limit(monkeypatch):
    def stop(*_, time_limit, workers):
        raise SystemExit(time_limit)

    monkeypatch.setattr(planner, "plan_with_alternative", stop)
    with pytest.raises(SystemExit) as caught:
        run(["plan", str(VILLAGE), "--time-limit", "1000"], began=time.monotonic() - 400)
    assert 500 < caught.value.code < 600


@pytest.mark.parametrize(
    ("site", "options", "cause"),
    [
        (VILLAGE, "--reserve 20", "a share from 0 to 1"),
        (VILLAGE, "--reserve nan", "a share from 0 to 1"),
        (VILLAGE, "--hours 0", "--hours should be from"),
        (VILLAGE, "--hours inf", "--hours should be from"),
        (VILLAGE, "--hours nan", "--hours should be from"),
        (VILLAGE, "--time-limit 0", "above 0"),
        (VILLAGE, "--water-age", "needs a site with an .inp"),
        (VILLAGE, "--min-pressure a=1", "needs a site with an .inp"),
        (VILLAGE, "--start 14/03/2026", "not a date and time"),
        (VILLAGE, "--start 2026-03-29T01:30", "the clocks change"),
        (VILLAGE, "--price-column a", "--prices names none"),
        (VILLAGE, "--prices absent.csv", "no such file"),
        (VILLAGE, f"--out {sys.executable}", "needs a folder"),
        (RIVERSIDE, "--free-start", "for mass-balance models"),
        (RIVERSIDE, "--min-pressure Orchad=20", "did you mean 'Orchard'?"),
        (RIVERSIDE, "--min-pressure Orchard=20,5", "NODE=METRES"),
    ],
)
def test_bad_options(capfd, site, options, cause):
    code, summary = plan(capfd, site, *options.split(" ", 1))
    assert code == 2
    assert cause in summary["error"]


def test_prices_in_another_currency_are_refused(capfd, tmp_path):
    prices = tmp_path / "prices.csv"
    prices.write_text("hour,price (EUR/MWh)\n" + "".join(f"{hour},90\n" for hour in range(24)))
    assert "the site counts in GBP" in plan(capfd, RIVERSIDE, "--prices", prices)[1]["error"]


def test_options_override_single_assets():
    limits = LimitOverrides(max_starts=7, reserve=0, min_pressure=["Mill=30"], no_full_tanks=True)
    site = limits.apply(load_site(RIVERSIDE))
    assert (site.wear("WellPump").max_starts, site.planning.full_tanks) == (7, False)
    assert site.reserve_level("Hill") == site.tanks["Hill"].min_level
    assert site.planning.min_pressure == {"Orchard": 25, "Mill": 30}


def test_the_start_is_local_time():
    site = load_site(VILLAGE)
    assert start_time(site, "2026-07-01 6:00") == datetime(2026, 7, 1, 5, tzinfo=UTC)
    assert start_time(site, "2026-07-01T06:00Z") == datetime(2026, 7, 1, 6, tzinfo=UTC)
    assert f"{start_time(site, None).astimezone(site.zone_info):%a %H:%M}" == "Mon 00:00"
