import csv
import json
import shutil
from collections import Counter
from pathlib import Path
from unicodedata import normalize

import pytest

from services.cli.app import run

EXAMPLE = Path(__file__).parents[3] / "examples/colina-verde"
SITE = EXAMPLE / "site.yaml"


@pytest.fixture
def ask(capfd):
    def ask(*arguments):
        code = run([*map(str, arguments), "--json"])
        return code, json.loads(capfd.readouterr().out)

    return ask


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def recomputed(houses):
    """Pressures at hour 8 and the cost a house, from the answer's decisions alone."""
    table = {row["house"]: row for row in rows(EXAMPLE / "houses.csv")}
    flows = {name: 1.8 * int(row["inhabitants"]) * 0.057 * 2 / 8 for name, row in table.items()}
    drawn = Counter()
    for each in houses:
        drawn[each["manifold"]] += 8 * flows[each["house"]]
    pressures, cost = [], 0
    for each in houses:
        row, tube = table[each["house"]], each["tube_m"]
        pipe = float(row["pipe_length_m"]) / float(row["pipe_diameter_m"]) ** 4.75
        lost = 7.779e-4 * (flows[each["house"]] / 3600) ** 1.75 * (pipe + tube / 0.003**4.75)
        surface = 211.9 + 11 - 1.273 * drawn[each["manifold"]] / 2.2**2
        pressures.append(surface - float(row["elevation_m"]) - lost + each["boost_m"])
        cost += (10 + 4 * tube if tube else 0) + (15 if each["boost_m"] else 0)
    return pressures, cost / len(table)


@pytest.mark.parametrize(("most", "cost"), [(1.0, 13.40), (4.44, 9.04)])
def test_colina_verde_holds_when_recomputed(ask, most, cost):
    code, answer = ask("pressures", SITE, "--max-pressure", most)
    houses = answer["houses"]
    pressures, recomputed_cost = recomputed(houses)
    assert (code, answer["status"], len(houses)) == (0, "optimal", 34)
    assert answer["cost_per_house"] == round(recomputed_cost, 2) == cost
    assert 1 - 1e-9 <= min(pressures) <= max(pressures) <= most + 1e-9
    assert [each["after_m"][-1] for each in houses] == pytest.approx(pressures, abs=1e-6)
    assert {each["manifold"] for each in houses} == {1, 2}
    assert len({each["boost_m"] for each in houses} - {0}) == 1
    assert all(0 <= each["tube_m"] <= 10 for each in houses)


@pytest.mark.system
def test_the_papers_highest_and_mean_pressure_cost_less_than_its_own_design(ask):
    code, answer = ask(
        "pressures", SITE, "--max-pressure=4.44", "--max-mean-pressure=1.255", "--time-limit=600"
    )
    pressures, cost = recomputed(answer["houses"])
    assert (code, answer["status"], round(cost, 2)) == (0, "optimal", 11.03)
    assert 1 - 1e-6 <= min(pressures) <= max(pressures) <= 4.44 + 1e-6
    assert sum(pressures) / 34 <= 1.255 + 1e-6


def test_an_impossible_mean_shows_the_least_that_can_be_reached(ask):
    code, answer = ask("pressures", SITE, "--max-mean-pressure", 0.9)
    assert (code, answer["status"], answer["mean_pressure_m"]) == (1, "impossible", 1.0)


def test_no_weight_set_is_beaten_on_all_three_objectives(ask, tmp_path):
    code, answer = ask("pressures", SITE, "--out", tmp_path)
    assert (code, answer["weights"]) == (0, {"cost": 0.2, "differences": 0.7, "energy": 0.1})
    keys = ("cost", "mean_pressure_m", "kwh_per_month")
    points = {tuple(each[key] for key in keys) for each in answer["trade_off"]}
    for point in points:
        assert not any(all(map(float.__le__, other, point)) for other in points - {point})
    assert json.loads((tmp_path / "pressures.json").read_text("utf-8")) == answer
    counts = [len(rows(tmp_path / f"{name}.csv")) for name in ("parts", "pressures", "trade-off")]
    assert counts == [34, 34 * 5, 12]

    ask("pressures", SITE, "--weights", "engineers", "--out", tmp_path)
    assert not (tmp_path / "trade-off.csv").exists()


def test_an_impossible_maximum_names_its_houses(ask, capfd, tmp_path):
    site = shutil.copytree(EXAMPLE, tmp_path / "copy") / "site.yaml"
    site.write_text(SITE.read_text("utf-8").replace("between: 2", "between: 1"), "utf-8")
    code, answer = ask("pressures", site, "--max-pressure", 4.44)
    assert (code, answer["status"], answer["unmet"]) == (1, "impossible", ["10"])
    assert run(["pressures", str(site), "--max-pressure", "4.44"]) == 1
    assert "house 10 (4.782 m)" in capfd.readouterr().out

    code, answer = ask("pressures", SITE, "--max-pressure", 0.5)
    assert (code, len(answer["unmet"])) == (1, 34)


def test_names_stay_text_in_the_report_and_the_spreadsheet(ask, tmp_path):
    table = shutil.copytree(EXAMPLE, tmp_path / "copy") / "houses.csv"
    table.write_text(table.read_text().replace("\n2,", "\n=B2</script><b>,"))
    ask("pressures", table.with_name("site.yaml"), "--max-pressure", 2, "--out", tmp_path)
    assert "=B2</script>" not in (tmp_path / "report.html").read_text("utf-8")
    assert rows(tmp_path / "parts.csv")[1]["house"] == "'=B2</script><b>"


@pytest.mark.parametrize(
    "option",
    [
        "--max-pressure=nan",
        "--max-mean-pressure=inf",
        "--time-limit=0",
        "--weights=1,2",
        "--weights=0,0,0",
        "--weights=1,nan,1",
        "--weights=2,-1,0",
        "--weights=mayor",
    ],
)
def test_a_bad_option_is_named(ask, option):
    code, answer = ask("pressures", SITE, option)
    assert code == 2
    assert option.partition("=")[0] in answer["error"]


def test_check_sums_it_up(ask):
    code, answer = ask("check", SITE)
    assert (code, answer["houses"], answer["inhabitants"], answer["mistakes"]) == (0, 34, 161, [])


def test_a_table_named_as_macos_saves_it_is_found_again_for_a_second_report(ask, tmp_path):
    shutil.copy(EXAMPLE / "houses.csv", tmp_path / normalize("NFD", "são.csv"))
    site = tmp_path / "site.yaml"
    site.write_text(SITE.read_text("utf-8").replace("houses.csv", "são.csv"), "utf-8")
    arguments = ["pressures", site, "--max-pressure", 4.44, "--out", tmp_path / "out"]
    assert [ask(*arguments)[0] for _ in range(2)] == [0, 0]
