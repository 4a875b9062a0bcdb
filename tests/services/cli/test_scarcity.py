import csv
import json
from pathlib import Path

import pytest
from pytest import approx

from services.cli.app import run

EXAMPLES = Path(__file__).parents[3] / "examples"
CAPACITY, OPERATION = (str(EXAMPLES / f"cantareira/{n}.yaml") for n in ("capacity", "operation"))
LAKE = """
tanks: {lake: {volume: 10 hm3, max_level: 10 m, level: 0 m}}
zones: {=<b>town</b>: {demand: 10 m3/s}}
pipes: {main: {from: lake, to: =<b>town</b>}}
drought:
  reservoirs:
    lake: {}
"""


@pytest.fixture
def answer(capfd):
    def answer(*arguments, code=0):
        assert run([*map(str, arguments), "--json"]) == code
        return json.loads(capfd.readouterr().out)

    return answer


@pytest.fixture
def lake(tmp_path):
    (file := tmp_path / "lake.yaml").write_text(LAKE)
    return file


@pytest.mark.parametrize(
    ("site", "demand", "policy", "deficit"),
    [
        (CAPACITY, 38, "foresight", 64.3),
        (OPERATION, 40, "rule", 302.4),
        (OPERATION, 40, "foresight", 143.7),
    ],
)
def test_cantareira_gives_the_recomputed_deficits(data, answer, site, demand, policy, deficit):
    inflows = data / "sao-paulo/cantareira-monthly-1930-2012.csv"
    span = ["--from", "1950-10", "--months", 120]
    found = answer(
        "drought", site, "--inflows", inflows, *span, "--demand", demand, "--policy", policy
    )
    assert found["deficit"] == approx(deficit, abs=0.2)


def test_links_ease_the_drought_of_sao_paulo(answer):
    found = answer("drought", EXAMPLES / "sao-paulo/site.yaml", "--months", 3)
    assert found["zones"]["cotia-area"]["deepest_cut"] == approx(1 - 1.3 / 1.5, abs=1e-5)
    assert found["alternatives"]["links to Cotia"]["deficit"] == 0


def test_daily_inflows_become_months_and_the_files_keep_names_as_text(answer, lake, tmp_path):
    days = [f"2020-0{month}-{day:02},{4000 * month}" for month in (1, 2) for day in range(1, 29)]
    (inflows := tmp_path / "in.csv").write_text("\n".join(["date,flow (L/s)", *days]))
    found = answer(
        "drought", lake, "--inflows", inflows, "--sweep", "4:6:2", "--out", tmp_path / "o"
    )
    assert (found["from"], found["zones"]["=<b>town</b>"]["share"]) == (
        "2020-01",
        approx([0.4, 0.8]),
    )
    assert found["firm_yield_m3s"] == approx(4, rel=1e-3)
    assert [each["months_rationed"] for each in found["sweep"]] == [0, 1]
    rows = list(csv.reader((tmp_path / "o/months.csv").read_text().splitlines()))
    assert rows[0][2].startswith("'=") and float(rows[2][2]) == approx(8)
    assert "<b>town" not in (tmp_path / "o/report.html").read_text("utf-8")
    assert (
        "no inflow of lake for 2020-03"
        in answer("drought", lake, "--inflows", inflows, "--months", 3, code=2)["error"]
    )


@pytest.mark.parametrize(
    ("rules", "options", "words"),
    [
        ("{}", ["--from", "1950-13"], "not a month"),
        ("{}", ["--demand", "nan"], "--demand"),
        ("{}", ["--sweep", "4:2:1"], "--sweep"),
        ("{inflow: [1 L/s, 2 L/s]}", [], "give one, or twelve"),
        ("{spills_to: lake}", [], "leads back"),
        (
            "{bands: [{below: 10%, supply: 50%}, {below: 20%, supply: 30%}]}",
            [],
            "below the band before",
        ),
        ("{bands: [{below: 10%, suply: 50%}]}", [], "did you mean 'supply'"),
        ("{curve: [[50%, 100%], [10%, 20%]]}", [], "rising storage"),
    ],
)
def test_mistakes_are_explained(answer, lake, rules, options, words):
    lake.write_text(LAKE.replace("lake: {}", f"lake: {rules}"))
    assert words in answer("drought", lake, *options, code=2)["error"]


def test_one_series_is_not_taken_for_several_reservoirs(answer, tmp_path):
    (inflows := tmp_path / "in.csv").write_text("date,Vazão natural\n2013-01-01,4\n", "utf-8")
    found = answer("drought", EXAMPLES / "sao-paulo/site.yaml", "--inflows", inflows, code=2)
    assert "cannot be the inflow of both" in found["error"]


def test_pumps_in_series_are_refused(answer, lake):
    duty = "flow: 1 L/s, head: 9 m"
    pumps = f"pumps: {{a: {{from: well, to: j, {duty}}}, b: {{from: j, to: lake, {duty}}}}}"
    lake.write_text(f"{LAKE}sources: {{well: {{}}}}\njunctions: [j]\n{pumps}")
    assert "pumps.b: is in series with pump 'a'" in answer("check", lake, code=2)["error"]


def test_the_timetable_says_when_the_water_comes(answer, tmp_path):
    site = EXAMPLES / "catende/case-23.yaml"
    found = answer("rota", site, "--days", 1, "--start", "2026-03-02", "--out", tmp_path)
    assert found["delivered_m3"] == approx(6912, abs=1e-3)
    assert found["zones"]["Oxifan"]["litres_per_person_day"] == approx(184.96, abs=0.005)
    poster = (tmp_path / "timetable.html").read_text("utf-8")
    assert all(words in poster for words in ("Canaã", "seg 02 mar", "08:00–24:00", "185"))
    assert "to-oxifan,Mon 02 Mar,08:00,24:00,6086.4" in (tmp_path / "valves.csv").read_text("utf-8")


def test_a_rota_on_an_inp_site_is_reported_beside_the_files_own(answer, tmp_path):
    site = EXAMPLES / "terraces/site.yaml"
    found = answer("rota", site, "--shifts", 2, "--time-limit", 1e5, "--out", tmp_path)
    high, before = found["zones"]["High town"], found["baseline"]["zones"]["High town"]
    assert (high["pressure_hours_a_day"], before["pressure_hours_a_day"]) == (12, 0)
    assert before["worst_served"][0]["share"] == 0 < high["worst_served"][0]["share"]
    assert found["replay"]["produced_m3"] == approx(15 * 86.4, rel=0.01)
    assert high["hours"][0] in (tmp_path / "timetable.html").read_text("utf-8")
    assert "Hours with pressure" in (tmp_path / "report.html").read_text("utf-8")


def test_a_drought_on_an_inp_site_keeps_to_its_band(answer):
    """The band allows 35 % of the 28 L/s that customers want and the 2.15 L/s that leak."""
    site, flags = EXAMPLES / "terraces/site.yaml", ("--policy", "rule", "--months", 1)
    found = answer("drought", site, "--storage", "lake=30%", *flags)
    assert found["shortfall_hm3"] == approx(0.65 * 30.15e-9 * 86400 * 30.4375, rel=0.005)
