"""The operating envelope and the stated saving, as a user of the commands meets them."""

import json
from pathlib import Path

import pytest

from dispatch.site.load import load_site
from services.cli.app import run
from services.reports.plan import PlanReport
from tests.dispatch.search.test_envelope import judged

NETWORKS = Path(__file__).parents[2] / "dispatch/networks"


def plan(capfd, network, *options):
    code = run(["plan", str(network), *map(str, options), "--time-limit", "0.3", "--workers", "1"])
    return code, " ".join(capfd.readouterr().out.split())


def test_a_saving_is_corrected_for_the_water_left_in_the_tanks():
    site = load_site(NETWORKS / "outage.inp")
    made = judged(site, Lift=[(0, 1), (9.5, 0)])
    area, demand = 3.14159 * 10**2, 0.020 * 3600 * 23.8
    ours, theirs = (area * (run.levels_m["Tower"][-1] - 2) for run in (made.outcome, made.baseline))
    price = made.baseline_cost / (demand + theirs)
    expected = 1 - (made.cost - price * ours) / (made.baseline_cost - price * theirs)
    report = PlanReport(site, made)
    assert expected < 1 - made.cost / made.baseline_cost - 0.03
    assert report.summary()["saving"] == pytest.approx(expected, abs=0.002)
    assert report.saving == f"{100 * report.summary()['saving']:.1f} % less"


def test_no_saving_is_stated_against_an_unsound_baseline(capfd, tmp_path):
    _, printed = plan(capfd, NETWORKS / "phantom-saving.inp", "--out", tmp_path)
    reason = "No saving is stated, because the simulation of local control is unsound."
    for text in (printed, (tmp_path / "report.html").read_text()):
        assert reason in text
        assert "% less" not in text


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("phantom-saving", "of water vanishes in tank Tower"),
        ("power-pump-stuck", "The simulation of local control is unsound"),
        ("one-dip-unchecked", None),  # a customer is dry for only five minutes
        ("outage", None),
    ],
)
def test_check_warns_of_a_model_that_cannot_be_trusted(capfd, name, words):
    assert run(["check", str(NETWORKS / f"{name}.inp"), "--json"]) == 0
    warnings = json.loads(capfd.readouterr().out)["warnings"]
    assert words in " ".join(warnings) if words else not warnings


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ((), (14, None)),
        (("--min-pressure", "30"), (30, None)),
        (("--min-pressure", "J2=33", "--max-pressure", "J2=45"), (33, 45)),
        (("--max-pressure-rise", "2"), (14, None)),
    ],
)
def test_the_pressure_limits_follow_the_options(capfd, tmp_path, options, limits):
    plan(capfd, NETWORKS / "outage.inp", "--out", tmp_path, *options)
    stored = json.loads((tmp_path / "plan.json").read_text())
    rise = 2 if "--max-pressure-rise" in options else 20
    low, high = limits[0], limits[1] or max(stored["baseline"]["pressures_m"]["J2"]) + rise
    assert stored["grounds"]["pressure_limits_m"]["J2"] == pytest.approx([low, high], abs=0.1)
    assert f"at least {low:.1f} m" in (tmp_path / "report.html").read_text()


def test_a_tie_is_held_shut_unless_it_is_allowed(capfd):
    for options, is_shut in (((), True), (("--allow", "Tie"), False)):
        _, printed = plan(capfd, NETWORKS / "emergency-tie.inp", *options)
        assert ("does not use" in printed) == is_shut


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--allow", "Tye"), "did you mean 'Tie'?"),
        (("--max-pressure", "J9=40"), "J9"),
        (("--max-pressure", "40"), "NODE="),
        (("--max-pressure-rise", "-1"), "max-pressure-rise"),
        (("--min-pressure", "J2=40", "--max-pressure", "J2=30"), "should be above its minimum"),
    ],
)
def test_a_wrong_option_is_refused(capfd, options, words):
    assert run(["plan", str(NETWORKS / "emergency-tie.inp"), *options]) == 2
    assert words in " ".join(capfd.readouterr().err.split())
